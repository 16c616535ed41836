"""Seeded random networks of three to five species, small enough to list, for tensor trains."""

import numpy as np
import pandas as pd

_MAKING = (
    "=> {x}; {big}",
    "=> {x}; {k}/4 + {big}/(1 + ({y}/{half})^{hill})",
    "=> {x}; {k}/5 + 1.5*{big}*{y}^{hill}/({half}^{hill} + {y}^{hill})",
    "=> {x}; {big}*({y} + 1)/({y} + {z} + {half})",
    "=> 2 {x}; piecewise({k}, {y} < {half}, {small})",
)
_REMOVING = ("{x} => ; {k}*{x}",) * 3 + ("2 {x} => ; {small}*{x}*({x} - 1)",)
_FURTHER = (
    "{x} => {y}; {k}*{x}",
    "{x} + {y} => ; {small}*{x}*{y}",
    "{x} + {y} => {z}; {small}*{x}*{y}",
    "{x} + {y} => 2 {y}; {small}*{x}*{y}/3",
    "=> {x} + {y}; {k}",
    "G => H; {slow}*G; H => G; {small}*H; H => H + {x}; {big}*H",
    "G + {y} => H; {small}*G*{y}; H => G + {y}; {slow}*H; G => G + {x}; {big}*G",
)


def random_wide_network(seed, species="ABC"):
    """Antimony text. A promoter adds two species."""
    rng = np.random.default_rng(seed)

    def around(low, high):
        return f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}"

    def reaction(templates, x):
        y, z = rng.permutation([name for name in species if name != x])[:2]
        rates = {"k": (0.5, 2), "big": (1, 4), "small": (0.05, 0.4), "slow": (0.01, 1)}
        values = {name: around(*limits) for name, limits in rates.items()}
        shape = {"half": rng.integers(1, 5), "hill": rng.choice([1, 2, 4])}
        return rng.choice(templates).format(x=x, y=y, z=z, **values, **shape)

    lines = [reaction(kind, name) for name in species for kind in (_MAKING, _REMOVING)]
    lines += [reaction(_FURTHER, rng.choice(list(species))) for _ in range(rng.integers(0, 3))]
    lines += ["G = 1; H = 0"] * any("G" in line for line in lines)
    return "\n".join([*lines, *(f"{name} = {rng.integers(0, 4)}" for name in species)])


def marginal_distance(first, second, species=None):
    """The largest total variation distance between two results' marginals of one species."""
    distances = []
    for name in species or first.moments.index:
        both = [one.marginal(name).set_index(name)["probability"] for one in (first, second)]
        distances.append(pd.Series.sub(*both, fill_value=0).abs().sum() / 2)
    return max(distances)
