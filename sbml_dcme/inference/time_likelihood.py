"""The probability of cells that are snapshots of a time course, to a small relative error.

The course is followed again with a smaller `tol` until its error is a small share of the rarest
cell's probability. Uniformization adds only positive terms, so there the rounding error is relative
and only the truncation counts.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from sbml_dcme.analysis.options import SMALLEST_TOL
from sbml_dcme.analysis.time_course import time_course
from sbml_dcme.arrays import Floats
from sbml_dcme.errors import AccuracyWarning, StateSpaceTooLargeError, collecting, warn
from sbml_dcme.importer.model import Model, load, network_of
from sbml_dcme.inference.cells import Cells
from sbml_dcme.inference.outcomes import NOTICEABLE, Outcomes, Tally, warn_of_rare_cell
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.time_course import TimeCourse

_FIRST_TOL = 1e-11
_SLACK = 1e3
"""The error bound is for the whole landscape, so one outcome's share of it is far smaller."""

_MOST_SEARCHED_STATES = 100_000
_STEP = 1e-4


class TimeLikelihood:
    """The likelihood of cells with times. `logs` has the log-probability of each cell."""

    def __init__(
        self, model: Model, cells: Cells, times: Floats, tol: float, max_states: int | None
    ) -> None:
        self._model, self._cells, self._max_states = model, cells, max_states
        self._times, self._moments = np.unique(times, return_inverse=True)
        self._solve(min(tol, _FIRST_TOL), max_states)
        while (smaller := self._next_tol(tol)) is not None:
            searching = not self._chances.all()
            most = max(_MOST_SEARCHED_STATES, 4 * self.states) if searching else None
            try:
                self._solve(smaller, min(filter(None, (most, max_states)), default=None))
            except StateSpaceTooLargeError:
                break
        for caught in self._warnings:
            warn(str(caught), type(caught))
        if self._chances.all() and (self._errors > NOTICEABLE * self._chances).any():
            warn_of_rare_cell(cells, self.logs, f"the course's error is {self._errors.max():.1g}")

    @property
    def states(self) -> int:
        """The size of the state space."""
        return int(self._course.info["states"])

    @property
    def distributions(self) -> dict[float | None, Distribution]:
        """The distribution at each time of the cells."""
        return {time: self._course.at(time) for time in self._times.tolist()}

    def tallies(self, names: Sequence[str]) -> list[Tally]:
        """The outcomes' probabilities, with central differences in the logs of parameters."""
        values = network_of(self._model).parameters
        courses = [self._course]
        for name in names:
            for step in (_STEP, -_STEP):
                model = load(self._model, parameters={name: values[name] * np.exp(step)})
                with collecting():
                    courses.append(self._follow(model, self._tol, self._max_states))
        tallies = []
        for moment in range(len(self._times)):
            outcomes, sums = self._tabulate(courses, moment)
            # Outcomes near the error would give differences of noise.
            sound = sums[:, 0] > _SLACK * self._errors[self._moments == moment].max()
            sound[outcomes.observed] = True
            changes = (sums[:, 1::2] - sums[:, 2::2]) / (2 * _STEP)
            tallies.append(Tally(outcomes, sums[:, 0] * sound, changes))
        return tallies

    def _follow(self, model: Model, tol: float, max_states: int | None) -> TimeCourse:
        return time_course(model, times=self._times, tol=tol, max_states=max_states, progress=False)

    def _solve(self, tol: float, max_states: int | None) -> None:
        with collecting() as caught:
            self._course = course = self._follow(self._model, tol, max_states)
        self._tol = tol
        self._warnings = [one for one in caught if not isinstance(one, AccuracyWarning)]
        errors = course.errors["error_bound"].to_numpy()
        if set(course.info["steps"]) <= {"uniformization"}:
            errors = np.minimum(errors, tol)
        self._errors = errors[self._moments]
        self._chances = np.empty(len(self._moments))
        for moment in range(len(self._times)):
            outcomes, sums = self._tabulate([course], moment)
            self._chances[self._moments == moment] = sums[outcomes.observed, 0]
        with np.errstate(divide="ignore"):
            self.logs = np.log(self._chances)

    def _tabulate(self, courses: list[TimeCourse], moment: int) -> tuple[Outcomes, Floats]:
        """The outcomes at one time, and their probabilities in each course (columns)."""
        time, cells = self._times[moment], self._cells
        tables = [course.at(time).marginal(*cells.species).to_numpy(float) for course in courses]
        outcomes = Outcomes(np.vstack(tables)[:, :-1], cells.counts[self._moments == moment])
        return outcomes, outcomes.sum(block_diag(*(table[:, -1:] for table in tables)))

    def _next_tol(self, relative: float) -> float | None:
        """A smaller tol, if a cell needs one and the last was not already beyond reach."""
        needy = self._errors > _SLACK * relative * self._chances
        if not needy.any() or self._tol <= SMALLEST_TOL or self._errors.max() > self._tol:
            return None
        rarest = self._chances[needy].min()
        wanted = _SLACK * relative * rarest / 10 if rarest else self._tol**2
        return max(SMALLEST_TOL, min(wanted, self._tol / 10))
