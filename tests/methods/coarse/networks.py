"""Seeded random networks that are small enough to list, and the true error of a coarse result."""

import numpy as np

import sbml_dcme as dcme
from sbml_dcme.errors import AccuracyWarning, collecting


def random_network(seed):
    """A model, its abundant species that take steps, and options for `load`."""
    random = np.random.default_rng(seed)

    def between(low, high):
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")

    n, m, g, hill = between(60, 500), between(60, 300), between(0.3, 3), random.integers(1, 5)
    packet, switch, off = int(between(2, 30)), between(0.1, 20), between(0.1, 20)
    models = [
        (f"=> M; {between(2, 10)}/(1 + (P/{n})^{hill}); M => ; {g}*M; => P; {n / 4}*M; P => ; P", "P"),
        (f"Off => On; {switch}*Off; On => Off; {off}*On; => P; {4 * n}*On + {between(0.1, 200)};"
         "P => ; P; Off = 1", "P"),
        (f"=> {packet} X; {n / packet}*(0.5 + 4*X^{hill}/({2 * n}^{hill} + X^{hill})); X => ; X", "X"),
        (f"=> A; {m}; A => B; {g + off}*A; B => ; B; B => A; {off}*B", "AB"),
        (f"=> A; {m}*(0.1 + 1/(1 + (B/{m / 2.2})^{hill})); A => ; A;"
         f"=> B; {g * m}*(0.1 + 1/(1 + (A/{m / 2.3})^{hill})); B => ; {g}*B", "AB"),
        (f"=> A; {2 * m}; A => ; A; 2 A => B; {g / m}*A*(A - 1); B => 2 A; {g}*B; B => ; B", "AB"),
        (f"G + P => C; {switch / n}*G*P; C => G + P; {off}*C; => P; {3 * n}*G + {n}*C; P => ; P;"
         "G = 1", "P"),
        (f"make: => X; {between(3, 30)}*(1 + {g}*X/({n} + X)); X => ; X", "X"),
        (f"A => B; {g}*A; B => C; B*(0.2 + C/{n}); C => A; C; A = {int(n + m)}", "AB"),
        (f"A => B; A*(0.05 + {g}*B^{hill}/({n}^{hill} + B^{hill})); B => A; 0.4*B; A = {int(3 * n)}",
         "A"),
        (f"=> A; {2 * m}; => B; {1.8 * m}; A + B => ; {between(0.1, 10) / m}*A*B; A => ; A; B => ; B",
         "AB"),
        (f"=> S; {m}; S => ; S; E + S => C; {switch / 5}*E*S; C => E; {m / 4}*C; C => E + S; {off}*C;"
         "E = 2", "S"),
    ]  # fmt: skip
    text, abundant = models[seed % len(models)]
    names = {word for word in text.replace(";", " ").split() if word.isalpha() and word[0].isupper()}
    text += "".join(f"; {name} = 0" for name in sorted(names) if f"{name} = " not in text)
    options = {"bursts": {"make": between(1, 30)}} if "make" in text else {}
    return dcme.load(text, **options), abundant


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
    for options in ({"steps": steps}, {"tol": float(random.choice([3e-2, 1e-2, 3e-3])), "effort": 0.02}):
        with collecting() as caught:
            result = solve(method="coarse", **options)
        warned = any(isinstance(one, AccuracyWarning) for one in caught)
        if not result.error_bound >= 0:  # not every molecule was counted
            yield true_error(result, exact), result.error_estimate, warned
