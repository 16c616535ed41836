"""Tells the values that a user set in a simulator from those that its events left behind.

RoadRunner applies the events of time 0 on loading, and `reset()` does not undo what an event did
to a parameter. Either way it differs from its initial value, as it does after `r.k = 20`.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.counting import Scale
from sbml_dcme.importer.events import build_events
from sbml_dcme.importer.remarks import Remarks
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import symbols
from sbml_dcme.network.network import Network, ScheduledEvent
from sbml_dcme.network.schedule import events_until


def set_by_hand(
    scope: Scope, current: Mapping[str, float], now: float, remarks: Remarks
) -> list[str]:
    """Those of the parameters whose `current` values, at the time `now`, are to be used.

    Events assign each of them, and `scope` has their initial values.
    """
    history = _History(scope, now)
    chosen, undone, overwritten, random, leftover, unsure = (list[str]() for _ in range(6))
    for name, value in current.items():
        is_known = any(math.isclose(value, known) for known in history.constants[name])
        if name in history.by_now:
            is_expected = math.isclose(value, history.by_now[name])
            (undone if is_expected or name in history.random else overwritten).append(name)
        elif name in history.random and now > 0 and (is_known or name in history.varying):
            (undone if is_known else random).append(name)
        elif is_known:
            leftover.append(name)
        else:
            chosen.append(name)
            unsure += [name] * (name in history.varying)
    if undone:
        remarks.note(f"Events have changed {listing(undone)}, so initial values are used.")
    advice = "To be sure of a value, pass it in `parameters`."
    if overwritten:
        remarks.warn(
            f"Events have already changed {listing(overwritten)} in RoadRunner, but to another "
            f"value than it has now. The initial value is used. {advice}"
        )
    if random:
        remarks.warn(
            f"Events that counts trigger may have given {listing(random)} the value that it has in "
            f"RoadRunner now. The initial value is used. {advice}"
        )
    if leftover:
        remarks.warn(
            f"In RoadRunner, {listing(leftover)} seems to have kept an event's value from an "
            f"earlier simulation, which reset() does not undo. The initial value is used. {advice}"
        )
    if unsure:
        remarks.warn(
            f"The current value of {listing(unsure)} is used, but it may have kept an event's "
            "value from an earlier simulation. Call resetAll() to undo that; reset() does not."
        )
    return chosen


class _History:
    """What events do to the parameters, from their initial values.

    `by_now` has the values that timed events have given, and `constants` the set values that any
    event gives. Names in `varying` may get others too, and counts trigger a change of those in
    `random`.
    """

    def __init__(self, scope: Scope, now: float) -> None:
        self.by_now: dict[str, float] = {}
        self.constants: dict[str, list[float]] = defaultdict(list)
        self.varying, self.random = set(scope.set_by_events), set(scope.set_by_events)
        with suppress(ModelError):
            self._follow(scope, now)

    def _follow(self, scope: Scope, now: float) -> None:
        on_state, timed = build_events(scope, Scale(scope.molecules, 1.0, True), Remarks())
        self.random = {name for event in on_state for name, _ in event.assignments}
        self.varying = set()
        for name, value in (pair for event in on_state + timed for pair in event.assignments):
            if scope.varies(value):
                self.varying.add(name)
            else:
                self.constants[name].append(float(evaluate(value, scope.parameters)))
        values = dict(scope.parameters)
        network = Network(tuple(scope.state), (), (), values, timed_events=timed)
        is_endless = any(isinstance(event, ScheduledEvent) for event in timed)
        for event in events_until(network, now if is_endless else math.inf):
            new = {
                name: float(evaluate(value, values))
                for name, value in event.assignments
                if name in values and symbols(value) <= values.keys()
            }
            values = values | new
            for name, number in new.items():
                self.constants[name].append(number)
            if event.time < now or (event.time == now and event.inclusive):
                self.by_now |= new
        at_start = [event for event in on_state if event.fires_at_start and now == 0]
        self.by_now |= {name: math.nan for event in at_start for name, _ in event.assignments}
