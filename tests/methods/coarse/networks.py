"""Seeded random networks that are small enough to list, and the true error of a coarse result."""

import re

import numpy as np

import sbml_dcme as dcme
from sbml_dcme.errors import AccuracyWarning, collecting

KINDS = [
    ("P", "=> M; {few}/(1 + (P/{n})^{hill}); M => ; {g}*M; => P; {n}/4*M; P => ; P"),
    ("P", "G => H; {on}*G; H => G; {off}*H; => P; 4*{n}*H + {few}; P => ; P; G = 1"),
    ("X", "=> {packet} X; {n}/{packet}*(4.5 - 4/(1 + (X/2/{n})^{hill})); X => ; X"),
    ("AB", "=> A; {m}; A => B; ({g} + {off})*A; B => ; B; B => A; {off}*B"),
    ("AB", "=> A; {m}*(0.1 + 1/(1 + (2.2*B/{m})^{hill})); A => ; A;"
           "=> B; {g}*{m}*(0.1 + 1/(1 + (2.3*A/{m})^{hill})); B => ; {g}*B"),
    ("AB", "=> A; 2*{m}; A => ; A; 2 A => B; {g}/{m}*A*(A - 1); B => 2 A; {g}*B; B => ; B"),
    ("P", "G + P => C; {on}/{n}*G*P; C => G + P; {off}*C; => P; {n}*(3*G + C); P => ; P; G = 1"),
    ("X", "make: => X; {few}*(1 + {g}*X/({n} + X)); X => ; X"),
    ("AB", "A => B; {g}*A; B => C; B*(0.2 + C/{n}); C => A; C; A = floor({n} + {m})"),
    ("A", "A => B; A*(0.05 + {g} - {g}/(1 + (B/{n})^{hill})); B => A; 0.4*B; A = floor(3*{n})"),
    ("AB", "=> A; 2*{m}; => B; 1.8*{m}; A + B => ; {on}/{m}*A*B; A => ; A; B => ; B"),
    ("S", "=> S; {m}; S => ; S; E + S => C; {on}/5*E*S; C => E; {m}/4*C; C => E + S; {off}*C;"
          "E = 2"),
]  # fmt: skip
"""The species that take steps, and a model with room for random values."""


def random_network(seed):
    """A model, its abundant species that take steps, and options for `load`."""
    random = np.random.default_rng(seed)

    def between(low, high):
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")

    values = {"n": between(60, 500), "m": between(60, 300), "g": between(0.3, 3)}
    values |= {"on": between(0.1, 20), "off": between(0.1, 20), "few": between(2, 20)}
    values |= {"hill": random.integers(1, 5), "packet": int(between(2, 30))}
    stepped, text = KINDS[seed % len(KINDS)]
    names = sorted(set(re.findall(r"\b[A-Z]\w*", text)))
    text += "".join(f"; {name} = 0" for name in names if f"{name} = " not in text)
    options = {"bursts": {"make": between(1, 30)}} if "make" in text else {}
    with collecting():  # the difference in a Hill law looks like a net rate
        return dcme.load(text.format(**values), **options), stepped


def true_error(result, exact):
    """The largest error of P(X <= x), over all species and counts."""
    worst = 0.0
    for name in exact.moments.index:
        tables = [one.marginal(name) for one in (result, exact)]
        size = max(table[name].max() for table in tables) + 1
        ours, theirs = (np.bincount(table[name], table["probability"], size) for table in tables)
        worst = max(worst, np.abs(np.cumsum(ours - theirs)).max())
    return worst


def trial(seed, over_time=False):
    """For given steps and for chosen ones: the true error, the estimate, and whether it warned."""
    model, abundant = random_network(seed)
    random = np.random.default_rng([seed, 1])
    time = float(random.choice([0.5, 2, 8]))

    def solve(**options):
        if over_time:
            return dcme.time_course(model, times=[time], **options).at(time)
        return dcme.steady_state(model, **options)

    exact, steps = solve(tol=1e-7), dict.fromkeys(abundant, int(random.integers(2, 9)))
    for options in (
        {"steps": steps},
        {"tol": float(random.choice([3e-2, 1e-2, 3e-3])), "effort": 0.02},
    ):
        with collecting() as caught:
            result = solve(method="coarse", **options)
        warned = any(isinstance(one, AccuracyWarning) for one in caught)
        if not result.error_bound >= 0:  # not every molecule was counted
            yield true_error(result, exact), result.error_estimate, warned
