"""The means and variances of a time course, checked against the probability that it left out.

All the times that are in doubt are followed again together, with a smaller `tol`. A moment that is
tiny beside its species' usual count is not in doubt unless the lost probability could multiply: no
one needs three digits of what is left after fifty lifetimes, but a few survivors may grow back.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import AccuracyWarning, listing, warn
from sbml_dcme.meg.caps import species_ceilings
from sbml_dcme.meg.feedback import feedback_loops
from sbml_dcme.methods.listed.rare import ASSESSED, Answer, doubtful_moments
from sbml_dcme.network.expression import Expr, apply
from sbml_dcme.network.network import Network
from sbml_dcme.results.listed import Listed
from sbml_dcme.results.names import formula_of, varying_formulas
from sbml_dcme.results.questions import RELATIVE_ERROR
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.listing import FEW_STATES
from sbml_dcme.truncation.tightening import Tightening

_SAMPLED_TIMES = 8
"""The usual counts come from this many times. A peak that they miss only costs a second run."""
_MOST_RUNS, _MORE_STATES = 3, 4
"""The check may repeat a course so often, and on so many times its states if those are not few."""


class AtOneTime(Protocol):
    """A distribution of a course, of which `cut` was left out."""

    law: Listed
    time: float
    cut: float

    def is_ruled_out(self, condition: Expr, proved: bool) -> bool:
        """Whether a condition has the probability 0."""


_Doubts = dict[str, list[Answer]]


class MomentCheck:
    """The check for the course that gave `laws`. `tightened` repeats it; see `Course`."""

    def __init__(
        self,
        network: Network,
        limits: Limits,
        laws: Sequence[Listed],
        tightened: Callable[[float, Floats, int], Sequence[AtOneTime]],
    ) -> None:
        self._network, self._limits, self._tightened = network, limits, tightened
        self._most = max(FEW_STATES, _MORE_STATES * max(len(law.states) for law in laws))
        sampled = laws[:: -(len(laws) // _SAMPLED_TIMES + 1)]
        self._usual = {
            name: max(abs(law.mean(formula_of(name, network))) for law in sampled)
            for name in (*network.species, *varying_formulas(network, True))
        }
        for name, count in zip(network.species, network.initial, strict=True):
            self._usual[name] = max(self._usual[name], count)
        self._is_constant: dict[Expr, bool] = {}

    def __call__(self, snapshots: Sequence[AtOneTime]) -> list[pd.DataFrame]:
        """The table of moments at each time: right to 1% of the usual size, or after a warning."""
        tables = [one.law.moments() for one in snapshots]
        doubts = {at: self._doubts(one, tables[at]) for at, one in enumerate(snapshots)}
        doubts = {at: rows for at, rows in doubts.items() if rows}
        first, closer = list(doubts), list(tables)
        tightening = Tightening(max(one.cut for one in snapshots), gain=100, rounds=_MOST_RUNS)
        while doubts and (tol := tightening.next(_allowed(doubts) / 2)):
            times = np.array([snapshots[at].time for at in doubts])
            if not (again := self._tightened(tol, times, self._most)):
                break
            for at, one in zip(list(doubts), again, strict=True):
                closer[at] = one.law.moments()
                doubts[at] = _not_zero(self._doubts(one, closer[at]))
            doubts = {at: rows for at, rows in doubts.items() if rows}
            if again[-1].cut > 10 * tol:
                break
        left = {at: rows if self._may_multiply else _not_zero(rows) for at, rows in doubts.items()}
        remedy = "Ask for earlier times, or allow more states with `max_states`."
        if is_given := self._limits.whole or not self._limits.free.all():
            remedy = "The given `sizes` may be too small: give none."
            for at in first:
                ours, theirs = (one[at][["mean", "variance"]] for one in (tables, closer))
                moved = ~np.isclose(ours, theirs, RELATIVE_ERROR, 0, equal_nan=True).all(axis=1)
                left[at] = left.get(at, {}) | {name: [] for name in ours[moved].index}
        if names := {self._network.label(name): None for rows in left.values() for name in rows}:
            warn(
                f"The mean or sd of {listing(names)} at time "
                f"{max(snapshots[at].time for at, rows in left.items() if rows):g} may be far off. "
                f"It is so small that the rare states left out may add more to it. {remedy}",
                AccuracyWarning,
            )
        return tables if is_given else closer

    @property
    def _may_multiply(self) -> bool:
        return bool(feedback_loops(self._network, self._limits.groups))

    def _doubts(self, snapshot: AtOneTime, table: pd.DataFrame) -> _Doubts:
        """The rows with moments that are in doubt, and neither negligible nor sure to be 0."""
        found = {}
        for name, answers in doubtful_moments(snapshot.law, table, snapshot.cut).items():
            if self._is_negligible(name, answers):
                continue
            if not any(answer.size for answer in answers):
                moves = apply("ne", formula_of(name, self._network), table["mean"][name])
                if moves not in self._is_constant:
                    self._is_constant[moves] = snapshot.is_ruled_out(moves, proved=False)
                if self._is_constant[moves]:
                    continue
            found[name] = answers
        return found

    def _is_negligible(self, name: str, answers: list[Answer]) -> bool:
        """Whether the error is small beside the usual count, however far the lost part has gone."""
        network, height = self._network, answers[0].height
        if name in network.species:
            ceiling = species_ceilings(network, self._limits.groups)[network.species.index(name)]
            if ceiling < np.inf:
                return bool(answers[0].error * ceiling <= ASSESSED * self._usual[name])
        return answers[0].error * height <= ASSESSED * self._usual[name] and not self._may_multiply


def _allowed(doubts: dict[int, _Doubts]) -> float:
    """The error at which no doubt would be left; 0 if that is unknown, as a moment is 0."""
    answers = [one for rows in doubts.values() for row in rows.values() for one in row]
    return min(one.allowed(ASSESSED) for one in answers)


def _not_zero(doubts: _Doubts) -> _Doubts:
    return {name: row for name, row in doubts.items() if all(answer.size for answer in row)}
