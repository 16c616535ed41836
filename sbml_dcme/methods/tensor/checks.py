"""Checks of a train that do not depend on its ranks.

Sweeps can settle on a wrong answer at every rank. Two things expose that. The exact solution
*balances* every mean, variance and covariance: its change is the mean of what the reactions do to
it. And exact paths must look like samples of the train.

Neither sees a mode that both the window and the paths miss, nor weighs modes that are seldom left.
So a steady state is only attempted once paths from scattered states have *mixed* with those from
the initial state. That fails with several closed classes, deep modes and unbounded growth alike.

What is slow need not be a count. It may be anything that the frequent reactions conserve, such as a
parity or the difference of two counts, or a pattern that repeats along one count.

The scattered paths start at up to `_FARTHEST` times the usual counts, and at most 20,000 molecules
from the initial ones. A mode whose basin none of them meets stays unseen.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.errors import ConvergenceError, Remedy
from sbml_dcme.methods.tensor.generator import (
    TensorGenerator,
    invalid_law,
    too_many_states,
)
from sbml_dcme.methods.tensor.sites import ANY_COUNT, Site
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import apply
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.lattice import hermite_form, remainders
from sbml_dcme.network.network import Network
from sbml_dcme.simulation.paths import Paths, Status, explore
from sbml_dcme.solvers.tensor.train import Train
from sbml_dcme.statespace.transitions import warn_of_starved_channel

_PATHS = 256
_FARTHEST = 300.0
"""Scattered paths start at up to so many times the usual counts."""
_ALIKE = 0.2
"""The largest correlation, and Kolmogorov-Smirnov distance, of paths that have mixed."""
_FREQUENT = 10
"""A reaction that fires fewer times in a round may leave a memory of what only it can change."""
_FREQUENCIES = np.unique([k / m for m in range(2, 13) for k in range(1, m // 2 + 1)])
_MOST_FIRINGS = 300_000_000
_FIRINGS_PER_SITE = 1_000_000
_UNLIKELY = 25.0
"""Minus the logarithm of the chance at which samples refute a train."""


class Mixed(NamedTuple):
    """Samples of the steady state, and a `time` in which paths forget their start."""

    samples: Integers
    time: float


def imbalance(
    chain: TensorGenerator, held: Train, time: float, ends: Sequence[Train] = ()
) -> float:
    """The largest error of a marginal that the balances of the moments suggest.

    `held` is a steady state that forgets within `time`; or else the mean over a step of that
    length, from the first of `ends` to the second. A defect builds up for as long as its two
    species take to diffuse across their own spread, or for `time` if that is shorter. A normal
    law that is off by one standard deviation is off by 0.4 in total variation.
    """
    features, rates, noise = [], [np.zeros(1)], chain.noise(held)
    for site, marginal in zip(chain.sites, held.marginals, strict=True):
        centred = site.states - marginal @ site.states
        variance = np.abs(marginal @ centred**2)
        features.append(centred / np.sqrt(variance + 1))
        rates.append(noise[site.columns] / (2 * variance + 1e-12))
    defect = held.second_moments(features, chain.operator.terms)
    if ends:
        defect -= (ends[1].second_moments(features) - ends[0].second_moments(features)) / time
    rate = np.concatenate(rates)
    return 0.4 * float(np.max(np.abs(defect) / np.maximum(rate[:, None] + rate, 1 / time)))


def compare(
    chain: TensorGenerator, train: Train, samples: Integers, error: float, when: str = ""
) -> None:
    """Raise if samples refute a tail of a marginal, by Chernoff's bound. Half of them count."""
    for site, marginal in zip(chain.sites, train.marginals, strict=True):
        for column, counts in zip(site.columns, site.states.T, strict=True):
            for sign in (1, -1):
                drawn, order = np.sort(sign * samples[:, column]), np.argsort(sign * counts)
                limits = np.unique(drawn)
                seen = np.searchsorted(drawn, limits, "right") / len(drawn)
                places = np.searchsorted(sign * counts[order], limits, "right")
                claimed = np.r_[0, marginal[order].cumsum()][places].clip(0, 1)
                most = np.minimum(claimed + error + 1e-4, seen)
                surprise = (rel_entr(seen, most) + rel_entr(1 - seen, 1 - most)) * len(drawn) / 2
                if surprise[worst := surprise.argmax()] > _UNLIKELY:
                    name = chain.network.label(chain.network.species[column])
                    raise ConvergenceError(
                        f"The tensor train fails its check{when}: it gives {name} "
                        f"{'<=' if sign > 0 else '>='} {sign * limits[worst]} a probability of "
                        f"{claimed[worst]:.3g}, but exact paths give {seen[worst]:.3g}."
                    )


def mixed_samples(network: Network, sites: Sequence[Site]) -> Mixed:
    """Run paths from the initial state and from scattered ones, until they are alike."""
    pilot = _valid(
        network, explore(network, [network.initial] * _PATHS, 100 * len(sites), record=8)
    )
    visited = np.vstack([pilot.states, pilot.final])
    for site in sites:
        if (site.places(np.unique(visited[:, site.columns], axis=0)) < 0).any():
            raise too_many_states(network, site)
    # Scattered states may be out of reach, where a law need not make sense.
    lenient = network.with_laws(apply("if", apply("ge", x, 0), x, 0) for x in network.laws)
    counts = np.vstack([pilot.final, _scattered(sites, visited)])
    time, spent, rounds = float(np.median(pilot.time)) or 1.0, 0, 0

    def advance() -> tuple[Integers, int]:
        most = _MOST_FIRINGS // _PATHS
        home = _valid(
            network, explore(network, counts[:_PATHS], most, horizon=time, seed=2 * rounds)
        )
        away = explore(lenient, counts[_PATHS:], most, horizon=time, seed=2 * rounds + 1)
        final = np.where(away.status[:, None] == Status.INVALID, home.final, away.final)
        stopped = np.isin(np.r_[home.status, away.status], (Status.FIRED, Status.ESCAPED)).any()
        firings = _MOST_FIRINGS if stopped else int(home.firings.sum() + away.firings.sum())
        return np.vstack([home.final, final]), firings

    alike = False
    while True:
        before, rounds = counts, rounds + 1
        counts, firings = advance()
        spent += firings
        # One path that has died out is too few for the statistics.
        extinctions = 2 * np.ptp(1.0 * _extinct(network, counts), 0)
        memory = np.maximum(_slowest_memory(network, before, counts, time), extinctions)
        # Twice in a row: the spread of far starts hides what paths recall of their mode.
        was_alike, alike = alike, memory.max() <= _ALIKE and firings < _MOST_FIRINGS
        if alike and was_alike:
            break
        if alike:
            continue
        if spent + 2 * firings > _MOST_FIRINGS or rounds > 100:
            name = network.label(network.species[memory.argmax()])
            raise ConvergenceError(
                f'method="tensor" cannot vouch for this steady state: as far as paths can be run, '
                f"the count of {name} still depends on where a path began. The network has modes "
                "that it seldom leaves, several ends, very slow steps or unbounded growth.",
                remedies=[Remedy('A time course with method="tensor" may still work.')],
            )
        time *= 2 if rounds > 4 else 1.5
    samples = [counts]
    for _ in range(int(np.clip(_FIRINGS_PER_SITE * len(sites) // (firings + 1), 1, 15))):
        rounds += 1
        samples.append(counts := advance()[0])
    _warn_of_starved(network, np.vstack([visited, *(part[:_PATHS] for part in samples)]))
    return Mixed(np.vstack(samples), time)


def samples_at(network: Network, times: Floats, sites: int) -> tuple[list[Integers], Integers]:
    """The counts of paths at each of the times, and some of the states that they met on the way."""
    pilot = explore(network, [network.initial] * 16, _MOST_FIRINGS // 16, horizon=times[-1])
    if np.isin(_valid(network, pilot).status, (Status.FIRED, Status.ESCAPED)).any():
        raise ConvergenceError(
            f'method="tensor" checks itself by exact paths, and these do not get past time '
            f"{pilot.time.min():.3g}: the counts explode, or the reactions are too fast.",
            remedies=[Remedy("Ask for earlier times.")],
        )
    paths = int(np.clip(_FIRINGS_PER_SITE * sites / (pilot.firings.mean() + 1), 16, 8000))
    samples, visited = [np.array([network.initial] * paths)], []
    for seed, time in enumerate(np.diff(times, prepend=0.0), 1):
        moved = explore(network, samples[-1], _MOST_FIRINGS // 4, horizon=time, seed=seed, record=2)
        samples.append(_valid(network, moved).final)
        visited.append(moved.states)
    met = np.vstack([*samples, *visited])
    _warn_of_starved(network, met)
    return samples[1:], met


def _scattered(sites: Sequence[Site], visited: Integers) -> Integers:
    """Starts in which each site is empty, full or in between, on a scale of each path's own."""
    rng = np.random.default_rng(0)
    starts = np.empty((_PATHS, visited.shape[1]), np.int64)
    scales = _FARTHEST ** (np.linspace(0, 1, _PATHS) ** 2)
    for site in sites:
        reach = site.places(np.unique(visited[:, site.columns], axis=0)).max()
        tops = np.minimum((reach + 8) * scales, len(site.states) - 1)
        shares = rng.uniform(-0.5, 1.5, _PATHS).clip(0, 1)
        # Chance would seldom empty many sites at once, or put all of a moiety in its first form.
        shares[::32], shares[1:64:32] = 0, 1
        starts[:, site.columns] = site.states[np.rint(shares * tops).astype(np.int64)]
    return starts


def _slowest_memory(network: Network, before: Integers, after: Integers, time: float) -> Floats:
    """By species, the most that paths recall of its count, or of a slow quantity that it is in."""
    home = np.vstack([before[:_PATHS], after[:_PATHS]])
    rates = np.array(
        [evaluate_on_states(law, network.species, home).mean() for law in network.laws]
    )
    lattice = hermite_form(network.changes[rates * time >= _FREQUENT])
    conserved = _memory(remainders(before, lattice), remainders(after, lattice))
    return np.max([_memory(before, after), conserved, _periodic_memory(before, after)], axis=0)


def _periodic_memory(before: Integers, after: Integers) -> Floats:
    """By species, the largest autocovariance of exp(2 pi i k count / m), for periods m up to 12."""
    waves = np.exp(2j * np.pi * _FREQUENCIES[:, None, None, None] * np.array([before, after]))
    then, now = np.moveaxis(waves - waves.mean(axis=2, keepdims=True), 1, 0)
    return np.abs((then.conj() * now).mean(axis=1)).max(axis=0)


def _memory(before: Integers, after: Integers) -> Floats:
    """By species, how far the two halves of the paths differ, or recall their earlier counts."""
    memory = []
    for then, now in zip(before.T.astype(float), after.T.astype(float), strict=True):
        home, away = np.sort(now[:_PATHS]), np.sort(now[_PATHS:])
        distance = np.abs(np.searchsorted(home, now) - np.searchsorted(away, now)).max() / _PATHS
        spread = then.std() * now.std()
        correlation = np.mean((then - then.mean()) * now) / spread if spread else 0.0
        beyond = max(home[0] - away[0], away[-1] - home[-1]) / (home[-1] - home[0] + 2)
        memory.append(max(distance, abs(correlation), 2 * _ALIKE * beyond))
    return np.array(memory)


def _extinct(network: Network, states: Integers) -> Flags:
    """For each state, the species that are absent and can never be made again."""
    extinct, left = states == 0, -1
    while left != (left := extinct.sum()):
        for law, change in zip(network.laws, network.changes, strict=True):
            if extinct[:, change > 0].any():
                tops = np.where(extinct, 0.0, ANY_COUNT[1]).T
                box: dict = {x: (0 * tops[k], tops[k]) for k, x in enumerate(network.species)}
                idle = (enclose(law, box).high <= 0) | extinct[:, change < 0].any(axis=1)
                extinct[:, change > 0] &= idle[:, None]
    return extinct


def _valid(network: Network, paths: Paths) -> Paths:
    for state in paths.final[paths.status == Status.INVALID][:1]:
        rates = [evaluate_on_states(law, network.species, state[None])[0] for law in network.laws]
        channel = int(np.argmax([not 0 <= rate < math.inf for rate in rates]))
        raise invalid_law(network, channel, f"at {network.describe_state(state)}")
    return paths


def _warn_of_starved(network: Network, states: Integers) -> None:
    for channel, (law, change) in enumerate(zip(network.laws, network.changes, strict=True)):
        short = states[(states[:, change < 0] < -change[change < 0]).any(axis=1)]
        for state in short[evaluate_on_states(law, network.species, short) > 0][:1]:
            warn_of_starved_channel(network, channel, state)
