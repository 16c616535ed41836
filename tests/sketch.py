"""A model as plain data, which the package reads as Antimony and the plain oracle as it is.

Formulas are texts that are valid Antimony and, but for `&&`, `^` and `piecewise`, valid Python.
"""

import re
from dataclasses import dataclass, field

END = 2
"""No sketch is followed further in time. Its laws may jump only at multiples of 0.5."""


@dataclass
class Reaction:
    """Its rate is `law` times `in_time`. It makes numbers or formulas, and one of `ignored`."""

    takes: dict
    makes: dict
    law: str
    in_time: str = "1"
    ignored: str = ""


@dataclass
class Event:
    """A timed one has the `times` at which it fires, and perhaps an assignment that winds it up."""

    trigger: str
    assignments: dict
    times: list = ()
    winding: str = ""
    priority: int | None = None
    persistent: bool = True
    from_trigger: bool = True
    at_start: bool = False


@dataclass
class Sketch:
    """`start` has the species and the `parameters` that events set. The oracle follows each to its
    `most`. The `ignored` species and the `notes` are only in the text.
    """

    start: dict = field(default_factory=dict)
    most: dict = field(default_factory=dict)
    parameters: list = field(default_factory=list)
    reactions: list = field(default_factory=list)
    events: list = field(default_factory=list)
    draws: dict = field(default_factory=dict)
    ignored: list = field(default_factory=list)
    notes: list = field(default_factory=list)
    keep: list | None = None
    may_be_large: bool = True
    features: list = field(default_factory=list)

    def species(self, name, start, most=40):
        self.start[name], self.most[name] = start, most

    def parameter(self, name, start):
        self.species(name, start)
        self.parameters.append(name)

    def react(self, takes, makes, law):
        self.reactions.append(Reaction(takes, makes, law))

    def draw(self, law, *parameters):
        """The name of a new draw."""
        name = f"draw{len(self.draws)}"
        self.draws[name] = law, [str(one) for one in parameters]
        return name

    @property
    def counts(self):
        return [name for name in self.start if name not in self.parameters]

    @property
    def text(self):
        rules = {name: _call(law, given) for name, (law, given) in self.draws.items()}
        lines = [
            f"species {name} = {self.start.get(name, 0)}" for name in self.counts + self.ignored
        ]
        lines += [f"{name} = {self.start[name]}" for name in self.parameters] + self.notes
        for place, reaction in enumerate(self.reactions):
            makes = reaction.makes | ({reaction.ignored: 1} if reaction.ignored else {})
            for name in [name for name, size in makes.items() if isinstance(size, str)]:
                lines.append(f"size{place}{name} := {makes[name]}")
                makes[name] = f"size{place}{name}"
            sides = (
                " + ".join(f"{n} {s}" for s, n in side.items()) for side in (reaction.takes, makes)
            )
            law = (
                reaction.law
                if reaction.in_time == "1"
                else f"({reaction.law})*({reaction.in_time})"
            )
            lines.append(f"{' => '.join(sides)}; {law}")
        for event in self.events:
            flags = [f"priority={event.priority}"] * (event.priority is not None)
            flags += ["persistent=false"] * (not event.persistent) + ["t0=false"] * event.at_start
            flags += ["fromTrigger=false"] * (not event.from_trigger)
            sets = [f"{name} = {value}" for name, value in event.assignments.items()]
            sets += [event.winding] * bool(event.winding)
            lines.append(f"at {', '.join([event.trigger, *flags])}: {', '.join(sets)}")
        text = "\n".join(lines)
        for name, call in rules.items():
            if len(re.findall(rf"\b{name}\b", text)) > 1:
                text += f"\n{name} := {call}"
            else:
                text = re.sub(rf"\b{name}\b", call, text)
        return text


def _call(law, parameters):
    if law == "geometric":
        return f"floor(exponential(ln(1 + 1/({parameters[0]}))))"
    return f"{law}({', '.join(parameters)})"
