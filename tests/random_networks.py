"""Seeded random networks.

`random_network` and `polynomial_network` give plain reaction networks, as text. `combined_network`
gives a tiny one that combines features, as a `Sketch` that `plain_oracle.py` can solve. To add a
feature, write a function that adds it to a sketch, and mark it with `@feature()`.
"""

import numpy as np

from tests.sketch import Event, Sketch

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


FEATURES, TIMED_FEATURES, WIDE_FEATURES = [], [], []


def feature(timed=False, wide=False):
    """Register a function of a sketch and a `pick`, which chooses one of its arguments at random.

    Every sketch has the species X. A feature must leave the counts small and with a steady state.
    One that is `wide` multiplies the states, so it is not added to a large closed population.
    """

    def register(add):
        (TIMED_FEATURES if timed else FEATURES).append(add)
        WIDE_FEATURES.extend([add] * wide)
        return add

    return register


def combined_network(seed, timed, dying=False):
    """A population with one to four features. Only if it is `timed` may they read the time."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    sketch = Sketch()
    base = (
        pick(branching, epidemic)
        if dying
        else pick(*[made_and_lost] * 4, branching, exchange, epidemic)
    )
    chosen = list(rng.choice(FEATURES, pick(1, 2) if dying else pick(1, 2, 2, 2, 3), replace=False))
    if timed:
        chosen = chosen[: pick(1, 2)] + list(rng.choice(TIMED_FEATURES, pick(1, 2), replace=False))
    sketch.may_be_large = not any(add in WIDE_FEATURES for add in chosen)
    for add in [base, *chosen]:
        add(sketch, pick)
        sketch.features.append(add.__name__)
    if rng.random() < 0.8:
        for event, priority in zip(sketch.events, rng.permutation(len(sketch.events)), strict=True):
            event.priority = int(priority)
    drawing = any("draw" in str(one.assignments) for one in sketch.events if not one.times)
    for event in sketch.events:
        event.at_start &= not drawing  # Only a simulation can follow draws at the start.
        event.from_trigger = pick(True, True, False)
        event.persistent = bool(event.times) or pick(True, True, False)
    return sketch


def made_and_lost(sketch, pick):
    sketch.species("X", pick(0, 0, 2, 7))
    sketch.react({}, {"X": pick(1, 1, 2)}, pick("1.5", "3/(1 + X/2)", "piecewise(2, X < 4, 0)"))
    sketch.react({"X": 1}, {}, pick("X", "0.7*X", "X + X*X/10"))


def branching(sketch, pick):
    """Each individual is replaced by a random number of offspring, until all have died."""
    sketch.species("X", pick(1, 3))
    offspring = sketch.draw(*pick(("binomial", 2, 0.3), ("poisson", 0.6), ("geometric", 0.3)))
    sketch.react({"X": 1}, {"X": offspring}, pick("X", "1"))
    sketch.react({"X": 1}, {}, "X*X/10")


def exchange(sketch, pick):
    total = pick(5, 40, 110) if sketch.may_be_large else pick(3, 6)
    sketch.species("X", start := pick(0, total), most=total + 40)
    sketch.species("W", total - start, most=total + 40)
    sketch.react({"W": 1}, {"X": 1}, pick("0.05*W", "W"))
    sketch.react({"X": 1}, {"W": 1}, "X")


def epidemic(sketch, pick):
    total = pick(30, 110, 400) if sketch.may_be_large else pick(4, 6)
    sketch.species("X", 2, most=total + 40)
    sketch.species("W", total - 2, most=total + 40)
    sketch.react({"W": 1, "X": 1}, {"X": 2}, f"{pick(0.8, 1.2, 2)}*W*X/{total}")
    sketch.react({"X": 1}, {"W": 1} if total > 30 else pick({}, {"W": 1}), "X")


def _taken(sketch, amount):
    """Assignments that take an amount from X, and keep a closed population closed."""
    return {"X": f"X - {amount}"} | ({"W": f"W + {amount}"} if "W" in sketch.start else {})


def _target(sketch):
    """A species that may be made at will: X, unless that would open a closed population."""
    if "W" not in sketch.start:
        return "X"
    if "Y" not in sketch.start:
        sketch.species("Y", 0, most=30)
        sketch.react({"Y": 1}, {}, "2*Y")
    return "Y"


def _timed(sketch, pick, assignments):
    trigger, times, more = pick(
        ("time >= 1", [1], ""),
        ("time >= 1", [1], ""),
        ("rem(time, 1) >= 0.5", [0.5, 1.5], ""),
        ("time >= {0}", [0.5, 1, 1.5, 2], "{0} = {0} + 0.5"),
    )
    clock = f"next{len(sketch.events)}"
    sketch.notes += [f"{clock} = 0.5"] * bool(more)
    sketch.events.append(Event(trigger.format(clock), assignments, times, more.format(clock)))


def _watch(sketch, pick, assignments):
    trigger = pick("X >= 3", "X >= 5", "X > 8", "X == 2", "X < 2")
    sketch.events.append(Event(trigger, assignments))


@feature(wide=True)
def bursts(sketch, pick):
    name = _target(sketch)
    size = sketch.draw(
        *pick(
            ("geometric", 0.3),
            ("geometric", f"0.6/(2 + {name})"),
            ("poisson", 1.5),
            ("binomial", 3, 0.4),
        )
    )
    size = pick(size, size, f"1 + 2*{size}", f"piecewise({size}, X < 3, 1)")
    sketch.react({}, {name: size}, pick("0.5", f"piecewise(1, {name} < 3, 0)", "X/(1 + X)"))


@feature(wide=True)
def gene(sketch, pick):
    sketch.species("G", pick(0, 1))
    sketch.react({}, {"G": 1}, pick("0.3*(1 - G)", "X*(1 - G)/5"))
    sketch.react({"G": 1}, {}, pick("G", "0.01*G"))
    size = pick(1, sketch.draw("poisson", 1))
    sketch.react({"G": 1}, {"G": 1, _target(sketch): size}, "2*G")


@feature()
def absorbing_switch(sketch, pick):
    """A cell commits to one of two fates, of which the first stops a reaction for good."""
    sketch.species("F", 0)
    sketch.react({}, {"F": 1}, "piecewise(X/10, F == 0, 0)")
    sketch.react({}, {"F": 2}, f"piecewise({pick(0.2, 1e-6)}, F == 0, 0)")
    sketch.reactions[0].law = f"({sketch.reactions[0].law})*piecewise(0, F == 1, 1)"


@feature(wide=True)
def downstream(sketch, pick):
    sketch.species("Z", 0, most=14)
    sketch.react({}, {"Z": 1}, pick("X/(2 + X)", "piecewise(1, X > 4 && Z < 2, 0)"))
    sketch.react({"Z": 1}, {}, "2*Z")


@feature()
def dropped_counter(sketch, pick):
    """A count that grows without end, and that `keep` has to drop."""
    sketch.ignored.append("Count")
    pick(*sketch.reactions).ignored = "Count"


@feature(wide=True)
def kept_counter(sketch, pick):
    """A count of firings that stops them, and is all that `keep` asks for."""
    sketch.species("N", 0)
    reaction = pick(*sketch.reactions[:2])
    reaction.makes["N"], sketch.keep = 1, ["N"]
    if reaction is sketch.reactions[0] or "W" in sketch.start:
        reaction.law = f"({reaction.law})*piecewise(1, N < 3, 0)"
    else:
        del reaction.makes["N"]
        sketch.react({"X": 1}, {"N": 1}, "piecewise(X/3, N < 3, 0)")


@feature()
def division_at_size(sketch, pick):
    lost = sketch.draw("binomial", "X", pick(0.5, 0.2, 0.01))
    sketch.events.append(Event(pick("X >= 4", "X >= 9", "X >= 25"), _taken(sketch, lost)))


@feature()
def reset(sketch, pick):
    _watch(sketch, pick, _taken(sketch, pick("X", "floor(X/2)", "min(X, 2)")))
    sketch.events[-1].at_start = pick(False, False, True)


@feature(wide=True)
def influx(sketch, pick):
    name = _target(sketch)
    amount = sketch.draw(*pick(("poisson", 2), ("binomial", 4, 0.5), ("geometric", 0.3)))
    _watch(sketch, pick, {name: f"{name} + {amount}"})


@feature()
def hysteresis(sketch, pick):
    """Counts switch a rate constant off and on."""
    sketch.parameter("on", 1)
    sketch.reactions[0].law = f"({sketch.reactions[0].law})*on"
    sketch.events.append(Event(pick("X >= 3", "X >= 6"), {"on": pick("0", "0.2")}))
    sketch.events.append(Event("X <= 1", {"on": "1"}))


def _two_readings(sketch, pick):
    """Two formulas that read one draw."""
    law, first, second = pick(
        (("uniform", 0, 1), "piecewise(1, {0} < 0.3, 0)", "piecewise(1, {0} < 0.6, 0)"),
        (("uniform", 0, 1), "floor(2*{0})", "piecewise(1, {0} > min(X, 4)/5, 0)"),
        (("exponential", 1), "min(floor({0}), 1)", "piecewise(1, {0} > 0.5, 0)"),
        (("binomial", 1, 0.3), "{0}", "1 - {0}"),
        (
            ("binomial", "min(X, 2) - 1", 0.5),
            "piecewise({0}, X > 0, 1)",
            "piecewise(1 - {0}, X > 0, 0)",
        ),
    )
    name = sketch.draw(*law)
    for flag in "AB":
        sketch.species(flag, 0)
    return {"A": first.format(name)}, {"B": second.format(name)}


@feature(wide=True)
def shared_draw(sketch, pick):
    first, second = _two_readings(sketch, pick)
    _watch(sketch, pick, first)
    sketch.events.append(Event(pick(sketch.events[-1].trigger, "A > 0"), second))


@feature(timed=True, wide=True)
def timed_shared_draw(sketch, pick):
    first, second = _two_readings(sketch, pick)
    for assignments in pick([first | second], [first, second]):
        pick(_timed, _timed, _watch)(sketch, pick, assignments)


@feature(timed=True)
def timed_division(sketch, pick):
    _timed(sketch, pick, _taken(sketch, sketch.draw("binomial", "X", pick(0.5, 0.1))))


@feature(timed=True, wide=True)
def dose(sketch, pick):
    name = _target(sketch)
    _timed(sketch, pick, {name: pick("6", f"{name} + 3", sketch.draw("poisson", 3))})


@feature(timed=True)
def alarm(sketch, pick):
    """A count raises a flag, which a timed event clears."""
    sketch.species("Alarm", 0)
    _watch(sketch, pick, {"Alarm": pick("1", "min(X, 2)")})
    _timed(sketch, pick, {"Alarm": "0"})


@feature(timed=True, wide=True)
def stimulus(sketch, pick):
    sketch.parameter("level", pick(0, 1))
    sketch.react(
        {}, {_target(sketch): pick(1, sketch.draw("poisson", "level"))}, pick("level", "1")
    )
    _timed(sketch, pick, {"level": "1 - level"})


@feature(timed=True)
def rhythm(sketch, pick):
    pick(*sketch.reactions).in_time = pick("1 + sin(3*time)", "exp(-time)", "time/(1 + time)")


@feature(timed=True)
def pulse(sketch, pick):
    pick(*sketch.reactions).in_time = "piecewise(2, time > 0.5 && time < 1.5, 0)"
