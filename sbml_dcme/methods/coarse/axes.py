"""Chooses the species that move in steps, and the lattice for given steps.

Axes that one reaction moves together form a *family*, and share a step. An axis that moves alone
and in short jumps has a graded scale, which resolves its low counts too.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.errors import ModelError, Remedy, listing
from sbml_dcme.methods.coarse.lattice import Lattice
from sbml_dcme.methods.coarse.rates import SCALABLE_BURSTS
from sbml_dcme.methods.coarse.scale import Scale
from sbml_dcme.methods.coarse.survey import Survey
from sbml_dcme.network.expression import ZERO, symbols, walk
from sbml_dcme.network.network import Network
from sbml_dcme.options import check_whole

LEAST_WIDTH = 4.0
"""A species that varies less gains nothing from steps."""

_LONGEST_GRADED_JUMP = 4
"""A graded scale has this many single steps at either end, even at its coarsest."""

WITHOUT_STEPS = Remedy("Give no `steps`, so that they are chosen.", {"steps": None})


def given_steps(network: Network, steps: Any) -> dict[str, int]:
    """The option `steps`, checked, by the species' ids."""
    if not isinstance(steps, Mapping):
        raise ModelError(
            f'`steps` must give species their steps, as in {{"P": 100}}, not {repr(steps)[:80]}.',
            remedies=[WITHOUT_STEPS],
        )
    return {
        network.id_of(name, network.species, "species"): check_whole(
            f"The step of {name}", step, most=1e12
        )
        for name, step in steps.items()
    }


def counted_singly(network: Network) -> dict[str, str]:
    """The species that cannot move in steps, each with the reason."""
    reasons: dict[str, str] = {}
    for event in network.state_events:
        names = symbols(event.trigger) | dict(event.assignments).keys()
        reasons |= dict.fromkeys(names, f"event {event.name} waits for a count")
    for index, (channel, law) in enumerate(zip(network.channels, network.laws, strict=True)):
        for node in walk(law):
            if node.op == "rem" or (node.op in ("eq", "ne") and ZERO not in node.args):
                reason = f"the rate of reaction {channel.reaction} tells single counts apart"
                reasons |= dict.fromkeys(symbols(node), reason)
        if burst := channel.burst:
            names = {network.species[at] for at in np.flatnonzero(network.least_changes[index])}
            if burst.size.op not in SCALABLE_BURSTS:
                names |= dict(burst.products).keys()
            reasons |= dict.fromkeys(names, f"of the bursts of reaction {channel.reaction}")
    return {name: reasons[name] for name in network.species if name in reasons}


class Axes:
    """The coordinates for a network that starts at the rows of counts `starts`.

    By axis there are its `names`, its `families`, and the step that the user `fixed` or 0. `widest`
    is the step of the coarsest lattice that is worth solving.
    """

    def __init__(
        self, network: Network, starts: Integers, survey: Survey, given: dict[str, int]
    ) -> None:
        self.network, self.survey, species = network, survey, network.species
        self._is_set = np.isin(
            species,
            [
                name
                for event in (*network.timed_events, *network.state_events)
                for name, _ in event.assignments
            ],
        )
        self._bursts = np.reshape(list(map(network.burst_unit, network.bursts)), (-1, len(species)))
        firings = np.vstack([network.least_changes, self._bursts]).astype(np.int64)
        others = np.vstack([np.eye(len(species))[self._is_set], starts - starts[0]])
        moves = np.unique(np.vstack([firings, others]).astype(np.int64), axis=0)
        is_abundant = self._abundant(given, firings)
        kept = np.flatnonzero(~is_abundant)
        self._columns = self._independent(moves, is_abundant, given)
        self.names = [species[column] for column in self._columns]
        self._set_coordinates(kept, moves, starts[0])
        jumps = np.rint(firings @ self._to_point[:, len(kept) :]).astype(np.int64)
        self._set_families(jumps, self._to_counts[len(kept) :], given)

    def lattice(self, steps: Integers) -> Lattice:
        """The lattice with a step for each axis."""
        scales = tuple(
            Scale.graded(step, int(self.widest[axis]), self._usual[axis], self._ceiling(axis))
            if self._is_graded[axis]
            else Scale.even(step)
            for axis, step in enumerate(steps.tolist())
        )
        parts = self._coordinates, self._origin, self._to_point, self._to_counts
        return Lattice(self.network.species, *parts, scales)

    def in_molecules(self, steps: Integers) -> dict[str, int]:
        """The steps by species, as the user would give them."""
        return dict(zip(self.names, steps.tolist(), strict=True))

    def spans(self, steps: Integers) -> Floats:
        """The width of each independent coordinate in nodes."""
        kept = [self.survey.widths[column] for column in self._free_kept]
        return np.array([*kept, *(self.widths / steps)])

    def _abundant(self, given: dict[str, int], firings: Integers) -> Flags:
        network, widths, reasons = self.network, self.survey.widths, counted_singly(self.network)
        steps = np.array([given.get(name, 0) for name in network.species])
        is_abundant = (steps > 1) | ((widths >= LEAST_WIDTH) & firings.any(axis=0))
        for column in np.flatnonzero(steps > 1):  # with what it turns into
            partners = firings[firings[:, column] != 0].any(axis=0)
            is_abundant |= partners & (widths >= widths[column] / 2) & (widths > 1)
        is_abundant &= (steps != 1) & ~np.isin(network.species, list(reasons))
        for made in self._bursts != 0:
            is_abundant[made] &= is_abundant[made].all()
        for column in np.flatnonzero((steps > 1) & ~is_abundant):
            name = network.species[column]
            reason = reasons.get(name, "it is made in bursts together with a scarce species")
            raise ModelError(
                f"{network.label(name)} cannot move in steps, because {reason}.",
                remedies=[WITHOUT_STEPS],
            )
        return np.asarray(is_abundant)

    def _independent(self, moves: Integers, is_abundant: Flags, given: dict[str, int]) -> list[int]:
        """The abundant species that fix the others. The scarcest are likeliest to run out."""
        is_named = np.array([name in given for name in self.network.species])
        order = np.lexsort((self.survey.usual, ~is_named, ~self._is_set, is_abundant))
        chosen: list[int] = []
        basis = np.zeros((0, len(moves)))
        for column in order:
            rest = moves[:, column] - (basis @ moves[:, column]) @ basis
            if (length := np.linalg.norm(rest)) > 1e-7:
                chosen.append(int(column))
                basis = np.vstack([basis, rest / length])
            elif is_named[column] and is_abundant[column]:
                raise ModelError(
                    f"{self.network.label(self.network.species[column])} takes no step of its "
                    "own, since its count follows from those of other species.",
                    remedies=[WITHOUT_STEPS],
                )
        self._free_kept = [column for column in chosen if not is_abundant[column]]
        return sorted(column for column in chosen if is_abundant[column])

    def _set_coordinates(self, kept: Integers, moves: Integers, start: Integers) -> None:
        species, columns = self.network.species, [*kept, *self._columns]
        to_point = np.eye(len(species))[:, columns]
        for axis, column in enumerate(self._columns, len(kept)):
            to_point[:, axis] += self._held(column, kept)
        units = np.gcd.reduce((moves @ to_point).astype(np.int64), axis=0)
        units[: len(kept)] = 1
        self._to_point = to_point / units
        to_counts = np.linalg.lstsq(moves @ self._to_point, moves, rcond=None)[0]
        # Conservation among the kept species leaves a choice. The axes' own definitions come first.
        to_counts[:, columns] = np.linalg.inv(self._to_point[columns])
        self._to_counts: Floats = to_counts.round(9)
        self._origin = start - (start @ to_point // units) @ self._to_counts
        self._coordinates = tuple(species[column] for column in columns)
        self._units = units[len(kept) :]
        self._usual = (self.survey.usual @ self._to_point)[len(kept) :]
        self.widths = self.survey.widths[self._columns] / self._units

    def _held(self, column: int, kept: Integers) -> Floats:
        """How many molecules of a species each kept one holds, judged by the fastest reactions."""
        changes, held = self.network.least_changes, np.zeros(len(self.network.species))
        holders = [at for at in kept if not (self._is_set[at] or self._bursts[:, at].any())]
        if holders and not self._is_set[column]:
            weights = np.sqrt(self.survey.rates.clip(0) / (self.survey.rates.max() or 1) + 1e-12)
            sizes = nnls(changes[:, holders] * weights[:, None], -changes[:, column] * weights)[0]
            held[holders] = np.floor(sizes + 0.49)
        return held

    def _set_families(self, jumps: Integers, reads: Floats, given: dict[str, int]) -> None:
        moved = (jumps != 0).astype(float)
        self.families = connected_components(moved.T @ moved, directed=False)[1]
        same = self.families[:, None] == self.families
        named = np.array([given.get(name, 0) for name in self.names], np.int64)
        self.fixed = (same * named).max(axis=1, initial=0)
        for axis in np.flatnonzero((named > 0) & (named != self.fixed)):
            names = [self.network.label(self.names[at]) for at in np.flatnonzero(same[axis])]
            raise ModelError(
                f"Reactions change {listing(names)} together, so they need the same step.",
                remedies=[WITHOUT_STEPS],
            )
        narrowest = np.where(same, self.widths, np.inf).min(axis=1, initial=np.inf)
        self.widest = 2 ** np.rint(np.log2(np.maximum(2 * narrowest, 4))).astype(np.int64)
        shared = (reads != 0)[:, np.count_nonzero(reads, axis=0) > 1].any(axis=1)
        bursting = jumps[len(self.network.channels) :].any(axis=0)
        is_short = np.abs(jumps).max(axis=0, initial=0) <= _LONGEST_GRADED_JUMP
        is_alone = same.sum(axis=1) == 1
        self._is_graded = is_alone & is_short & ~(shared | bursting) & (self.fixed == 0)

    def _ceiling(self, axis: int) -> float:
        """The highest value at which no species that follows from this axis alone is negative."""
        factors = self._to_counts[len(self._coordinates) - len(self.names) + axis]
        falls = (factors < 0) & (np.count_nonzero(self._to_counts, axis=0) == 1)
        return float(np.floor(self._origin[falls] / -factors[falls] + 1e-9).min(initial=math.inf))
