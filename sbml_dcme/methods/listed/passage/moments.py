"""The chance and the moments of a passage, on enough states that they no longer depend on them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbml_dcme.bounds.rounding import passage_rounding
from sbml_dcme.errors import listing
from sbml_dcme.methods.listed.passage.absorption import MARGIN, Absorption, Passage
from sbml_dcme.methods.listed.passage.runaway import runaway
from sbml_dcme.methods.start import Start
from sbml_dcme.network.expression import Expr
from sbml_dcme.network.network import Network
from sbml_dcme.network.target import stopped_at
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.listing import FEW_STATES
from sbml_dcme.truncation.modes import escaping_species, path_to
from sbml_dcme.truncation.refinement import Outcome, Refinement
from sbml_dcme.truncation.states import Truncation

_SAME_ESCAPES, _FEW = 0.999, 1e-3
_ROUNDING = 1e-13
"""Two solves may differ by this share of a probability through rounding alone."""


class Moments(NamedTuple):
    """The result. `doubt` says why it may miss `tol`, and is empty where it does not."""

    passage: Passage
    probability: float
    mean: float
    sd: float
    error: float
    doubt: str = ""


class _Solver:
    """Solves each truncation, and notes when the escapes have shown themselves to be for good.

    They are if more states change neither them nor the arrivals, and they all run away. The error
    is then that change. `growing` names the species that were seen to grow without end.
    """

    def __init__(
        self, network: Network, target: Expr, start: Start, tol: float, limits: Limits
    ) -> None:
        self._start = start
        self._network, self._target, self._tol, self._limits = network, target, tol, limits
        self._earlier: Passage | None = None
        self.is_final, self.growing = False, list[str]()

    def __call__(self, truncation: Truncation) -> Passage:
        passage = Passage(truncation, self._network, self._target, self._start, self._tol)
        earlier, self._earlier, self.is_final = self._earlier, passage, False
        if earlier is None:
            return passage
        now, before, tol = passage.absorption, earlier.absorption, max(self._tol, _ROUNDING)
        error = abs(now.arrives - before.arrives) / (now.arrives or 1.0)
        if error > tol or not now.escapes >= _SAME_ESCAPES * before.escapes > 0:
            return passage
        many = len(passage) >= min(FEW_STATES, (self._limits.max_states or math.inf) / 2)
        if now.arrives:
            # However rare the escapes are, the mean is infinite only if some do run away.
            negligible = min(tol * now.arrives, now.escapes / 2)
            self.growing, undecided = runaway(passage, self._limits, negligible, many)
            error, self.is_final = max(error, undecided / now.arrives), undecided <= negligible
        if self.is_final or (many and not now.arrives):  # The latter ends with a warning.
            passage.estimate, passage.searches = min(error, self._tol), False
        return passage


def settle_passage(
    network: Network, target: Expr, start: Start, limits: Limits, tol: float
) -> tuple[Moments, Outcome[Passage]]:
    """The moments, and the search that led to it."""
    stopped = stopped_at(network, target)
    bridge = None if limits.whole else path_to(stopped, start.states[0], target)
    refinement = Refinement(stopped, limits, MARGIN * tol, stops_at_growth=False)
    refinement.seeds = start.states
    solver = _Solver(network, target, start, refinement.tol, limits)
    first = refinement.first(bridge=bridge if bridge is not None and limits.allow(bridge) else None)
    outcome = refinement.run(solver, first)
    passage, absorption = outcome.solved, outcome.solved.absorption
    error, doubt = min(1.0, passage.estimate), outcome.doubt
    if doubt:
        doubt += (
            " The process hardly ever gets there, but if it then stays, the mean time is larger."
        )
    if outcome.shortage and error <= tol:
        outcome = replace(outcome, shortage=None)
    walls = zip(limits.groups.names, passage.tails, limits.free, strict=True)
    names = listing(name for name, tail, free in walls if tail.flow and not free)
    is_infinite = passage.can_strand or solver.is_final
    if absorption.escapes and not absorption.arrives:
        outcome, is_infinite = (
            replace(outcome, shortage=outcome.shortage if bridge is not None else None),
            True,
        )
        doubt = (
            f"The size given for MEG {names} cuts off paths that may lead to the target. Raise it, "
            "or give none."
            if names
            else f"No path to the target was found among {len(passage):,} states. That none leads "
            "there through higher counts is not proved: give larger `sizes` to look further."
        )
    elif error > tol and names:
        doubt = (
            f"The size given for MEG {names} is too small: the process passes it before it "
            f"arrives with probability {absorption.escapes:.2g}. Raise it, or give none."
        )
        unsized = replace(limits, given=(None,) * len(limits.given))
        is_infinite |= bool(escaping_species(stopped, passage, unsized, patient=False))
        if not is_infinite:
            absorption = passage.closed_absorption
            is_infinite = not np.isclose(absorption.arrives, 1)
    elif outcome.shortage and solver.growing:
        outcome, is_infinite = replace(outcome, shortage=None), True
        doubt = (
            f"The count of {listing(solver.growing)} can grow without end, and it is not known "
            f"whether the target is still reached after that. {_range_of(absorption)}"
        )
    elif outcome.shortage and passage.is_box and absorption.escapes < _FEW < absorption.weighted:
        outcome, is_infinite, error = replace(outcome, shortage=None), True, absorption.escapes
        doubt = f"The result still changes at {len(passage):,} states. {_range_of(absorption)}"
    elif error > tol:
        doubt = f"The relative error may be {error:.1e}, as more states do not fit."
    stranded = ~passage.live & ~passage.inside
    lost, cause = passage_rounding(passage.space, absorption.times, stranded, absorption.arrives)
    if lost > tol:
        error, doubt = max(error, lost), f"{doubt} {cause}".strip()
    if is_infinite:
        moments = Moments(passage, min(1.0, absorption.arrives), math.inf, math.inf, error, doubt)
        return moments, outcome
    if math.isinf(absorption.mean):
        doubt = "The target is reached for certain, but the mean time is beyond 1e300."
    return Moments(passage, 1.0, absorption.mean, absorption.sd, error, doubt), outcome


def _range_of(absorption: Absorption) -> str:
    most = min(1.0, absorption.arrives + absorption.escapes)
    return (
        f"The probability lies between {absorption.arrives:.10g} and {most:.10g}, and the mean "
        f"time is at least {absorption.mean:.3g}; it is reported as infinite."
    )
