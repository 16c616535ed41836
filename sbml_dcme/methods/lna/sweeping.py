"""One check for all the points of a sweep along a parameter.

Every point is searched for rivals, which is quick. Runs are made only at *anchors*: the ends of
each stretch without a rival, the noisiest points, and enough others to follow the changes of the
moments. A point between two anchors takes the worse of their verdicts. Where those disagree on the
tolerance, further anchors narrow down the border.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from sbml_dcme.errors import DcmeError, collecting
from sbml_dcme.methods.approximate import effort_of
from sbml_dcme.methods.lna.rivals import Verdict, scattered_starts
from sbml_dcme.methods.lna.solve import (
    can_have_rivals,
    needs_runs,
    settled,
    with_runs,
    without_runs,
)
from sbml_dcme.methods.lna.steady import LongRun
from sbml_dcme.methods.problem import Problem
from sbml_dcme.truncation.first_sizes import rough_numerics

_SPACING, _MOST_SPACED = 1.5, 6
"""Anchors are this far apart in the logarithms of the moments, unless that takes more of them."""

_MOST_BISECTIONS = 4
_SHARE = 1 / 8
"""The share of the effort for each anchor."""

_NEW_STARTS = math.log(3)
"""The starts of the search serve until the logarithm of a mean has moved so far."""

_Solved = dict[int, tuple[Problem, LongRun]]


def shared_verdicts(points: Sequence[Callable[[], Problem]]) -> list[Verdict | None]:
    """By point; None where it has no result, and will say why when it is solved."""
    verdicts: list[Verdict | None] = [None] * len(points)
    solved: _Solved = {}
    starts, scale, structure = None, np.zeros(0), None
    for place, pose in enumerate(points):
        try:
            with collecting():
                problem = pose()
            found, network = settled(problem.network), problem.network
            effort_of(problem)
        except DcmeError:
            continue
        if network.state_events or network.variation:  # refused, or solved cell by cell
            continue
        sizes, own = np.log1p(found.moments.mean), (network.initial, network.changes.tobytes())
        if can_have_rivals(found) and (own != structure or abs(sizes - scale).max() > _NEW_STARTS):
            with rough_numerics(network):
                starts, scale, structure = scattered_starts(network, found.moments.mean), sizes, own
        verdicts[place] = verdict = without_runs(found, starts)
        if needs_runs(verdict):
            solved[place] = problem, found
    for _, pairs in groupby(enumerate(solved), lambda pair: pair[1] - pair[0]):
        for place, shared in _along([place for _, place in pairs], solved).items():
            own_verdict = verdicts[place] or Verdict()
            verdicts[place] = own_verdict if own_verdict.estimate > shared.estimate else shared
    return verdicts


def _along(places: list[int], solved: _Solved) -> dict[int, Verdict]:
    """The verdicts of the runs for a stretch of neighbouring points."""

    def check(place: int) -> Verdict:
        problem, found = solved[place]
        options = {**problem.options, "effort": _SHARE * effort_of(problem)}
        return with_runs(replace(problem, options=options), found, Verdict(), sharpens=False)

    def disagree(pair: tuple[int, int]) -> bool:
        first, second = (verdicts[one].estimate <= solved[one][0].tol for one in pair)
        return first != second and pair[1] - pair[0] > 1

    verdicts = {places[one]: check(places[one]) for one in _anchors([solved[x][1] for x in places])}
    for _ in range(_MOST_BISECTIONS):
        if pairs := list(filter(disagree, pairwise(sorted(verdicts)))):
            middle = sum(max(pairs, key=lambda pair: pair[1] - pair[0])) // 2
            verdicts[middle] = check(middle)
    for low, high in pairwise(sorted(verdicts)):
        worse = max(verdicts[low], verdicts[high], key=lambda x: np.nan_to_num(x.estimate, nan=2))
        worse = worse._replace(cause=f"It was checked at a point nearby. {worse.cause}")
        verdicts |= dict.fromkeys(range(low + 1, high), worse)
    return verdicts


def _anchors(found: list[LongRun]) -> list[int]:
    if len({len(one.moments.mean) for one in found}) > 1:
        return list(range(len(found)))
    means = np.log1p([one.moments.mean for one in found])
    variances = np.log1p([one.moments.covariance.diagonal() for one in found])
    steps = np.abs(np.diff(np.hstack([means, variances]), axis=0)).max(axis=1, initial=0)
    way = np.append(0.0, steps.cumsum())
    count = int(np.clip(way[-1] / _SPACING + 2, 3, _MOST_SPACED))
    spaced = np.abs(way - np.linspace(0, way[-1], count)[:, None]).argmin(axis=1)
    noisiest = [(variances - power * means).max(axis=1, initial=-99).argmax() for power in (1, 2)]
    return sorted({0, len(found) - 1, *map(int, [*spaced, *noisiest])})
