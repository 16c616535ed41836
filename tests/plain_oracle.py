"""Answers for a `Sketch`, the slow and obvious way. It shares no code with the package.

States are listed one by one, up to each species' `most`. What goes beyond *overflows*, and each
answer comes with a `doubt`: about the most that this can change a probability. Nothing subtracts,
so rare probabilities keep their digits, unless a law changes smoothly with time.
"""

import ast
import math
import re
from collections import Counter, defaultdict
from functools import cache
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from tests.sketch import END

_FUNCTIONS = {"min": min, "max": max, "floor": math.floor, "exp": math.exp, "sin": math.sin}
_MOST_STATES, _MOST_WORK, _LONGEST_CASCADE, _LARGEST_DRAW = 1200, 60_000, 30, 42
_OVERFLOW = "overflow"


class UndecidedError(Exception):
    """The oracle cannot answer, since the network is too large for it or its events never end."""


class _UndrawnError(Exception):
    """A formula has come to a draw that is still to be made."""


class _Choices(ast.NodeTransformer):
    def visit_Call(self, node):
        self.generic_visit(node)
        if node.func.id != "piecewise":
            return node
        return ast.IfExp(node.args[1], node.args[0], node.args[2])


@cache
def _compiled(formula):
    tree = ast.parse(str(formula).replace("&&", "and").replace("^", "**"), mode="eval")
    return compile(ast.fix_missing_locations(_Choices().visit(tree)), "formula", "eval")


def value_of(formula, values):
    return eval(_compiled(formula), _FUNCTIONS, values)


@cache
def _law(law, *given):
    """Values and their chances. A continuous law has the middle of each of a few cells."""
    sizes = range(_LARGEST_DRAW)
    if law == "binomial":
        n, p = given
        return [(k, math.comb(n, k) * p**k * (1 - p) ** (n - k)) for k in range(n + 1)]
    if law == "uniform":
        return [(given[0] + (given[1] - given[0]) * (k + 0.5) / 10, 0.1) for k in range(10)]
    if law == "exponential":
        tails = [math.exp(-given[0] * k / 2) for k in range(4)] + [0]
        return [(k / 2 + 0.25, tails[k] - tails[k + 1]) for k in range(4)]
    (mean,) = given
    if law == "poisson":
        return [(k, math.exp(-mean) * mean**k / math.factorial(k)) for k in sizes]
    return [(k, mean**k / (1 + mean) ** (k + 1)) for k in sizes]


class _Scope(dict):
    """Values by name. A draw is told apart by how often what it reads has been assigned."""

    def __init__(self, values, assigned, draws, drawn):
        super().__init__(values)
        self.assigned, self.draws, self.drawn = assigned, draws, drawn

    def __missing__(self, name):
        law, given = self.draws[name]
        key = name, tuple(self.assigned[one] for one in re.findall(r"\w+", " ".join(given)))
        if key not in self.drawn:
            raise _UndrawnError(key, _law(law, *(value_of(one, self) for one in given)))
        return self.drawn[key]


class Oracle:
    """`states[0]` is the start. Matrices have a last row and column for what overflows."""

    def __init__(self, sketch):
        self.sketch, self.names = sketch, list(sketch.start)
        self._watching = [event for event in sketch.events if not event.times]
        self._ends, self._work = cache(self._ends_of), 0
        is_cut = any(law in ("poisson", "geometric") for law, _ in sketch.draws.values())
        self._least_doubt = 1e-22 if is_cut else 1e-35
        read = [set(re.findall(r"draw\d+", str(event.assignments))) for event in sketch.events]
        self._shared = {name for name in sketch.draws if sum(name in one for one in read) > 1}
        self._made, self._reads = {}, {}
        for reaction in sketch.reactions:
            words = re.findall(r"\w+", str(list(reaction.makes.values())))
            words += re.findall(r"\w+", str([sketch.draws.get(word) for word in words]))
            self._reads[id(reaction)] = [name for name in self.names if name in words]
        held = tuple(not event.at_start for event in self._watching)
        self.start = dict(self._ends(tuple(sketch.start.values()), held, None))
        self.states, self._places = [], {_OVERFLOW: -1}
        for state in self.start:
            self._place(state)
        jumps = defaultdict(list)
        for source, state in enumerate(self.states):
            for kind, end, rate in self._jumps(state):
                jumps[kind].append((rate, source, self._place(end)))
            if len(self.states) > _MOST_STATES:
                raise UndecidedError
        self.size = len(self.states)
        matrices = {kind: self._matrix(entries) for kind, entries in jumps.items()}
        self.flows = {"1": self._matrix([(0, 0, 0)])}
        self.flows |= {kind: one for kind, one in matrices.items() if isinstance(kind, str)}
        self.moves = {time: one for time, one in matrices.items() if time not in self.flows}
        self.first = np.zeros(self.size + 1)
        self.first[: len(self.start)] = list(self.start.values())

    def values(self, formula):
        """A formula's value at each state."""
        rows = (dict(zip(self.names, state, strict=True)) for state in self.states)
        return np.array([value_of(formula, row) for row in rows], float)

    def _place(self, state):
        if state not in self._places:
            self._places[state] = len(self.states)
            self.states.append(state)
        return self._places[state]

    def _matrix(self, entries):
        rates, rows, columns = np.array(entries).T
        places = rows.astype(int), columns.astype(int) % (self.size + 1)
        return sparse.csr_array((rates, places), (self.size + 1,) * 2)

    def _jumps(self, state):
        """A reaction's factor in time or an event's time, its end, and its rate or chance."""
        values = dict(zip(self.names, state, strict=True))
        held = tuple(bool(value_of(event.trigger, values)) for event in self._watching)
        for reaction in self.sketch.reactions:
            rate, left = value_of(reaction.law, values), list(state)
            for name, taken in reaction.takes.items():
                left[self.names.index(name)] -= taken
            if rate <= 0 or min(left) < 0:
                continue
            ends = Counter()
            for made, _, chance in self._products(reaction, values):
                after = tuple(
                    n + made.get(name, 0) for name, n in zip(self.names, left, strict=True)
                )
                for end, share in self._ends(after, held, None):
                    ends[end] += rate * chance * share
            yield from ((reaction.in_time, end, flow) for end, flow in ends.items() if end != state)
        for time in {time for event in self.sketch.events for time in event.times}:
            yield from ((time, *pair) for pair in self._ends(state, held, time))

    def _products(self, reaction, values):
        """The outcomes of what a reaction makes, worked out once for the counts that they read."""
        key = id(reaction), *(values[name] for name in self._reads[id(reaction)])
        if key not in self._made:
            self._made[key] = self._outcomes(reaction.makes, values, Counter(), {})
        return self._made[key]

    def _outcomes(self, formulas, values, assigned, drawn):
        """The formulas' values with the draws that were made for them, and the chance of that."""
        self._work += 1
        if self._work > _MOST_WORK:
            raise UndecidedError
        scope = _Scope(values, assigned, self.sketch.draws, drawn)
        try:
            return [({name: value_of(one, scope) for name, one in formulas.items()}, drawn, 1.0)]
        except _UndrawnError as undrawn:
            key, law = undrawn.args
        return [
            (results, made, chance * share)
            for value, chance in law
            if chance > 0
            for results, made, share in self._outcomes(
                formulas, values, assigned, drawn | {key: value}
            )
        ]

    def _ends_of(self, state, held, time):
        values, ends = dict(zip(self.names, state, strict=True)), Counter()
        due = [(event, values, Counter()) for event in self.sketch.events if time in event.times]
        for end, chance in self._moment(values, Counter(), held, due, {}, 0):
            fits = all(end[name] <= self.sketch.most[name] for name in end)
            ends[tuple(end.values()) if fits else _OVERFLOW] += chance
        return list(ends.items())

    def _moment(self, values, assigned, held, due, drawn, depth):
        """SBML's rules: test the triggers, apply the first due event, and repeat."""
        holds = tuple(bool(value_of(event.trigger, values)) for event in self._watching)
        for event, before, now in zip(self._watching, held, holds, strict=True):
            if now and not before:
                due = [*due, (event, values, assigned)]
            if not now and not event.persistent:
                due = [one for one in due if one[0] is not event]
        if not due:
            yield values, 1.0
            return
        if depth > _LONGEST_CASCADE:
            raise UndecidedError
        (event, *then), *due = sorted(due, key=lambda one: self._rank(one[0]))
        read = then if event.from_trigger else (values, assigned)
        assigned = assigned + Counter(list(event.assignments))
        for new, made, chance in self._outcomes(event.assignments, *read, drawn):
            kept = {key: value for key, value in made.items() if key[0] in self._shared}
            for end, share in self._moment(values | new, assigned, holds, due, kept, depth + 1):
                yield end, chance * share

    def _rank(self, event):
        place = [one is event for one in self.sketch.events].index(True)
        return -(event.priority or 0), not event.times, place

    def course(self, stop=None):
        """The probabilities and doubt at each multiple of 0.5. States that `stop` marks stay."""
        stays = np.append(np.zeros(self.size) if stop is None else stop, 1.0)
        moving = sparse.diags_array(1 - stays)
        flows = {factor: moving @ rates for factor, rates in self.flows.items()}
        chances, doubt, found = self.first, 0.0, {0: (self.first[:-1], self._least_doubt)}
        for start, end in pairwise(np.arange(0, END + 0.25, 0.5)):
            factors = [
                {value_of(one, {"time": start + part}) for part in (0.1, 0.3)} for one in flows
            ]
            if max(map(len, factors)) > 1:
                chances, doubt = _integrated(flows, chances, start, end), 1e-10
            else:
                rates = sum(f.pop() * one for f, one in zip(factors, flows.values(), strict=True))
                chances = _uniformized(rates, chances, end - start)
            if end in self.moves:
                chances = chances @ (moving @ self.moves[end]) + stays * chances
            found[end] = chances[:-1], doubt + chances[-1] + self._least_doubt
        return found

    def rates_at(self, time):
        """The rates among the states."""
        flows = (value_of(factor, {"time": time}) * one for factor, one in self.flows.items())
        return sum(flows)[:-1, :-1]

    def _rates(self):
        """The rates among the states, and of overflow."""
        rates = self.flows["1"].toarray()
        return rates[:-1, :-1], rates[:-1, -1]

    def _classes(self, rates):
        """The sets of states that are never left, as masks."""
        count, labels = connected_components(sparse.csr_array(rates), connection="strong")
        sources, ends = np.nonzero(rates)
        left = set(labels[sources[labels[sources] != labels[ends]]])
        return [labels == label for label in range(count) if label not in left]

    def steady_state(self):
        """The probabilities in the long run, and the doubt."""
        rates, overflow = self._rates()
        classes = self._classes(rates)
        passing = ~np.any(classes, axis=0)
        times = self._times(rates, passing)
        arrivals, chances = self.first[:-1] + times @ rates, np.zeros(self.size)
        for members in classes:
            # The time in each state between two visits of the first.
            others, visits = members.copy(), np.zeros(self.size)
            others[members.argmax()], visits[members.argmax()] = False, 1.0
            visits += self._times(rates, others, rates[members.argmax()])
            chances += arrivals[members].sum() * visits / visits.sum()
        return chances, 1e3 * (chances @ overflow) + times @ overflow + self._least_doubt

    def passage(self, target):
        """The chance of ever meeting the states `target`, the mean time, and the relative doubt."""
        rates, overflow = self._rates()
        rates[target] = 0
        ends = np.any(self._classes(rates), axis=0)
        times = self._times(rates, ~ends)
        arrivals = self.first[:-1] + times @ rates
        chance, is_certain = arrivals[target].sum(), not arrivals[ends & ~target].any()
        stuck = (arrivals > 0) & ends & ~target
        reached = np.zeros(self.size, bool)
        for state in np.flatnonzero(stuck):
            if not reached[state]:
                reached[breadth_first_order(sparse.csr_array(rates), state, True, False)] = True
        lost = times @ overflow + self._least_doubt * times.sum() + bool(overflow[reached].any())
        return chance, times.sum() if is_certain else math.inf, lost / chance if chance else lost

    def quasi_stationary(self):
        """The long-run probabilities given survival, the rate of absorption, and the doubt."""
        rates, overflow = self._rates()
        alive = ~np.any(self._classes(rates), axis=0)
        if not self.first[:-1] @ alive or self.size > 300:
            raise UndecidedError
        inside, outflow = rates[alive][:, alive], rates[alive].sum(axis=1)
        step, rows = inside + np.diag(2 * outflow.max() - outflow), []
        for _ in range(24):
            step = step @ step
            step /= step.max()
            step[step < 1e-100] = 0
            rows.append(self.first[:-1][alive] @ step)
        earlier, chances = np.zeros((2, self.size))
        earlier[alive], chances[alive] = (row / (row.sum() or 1) for row in rows[-2:])
        if not chances.any() or np.abs(chances - earlier).sum() > 1e-9:
            raise UndecidedError
        return chances, (chances @ rates)[~alive].sum(), 1e3 * (chances @ overflow) + 1e-9

    def _times(self, rates, inside, first=None):
        """The mean time in each of some states before they are left, by eliminating them."""
        among, leaving = rates[inside][:, inside], rates[inside][:, ~inside].sum(axis=1)
        entering = (self.first[:-1] if first is None else first)[inside]
        totals = np.zeros(len(among))
        for last in reversed(range(len(among))):
            into, out = np.flatnonzero(among[:last, last]), np.flatnonzero(among[last, :last])
            totals[last] = among[last, :last].sum() + leaving[last]
            shares = among[last, out] / totals[last]
            among[np.ix_(into, out)] += np.outer(among[into, last], shares)
            leaving[into] += among[into, last] * (leaving[last] / totals[last])
            entering[out] += entering[last] * shares
        for last in range(len(among)):
            entering[last] = (entering[last] + entering[:last] @ among[:last, last]) / totals[last]
        times = np.zeros(self.size)
        times[inside] = entering
        return times


def _uniformized(rates, chances, duration):
    outflow = rates.sum(axis=1)
    fastest, inflow = outflow.max() + 1, rates.T.tocsr()
    pieces = math.ceil(fastest * duration / 400)
    for _ in range(pieces):
        jumps = fastest * duration / pieces
        term, total, count = chances * math.exp(-jumps), 0, 0
        while count < jumps or term.sum() > 1e-45:
            total, count = total + term, count + 1
            term = (inflow @ term + (fastest - outflow) * term) * (jumps / fastest / count)
        chances = total
    return chances


def _integrated(flows, chances, start, end):
    generators = {
        f: (one - sparse.diags_array(one.sum(axis=1))).T.tocsr() for f, one in flows.items()
    }

    def slope(time, chances):
        now = {"time": min(max(time, start + 1e-13), end - 1e-13)}
        return sum(value_of(factor, now) * (one @ chances) for factor, one in generators.items())

    return (
        solve_ivp(slope, (start, end), chances, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1].clip(0)
    )
