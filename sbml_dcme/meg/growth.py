"""Species whose counts grow without end.

This is a judgement from the rate equations, made to err on the side of silence. A species is named
only if it passes 10^12 from the initial state or a high one, and

- does so again after all else has been *drained*, that is decayed as far as chance could take it,
  so that a source that can run out has;
- does not come back from a count 10^15 times higher still;
- does not lose its drift to the noise of the other species.

The rate equations know nothing of events on the state. With these, a species is named only if it is
always made and never removed.

One case is proved: a weighted difference of counts that only constant sources change is a random
walk, which has no steady state even where its drift is 0.
"""

from collections.abc import Iterator
from itertools import compress

import numpy as np
from scipy.linalg import null_space

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.meg.flow import Flow, flow_of, rough_numerics
from sbml_dcme.meg.groups import Groups
from sbml_dcme.meg.trajectories import Trajectories
from sbml_dcme.network.expression import ZERO
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.network import Network

_HIGH_STARTS = (1e3, 1e7)
_FURTHER = 1e15
_MOST_SUSPECTS = 6
_MOST_SURVIVORS = 8
_DRAINING_PASSES = 30
_CLEAR_WEIGHT = 1e-6


def growing_species(network: Network, groups: Groups) -> list[str]:
    """The species that grow without end, at least with some probability; [] if none is found."""
    if not groups.open or network.depends_on_time:
        return []
    if network.state_events:
        return _never_removed(network)
    with rough_numerics(network):
        flow = flow_of(network, groups)
        tried: set[bytes] = set()
        for start, suspects in _suspects(network, groups, flow):
            if suspects.any() and suspects.tobytes() not in tried:
                tried.add(suspects.tobytes())
                growing = _confirmed(Flow(network, groups, _drained(flow, start, suspects)))
                if growing.any():
                    return [network.species[column] for column in np.flatnonzero(growing)]
            if len(tried) >= min(_MOST_SUSPECTS, flow.most_starts):
                break
    return _walking(network, groups)


def _walking(network: Network, groups: Groups) -> list[str]:
    """The species of a random walk, such as A - B where both are made and only pairs removed."""
    changes = network.changes[[law is not ZERO for law in network.laws]]
    steady = [law.op == "number" and law.value > 0 for law in network.laws if law is not ZERO]
    sources = np.array(steady, bool) & (changes >= 0).all(axis=1)
    if sources.all() or not sources.any():
        return list(compress(network.species, changes[sources].any(axis=0)))
    kept = null_space(changes[~sources].astype(float))
    moved = np.abs(changes[sources] @ kept @ kept.T).max(axis=0) > _CLEAR_WEIGHT
    return list(compress(network.species, moved & ~groups.closed_weights.any(axis=0)))


def _never_removed(network: Network) -> list[str]:
    """The species that are made in every state, and that no channel or event takes away."""
    box = dict.fromkeys(network.species, (0.0, np.inf))
    sources = [
        (change >= 0).all() and enclose(law, box).low > 0
        for law, change in zip(network.laws, network.changes, strict=True)
    ]
    rising = network.changes[np.array(sources, bool)].any(axis=0)
    rising &= (network.changes >= 0).all(axis=0)
    assigned = {name for event in network.state_events for name, _ in event.assignments}
    return [name for name in compress(network.species, rising) if name not in assigned]


def _suspects(network: Network, groups: Groups, flow: Flow) -> Iterator[tuple[Floats, Flags]]:
    """Starts, each with the species that seem to grow from it."""
    if not flow.loose.any():
        return
    initial = flow.equations.start
    high = [np.round(initial + far * way) for far in _HIGH_STARTS for way in flow.directions]
    paths = flow.follow(np.vstack([initial, *high]))
    for index, start in enumerate(paths.states[0]):
        yield start, _escaping(flow, paths, index)
    # Prey grows only once the predator has died out, which the rate equations never let it.
    for start in high[1 : min(len(flow.directions), _MOST_SURVIVORS, flow.most_starts)]:
        alone = Flow(network, groups, _drained(flow, start, start > initial))
        if (alone.equations.present != flow.equations.present).any():
            yield start, _escaping(alone, alone.follow(alone.equations.start[None]), 0)


def _escaping(flow: Flow, paths: Trajectories, index: int) -> Flags:
    """The species that a path takes out of range, or that count the turns of a lasting cycle."""
    times, states = paths.path(index)
    if states[-1].max() >= flow.escape:
        return flow.loose & (states[-1] > np.maximum(1e-6 * flow.escape, 2 * states[0]))
    counters = flow.loose & (flow.equations.changes >= 0).all(axis=0)
    if not paths.oscillates(index):
        return np.zeros_like(counters)
    middle, late = (states[np.searchsorted(times, times[-1] * part / 3)] for part in (1, 2))
    return counters & (states[-1] - late > 0.5 * (late - middle)) & (late > middle)


def _confirmed(flow: Flow) -> Flags:
    """The species that grow from a drained start and pass the further tests."""
    paths = flow.follow(flow.equations.start[None])
    growing, end = _escaping(flow, paths, 0), paths.ends[0]
    if not growing.any() or end.max() < flow.escape:
        return growing
    if _noise_turns_back(flow, end, growing):
        return np.zeros_like(growing)
    far = np.where(growing, _FURTHER * end, end)
    paths = flow.follow(far[None], 100 * far.max())
    if paths.ends[0].max() < (0.1 if paths.at_rest[0] else 1.0) * far.max():
        return np.zeros_like(growing)
    return growing & (paths.ends[0] > 1e3 * end)


def _noise_turns_back(flow: Flow, state: Floats, growing: Flags) -> bool:
    """Whether a growing MEG falls on average once each other species has a Poisson variance."""
    noisy = np.flatnonzero(~growing & (state > 0) & (flow.ceilings > state))
    mean = state[noisy]
    below = np.minimum(mean, np.sqrt(mean))
    above = np.minimum(mean / below, flow.ceilings[noisy] - mean)
    shifts = np.eye(len(state))[noisy]
    rates = flow.equations.rates(state[None])[0]
    lower = flow.equations.rates(state - below[:, None] * shifts) - rates
    upper = flow.equations.rates(state + above[:, None] * shifts) - rates
    correction = (above / (above + below) @ lower + below / (above + below) @ upper) @ flow.jumps
    falls = np.maximum(correction, correction + rates @ flow.jumps) < -1e-9 * rates @ abs(
        flow.jumps
    )
    return bool(falls[flow.weights[:, growing].any(axis=1)].any())


def _drained(flow: Flow, start: Floats, kept: Flags) -> Floats:
    """A state that `start` can reach by decays and conversions, with the kept species untouched."""
    changes, rates = flow.equations.changes, flow.equations.rates
    needs = np.maximum(-changes, 0)
    # A conversion that needs a further species to be there, as an infection does, is no decay.
    unaided = np.diagonal(rates(np.where(kept, start, 10 * needs))) > 0
    decays = (
        needs.any(axis=1) & ~needs[:, kept].any(axis=1) & (unaided | (changes <= 0).all(axis=1))
    )
    state = start.copy()
    for _ in range(min(_DRAINING_PASSES, 2 + flow.most_starts)):
        before = state
        for channel in np.flatnonzero(decays):
            used = needs[channel] > 0
            firings = (state[used] // needs[channel, used]).min()
            if firings > 0:
                counts = np.unique(np.ceil(firings * np.array([1e-9, 0.1, 0.5, 0.9, 1.0])))
                able = rates(state + (counts[:, None] - 1) * changes[channel])[:, channel] > 0
                state = state + counts[np.cumprod(able) > 0].max(initial=0) * changes[channel]
        if (state == before).all():
            break
    return state
