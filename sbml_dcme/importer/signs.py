"""The signs that a formula of the file takes, over all counts and times.

That a sign never occurs is proved by interval arithmetic. That it does occur is shown by trying
states. A formula for which neither succeeds must be read in a way that is right in both cases.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from itertools import product

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.importer.formulas import signed_terms
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.cancellation import bind_law
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import Expr, symbols, walk
from sbml_dcme.network.intervals import enclose

_CELLS = ((0, 0), (1, 1), (2, 2), (3, math.inf))
"""Small counts are taken one by one, which shows that X*(X - 1) is never negative."""

_MOST_IN_CELLS = 3
_TRIALS = 400

_DECADES = 4
_LARGEST_DECADE = 15
"""Half the trials lie within `_DECADES` powers of ten of the start, and half anywhere to this."""

_ROUNDING_ERROR = 1e-9
"""A sum that is this small beside its terms shows no sign."""


class Signs:
    """`ranges` has the lowest and highest value of each input that is integrated numerically."""

    def __init__(self, scope: Scope, ranges: Mapping[str, tuple[float, float]]) -> None:
        self._scope = scope
        self._box = dict.fromkeys(scope.state, (0.0, math.inf)) | self._set_by_events() | {**ranges}
        self._known: dict[Expr, int] = {}

    def proved(self, formula: Expr) -> int:
        """1 if a formula is never negative, -1 if it is never positive, and else 0."""
        if formula not in self._known:
            bound = self._bound(formula)
            lowered = (n.args[0].name for n in walk(bound) if n.op == "sub" and n.args[1].value)
            counts = sorted(self._scope.state.keys() & set(lowered))[:_MOST_IN_CELLS]
            cells = np.array(list(product(_CELLS, repeat=len(counts))), float)
            own = {name: tuple(cells[:, place].T) for place, name in enumerate(counts)}
            low, high = enclose(bound, {**self._box, **own})
            self._known[formula] = 1 if np.all(low >= 0) else -1 if np.all(high <= 0) else 0
        return self._known[formula]

    def seen(self, formula: Expr) -> set[int]:
        """The signs, of 1 and -1, that a formula is known to take."""
        if sign := self.proved(formula):
            return {sign}
        bound, trials = self._bound(formula), self._trials
        values = evaluate(bound, trials, trials[""])
        sizes = (abs(evaluate(term, trials, trials[""])) for _, term in signed_terms(bound))
        rounding = _ROUNDING_ERROR * sum(sizes)
        return {sign for sign in (1, -1) if np.any(sign * values > rounding)}

    def _bound(self, formula: Expr) -> Expr:
        return bind_law(self._scope.resolve(formula, "a law"), self._scope.constants)

    def _set_by_events(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter that events set: that of its values, or else its sign."""
        scope = self._scope
        values: dict[str, list[Expr]] = {}
        for event in scope.description.events:
            for name, value in event.assignments:
                if name in scope.parameters:
                    values.setdefault(name, []).append(self._bound(scope.own_value(name, value)))
        box = dict.fromkeys(values, (-math.inf, math.inf))
        for name, assigned in values.items():
            if all(value.op == "number" for value in assigned):
                numbers = [scope.parameters[name], *(value.value for value in assigned)]
                box[name] = min(numbers), max(numbers)
        open_names = [name for name in box if box[name][0] == -math.inf]
        hoped = box | dict.fromkeys([*scope.state, *open_names], (0.0, math.inf))
        for name in open_names:
            if scope.parameters[name] < 0 or not all(
                symbols(value) <= hoped.keys()
                and all(node.op != "chance" for node in walk(value))
                and enclose(value, hoped).low >= 0
                for value in values[name]
            ):
                return box
        return hoped

    @cached_property
    def _trials(self) -> dict[str, Floats]:
        """Values for each symbol that varies, and under "" for the time. Always the same ones."""
        scope, random = self._scope, np.random.default_rng(0)

        def spread(centre: float) -> Floats:
            near = centre * 10 ** random.uniform(-_DECADES, _DECADES, _TRIALS // 2)
            return np.append(near, 10 ** random.uniform(-1, _LARGEST_DECADE, _TRIALS // 2))

        starts = [scope.start_amount(name) * scope.molecules[name] for name in scope.state]
        usual = max([start for start in starts if 0 < start < math.inf], default=10.0)
        trials = {"": spread(10.0)}
        for name, start in zip(scope.state, starts, strict=True):
            trials[name] = np.rint(spread(start if 0 < start < math.inf else usual))
        for name, (low, high) in self._box.items():
            if name not in trials:
                is_finite = math.isfinite(high - low)
                steady = np.full(_TRIALS, scope.parameters[name])
                trials[name] = random.uniform(low, high, _TRIALS) if is_finite else steady
        return trials
