"""The search, by simulated paths, for modes and growth that a truncation does not show.

A *steered* path fires only what the network can fire, but nearly always towards a goal, so it
reaches far and rare states quickly. From its end an ordinary path goes on. One that neither comes
back nor is heading back has found a mode. These paths feel the noise that the rate equations miss;
the rate equations add goals that are too far, or too slow, for a path to find by itself.

The goals are zero, high counts and the far fixed points of the rate equations. A mode that is found
is listed together with the way to it. The search can miss a trap that needs an exact combination of
far counts, or one beyond `_FAR` molecules that the rate equations do not show.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import ZERO, Expr, apply, symbol, symbols, walk
from sbml_dcme.network.network import Network
from sbml_dcme.simulation.paths import Paths, Status, explore
from sbml_dcme.simulation.propensities import tabulate, work_per_firing
from sbml_dcme.truncation.first_sizes import Flow, flow_of, rough_numerics
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.states import Solved
from sbml_dcme.work import spend

_STAGES = (1 << 10, 1 << 13, 1 << 16)
_SAMPLE = 1024
_FAR, _FARTHEST = 4096, 1 << 20
_MOST_GOALS, _MOST_RECORDED = 48, 1 << 25
_RANDOM_GOALS = 8
_MARGINS = {"lt": -1, "le": 0, "eq": 0, "ge": 0, "gt": 1}
_MEETING_PATHS = 2000
_DETOUR = 1e-6
_FAR_STARTS = (1e3, 1e5, 1e8)
_CLEAR_SIGNAL = 4.0
_FASTEST, _OVERFLOW = 1e150, 1e299
_ENDLESS = 1e20


class Mode(NamedTuple):
    """A likely state of a mode, states around it, and a `bridge` of states that leads there.

    The bridge is empty if the chain gets there already, and None if the mode is too far to list.
    """

    centre: Integers
    states: Integers
    bridge: Integers | None


def steer(network: Network, origin: Integers, goals: Integers, stop: bool) -> list[Integers]:
    """The states of a path from `origin` towards each goal. Unless it stops there, it lingers."""
    distance = int(np.abs(goals - origin).max(axis=1).max())
    firings = min((6 if distance <= _FAR else 2) * distance + 200, 2 * _FARTHEST)
    starts = np.hstack([np.broadcast_to(origin, goals.shape), goals])
    firings = min(firings, _MOST_RECORDED // starts.size + 200)
    paths = explore(_steered(network, stop), starts, firings, record=firings)
    count = len(origin)
    return [
        np.vstack([origin, part[:, :count], end[:count]])
        for part, end in zip(_by_path(paths, paths.states), paths.final, strict=True)
    ]


def path_to(network: Network, origin: Integers, condition: Expr) -> Integers | None:
    """The states of a path from `origin` to one that meets a condition, if steering finds one."""
    named = np.array([name in symbols(condition) for name in network.species])
    numbers = [abs(node.value) for node in walk(condition) if node.op == "number"]
    largest = int(max((value for value in numbers if value < _FARTHEST), default=0)) + 1
    stated = origin.copy()
    for node in walk(condition):
        if node.op in _MARGINS and [arg.op for arg in node.args] == ["symbol", "number"]:
            count = np.clip(node.args[1].value + _MARGINS[node.op], 0, _FARTHEST)
            stated[network.species.index(node.args[0].name)] = count
    singles = np.eye(len(origin), dtype=bool)[named][: _MOST_GOALS // 3]
    groups = [stated[None]]
    for high in (largest, 3 * max(largest, int(origin[named].max(initial=0))) + 20):
        lowered, raised = np.where(named, 0, origin), np.where(named, high, origin)
        ways = [np.where(singles, high, origin), np.where(singles, high, lowered)]
        groups.append(np.vstack([*ways, np.where(singles, 0, origin), raised, lowered]))
    groups.append(np.where(named, stated, origin + _FAR)[None])
    for goals in groups:
        paths = steer(network, origin, goals, stop=False)
        meets = [evaluate_on_states(condition, network.species, path) != 0 for path in paths]
        pairs = zip(paths, meets, strict=True)
        if found := [path[: met.argmax() + 1] for path, met in pairs if met.any()]:
            return min(found, key=_volume)
    return None


def _volume(states: Integers) -> float:
    return float(np.log1p(states.max(axis=0)).sum())


@lru_cache(maxsize=4)
def _steered(network: Network, stop: bool) -> Network:
    """The network with a goal as further counts, and rates that only say which way it lies.

    A firing's gain is the fall in the squared distance. Where none gains, the least loss wins.
    """
    goals = [f"goal of {name}" for name in network.species]
    pairs = [
        (symbol(name), symbol(goal)) for name, goal in zip(network.species, goals, strict=True)
    ]
    gaps = [goal - count for count, goal in pairs]
    going = _total([apply("ne", *pair) for pair in pairs]) if stop else 1.0
    laws = []
    for law, change in zip(network.laws, network.changes.tolist(), strict=True):
        gain = _total([by * (2 * gap - by) for by, gap in zip(change, gaps, strict=True) if by])
        rate = apply("if", apply("gt", gain, 0), 1, _DETOUR / ((1 - gain) * (1 - gain))) * going
        laws.append(apply("if", apply("gt", law, 0), rate, ZERO) if any(change) else ZERO)
    species, initial = (*network.species, *goals), network.initial * 2
    return replace(network.with_laws(laws), species=species, initial=initial)


def _total(terms: list[Expr]) -> Expr:
    return reduce(lambda left, right: left + right, terms) if terms else ZERO


def _by_path(paths: Paths, values: np.ndarray) -> list[np.ndarray]:
    return np.split(values, np.searchsorted(paths.path, np.arange(1, len(paths.final))))


def hidden_modes(
    network: Network, solved: Solved, limits: Limits, tol: float, far: bool
) -> list[Mode]:
    """The modes that paths find from the likeliest exits and, if `far`, from steered paths."""
    network = _without_negative_rates(network)
    modes: list[Mode] = []
    for origin in solved.origins:
        search = _Search(network, limits.groups, solved, origin, modes, tol)
        exits = solved.likely_exits()
        search.follow([row[None] for row in exits[solved.look_up(origin, exits)[0]]])
        for goals in _goals(network, limits, solved, origin) if far else ():
            if np.abs(goals - origin).max() > _FARTHEST:
                modes += [] if modes else [Mode(goals[0], goals[:1], None)]
            else:
                paths = steer(network, origin, goals, stop=False)
                search.follow([*paths, *_until_events(network, paths)])
    return modes


def _until_events(network: Network, paths: list[Integers]) -> Iterator[Integers]:
    """Each path up to the first event that sets a count. Steering would undo what the event did."""
    assigned = [name for event in network.state_events for name, _ in event.assignments]
    columns = np.isin(network.species, assigned)
    usual = {(0,) * columns.sum(), *map(tuple, network.changes[:, columns].tolist())}
    for path in paths if assigned else ():
        steps, firsts = np.unique(np.diff(path[:, columns], axis=0), axis=0, return_index=True)
        unusual = [at for step, at in zip(steps, firsts, strict=True) if tuple(step) not in usual]
        if unusual:
            yield path[: min(unusual) + 2]


@lru_cache(maxsize=4)
def _without_negative_rates(network: Network) -> Network:
    """A law that turns negative far out is an error only if those states come to be listed."""
    return network.with_laws(apply("max", law, ZERO) for law in network.laws)


def _goals(
    network: Network, limits: Limits, solved: Solved, origin: Integers
) -> Iterator[Integers]:
    """Groups of goals, the nearest first. Each species goes to 0, or up, or stays."""
    count, random = len(origin), np.random.default_rng(0)
    singles = np.eye(count, dtype=np.int64)[random.permutation(count)[: _MOST_GOALS // 3]]
    ways = np.vstack([singles, np.ones(count, np.int64)])
    mixed = random.integers(-1, 2, (min(_RANDOM_GOALS, 3**count), count))
    top = np.maximum(origin, solved.likely_exits().max(axis=0))
    for rows, high in (([ways, -ways, mixed], 3 * top + 20), ([ways], top + _FAR)):
        signs = np.unique(np.vstack(rows), axis=0)
        yield np.select([signs > 0, signs < 0], [np.minimum(high, origin + _FARTHEST), 0], origin)
    sample = np.vstack([origin, solved.likely_exits()])
    if (waking := ~_rates(network, sample).any(axis=1) & _has_threshold(network)).any():
        spent = (network.changes[waking] < 0).any(axis=0)
        yield np.unique([origin + _FARTHEST, np.where(spent, 0, origin + _FARTHEST)], axis=0)
    if len(suspects := solved.suspects):
        yield suspects[np.linspace(0, len(suspects) - 1, _RANDOM_GOALS).astype(int)].astype(
            np.int64
        )
    for goal in _fixed_points(network, limits):
        if not solved.look_up(origin, goal[None])[1][0]:
            yield goal[None]


def _has_threshold(network: Network) -> Flags:
    """The channels whose law is 0 at counts in the thousands, but positive at a million."""
    states = np.outer([_FAR, _FARTHEST], np.ones(len(network.species), np.int64))
    near, far = _rates(network, states).T
    return np.asarray((near == 0) & (far > 0))


def _rates(network: Network, states: NDArray[Any]) -> Floats:
    """Each channel's rate (rows) at rows of counts (columns)."""
    rates = [evaluate_on_states(law, network.species, states) for law in network.laws]
    return np.reshape(rates, (len(rates), len(states)))


def _computable(network: Network, bridge: Integers) -> Integers:
    """A bridge up to its last state at which no law is near overflowing."""
    if (_rates(network, bridge[-1:]) < _FASTEST).all():
        return bridge
    return bridge[
        : np.flatnonzero((_rates(network, bridge) < _FASTEST).all(axis=0)).max(initial=0) + 1
    ]


def _overflows(network: Network, paths: Paths) -> Flags:
    """Which paths ended as their rates grew beyond what can be computed."""
    return np.asarray(_rates(network, paths.final).sum(axis=0) > _OVERFLOW)


@lru_cache(maxsize=4)
def _fixed_points(network: Network, limits: Limits) -> list[Integers]:
    """The stable fixed points that far starts lead to, and the nearest start that runs away."""
    if network.state_events or not limits.free.any():
        return []
    with rough_numerics(network):
        flow = flow_of(network, limits.groups)
        ways = [far * way for far in _FAR_STARTS for way in flow.directions]
        paths = flow.follow(flow.equations.start + np.array([0 * flow.equations.start, *ways]))
        stable = zip(flow.stable_modes(paths), paths.ends, strict=True)
        points = list({id(mode): end for mode, end in stable if mode}.values())
        starts = paths.states[0][paths.ends.max(axis=1) >= flow.escape]
        points += [start for start in starts[:1] if start.max() < _FARTHEST]
    return [
        np.rint(np.minimum(point, 2.0**52)).astype(np.int64) for point in sorted(points, key=sum)
    ]


class _Search:
    """The paths from one origin. New modes are added to `modes`."""

    def __init__(
        self,
        network: Network,
        groups: Groups,
        solved: Solved,
        origin: Integers,
        modes: list[Mode],
        tol: float,
    ) -> None:
        self._network, self._solved, self._origin, self._modes = network, solved, origin, modes
        self._groups = groups
        self._stages = _STAGES[:2] if network.state_events else _STAGES
        return_states = np.array([origin] if solved.is_box else solved.truncation.return_states)
        return_states = return_states[solved.look_up(origin, return_states)[0]]
        paths = self._run(return_states if len(return_states) else origin[None], self._stages[1])
        self._known = [states for states, _ in self._late(paths)]
        self._tol = tol

    def _run(self, starts: Integers, firings: int) -> Paths:
        return explore(self._network, starts, firings, seed=firings, record=_SAMPLE)

    @staticmethod
    def _late(paths: Paths) -> Iterator[tuple[Integers, Floats]]:
        """Each path's states in its second half with their times, or the state it stopped in."""
        parts = zip(_by_path(paths, paths.states), _by_path(paths, paths.held), strict=True)
        for (states, held), end, status in zip(parts, paths.final, paths.status, strict=True):
            half = len(held) // 2
            yield (
                (states[half:], held[half:]) if status == Status.FIRED else (end[None], np.ones(1))
            )

    def follow(self, bridges: list[Integers]) -> None:
        """Go on from the end of each bridge, until it is clear where the path ends."""
        bridges = sorted((_computable(self._network, one) for one in bridges), key=_volume)
        ends = [bridge[-1] for bridge in bridges]
        for firings in self._stages:
            if not bridges:
                return
            paths, waiting = self._run(np.array(ends), firings), []
            explodes = _overflows(self._network, paths) | (paths.status == Status.ESCAPED)
            for place, (states, held) in enumerate(self._late(paths)):
                is_invalid = paths.status[place] == Status.INVALID and not explodes[place]
                if is_invalid or self._is_known(states):
                    continue
                if paths.status[place] == Status.FIRED and firings < self._stages[-1]:
                    waiting.append(place)
                elif not self._is_harmless(states, held):
                    self._add(bridges[place], states, held, explodes[place])
            bridges, ends = [bridges[place] for place in waiting], list(paths.final[waiting])

    def _is_known(self, states: Integers) -> bool:
        low, high = states.min(axis=0), states.max(axis=0)
        for known in (*self._known, *(mode.states for mode in self._modes)):
            if (low <= known.max(axis=0)).all() and (high >= known.min(axis=0)).all():
                return True
        reached, usual = self._solved.look_up(self._origin, states)
        return bool(usual.any() or (reached.all() and (self._solved.is_box or len(states) == 1)))

    def _is_harmless(self, states: Integers, held: Floats) -> bool:
        """Whether a level or count is on its way back, soon enough for how seldom it is so far.

        It must tend back even from where the path has been nearest, which in a mode it would not.
        The chance of getting out is that of a diffusion against this drift.
        """
        network, groups = self._network.averaged, self._groups
        rates = _rates(network, states)
        listed = np.vstack([self._known[0], self._solved.likely_exits()])
        for weights in np.vstack([groups.open_weights, np.eye(states.shape[1], dtype=int)]):
            levels, home, edge = states @ weights, self._known[0] @ weights, listed @ weights
            gap = levels[-1].clip(home.min(), home.max()) - levels[-1]
            beyond = abs(levels[-1].clip(edge.min(), edge.max()) - levels[-1])
            jumps = np.sign(gap) * (network.changes @ weights)
            near = -gap * levels <= np.quantile(-gap * levels, 0.25)
            with np.errstate(all="ignore"):
                moves, spread = (jumps @ rates * held)[near], (jumps**2 @ rates * held)[near].sum()
                stay = abs(gap) * held[near].sum() / moves.sum()
                chance = np.exp(-2 * beyond * moves.sum() / spread)
                is_clear = moves.sum() > _CLEAR_SIGNAL * np.sqrt(near.sum()) * moves.std()
                tenth = self._solved.exit_flow * chance * stay / 10
                if is_clear and (tenth <= self._tol or self._solved.estimate_reaches(tenth)):
                    return True
        return False

    def _add(self, bridge: Integers, states: Integers, held: Floats, explodes: bool) -> None:
        network, origin = self._network, self._origin
        centre = states[np.abs(states - np.average(states, 0, held)).sum(axis=1).argmin()]
        if explodes or (states[-1] - states[0]).max() > max(_FAR, 3 * np.ptp(states, 0).max() / 4):
            centre = bridge[-1]  # it is running away, and the solves will follow it
            states = np.vstack([centre, states])
        if self._solved.look_up(origin, centre[None])[0][0]:
            bridge = bridge[:0]
        elif ((direct := steer(network, origin, centre[None], stop=True)[0])[-1] == centre).all():
            bridge = direct
        else:
            bridge = np.vstack(
                [bridge, steer(network, bridge[-1], centre[None], stop=True)[0], centre]
            )
        self._modes.append(Mode(centre, states, bridge))


def escaping_species(
    network: Network, solved: Solved, limits: Limits, patient: bool, starts: Integers | None = None
) -> list[str]:
    """The species that grow without end, given that the solves keep piling up at the exits.

    Paths from there must keep rising, unless the solves were `patient` and followed them far. The
    rate equations and the events must show nothing that stops the growth further out. The paths
    begin at the rows of counts `starts`, or else at the likeliest exits.
    """
    starts = solved.likely_exits() if starts is None else starts
    quarter = _STAGES[not network.state_events and 2] // 2
    network, counts = _without_negative_rates(network), [starts]
    for seed in range(4):
        paths = explore(network, counts[-1], quarter, seed=seed)
        counts.append(paths.final)
    gains = np.diff(counts, axis=0)
    rising = (gains > 0.05 * gains.sum(axis=0)).all(axis=0) & (gains > 0).all(axis=0)
    rising |= (paths.status == Status.ESCAPED)[:, None] & (counts[-1] > 2 * starts + _FAR)
    overflows = _overflows(network, paths)
    rising |= overflows[:, None] & (counts[-1] > 1.2 * starts)
    if patient and not rising.any():
        rising = (counts[-1] >= starts) & (2 * starts >= starts.max())
    rising &= solved.may_grow & (limits.groups.closed_weights == 0).all(axis=0)
    if not rising.any():
        return []
    path = int(rising.sum(axis=1).argmax())
    growing = rising[path]
    if not overflows[path]:
        growing &= ~_stopped(network, limits, counts[-1][path], growing, patient and solved.lasts)
    return [name for name, grows in zip(network.species, growing, strict=True) if grows]


def _stopped(
    network: Network, limits: Limits, state: Integers, rising: Flags, wanders: bool
) -> Flags:
    """The species whose growth from a state may yet end. With `wanders`, no drift is no end."""
    if network.state_events:
        states = np.array([state, np.where(rising, 2**50, state)])
        triggers = [network.bind(event.trigger) for event in network.state_events]
        values = [evaluate_on_states(trigger, network.species, states) for trigger in triggers]
        if any(now != later for now, later in values):
            return rising
    with rough_numerics(network):
        flow = Flow(network, limits.groups, state.astype(float))
        paths = flow.follow(flow.equations.start[None], _ENDLESS)
        end, stable = paths.ends[0], flow.stable_modes(paths)[0] is not None
        # Far out, rounding can feign a rest, but not a force back to it.
        is_held = (
            paths.at_rest[0] and (flow.equations.linearized(end[None])[1][0].diagonal() < 0).all()
        )
    escapes = (end.max() >= flow.escape) & (end > 2 * state) & (not (stable or is_held))
    rests = paths.at_rest[0] & (stable | (end > 1.1 * state))
    unchecked = (network.averaged.changes >= 0).all(axis=0) | (wanders and paths.at_rest[0])
    return ~(escapes | (unchecked & ~rests))


def states_needed(
    network: Network,
    states: NDArray[Any],
    chances: Floats,
    left: float,
    tol: float,
    firings: int = 5000,
) -> float:
    """A low estimate of the states that `tol` takes within the time `left`, from these chances.

    It follows from how seldom two paths meet after about so many `firings`, and from the shape of a
    normal law.
    """
    rows = np.random.default_rng(0).choice(len(states), _MEETING_PATHS, p=chances / chances.sum())
    rates = _rates(network, states[rows]).sum(axis=0)
    with suppress(ZeroDivisionError):
        left = min(left, firings / float(np.mean(rates)))
    expected = min(firings, left * float(np.mean(rates))) if rates.any() else 0
    spend(_MEETING_PATHS * expected * work_per_firing(tabulate(network)))  # while it can be saved
    ends = explore(network, states[rows], 4 * firings, horizon=left).final
    repeats = np.unique(ends, axis=0, return_counts=True)[1]
    typical = _MEETING_PATHS**2 / (6 + float(repeats @ (repeats - 1)))
    half = min(6, int((np.linalg.eigvalsh(np.atleast_2d(np.cov(ends.T))) > 0.5).sum())) / 2
    return typical * (-math.log(tol) / 2) ** half / math.gamma(half + 1)
