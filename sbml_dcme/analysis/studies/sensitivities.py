"""Exact derivatives of a steady state's means and landscape by its parameters.

The solve at hand gives them. Only where its sizes cut off more than `tol` of a derivative, or a
firing opens towards states that it lacks, is a wider truncation solved.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.analysis.steady.problem import Problem
from sbml_dcme.analysis.steady.truncation import Truncation, solve_space
from sbml_dcme.analysis.studies.derivatives import ChangingFirings, Firing, response
from sbml_dcme.analysis.studies.observables import distinct, observables
from sbml_dcme.analysis.studies.parameters import parameter_names
from sbml_dcme.analysis.studies.slopes import (
    NoDerivativeError,
    Slopes,
    checked_slopes,
    usual_parameters,
)
from sbml_dcme.arrays import Floats
from sbml_dcme.errors import (
    AccuracyWarning,
    ModelError,
    ModelWarning,
    StateSpaceTooLargeError,
    listing,
    warn,
)
from sbml_dcme.network.algebra import derivative
from sbml_dcme.network.expression import symbols
from sbml_dcme.network.parser import parse
from sbml_dcme.results.accuracy import leans_on_edge, warn_of_edge
from sbml_dcme.results.distribution import column_name
from sbml_dcme.statespace.space import StateSpace, enumerate_states

_NUMBERS_AT_ONCE = 1 << 23
_MOST_ROUNDS = 12
_NOTICEABLE = 1e3
"""A share of a derivative this many times `tol` is worth a warning, or rows of its own."""


def sensitivities(
    problem: Problem,
    truncation: Truncation,
    names: Sequence[Any],
    of: Any,
    landscape: bool,
) -> pd.DataFrame:
    """The table of `SteadyState.sensitivities`."""
    if landscape and of is not None:
        raise ModelError("landscape=True gives a row per state, so it takes no `of`. Drop one.")
    if len(names) == 1 and not isinstance(names[0], str):
        names = names[0]
    texts = {} if landscape else observables(of, problem.network, "of")
    model = problem.model
    named, left_out = parameter_names(model, names), []
    chosen = named or usual_parameters(model)
    while True:
        try:
            parameters = checked_slopes(model, chosen, list(texts.values()), truncation.space)
            table = _Derivatives(problem, truncation, parameters, texts, landscape).table()
            break
        except NoDerivativeError as refusal:
            if named:
                raise
            left_out.append(f"{refusal.name} ({refusal.reason})")
            chosen.remove(refusal.name)
    if left_out:
        warn(f"Left out, as there is no derivative: {listing(left_out)}.", ModelWarning)
    return table


class _Derivatives:
    """The derivatives, on the truncation at hand or as much wider as they need."""

    def __init__(
        self,
        problem: Problem,
        truncation: Truncation,
        parameters: list[Slopes],
        texts: dict[Any, str],
        landscape: bool,
    ) -> None:
        self._problem = replace(problem, seconds={})
        self._first = self._truncation = truncation
        self._parameters, self._texts, self._landscape = parameters, texts, landscape
        self._free = np.array([size is None for size in problem.given], bool)
        self._firings = ChangingFirings(truncation.space)

    def table(self) -> pd.DataFrame:
        """A column per parameter."""
        tol = self._problem.tol
        self._open(self._truncation.space, make_room=True)
        values, cut = self._compute()
        for _ in range(_MOST_ROUNDS):
            if not (cut[self._free] > tol).any():
                break
            try:
                self._open(self._listed(self._grown(cut)), make_room=False)
            except StateSpaceTooLargeError:
                break
            values, cut = self._compute()
        self._judge(cut)
        for text in sorted(self._edge_heavy):
            warn_of_edge(text)
        names = [parameter.name for parameter in self._parameters]
        if self._landscape:
            return self._landscape_table(values, names)
        index = pd.Index(list(self._texts), name="species" if self._of_species else "expression")
        return pd.DataFrame(values + 0.0, index, pd.Index(names, name="parameter", dtype=str))

    @property
    def _of_species(self) -> bool:
        network = self._problem.network
        return set(self._texts) <= {*network.species, *network.other_species}

    def _compute(self) -> tuple[Floats, Floats]:
        space = self._truncation.space
        values = np.empty((len(space if self._landscape else self._texts), len(self._parameters)))
        cut = np.zeros(len(space.sizes))
        self._edge_heavy: set[str] = set()
        width = max(1, _NUMBERS_AT_ONCE // len(space))
        for first in range(0, len(self._parameters), width):
            some = self._parameters[first : first + width]
            changes, share = response(self._truncation, some, self._firings)
            values[:, first : first + width] = (
                changes if self._landscape else self._means(some, changes)
            )
            cut = np.maximum(cut, share)
        return values, cut

    def _means(self, parameters: list[Slopes], changes: Floats) -> Floats:
        """d E[f] = sum of (f - E[f]) dp, plus E[df] where f itself reads the parameter."""
        space, chances = self._truncation.space, self._truncation.solution.probabilities
        possible, edge = chances > 0, np.unique(self._truncation.transitions.exits.source)
        matters = possible | changes.any(axis=1)
        means = np.empty((len(self._texts), len(parameters)))
        networks = {parameter.network for parameter in parameters} | {space.network}
        for row, text in zip(means, self._texts.values(), strict=True):
            forms = {network: parse(text, network) for network in networks}
            values = np.where(matters, space.evaluate(forms[space.network]), 0.0)
            for state in np.flatnonzero(~np.isfinite(values))[:1]:
                raise ModelError(
                    f"{text[:80]!r} is not finite at "
                    f"{space.network.describe_state(space.states[state])}, so its mean has no "
                    "derivative. Guard it with piecewise(...)."
                )
            at_edge, whole = np.abs(values[edge]) @ chances[edge], np.abs(values) @ chances
            if leans_on_edge(at_edge, whole, chances[edge].sum()):
                self._edge_heavy.add(text)
            with np.errstate(all="ignore"):
                row[:] = (values - values[possible] @ chances[possible]) @ changes
                for column, (name, network, _) in enumerate(parameters):
                    if name in symbols(forms[network]):
                        direct = space.evaluate(network.bind(derivative(forms[network], name)))
                        row[column] += direct[possible] @ chances[possible]
        return means

    def _listed(self, sizes: Sequence[int], seeds: Any = None) -> StateSpace:
        problem = self._problem
        return enumerate_states(
            problem.network, problem.groups, sizes, seeds=seeds, max_states=problem.max_states
        )

    def _open(self, space: StateSpace, make_room: bool) -> None:
        """Go on in this space, with the states added that the opening firings lead to."""
        firings = self._firings if space is self._truncation.space else ChangingFirings(space)
        opening = [(p.name, firing) for p in self._parameters for firing in firings.opening(p)]
        ends = [space.destinations(f.channel, f.sources[f.targets < 0]) for _, f in opening]
        seeds = np.vstack([space.states[[space.start]], *ends])
        sizes = np.array(space.sizes, np.int64)
        if make_room:
            levels = (seeds @ space.groups.open_weights.T).max(axis=0)
            sizes = np.where(self._free, np.maximum(sizes, levels), sizes)
        seeds = seeds[(seeds @ space.groups.open_weights.T <= sizes).all(axis=1)]
        wider = self._listed(sizes.tolist(), seeds) if len(seeds) > 1 else space
        before, self._firings = (
            self._truncation,
            firings if wider is space else ChangingFirings(wider),
        )
        if wider is not before.space:
            self._truncation = solve_space(self._problem, wider, before)
        self._check_continuity(space, opening)

    def _check_continuity(self, space: StateSpace, opening: list[tuple[str, Firing]]) -> None:
        """However small its rate, a firing out of a closed class changes where the chain ends."""
        truncation = self._truncation
        classes = truncation.solution.classes
        if len(truncation.solution.weights) == 1:
            return
        for name, firing in opening:
            sources = classes[truncation.space.locate(space.states[firing.sources])]
            ends = truncation.space.locate(space.destinations(firing.channel, firing.sources))
            leaves = (sources >= 0) & (ends >= 0) & (classes[ends] != sources)
            passing = (sources < 0).any() and truncation.escapes.any()
            if leaves.any() or passing:
                reaction = space.network.channels[firing.channel].reaction
                raise NoDerivativeError(
                    name,
                    f"any change of it starts reaction {reaction}, which can lead the network to "
                    "another final set of states",
                )

    def _grown(self, cut: Floats) -> list[int]:
        sizes, tol = list(self._truncation.space.sizes), self._problem.tol
        for meg, tail in enumerate(self._truncation.tails):
            if self._free[meg] and cut[meg] > tol:
                needed = tail.levels_to_fall(100 * cut[meg] / tol, most=sizes[meg] + 8)
                sizes[meg] += max(tail.jump, needed)
        return sizes

    def _judge(self, cut: Floats) -> None:
        if not cut.max(initial=0) > _NOTICEABLE * self._problem.tol:
            return
        meg = int(cut.argmax())
        remedy = (
            "No larger size is within reach." if self._free[meg] else "Give a larger size, or none."
        )
        warn(
            f"The size {self._truncation.space.sizes[meg]} of MEG "
            f"{self._problem.groups.names[meg]} cuts off a share of about {cut[meg]:.1g} of a "
            f"derivative. {remedy}",
            AccuracyWarning,
        )

    def _landscape_table(self, changes: Floats, names: list[str]) -> pd.DataFrame:
        """The landscape's rows, then any further states that a derivative noticeably reaches."""
        space, network = self._truncation.space, self._problem.network
        rows = space.locate(self._first.space.states)
        further = np.setdiff1d(np.arange(len(space)), rows, assume_unique=True)
        allowed = _NOTICEABLE * self._problem.tol * np.abs(changes).sum(axis=0)
        if (np.abs(changes[further]).sum(axis=0) > allowed).any():
            rows = np.concatenate([rows, further])
        species = [column_name(name, network) for name in network.species]
        counts = pd.DataFrame(space.states[rows].astype(np.int64), columns=species)
        values = pd.DataFrame(changes[rows] + 0.0, columns=distinct(names, species))
        return pd.concat([counts, values], axis=1)
