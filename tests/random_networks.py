"""Seeded random networks of one or two unlimited species, at times with a promoter."""

import numpy as np

_MAKING = (
    "=> {x}; {big}",
    "=> {burst} {x}; {k}",
    "=> {x}; {k} + {big}/(1 + ({y}/{half})^{hill})",
    "=> {x}; {k}/3 + 2*{big}*{y}^{hill}/({half}^{hill} + {y}^{hill})",
    "=> {x}; piecewise({big}, {y} < {half}, {k})",
    "=> {x}; {big}*exp(-{y}/{half}) + {k}/5",
)
_REMOVING = (
    "{x} => ; {k}*{x}",
    "{x} => ; {k}*{x}",
    "2 {x} => ; {small}*{x}*({x} - 1)",
    "2 {x} => {x}; {small}*{x}*({x} - 1)",
    "{x} => ; 25*{k}*{x}/({half} + {x})",
    "{x} => ; 20*{k}",
    "3 {x} => ; {small}*{x}^1.5",
)
_FURTHER = (
    "{x} => 2 {x}; {small}*{x}",
    "{x} => {x} + {y}; {k}*{x}/2",
    "{x} => {y}; {k}*{x}",
    "{x} + {y} => ; {small}*{x}*{y}",
    "{x} + {y} => 2 {y}; {small}*{x}*{y}/3",
    "{x} + {y} => {y}; {small}*{x}*{y}",
    "2 {x} => {y}; {small}*{x}*({x} - 1); {y} => 2 {x}; {k}*{y}",
    *_MAKING[:2],
    *_REMOVING[:3],
)
_PROMOTERS = (
    "G => H; {slow}*G; H => G; {small}*H; H => H + {x}; {big}*H; G = 1; H = 0",
    "G + {y} => H; {small}*G*{y}; H => G + {y}; {slow}*H; H => H + {x}; {big}*H; G = 1; H = 0",
    "G + {y} => H; {small}*G*{y}; H => G + {y}; {slow}*H; G => G + {x}; {big}*G; G = 2; H = 0",
    "=> G; ({slow} + {small}*{y})*(1 - G); G => ; {k}*G; => {x}; {big}*G; G = 0",
    "G => H; {small}*G*{y}; G => ; {slow}*G; H => H + {x}; {big}*H; G = 1; H = 0",
)


def random_network(seed):
    """Antimony text. Most of these networks have a steady state at tens of molecules."""
    rng = np.random.default_rng(seed)
    names = ["X", "Y"][: rng.integers(1, 3)]

    def reaction(templates, x):
        def around(low, high):
            return f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}"

        return rng.choice(templates).format(
            x=x,
            y=rng.choice(names),
            k=around(0.5, 2),
            big=around(2, 12),
            small=around(0.05, 0.4),
            slow=around(0.01, 3),
            half=rng.integers(2, 12),
            hill=rng.choice([1, 2, 2.5, 4]),
            burst=rng.integers(2, 5),
        )

    lines = [reaction(kind, name) for name in names for kind in (_MAKING, _REMOVING)]
    lines += [reaction(_FURTHER, rng.choice(names)) for _ in range(rng.integers(0, 3))]
    if rng.random() < 0.4:
        lines.append(reaction(_PROMOTERS, rng.choice(names)))
    return "\n".join([*lines, *(f"{name} = {rng.integers(0, 3)}" for name in names)])


def polynomial_network(seed):
    """Antimony text: mass action up to order three and Hill laws on one to three species.

    Each species is made, and most decay. Many of these networks have no steady state.
    """
    rng = np.random.default_rng(seed)
    names = ["X", "Y", "Z"][: rng.choice([1, 2, 2, 2, 3])]

    def around(low, high):
        return f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}"

    lines = []
    for name in names:
        other, half, hill = rng.choice(names), rng.integers(2, 10), rng.choice([1, 2, 4])
        top = rng.choice([f"{half}^{hill}", f"{other}^{hill}"])
        regulated = f"{around(0.2, 1)} + {around(1, 8)}*{top}/({half}^{hill} + {other}^{hill})"
        lines.append(f"=> {name}; {regulated if rng.random() < 0.3 else around(0.3, 6)}")
        if rng.random() < 0.75:
            lines.append(f"{name} => ; {around(0.4, 2)}*{name}")
    for _ in range(rng.integers(1, len(names) + 3)):
        reactants = sorted(rng.choice(names, rng.integers(1, 4)))
        products = sorted(rng.choice(names, rng.integers(0, 4)))
        if rng.random() < 0.3:
            products = sorted([*reactants, rng.choice(names)])
        factors = [f"({name} - {reactants[:i].count(name)})" for i, name in enumerate(reactants)]
        rate = f"{around(0.1, 1.5)}/{5 ** (len(reactants) - 1)}*{'*'.join(factors)}"
        if reactants != products:
            lines.append(f"{' + '.join(reactants)} => {' + '.join(products)}; {rate}")
    return "\n".join([*lines, *(f"{name} = {rng.integers(0, 3)}" for name in names)])
