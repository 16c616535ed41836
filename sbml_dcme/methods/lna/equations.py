"""The equations of linear noise: dm/dt = f(m) for the mean, and dC/dt = J C + C J' + D.

The *drift* f is the right side of the rate equations, and J is its Jacobian. The *diffusion* D sums
each channel's rate times the second moment of its change. A *flow* is a channel without its burst,
or the molecules of a burst, which come at the channel's rate times the mean size.

Only the species that can ever be *present* have an entry in these arrays.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.methods.lna import kernels
from sbml_dcme.network.algebra import derivative, simplify
from sbml_dcme.network.draws import LAWS, parameters_of
from sbml_dcme.network.evaluation import Table
from sbml_dcme.network.expression import ZERO, Expr, apply, fold, substitute, symbol, symbols, walk
from sbml_dcme.network.network import Network
from sbml_dcme.network.operators import LOGICAL
from sbml_dcme.statespace.program import compile_program
from sbml_dcme.truncation.rate_equations import independent_species, live_channels

_CLOCK = "the time"
_BENDS = (*LOGICAL, "floor", "ceil", "trunc", "rem")
"""Operators whose slope does not show that they are not linear."""


class Moments(NamedTuple):
    """The `mean` and the `covariance` of the counts of all of a `network`'s species."""

    network: Network
    mean: Floats
    covariance: Floats


class Linearised(NamedTuple):
    """The equations at one state. `outputs` starts with the rate of each flow."""

    outputs: Floats
    drift: Floats
    jacobian: Floats


class Equations:
    """Those of a network, for the states that can follow one with the `seeded` species.

    `is_linear` says that they are exact. Call them with NumPy's warnings off.
    """

    def __init__(self, network: Network, seeded: Flags) -> None:
        self.network, self.present = network, np.flatnonzero(possible_species(network, seeded))
        self.names = names = [network.species[column] for column in self.present]
        absent = dict.fromkeys(set(network.species) - set(names), 0.0)

        def without_absent(formula: Expr) -> Expr:
            return (
                simplify(substitute(formula, absent)) if symbols(formula) & {*absent} else formula
            )

        laws = [without_absent(_between_counts(network, c)) for c in range(len(network.channels))]
        moves = np.count_nonzero((network.changes | network.least_changes)[:, self.present], axis=1)
        live = [channel for channel, law in enumerate(laws) if law is not ZERO and moves[channel]]
        bursts = [channel for channel in live if channel in network.bursts]
        sizes = [network.bursts[channel].size for channel in bursts]
        pairs = [LAWS[size.op].moments(*map(without_absent, parameters_of(size))) for size in sizes]
        flows = [laws[channel] for channel in live]
        flows += [laws[channel] * mean for channel, (mean, _) in zip(bursts, pairs, strict=True)]
        changes = [network.least_changes[live], *map(network.burst_unit, bursts)]
        self.changes = np.ascontiguousarray(np.vstack(changes)[:, self.present], float)
        self.channels = np.array(live + bursts, np.intp)
        """The channel of each flow."""
        self._bursting = np.searchsorted(live, bursts)
        columns = {name: column for column, name in enumerate(names)}
        reads = [(row, name) for row, flow in enumerate(flows) for name in sorted(symbols(flow))]
        slopes = [derivative(flows[row], name) for row, name in reads]
        outputs = [*flows, *(moment for pair in pairs for moment in pair)]
        self.is_linear = not symbols(*slopes, *outputs[len(flows) :]) and not any(
            node.op in _BENDS and symbols(node) for node in walk(*flows)
        )
        clock, done = symbol(_CLOCK), dict[Expr, Expr]()
        formulas = outputs + slopes
        if network.depends_on_time or sizes:
            formulas = [substitute(formula, {}, clock, done) for formula in formulas]
        program = compile_program(formulas, [*names, _CLOCK])
        places = np.array([(row, columns[name]) for row, name in reads], np.int64).reshape(-1, 2)
        places = np.column_stack([places, program.outputs[len(outputs) :]])
        registers, self._presets = program.outputs[: len(outputs)], program.presets
        instructions = program.instructions.astype(np.uint32)
        self.tables = kernels.Tables(instructions, registers, places, self.changes)

    @cached_property
    def reduction(self) -> tuple[NDArray[np.intp], Floats]:
        """The species that fix the others by conservation, and the change of all per each."""
        return independent_species(self.changes[self.changes.any(axis=1)])

    @property
    def work_per_step(self) -> float:
        """That of one step towards a fixed point, in about nanoseconds."""
        count, tables = len(self.present), self.tables
        return 10 * len(tables.instructions) + 3 * count * len(tables.slopes) + count**3 / 3 + 500

    def workspace(self) -> kernels.Workspace:
        """Room for the kernels."""
        count, outputs = len(self.present), np.empty(len(self.tables.outputs))
        return kernels.Workspace(
            self._presets.copy(), outputs, np.empty(count), np.empty((count, count))
        )

    def at(self, state: Floats, time: float = 0.0) -> Linearised:
        """The rates, the drift and the Jacobian."""
        work = self.workspace()
        kernels.linearise(self.tables, work, state, time)
        return Linearised(*work[1:])

    def kicks(self, here: Linearised) -> tuple[Floats, Floats]:
        """A change (row) and a weight by flow: the diffusion is the weighted sum of their squares.

        A channel's own row is its mean change, and its burst's row adds the variance of the size.
        """
        flows, bursts = len(self.changes), len(self._bursting)
        weights = np.abs(here.outputs[:flows])
        if not bursts:
            return self.changes, weights
        changes, (means, variances) = self.changes.copy(), here.outputs[flows:].reshape(-1, 2).T
        changes[self._bursting] += means[:, None] * changes[-bursts:]
        weights[-bursts:] = weights[self._bursting] * np.abs(variances)
        return changes, weights

    def diffusion(self, here: Linearised) -> Floats:
        """The covariance that the firings add per time."""
        changes, weights = self.kicks(here)
        return changes.T * weights @ changes

    def moments(self, mean: Floats, covariance: Floats) -> Moments:
        """Those of the present species, among the zeros of the others."""
        count = len(self.network.species)
        means, matrix = np.zeros(count), np.zeros((count, count))
        means[self.present] = np.maximum(mean, 0.0)
        matrix[self.present[:, None], self.present] = (covariance + covariance.T) / 2
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0.0))
        return Moments(self.network, means, matrix)

    def describe(self, state: Floats) -> str:
        """A state of the present species for a message, in whole molecules."""
        counts = np.zeros(len(self.network.species))
        counts[self.present] = np.nan_to_num(state)
        return self.network.describe_state([round(count) for count in counts])


class Lyapunov:
    """Solves (J - shift) C + C (J - shift)' = -D for C, by Bartels and Stewart's method."""

    def __init__(self, jacobian: Floats) -> None:
        balanced, _, _, scales, _ = lapack.dgebal(jacobian, scale=1)
        self._triangle, _, real, imaginary, vectors, *_ = lapack.dgees(lambda *_: 0, balanced)
        self._out, self._into = vectors * scales[:, None], vectors.T / scales
        self.eigenvalues = real + 1j * imaginary
        self.resolution = 1e-14 * float(np.abs(balanced).max())
        """An eigenvalue below this may be 0."""

    def __call__(self, diffusion: Floats, shift: float = 0.0) -> Floats:
        triangle = self._triangle - shift * np.eye(len(diffusion)) if shift else self._triangle
        turned = self._into @ diffusion @ self._into.T
        solution, scale, _ = lapack.dtrsyl(triangle, triangle, turned, tranb="T")
        covariance: Floats = self._out @ solution @ self._out.T
        return (covariance + covariance.T) / (-2 * scale)


def possible_species(network: Network, seeded: Flags) -> Flags:
    """The species that can ever be present, if these are at first."""
    if seeded.all():
        return seeded
    network = network.averaged
    reads = [[name in read for name in network.species] for read in map(symbols, network.laws)]
    table = Table(network.laws, network.species)
    return live_channels(network, table, np.reshape(reads, network.changes.shape) > 0, seeded)[1]


def _between_counts(network: Network, channel: int) -> Expr:
    """A law as written, mended only where a mean is below the molecules that the channel needs.

    There A*(A - 1) would be negative, and a law that does not read A would go on using it up.
    """
    law = network.laws[channel]
    orders = {symbol(name): order for name, order in network.channels[channel].reactants}

    def mend(node: Expr, args: list[Expr]) -> Expr:
        node = apply(node.op, *args) if args else node
        if node.op == "sub" and 0 < args[1].value < orders.get(args[0], 0):
            return apply("max", node, args[0] / (args[1].value + 1))
        return node

    if max(orders.values(), default=0) > 1:
        law = fold(law, mend)
    needs = -network.least_changes[channel]
    for column in np.flatnonzero(needs > 0):
        name = network.species[column]
        if simplify(substitute(law, {name: 0.0})) is not ZERO:
            law = law * apply("min", symbol(name) / float(needs[column]), 1.0)
    return law
