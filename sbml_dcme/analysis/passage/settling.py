"""Grows the sizes until the chance and the moments of a passage no longer depend on them.

Four things can hide beyond a size: the target itself, a mode in which the process stays long, a
trap, and growth without end. Each is looked for before a result is accepted.
"""

import math
from typing import NamedTuple

import numpy as np

from sbml_dcme.analysis.evolution.truncation import GrowingTruncation, filled
from sbml_dcme.analysis.passage.fates import Fates, Passage
from sbml_dcme.analysis.passage.target import levels_named
from sbml_dcme.analysis.rays import dormant_conditions, levels_in_sight
from sbml_dcme.errors import StateSpaceTooLargeError, listing
from sbml_dcme.meg.growth import growing_species
from sbml_dcme.meg.outlook import modes_beyond
from sbml_dcme.network.network import Network

_SEARCHED_STATES = 300_000
"""How far a path to the target is looked for, and how far escapes must last to count as final."""

_RUNAWAY_STATES = 20_000
_MARGIN = 0.01
_TRAP_DOUBT = (
    "Far beyond the sizes a reaction wakes or a count stops falling. The process hardly ever gets "
    "there, but if it then stays, the mean time is larger or infinite. Give `sizes` to include it."
)


class Verdict(NamedTuple):
    """The result. `doubt` says why it may miss `tol`, and is empty where it does not."""

    passage: Passage
    probability: float
    mean: float
    sd: float
    error: float
    doubt: str = ""


def settle_passage(network: Network, passage: Passage, tol: float) -> Verdict:
    """The verdict at large enough sizes. `network` is the one that does not stop at the target."""
    passage, doubt = _with_paths_found(passage)
    limits, earlier = passage.truncation.limits, None
    exact = not len(passage.truncation.transitions.exits)
    growing = not exact and bool(growing_species(network, limits.groups))
    while True:
        fates = passage.fates()
        if earlier is not None and _has_run_away(passage, fates, earlier, tol, growing):
            change = abs(fates.arrives / earlier.arrives - 1)
            return Verdict(passage, fates.arrives, math.inf, math.inf, change, doubt)
        errors, wanted = _errors(passage, fates, tol), passage.space.sizes
        megs = filled(errors * limits.free)
        if (errors * limits.free).sum() <= _MARGIN * tol:
            megs = limits.free & (fates.escapes > 0)
            if growing:
                megs &= not (passage.can_strand or _has_faded(passage, fates, earlier))
            elif megs.any():
                wanted = tuple(modes_beyond(network, limits.groups, wanted, tol) or wanted)
                traps = _levels_of_traps(network, passage)
                if _states_at(passage, traps) <= _SEARCHED_STATES:
                    wanted = tuple(map(max, wanted, traps))
                elif traps != passage.space.sizes:
                    doubt = doubt or _TRAP_DOUBT
                megs &= np.array(wanted) > passage.space.sizes
            if not megs.any():
                return _verdict(passage, fates, errors, tol, doubt, growing)
        far = len(passage.space) > 5 * _SEARCHED_STATES
        if far and earlier is not None and _is_slow(fates, earlier):
            return _unsettled(passage, fates)
        earlier = fates
        larger = Passage(passage.truncation.grown(megs, wanted), passage.target)
        passage, doubt = _with_paths_found(larger)


def _levels_of_traps(network: Network, passage: Passage) -> tuple[int, ...]:
    """Sizes that take in whatever might hold the process for good, where that would matter."""
    space, exits = passage.space, passage.truncation.transitions.exits
    if passage.can_strand:
        return space.sizes
    dormant = dormant_conditions(space.rules, space.states)
    # Where the target holds nothing falls, but that is no pit.
    return levels_in_sight(space.with_network(network).rules, exits, dormant)


def _states_at(passage: Passage, sizes: tuple[int, ...]) -> float:
    """About how many states there would be at larger sizes."""
    pairs = zip(sizes, passage.space.sizes, strict=True)
    return len(passage.space) * math.prod((new + 1) / (old + 1) for new, old in pairs)


def _errors(passage: Passage, fates: Fates, tol: float) -> np.ndarray:
    """The relative error that each size may cause."""
    errors = fates.escapes / max(fates.arrives, 1e-300)
    if passage.can_strand:
        return errors
    errors = np.maximum(errors, fates.weighted)
    if not 0 < errors.sum() <= tol or math.isinf(fates.mean):
        return errors
    # An escape cuts short the stay in a mode that is rarely entered. Reflection does not.
    reflected = passage.fates(reflecting=True)
    change = max(abs(1 - fates.mean / reflected.mean), abs(1 - fates.sd / reflected.sd))
    noise = 1e-11 if fates.method == reflected.method == "direct" else 1e-7
    return errors / errors.sum() * max(errors.sum(), change if change > noise else 0.0)


def _has_faded(passage: Passage, fates: Fates, earlier: Fates | None) -> bool:
    """Whether the escapes of a network that can grow without end still fall at large sizes."""
    large, free = len(passage.space) >= _RUNAWAY_STATES, passage.truncation.limits.free
    return (
        large and earlier is not None and bool((fates.escapes <= earlier.escapes / 2)[free].all())
    )


def _verdict(
    passage: Passage, fates: Fates, errors: np.ndarray, tol: float, doubt: str, growing: bool
) -> Verdict:
    error = min(1.0, float(errors.sum()))
    if error > tol:
        names = listing(np.array(passage.space.groups.names)[filled(errors)])
        doubt = (
            f"The size given for MEG {names} is too small: the process passes it before it "
            f"arrives with probability {fates.escapes.sum():.2g}. Raise it, or give none."
        )
        if growing:
            return Verdict(passage, fates.arrives, math.inf, math.inf, error, doubt)
        fates = passage.fates(reflecting=True)
    if passage.can_strand:
        return Verdict(passage, min(1.0, fates.arrives), math.inf, math.inf, error, doubt)
    if math.isinf(fates.mean):
        doubt = "The target is reached for certain, but the mean time is beyond 1e300."
    return Verdict(passage, 1.0, fates.mean, fates.sd, error, doubt)


def _has_run_away(
    passage: Passage, fates: Fates, earlier: Fates, tol: float, growing: bool
) -> bool:
    """Whether larger sizes change neither the chance of arriving nor that of escaping."""
    far = len(passage.space) >= (_RUNAWAY_STATES if growing else 3 * _SEARCHED_STATES)
    steady = abs(fates.arrives - earlier.arrives) <= max(_MARGIN * tol, 1e-13) * fates.arrives
    lasting = fates.escapes.sum() >= 0.999 * earlier.escapes.sum() > 0
    given = fates.escapes[~passage.truncation.limits.free].sum() <= tol * fates.arrives
    return bool(far and steady and lasting and given and earlier.arrives > 0)


def _is_slow(fates: Fates, earlier: Fates) -> bool:
    return bool(fates.escapes.sum() > earlier.escapes.sum() / 4 and fates.weighted.sum() > 1e-3)


def _unsettled(passage: Passage, fates: Fates) -> Verdict:
    """The verdict where escapes fade so slowly that no size that fits would end them."""
    escapes = float(fates.escapes.sum())
    most = min(1.0, fates.arrives + escapes)
    doubt = (
        f"The result still changes with the sizes at {len(passage.space):,} states. The "
        f"probability lies between {fates.arrives:.10g} and {most:.10g}, "
        f"and the mean time is at least {fates.mean:.3g}; it is reported as infinite."
    )
    error = min(1.0, escapes / max(fates.arrives, 1e-300))
    return Verdict(passage, fates.arrives, math.inf, math.inf, error, doubt)


def _with_paths_found(passage: Passage) -> tuple[Passage, str]:
    """The passage at sizes where no stranded state is seen to reach the target by larger ones.

    Also returns a doubt, if the start is stranded and that is not proved.
    """
    while not passage.strands_for_good:
        truncation, exits = passage.truncation, passage.stranded_exits
        sizes, searched = _search(passage)
        megs = np.array(sizes) > passage.space.sizes
        if megs.any():
            passage = Passage(truncation.resized(sizes), passage.target)
            continue
        given = (exits.passed & ~truncation.limits.free).any(axis=0)
        if given.any():
            names = listing(np.array(passage.space.groups.names)[given])
            return passage, (
                f"The size given for MEG {names} cuts off paths that may lead to the target. "
                "Raise it, or give none."
            )
        if not passage.hopeful[passage.space.start]:
            return passage, (
                f"No path to the target was found among {searched:,} states. That none leads "
                "there through higher counts is not proved: give larger `sizes` to look further."
            )
        break
    return passage, ""


def _search(passage: Passage) -> tuple[tuple[int, ...], int]:
    """Sizes at which a stranded state reaches the target, or the present ones; and the states seen.

    The MEGs that the target names go straight to its numbers, and the others grow more slowly.
    """
    limits, exits = passage.truncation.limits, passage.stranded_exits
    seeds = passage.space.states[np.unique(exits.source)]
    probe = GrowingTruncation.around(passage.space.network, limits, seeds, passage.space.sizes)
    named = levels_named(passage.space.network, limits.groups, passage.target)
    turn = 0
    while not probe.space.evaluate(passage.target).any():
        blocking = probe.transitions.exits.passed.any(axis=0) & limits.free
        short = blocking & (named > probe.space.sizes)
        if not blocking.any() or (len(probe.space) > _SEARCHED_STATES and not short.any()):
            return passage.space.sizes, len(probe.space)
        turn += 1
        favoured = short if short.any() else blocking & (named > 0)
        try:
            probe = probe.grown(favoured if favoured.any() and turn % 3 else blocking, named)
        except StateSpaceTooLargeError:
            if short.any():
                raise
            return passage.space.sizes, len(probe.space)
    return probe.space.sizes, len(probe.space)
