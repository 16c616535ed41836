"""Runs of cells that differ: each run makes its own draws.

A drawn value travels with its run as the count of a *hidden* species that nothing changes, and the
laws read it from there. Where a draw acts in another way, such as through the time of an event, the
model is read again for each run instead, which takes far longer.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sbml_dcme.arrays import Floats, Integers, distinct_rows
from sbml_dcme.errors import DcmeError, collecting, warn
from sbml_dcme.importer.model import Model, network_of, one_cell
from sbml_dcme.network.draws import LAWS, parameters_of
from sbml_dcme.network.evaluation import evaluate, evaluate_on_states
from sbml_dcme.network.expression import Expr, apply, substitute, symbol, symbols
from sbml_dcme.network.network import Network, ScheduledEvent, Variation
from sbml_dcme.network.reduction import bearing_on
from sbml_dcme.network.target import read_target
from sbml_dcme.network.variation import cells_at, initial_counts
from sbml_dcme.progress import showing, stage
from sbml_dcme.simulation.runs import Runs, Simulator
from sbml_dcme.simulation.waiting import UnderWay, nothing_under_way
from sbml_dcme.statespace.events import starting_states

_MIDDLE, _UNIT = 2.0**50, 2.0**-32
"""A continuous value is its hidden count less the first, times the second: as its logarithm, or
in multiples of its law's arguments if it may be negative. That keeps nine digits."""
_SIGNED = ("normal", "uniform")
_PROBE = 5.0
_WORK_PER_READING = 4e6


class CellSimulator(Simulator):
    """Its `network` has the hidden species after those of the `median` cell."""

    def __init__(self, model: Model, median: Network, target: str = "") -> None:
        self.model, self.median, self._target_text = model, median, target
        self._scales = {
            name: sum(abs(float(evaluate(x, median.parameters))) for x in parameters_of(draw))
            or 1.0
            for name, draw in median.variation.draws.items()
        }
        self._values = {name: self._formula(name) for name in median.variation.draws}
        network = _with_hidden(median, self._values)
        super().__init__(network, read_target(target, network) if target else None)

    def starts(self, runs: int, random: np.random.Generator, given: Integers | None) -> Integers:
        """The counts of new cells, hidden ones included. The others may be `given`."""
        scores = random.standard_normal((runs, len(self._values)))
        drawn = cells_at(self.median, scores)
        hidden = np.column_stack([self._count(*pair) for pair in drawn.items()]).astype(np.int64)
        if given is not None:
            return np.hstack([given, hidden])
        counts = np.hstack([initial_counts(self.median, drawn), hidden])
        if self._is_transparent:
            return starting_states(self.network, runs, random, counts)
        for rows, network in self._cells(counts):
            counts[rows, : len(network.species)] = starting_states(network, len(rows), random)
        return counts

    def run(
        self,
        starts: Integers,
        times: Floats,
        seed: Any,
        max_firings: int,
        fineness: float | None = None,
        under_way: UnderWay | None = None,
    ) -> Runs:
        if self._is_transparent:
            return super().run(starts, times, seed, max_firings, fineness, under_way)
        random, shown = np.random.default_rng(seed), len(self.median.species)
        counts, arrivals = np.tile(starts, (len(times), 1, 1)), np.empty(len(starts))
        totals, left = np.zeros(3), nothing_under_way(len(starts))
        with (
            stage("Simulating", len(starts), "runs") as simulating,
            showing(False),
            collecting() as caught,
        ):
            for rows, network in self._cells(starts):
                target = read_target(self._target_text, network) if self._target_text else None
                queues = None if under_way is None else under_way[rows]
                limits = random.integers(2**62), max_firings, fineness, queues
                own = Simulator(network, target).run(starts[rows, :shown], times, *limits)
                counts[:, rows, :shown], arrivals[rows] = own.counts, own.arrivals
                left[rows] = own.under_way
                totals += own.firings, own.leapt, own.work + own.overhead + _WORK_PER_READING
                simulating.advance(len(rows))
        for warning in caught[:1]:
            warn(str(warning), type(warning))
        return Runs(counts, own.networks, int(totals[0]), totals[1], totals[2], 0.0, arrivals, left)

    def visible(self, runs: Runs) -> Runs:
        """The runs as those of the model itself."""
        median, differing = self.median, self.median.variation.differing
        shared = (
            {k: v for k, v in x.parameters.items() if k not in differing} for x in runs.networks
        )
        networks = [replace(median, parameters={**median.parameters, **one}) for one in shared]
        return runs._replace(
            counts=runs.counts[..., : len(median.species)].copy(), networks=networks
        )

    def _formula(self, name: str) -> Expr:
        law, count = self.median.variation.draws[name].op, symbol(f"#{name}")
        if law in LAWS:
            return count
        line = (count - _MIDDLE) * _UNIT
        return line * self._scales[name] if law in _SIGNED else apply("exp", line)

    def _count(self, name: str, values: Floats) -> Floats:
        law = self.median.variation.draws[name].op
        if law in LAWS:
            return values
        line = values / self._scales[name] if law in _SIGNED else np.log(np.maximum(values, 1e-300))
        return np.asarray(np.rint(_MIDDLE + line / _UNIT))

    def _cell(self, drawn: dict[str, float]) -> Network:
        return bearing_on(network_of(one_cell(self.model, drawn)), self.median.species)

    def _cells(self, counts: Integers) -> Iterator[tuple[Integers, Network]]:
        """The rows that have drawn the same, each time with their network."""
        first, kinds = distinct_rows(counts[:, len(self.median.species) :])
        species, order = self.network.species, np.argsort(kinds, kind="stable")
        drawn = {k: evaluate_on_states(v, species, counts[first]) for k, v in self._values.items()}
        for kind, rows in enumerate(np.split(order, np.cumsum(np.bincount(kinds))[:-1])):
            yield rows, self._cell({name: float(values[kind]) for name, values in drawn.items()})

    @cached_property
    def _is_transparent(self) -> bool:
        """Whether far-out draws change nothing but their parameters and the known counts."""

        def form(network: Network) -> tuple[Any, ...]:
            return network.species, network.channels, network.state_events, network.timed_events

        median, draws = self.median, self.median.variation.draws
        timing = [
            (x.trigger, x.delay) for x in median.timed_events if isinstance(x, ScheduledEvent)
        ]
        if median.variation.differing - draws.keys() or any(
            symbols(*x) & draws.keys() for x in timing
        ):
            return False
        drawn = cells_at(median, _PROBE * np.vstack([np.eye(len(draws)), -np.eye(len(draws))]))
        try:
            for row, counts in enumerate(initial_counts(median, drawn).tolist()):
                cell = self._cell({name: float(values[row]) for name, values in drawn.items()})
                if form(cell) != form(median) or list(cell.initial) != counts:
                    return False
        except DcmeError:
            return False
        return True


def _with_hidden(network: Network, values: dict[str, Expr]) -> Network:
    """The network in which these formulas in hidden species stand for the drawn parameters."""

    def read(formula: Expr) -> Expr:
        return substitute(formula, values)

    def acting(event: Any) -> Any:
        return replace(
            event,
            assignments=tuple(
                (k, read(v) if k in network.species else v) for k, v in event.assignments
            ),
        )

    return replace(
        network,
        species=(*network.species, *(f"#{name}" for name in values)),
        initial=(*network.initial, *[0] * len(values)),
        channels=tuple(channel.rewritten(read) for channel in network.channels),
        other_species={name: read(one) for name, one in network.other_species.items()},
        definitions={name: read(one) for name, one in network.definitions.items()} | values,
        state_events=tuple(
            acting(replace(x, trigger=read(x.trigger))) for x in network.state_events
        ),
        timed_events=tuple(map(acting, network.timed_events)),
        variation=Variation(),
    )
