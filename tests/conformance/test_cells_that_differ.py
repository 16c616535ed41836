"""Random networks whose cells differ, against a mixture of plain oracles."""

import math
import warnings
from collections import Counter
from contextlib import suppress
from copy import deepcopy
from itertools import product

import numpy as np
import pytest

import sbml_dcme as dcme
from tests.combinations import Trial, simulation
from tests.plain_oracle import Oracle, UndecidedError


class Oracles:
    """Those of several cells, with their states one after another."""

    def __init__(self, sketches, weights):
        self.oracles, self.weights = list(map(Oracle, sketches)), weights

    def values(self, formula):
        return np.concatenate([oracle.values(formula) for oracle in self.oracles])

    def steady_state(self):
        return self._mixed([oracle.steady_state() for oracle in self.oracles])

    def course(self):
        courses = [oracle.course() for oracle in self.oracles]
        return {time: self._mixed([one[time] for one in courses]) for time in (1, 2)}

    def _mixed(self, answers):
        chances = [weight * one for weight, (one, _) in zip(self.weights, answers, strict=True)]
        return np.concatenate(chances), max(doubt for _, doubt in answers)


def with_draws(trial):
    """Each cell draws a factor of one rate, and whether one count starts at 0."""
    sketch, sketches, weights = trial.sketch, [], []
    place, name = trial.random.integers(len(sketch.reactions)), trial.random.choice(sketch.counts)

    def cell(factor, kept=1):
        own = deepcopy(sketch)
        own.reactions[place].law = f"{factor}*({own.reactions[place].law})"
        own.start[name] *= kept
        return own

    for (factor, chance), (kept, share) in product([(0.5, 0.7), (1, 0.3)], [(0, 0.4), (1, 0.6)]):
        sketches.append(cell(factor, kept))
        weights.append(chance * share)
    trial.oracle = Oracles(sketches, weights)
    with warnings.catch_warnings(action="ignore", category=dcme.ModelWarning):
        trial.model = dcme.load(
            cell("factor").text + "\nfactor = 0.5 + bernoulli(0.3)/2",
            initial={str(name): f"{sketch.start[name]}*bernoulli(0.6)"},
        )


@pytest.mark.parametrize("seed", range(11))
def test_random_networks(seed):
    with suppress(UndecidedError):
        trial = Trial(seed, bool(seed % 2), False, Counter())
        with_draws(trial)
        with trial.asking() as warned:
            if seed % 2:
                exact = trial.oracle.course()[2]
                result = dcme.time_course(trial.model, times=[2], **trial.options).at(2)
            else:
                exact = trial.oracle.steady_state()
                result = dcme.steady_state(trial.model, **trial.options)
        trial.check_landscape("mixture", result, *exact, warned())
        trial.check_answers(result, *exact)
        simulation(trial)


@pytest.mark.parametrize("draws", [2, 3])
def test_several_continuous_draws(draws):
    """Only their product matters, which a test of each draw's step alone would miss."""
    factors = "*".join([f"lognormal(0, {0.4 / math.sqrt(draws)})"] * draws)
    several, one = (
        dcme.steady_state(f"=> X; k; X => ; X; X = 0; k = 6*{text}", tol=tol)
        for text, tol in [(factors, 1e-3 if draws == 2 else 0.05), ("lognormal(0, 0.4)", 1e-7)]
    )
    first, second = (x.marginal("X").set_index("X")["probability"] for x in (several, one))
    assert first.sub(second, fill_value=0).abs().sum() / 2 <= several.error_estimate
