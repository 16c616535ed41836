"""Asks the package one question about a random network, and holds it to the plain oracle's answer.

A proved figure must be right whatever else is said. Any other must be close, unless the package
warned about its accuracy. To add a question, list a function of a `Trial` in `QUESTIONS`.
"""

import math
import re
import warnings
from collections import Counter
from contextlib import contextmanager
from copy import deepcopy

import numpy as np
from scipy import stats

import sbml_dcme as dcme
from tests.plain_oracle import Oracle, UndecidedError
from tests.random_networks import combined_network

_RUNS = 1000
_ROUNDING = 1e-11
"""The relative error that the oracle's own arithmetic may have."""


class Trial:
    """A network with its oracle. `verdicts` counts how the answers about it turned out."""

    def __init__(self, seed, timed, dying, verdicts):
        self.sketch, self.verdicts = combined_network(seed, timed, dying), verdicts
        self.random, self.seed = np.random.default_rng([seed, 1]), seed
        self.oracle = Oracle(self.sketch)
        self.shown = self.sketch.keep or self.sketch.counts
        self.options = {"keep": self.shown} if self.sketch.keep or self.sketch.ignored else {}
        self.accuracy = {"tol": 1e-3} if self.random.random() < 0.3 else {}
        with warnings.catch_warnings(action="ignore", category=dcme.ModelWarning):
            self.model = dcme.load(self.sketch.text)

    def condition(self):
        """A condition at or near a count that the oracle has listed, so often a rare one."""
        name = self.random.choice(self.shown)
        counts = np.unique(self.oracle.values(name))
        count = int(self.random.choice(counts[: 2 + len(counts) * 2 // 3])) + self.random.integers(
            2
        )
        other = self.random.choice(self.shown)
        forms = [
            f"{name} >= {count}",
            f"{name} == {count}",
            f"{name} == 0",
            f"{name} > {other} + 1",
        ]
        return str(self.random.choice(forms, p=[0.5, 0.25, 0.15, 0.1]))

    def too_small(self, megs):
        """At times, sizes that cut off much of the answer, so that a bound has work to do."""
        is_wanted = len(megs) and self.random.random() < 0.4 and "W" not in self.sketch.start
        return is_wanted and {name: int(self.random.integers(10, 16)) for name in megs}

    @contextmanager
    def asking(self):
        """Gives a function that says whether the package has warned of its accuracy."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield lambda: any(one.category is dcme.AccuracyWarning for one in caught)
        odd = [one for one in caught if one.category is RuntimeWarning]
        assert not odd, f"{odd[0].message} in {odd[0].filename}:{odd[0].lineno}"

    def judge(self, what, error, bound, allowed, warned):
        """Hold an `error`, less the oracle's doubt, to a `bound` or else to what is `allowed`."""
        assert not error > bound, f"{what} is off by {error:.3g}, but proved within {bound:.3g}"
        assert warned or error <= allowed, f"{what} is off by {error:.3g} with no warning"
        self.verdicts[
            what, "warned" if warned else "estimated" if math.isnan(bound) else "proved"
        ] += 1

    def differences(self, result, chances):
        """By counts of the shown species, the probability in a result and in the oracle."""
        pairs = {}
        columns = zip(*(self.oracle.values(name) for name in self.shown), strict=True)
        table = result.landscape
        rows = map(tuple, table[self.shown].to_numpy())
        for side, (keys, values) in enumerate([(rows, table["probability"]), (columns, chances)]):
            for key, value in zip(keys, values, strict=True):
                pairs.setdefault(key, [0.0, 0.0])[side] += value
        # The order must not tell which states a sample has met, as runs are judged by its sums.
        return np.array([pairs[key] for key in sorted(pairs)]).T

    def check_landscape(self, what, result, chances, doubt, warned):
        if doubt > 1e-8:
            raise UndecidedError
        found, exact = self.differences(result, chances)
        distance = np.abs(found - exact).sum() / 2 - doubt - _ROUNDING
        self.judge(
            what, distance, result.error_bound, max(1e-8, 10 * result.error_estimate), warned
        )

    def check_answers(self, result, chances, doubt):
        """Ask a distribution for a probability, its bounds and the moments of a count."""
        condition, name = self.condition(), str(self.random.choice(self.shown))
        exact = chances @ self.oracle.values(condition)
        slack = doubt + _ROUNDING * exact
        with self.asking() as warned:
            error = abs(result.probability(condition) - exact) - slack
            self.judge("probability", error, math.nan, 0.01 * exact, warned())
        with self.asking():
            low, high = result.bounds(condition)
        wrong = f"P({condition}) = {exact:.12g} is not in [{low:.12g}, {high:.12g}]"
        assert not (low > exact + slack or high < exact - slack), wrong
        self.verdicts["bounds", "not given" if math.isnan(high) else "proved"] += 1
        counts = self.oracle.values(name)
        mean = chances @ counts
        variance = chances @ (counts - mean) ** 2
        with self.asking() as warned:
            moments = result.moments.loc[name]
            errors = np.abs([moments["mean"] - mean, moments["variance"] - variance])
            errors -= 0.01 * np.array([mean, variance]) + 1e4 * doubt + 1e-12
            self.judge("moments", errors.max(), math.nan, 0.0, warned())


def steady_state(trial):
    chances, doubt = trial.oracle.steady_state()
    with trial.asking() as warned:
        result = dcme.steady_state(trial.model, **trial.options, **trial.accuracy)
        trial.check_landscape("steady state", result, chances, doubt, warned())
        if sizes := trial.too_small(result.errors.index):
            cut = dcme.steady_state(trial.model, sizes=sizes, **trial.options)
            trial.check_landscape("steady state at given sizes", cut, chances, doubt, warned())
    if not warned():
        trial.check_answers(result, chances, doubt)


def time_course(trial):
    exact = trial.oracle.course()
    with trial.asking() as warned:
        course = dcme.time_course(trial.model, times=[1, 2], **trial.options, **trial.accuracy)
        for time in (1, 2):
            trial.check_landscape("time course", course.at(time), *exact[time], warned())
        if sizes := trial.too_small(course.info["sizes"]):
            cut = dcme.time_course(trial.model, times=[2], sizes=sizes, **trial.options).at(2)
            trial.check_landscape("time course at given sizes", cut, *exact[2], warned())
    time = int(trial.random.integers(1, 3))
    trial.check_answers(course.at(time), *exact[time])


def passage(trial):
    target = trial.condition()
    chance, mean, doubt = trial.oracle.passage(trial.oracle.values(target) > 0)
    if doubt > 1e-7:
        raise UndecidedError
    with trial.asking() as warned:
        found = dcme.first_passage(trial.model, target)
    pairs = (found.probability, chance), (found.mean, mean)
    with np.errstate(all="ignore"):
        errors = [0.0 if one == exact else abs(np.float64(one) / exact - 1) for one, exact in pairs]
    error = np.nan_to_num(max(errors), nan=np.inf) - doubt - _ROUNDING
    assert error < 1e-6 or warned(), f"{target}: found and exact are {pairs}"
    trial.judge("passage", error, found.error_bound, 1e-6, warned())


def passage_by_time(trial):
    target = trial.condition()
    inside = trial.oracle.values(target)
    exact = trial.oracle.course(inside)
    with trial.asking() as warned:
        table = dcme.first_passage(trial.model, target, times=[0, 1, 2]).cdf
    for row in table.itertuples():
        chances, doubt = exact[row.Index]
        error = abs(row.probability - chances @ inside) - doubt - _ROUNDING * row.probability
        trial.judge("passage by a time", error, row.error_bound, 1e-8, warned())
        density = (chances * (1 - inside)) @ trial.oracle.rates_at(row.Index) @ inside
        error = abs(row.density - density) - 1e3 * doubt
        assert warned() or error < 1e-6, f"{target}: density {row.density}, not {density}"


def quasi_stationary(trial):
    # A count that grows without end has no such distribution. And the package's state remembers
    # whether a parameter was ever switched, which changes the states that count as absorbed.
    if trial.sketch.ignored or trial.sketch.parameters:
        raise UndecidedError
    chances, decay, doubt = trial.oracle.quasi_stationary()
    with trial.asking() as warned:
        result = dcme.quasi_stationary(trial.model)
        trial.check_landscape("quasi-stationary", result, chances, doubt, warned())
    assert warned() or math.isclose(result.decay_rate, decay, rel_tol=1e-5), (
        result.decay_rate,
        decay,
    )


def delayed_simulation(trial):
    """A gamma delay of whole shape is a chain of so many stages, which the oracle can solve."""
    sketch, stages = deepcopy(trial.sketch), int(trial.random.integers(1, 3))

    def reads_state(size):
        words = re.findall(r"\w+", f"{size} {[sketch.draws[x] for x in sketch.draws if x in size]}")
        return bool(sketch.start.keys() & set(words))

    gains = {}
    for place, one in enumerate(sketch.reactions):
        drawn = {name: size for name, size in one.makes.items() if isinstance(size, str)}
        fixed = {s: n - one.takes.get(s, 0) for s, n in one.makes.items() if s not in drawn}
        # A chain draws a burst at its end, so the draw must not depend on when that is.
        if not any(name in one.takes or reads_state(size) for name, size in drawn.items()):
            gains[place] = drawn | {name: gain for name, gain in fixed.items() if gain > 0}
    places = [place for place, gain in gains.items() if gain]
    if not places:
        raise UndecidedError
    place = int(trial.random.choice(places))
    try:
        with warnings.catch_warnings(action="ignore", category=dcme.ModelWarning):
            trial.model = dcme.load(trial.model, delays={f"_J{place}": f"gamma({stages}, 0.2)"})
    except dcme.ModelError as error:
        assert "under way" in str(error)
        trial.verdicts["delays", "refused beside an event"] += 1
        return
    reaction, names = sketch.reactions[place], [f"Stage{stage}" for stage in range(stages)]
    kept = {s: reaction.takes[s] for s in gains[place] if s in reaction.takes}
    reaction.makes = {s: n for s, n in reaction.makes.items() if s not in gains[place]} | kept
    reaction.makes[names[0]] = 1
    for name, makes in zip(names, [*({one: 1} for one in names[1:]), gains[place]], strict=True):
        sketch.species(name, 0, most=6)
        sketch.react({name: 1}, makes, f"5*{name}")
    trial.oracle = Oracle(sketch)
    if trial.oracle.course()[2][1] > 1e-3:
        raise UndecidedError
    simulation(trial)
    trial.verdicts["delays", "agree"] += 1


def simulation(trial):
    exact = trial.oracle.course()
    with trial.asking():
        runs = dcme.simulate(
            trial.model, times=[1, 2], runs=_RUNS, seed=trial.seed, **trial.options
        )
    for time in (1, 2):
        found, chances = trial.differences(runs.at(time), exact[time][0])
        # Each state, and each set of the first so many, is met about as often as it should be.
        hits = np.rint(_RUNS * np.r_[found, found.cumsum()])
        law = stats.binom(_RUNS, np.r_[chances, chances.cumsum()].clip(exact[time][1], 1 - 1e-12))
        surprise = np.minimum(law.cdf(hits), law.sf(hits - 1)).min()
        assert surprise > 1e-9, f"The runs at time {time} have a chance of {surprise:.1e}"
    trial.verdicts["simulation", "agrees"] += 1


QUESTIONS = [
    (steady_state, False),
    (time_course, True),
    (passage, False),
    (simulation, True),
    (steady_state, False),
    (passage_by_time, True),
    (time_course, True),
    (quasi_stationary, False),
    (time_course, False),
    (passage_by_time, False),
    (delayed_simulation, True),
]
"""Each seed asks the next of these, of a network that depends on time or not."""


def try_network(seed, verdicts: Counter):
    """Ask a seed's question, and count the verdicts. A wrong answer raises `AssertionError`."""
    question, timed = QUESTIONS[seed % len(QUESTIONS)]
    trial = None
    try:
        trial = Trial(seed, timed, question is quasi_stationary, verdicts)
        question(trial)
        verdicts["networks", "checked"] += 1
    except UndecidedError:
        verdicts["networks", "beyond the oracle"] += 1
    except Exception as error:
        sketch = combined_network(seed, timed, question is quasi_stationary)
        error.add_note(f"Seed {seed}, {question.__name__}, {sketch.features}:\n{sketch.text}")
        raise
