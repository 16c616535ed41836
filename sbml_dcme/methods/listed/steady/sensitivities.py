"""Exact derivatives of a steady state's means and landscape by its parameters.

The solve at hand gives them. Only where its states leave out more than `tol` of a derivative, or a
firing opens towards states that it lacks, is a wider truncation solved.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import (
    AccuracyWarning,
    ModelError,
    ModelWarning,
    listing,
    warn,
)
from sbml_dcme.importer.parameters import parameter_names
from sbml_dcme.methods.listed.steady.derivatives import ChangingFirings, Firing, response
from sbml_dcme.methods.listed.steady.problem import SteadyProblem
from sbml_dcme.methods.listed.steady.sizing import Assessed, solve_further
from sbml_dcme.methods.listed.steady.slopes import (
    NoDerivativeError,
    Slopes,
    checked_slopes,
    usual_parameters,
)
from sbml_dcme.methods.listed.steady.solved import Landscape
from sbml_dcme.network.expression import symbols
from sbml_dcme.network.observables import observables
from sbml_dcme.network.parser import parse
from sbml_dcme.results.accuracy import leans_on_edge, warn_of_edge
from sbml_dcme.results.names import column_name, distinct
from sbml_dcme.statespace.firings import slope_of
from sbml_dcme.statespace.space import StateSpace, enumerate_states, space_of
from sbml_dcme.truncation.states import Truncation

_NUMBERS_AT_ONCE = 1 << 23
_NOTICEABLE = 1e3
"""A share of a derivative this many times `tol` is worth a warning, or rows of its own."""


def sensitivities(
    problem: SteadyProblem,
    truncation: Landscape,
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
            left_out.append(f"{refusal.name} ({refusal.cause})")
            chosen.remove(refusal.name)
    if left_out:
        warn(f"Left out, as there is no derivative: {listing(left_out)}.", ModelWarning)
    return table


class _Found(Assessed):
    values: Floats


class _Derivatives:
    """The derivatives, on the truncation at hand or as much wider as they need."""

    def __init__(
        self,
        problem: SteadyProblem,
        truncation: Landscape,
        parameters: list[Slopes],
        texts: dict[Any, str],
        landscape: bool,
    ) -> None:
        self._problem = replace(problem, seconds={}, reuse=None)
        self._first = self._truncation = truncation
        self._parameters, self._texts, self._landscape = parameters, texts, landscape
        self._firings = ChangingFirings(truncation.space)

    def table(self) -> pd.DataFrame:
        """A column per parameter."""
        found = solve_further(self._problem, self._first, self._assess, self._problem.tol)
        assert isinstance(found, _Found)
        values, self._truncation = found.values, found.landscape
        self._warn_of_cut(found)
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

    def _assess(self, landscape: Landscape) -> Assessed:
        """The derivatives on a landscape's states and those that the opening firings lead to."""
        self._open(landscape)
        landscape = self._truncation
        rows = len(landscape if self._landscape else self._texts)
        values, cut = np.empty((rows, len(self._parameters))), 0.0
        weights = landscape.solution.probabilities.copy()
        self._edge_heavy: set[str] = set()
        width = max(1, _NUMBERS_AT_ONCE // len(landscape))
        for first in range(0, len(self._parameters), width):
            some = self._parameters[first : first + width]
            changes, share = response(landscape, some, self._firings)
            values[:, first : first + width] = (
                changes if self._landscape else self._means(some, changes)
            )
            sizes = np.abs(changes)
            weights += sizes @ (1 / np.maximum(sizes.sum(axis=0), 1e-300))
            cut = max(cut, share)
        found = _Found(landscape, cut / (1 if landscape.is_box else _NOTICEABLE), weights)
        found.values = values
        return found

    def _means(self, parameters: list[Slopes], changes: Floats) -> Floats:
        """d E[f] = sum of (f - E[f]) dp, plus E[df] where f itself reads the parameter."""
        space, chances = self._truncation.space, self._truncation.solution.probabilities
        possible, edge = chances > 0, self._truncation.transitions.edge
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
                for column, (name, network, *_) in enumerate(parameters):
                    if name in symbols(forms[network]):
                        direct = space.evaluate(network.bind(slope_of(forms[network], name)))
                        row[column] += direct[possible] @ chances[possible]
        return means

    def _open(self, landscape: Landscape) -> None:
        """Go on with this landscape, or one with the states that the opening firings lead to."""
        space, problem = landscape.space, self._problem
        self._truncation, self._firings = landscape, ChangingFirings(space)
        opening = [(p.name, f) for p in self._parameters for f in self._firings.opening(p)]
        ends = [space.destinations(f.channel, f.sources[f.targets < 0]) for _, f in opening]
        seeds = np.vstack([space.states[[space.start]], *ends])
        levels, sizes = seeds @ space.groups.open_weights.T, np.array(space.sizes, np.int64)
        if landscape is self._first:
            sizes = np.array(problem.limits.with_given(np.maximum(sizes, levels.max(axis=0))))
        if len(seeds := seeds[(levels <= sizes).all(axis=1)]) > 1:
            network, groups, most = problem.network, problem.groups, problem.limits.max_states
            if space.is_box:
                wider = enumerate_states(
                    network, groups, sizes.tolist(), seeds=seeds, max_states=most
                )
            else:
                wider = space_of(network, groups, np.vstack([seeds, space.states]), problem.given)
            old = landscape.truncation
            truncation = Truncation(wider, old.limits, old.return_states, old.bridges)
            self._truncation = Landscape(problem, truncation, landscape)
            self._firings = ChangingFirings(wider)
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
            passing = (sources < 0).any() and truncation.escapes > 0
            if leaves.any() or passing:
                reaction = space.network.channels[firing.channel].reaction
                raise NoDerivativeError(
                    name,
                    f"any change of it starts reaction {reaction}, which can lead the network to "
                    "another final set of states",
                )

    def _warn_of_cut(self, found: Assessed) -> None:
        if not found.estimate > _NOTICEABLE * self._problem.tol:
            return
        tails, walls = found.tails, np.flatnonzero(~self._problem.limits.free)
        cause, remedy = "The states that fit cut off", "Allow more with `max_states`."
        if len(walls) and found.blocked_share > 0.5:
            meg = max(walls, key=lambda meg: tails[meg].flow)
            cause = f"The size {tails[meg].size} of MEG {self._problem.groups.names[meg]} cuts off"
            remedy = "Give a larger size, or none."
        warn(
            f"{cause} a share of about {found.estimate:.1g} of a derivative. {remedy}",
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
