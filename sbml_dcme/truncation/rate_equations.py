"""The rate equations of a network: its mean change per time, with counts as real numbers.

A channel is *live* if the species that it needs can ever be present; the others are left out.
The *independent* species determine the rest through the conservation laws. Arrays hold one state
per row.

They are solved roughly, from many starts at once, by the linearly implicit pair of Shampine and
Reichelt (ode23s). The paths are good to some percent, and the fixed points to far less. They only
suggest where to look: no result and no refusal rests on them alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr, solve_continuous_lyapunov, solve_triangular

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.network.draws import LAWS, parameters_of
from sbml_dcme.network.evaluation import Table, evaluate
from sbml_dcme.network.expression import ONE, Expr, apply, fold, symbol, symbols
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.network import Burst, Channel, Network

_NUDGE = 2.0**-26
_FASTEST = 1e150
_CEILINGS = (1e12, 1e6, 1e4, 700.0, 200.0, 60.0)
_GAMMA = 1 - 0.5**0.5
_RELATIVE, _ABSOLUTE = 0.02, 0.005
_FOR_EVER = 1e60


class RateEquations:
    """The equations for the states that can follow `start`. Call them with NumPy's warnings off."""

    def __init__(self, network: Network, start: Floats) -> None:
        clumps = [ONE] * len(network.channels) + list(map(_clump, network.bursts.values()))
        self.start, network = start, network.averaged
        table = Table(network.laws, network.species)
        reads = np.zeros(network.changes.shape, bool)
        columns = {name: column for column, name in enumerate(network.species)}
        for row, law in zip(reads, network.laws, strict=True):
            row[[columns[name] for name in symbols(law)]] = True
        live, self.present = live_channels(network, table, reads, start > 0)
        laws = _fading(network, table, live)
        unchanged = all(new is old for new, old in zip(laws, network.laws, strict=False))
        self._table = table if unchanged and live.all() else Table(laws, network.species)
        self._clumps = list(compress(clumps, live)), network.species
        self.changes = network.changes[live].astype(float)
        self.independent, self.expansion = independent_species(self.changes)
        self._reads = reads[live] | (self.changes < 0)
        self._colours = _colours(self._reads)
        self._probes = np.arange(-1, self._colours.max() + 1)[:, None] == self._colours
        rank = len(self.independent)
        self.cost = self._table.height * len(self._probes) + self._reads.size * (1 + rank // 50)
        """About how many operations one state's Jacobian takes."""

    def rates(self, states: Floats) -> Floats:
        """The rate of each live channel; 0 where its law is negative or undefined.

        A law that overflows to inf/inf, as a steep Hill function does, keeps a value from below.
        """
        rates = self._table(np.maximum(states, 0.0))
        for ceiling in _CEILINGS if np.isnan(rates).any() else ():
            rows = np.isnan(rates).any(axis=1) & (states > ceiling).any(axis=1)
            if rows.any():
                lower = self._table(states[rows].clip(0.0, ceiling))
                rates[rows] = np.where(np.isnan(rates[rows]), lower, rates[rows])
        return np.minimum(np.fmax(rates, 0.0), _FASTEST)

    def noises(self, state: Floats) -> Floats:
        """Each live channel's rate at a state, times the clumping of its molecules in bursts."""
        clumps, species = self._clumps
        counts = dict(zip(species, state, strict=True))
        factors = [1.0 if clump is ONE else evaluate(clump, counts) for clump in clumps]
        return self.rates(state[None])[0] * np.fmax(factors, 1.0)

    def drift(self, states: Floats) -> Floats:
        """The change per time of the independent species."""
        return self.rates(states) @ self.changes[:, self.independent]

    def linearized(self, states: Floats) -> tuple[Floats, Floats]:
        """The drift and its Jacobian. Species that share no law are nudged at the same time."""
        nudges = _NUDGE * np.exp2(np.ceil(np.log2(states + 1e-3)))
        probes = states[:, None] + self._probes * nudges[:, None]
        rates = self.rates(probes.reshape(-1, len(self.start))).reshape(*probes.shape[:2], -1)
        rises = (rates[:, 1:] - rates[:, :1])[:, self._colours].transpose(0, 2, 1)
        slopes = np.where(self._reads, rises / nudges[:, None], 0.0)
        changes = self.changes[:, self.independent]
        return rates[:, 0] @ changes, changes.T @ slopes @ self.expansion.T

    def variances(self, state: Floats, weights: Floats) -> Floats | None:
        """The linear-noise variance of weighted counts at a fixed point; None if unstable."""
        jacobian = self.linearized(state[None])[1][0]
        changes = self.changes[:, self.independent]
        noise = changes.T * self.noises(state) @ changes
        if not (np.isfinite(jacobian).all() and np.isfinite(noise).all()):
            return None
        growth = np.linalg.eigvals(jacobian).real
        if growth.max() >= -1e-13 * abs(jacobian).max():
            return None
        reduced, pace = weights @ self.expansion.T, abs(jacobian).max()
        covariance = solve_continuous_lyapunov(jacobian / pace, -noise / pace)
        return (reduced @ covariance * reduced).sum(axis=1)


def _clump(burst: Burst) -> Expr:
    """The mean size of the burst that a molecule comes in."""
    mean, variance = LAWS[burst.size.op].moments(*parameters_of(burst.size))
    clump: Expr = mean + variance / mean
    return clump


def live_channels(
    network: Network, table: Table, reads: Flags, present: Flags
) -> tuple[Flags, Flags]:
    """The live channels, and the species that can be present."""
    live = np.zeros(len(network.laws), bool)
    examined = np.full(len(live), -1)
    while True:
        waiting = ~live & network.changes.any(axis=1) & (network.changes[:, ~present] >= 0).all(1)
        fires = waiting & (table(np.outer([0.3, 7.3], present)) > 0).any(axis=0)
        if not fires.any():  # only a range shows that a law is 0 everywhere
            supplied = (reads & present).sum(axis=1)
            highest = np.where(present, np.inf, 0.0)
            box = {name: (0.0, most) for name, most in zip(network.species, highest, strict=True)}
            for channel in np.flatnonzero(waiting & (supplied > examined)):
                fires[channel] = enclose(network.laws[channel], box).high > 0
                examined[channel] = supplied[channel]
        if not fires.any():
            return live, present
        live |= fires
        present = present | (network.changes[fires] > 0).any(axis=0)


def _poisson_mean(channel: Channel, law: Expr) -> Expr:
    """The law with a*a for a reactant's A*(A - 1), which is its mean where A is Poisson."""
    orders = {symbol(name): order for name, order in channel.reactants}

    def combine(node: Expr, args: list[Expr]) -> Expr:
        if (
            node.op == "sub"
            and args[1].op == "number"
            and 0 < args[1].value < orders.get(args[0], 0)
        ):
            return args[0]
        return apply(node.op, *args) if args else node

    return fold(law, combine)


def _fading(network: Network, table: Table, live: Flags) -> list[Expr]:
    """The live laws, each made to fall to 0 with any species that it uses up.

    The factor x/(x + 1) gives the right mean and variance for removal at a constant rate.
    """
    laws = list(map(_poisson_mean, network.channels, network.laws))
    others = 1 - np.eye(len(network.species))
    persists = (table(0.3 * others) > 0) | (table(73.0 * others) > 0)
    for channel, column in np.argwhere(persists.T & (network.changes < 0)):
        count = symbol(network.species[column])
        laws[channel] = laws[channel] * (count / (count - float(network.changes[channel, column])))
    return [laws[channel] for channel in np.flatnonzero(live)]


def independent_species(changes: Floats) -> tuple[NDArray[np.intp], Floats]:
    """The independent species, and the change of all species per change of each of them."""
    if not len(changes):
        return np.empty(0, np.intp), changes
    triangle, order = qr(changes / abs(changes).max(axis=1)[:, None], mode="r", pivoting=True)
    rank = np.count_nonzero(abs(np.diagonal(triangle)) > 1e-10)
    expansion = np.empty((rank, changes.shape[1]))
    expansion[:, order] = solve_triangular(triangle[:rank, :rank], triangle[:rank])
    rounded = np.round(expansion * 5040) / 5040  # rounding error would leak between moieties
    return order[:rank], np.where(abs(expansion - rounded) < 1e-11, rounded, expansion)


def _colours(reads: Flags) -> NDArray[np.intp]:
    """A small number per species, such that no channel reads two species with the same one."""
    together = reads.T.astype(np.float32) @ reads > 0
    colours = np.full(len(together), -1)
    for column, neighbours in enumerate(together):
        taken = set(colours[neighbours].tolist())
        colours[column] = min(set(range(len(taken) + 1)) - taken)
    return colours


@dataclass(frozen=True)
class Trajectories:
    """`states` and `times` are indexed by step, then start. `at_rest` marks the fixed points."""

    states: Floats
    times: Floats
    at_rest: Flags

    @property
    def ends(self) -> Floats:
        """The last state from each start."""
        return self.states[-1]

    def path(self, start: int) -> tuple[Floats, Floats]:
        """The times and states of the steps that one start took."""
        times, states = self.times[:, start], self.states[:, start]
        moved = np.r_[True, (np.diff(states, axis=0) != 0).any(axis=1)]
        return times[moved], states[moved]


def follow(
    equations: RateEquations, starts: Floats, most_steps: int, escape: float
) -> Trajectories:
    """Follow each start until it rests or a count passes `escape`."""
    states, times = starts.astype(float), np.zeros(len(starts))
    paths, clocks = [states.copy()], [times.copy()]
    at_rest = np.full(len(starts), not len(equations.independent))
    if at_rest.all():
        return Trajectories(np.array(paths), np.array(clocks), at_rest)
    front = _Front(equations, states.copy())
    active = np.arange(len(starts))
    while len(active) and len(paths) <= most_steps:
        times[active] += front.advance()
        at_rest[active] = rests = front.settle() if len(paths) % 3 == 1 else at_rest[active]
        states[active] = front.states
        paths.append(states.copy())
        clocks.append(times.copy())
        going = ~rests & (front.states.max(axis=1) < escape) & (front.lengths < 1e100)
        if not going.all():
            active = active[going]
            front.keep(going)
    return Trajectories(np.array(paths), np.array(clocks), at_rest)


class _Front:
    """The current state of each trajectory, with its drift, Jacobian and next step length."""

    def __init__(self, equations: RateEquations, states: Floats) -> None:
        self.equations, self.states = equations, states
        self.drift, self.jacobian = equations.linearized(states)
        speeds = abs(self.jacobian).max(axis=(1, 2))
        speeds += (abs(self.drift) / (1 + states[:, equations.independent])).max(axis=1)
        self.lengths = 0.5 / (speeds + 1 / _FOR_EVER)

    def keep(self, which: Flags) -> None:
        """Drop the other trajectories."""
        self.states, self.lengths = self.states[which], self.lengths[which]
        self.drift, self.jacobian = self.drift[which], self.jacobian[which]

    def advance(self) -> Floats:
        """Try one step each. Returns the time gained, which is 0 where the error was too large."""
        now, expansion, length = self.states, self.equations.expansion, self.lengths[:, None]
        solve = _solver(self.jacobian, _GAMMA * length)
        first = solve(self.drift)
        halfway = self.equations.drift(now + (0.5 * length * first) @ expansion)
        second = solve(halfway - first) + first
        raw = now + (length * second) @ expansion
        new = np.where(raw < np.minimum(now, 1e-20), 0.0, raw).clip(min=0)
        drift, jacobian = self.equations.linearized(new)
        third = solve(drift - (6 + 2**0.5) * (second - halfway) - 2 * (first - self.drift))
        error = abs((length / 6 * (first - 2 * second + third)) @ expansion)
        error /= _ABSOLUTE + _RELATIVE * np.maximum(now, new)
        error = np.maximum(error, -raw / _ABSOLUTE).max(axis=1)
        good = error <= 1
        self.states[good], self.drift[good] = new[good], drift[good]
        self.jacobian[good] = jacobian[good]
        gained = np.where(good, self.lengths, 0.0)
        self.lengths = self.lengths * np.fmin(np.fmax(0.85 / np.cbrt(error), 0.2), 10.0)
        return gained

    def settle(self) -> Flags:
        """Jump to a fixed point that Newton's method shows close by, however slow the way."""
        solve = _solver(self.jacobian, _FOR_EVER)
        step = _FOR_EVER * solve(self.drift) @ self.equations.expansion
        scale = 0.1 * self.states + 1e-3
        distance = (abs(step) / scale).max(axis=1)
        rests = distance <= 1
        if rests.any():
            drift = self.equations.drift(self.states + step)
            polish = _FOR_EVER * solve(drift) @ self.equations.expansion
            rests &= (abs(polish) / scale).max(axis=1) <= 0.05 * distance + 1e-9
            self.states[rests] = (self.states + step + polish)[rests].clip(min=0)
        return rests


def _solver(jacobians: Floats, lengths: Floats | float) -> Callable[[Floats], Floats]:
    """Solves (1 - length * jacobian) x = b. The diagonal is raised a little, against exact ties."""
    matrices = -jacobians
    diagonals = np.einsum("kii->ki", matrices)
    diagonals += 1 / lengths + 1e-14 * abs(diagonals)
    try:
        inverses = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        inverses = np.full(matrices.shape, np.nan)
    return lambda right: (inverses @ right[..., None])[..., 0] / lengths
