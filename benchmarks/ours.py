"""Measurements of this package. Each first makes a small call, which loads the kernels."""

import sys
import time
from typing import Any

import numpy as np

import sbml_dcme as dcme
from benchmarks.harness import Values, fastest
from benchmarks.problems import Problem
from sbml_dcme.arrays import Floats
from sbml_dcme.importer.model import network_of
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.network import Network
from sbml_dcme.solvers.stationary import Stationary, stationary
from tests.cases import case

_PASSAGE_TIMES = {1: 66.18981055, 2: 57.53400, 3: 46.88725, 4: 40.67650, 5: 37.53336, 6: 35.96844}
_CASCADE_MEANS = {1: 0.04029325702, 2: 0.3919420963, 3: 1.207866606}
_RUNS, _WATCHED = 1000, (35.0, 100.0)


def warm_up() -> Values:
    """Load the kernels, compiling any that are not yet cached."""
    began = time.perf_counter()
    for method in ("direct", "multilevel"):
        dcme.steady_state(case("telegraph"), method=method)
    return {"seconds": time.perf_counter() - began}


def build(name: str, sizes: list[int]) -> Values:
    """Enumeration and assembly."""
    warm_up()
    seconds, (space, _) = fastest(Problem(name, sizes).build)
    return {"seconds": seconds, "states": len(space)}


def solve(name: str, sizes: list[int], method: str) -> Values:
    """The solve alone, from the rates to the probabilities, at the default `tol`."""
    warm_up()
    problem = Problem(name, sizes)
    space, rates = problem.build()
    chain = (rates, space.coordinates, space.start)
    seconds, found = fastest(lambda: stationary(*chain, method=method).probabilities)
    return {"seconds": seconds, **problem.accuracy_on(space, found)}


def call(name: str, sizes: list[int] | None) -> Values:
    """The whole call, from the model's file to the error report."""
    return _timed_call(case(name), sizes)[0]


def default_call(name: str) -> Values:
    """The default call, beside building and solving the chain once at its final sizes."""
    figures, result = _timed_call(case(name), None)
    problem = Problem(name, result.errors["size"].tolist())

    def plain() -> Stationary:
        space, rates = problem.build()
        return stationary(rates, space.coordinates, space.start)

    return {**figures, "plain": fastest(plain)[0]}


def _timed_call(source: Any, sizes: Any) -> tuple[Values, dcme.SteadyState]:
    warm_up()

    def anew() -> dcme.SteadyState:
        _forget()
        return dcme.steady_state(source, sizes=sizes, progress=False)

    if sizes is None:
        anew()  # ragged sets have kernels of their own
    seconds, result = fastest(anew)
    figures = {name: result.info[name] for name in ("states", "method", "solves")}
    return {"seconds": seconds, "bound": result.error_bound, **figures}, result


def _forget() -> None:
    """Empty the caches of models, so that a repeated call must find its proof again."""
    for name, module in list(sys.modules.items()):
        for value in vars(module).values() if name.startswith(dcme.__name__) else ():
            if hasattr(type(value), "cache_clear") and value.cache_parameters()["maxsize"]:
                value.cache_clear()


def three_way_switch(size: int) -> Values:
    """The error is the spread of the chances that each species is the largest."""
    figures, result = _timed_call(case("three_way_switch"), [size] * 3)
    chances = [result.probability(f"{a} > {b} and {a} > {c}") for a, b, c in ("ABC", "BCA", "CAB")]
    return {**figures, "error": np.ptp(chances) / np.mean(chances)}


def busy_gene() -> Values:
    """The error is the largest of the exactly known moments'."""
    figures, result = _timed_call(case("busy_gene"), None)
    found = [*result.moments.loc[["M", "P"], "mean"], result.moments.loc["P", "variance"]]
    return {**figures, "error": np.abs(np.divide(found, [100, 2000, 94000 / 7]) - 1).max()}


def cascade(molecules: int) -> Values:
    """Every enzyme's level is steady, so the error is the imbalance of kpp's two fluxes."""
    figures, result = _timed_call(_cascade(molecules), None)
    means = result.moments["mean"]
    errors = [means["kp_kkpp"] / means["kpp_kptase"] - 1]
    if molecules in _CASCADE_MEANS:
        errors.append(means["kpp"] / _CASCADE_MEANS[molecules] - 1)
    return {**figures, "error": np.abs(errors).max()}


def cascade_passage(molecules: int) -> Values:
    """The mean time until all of k is kpp, beside the value that Storm gives to about 1e-6."""
    warm_up()
    model = _cascade(molecules)
    seconds, result = fastest(lambda: dcme.first_passage(model, f"kpp >= {molecules}"), most=1)
    error = abs(result.mean / _PASSAGE_TIMES[molecules] - 1)
    return {"seconds": seconds, "states": result.info["states"], "error": error}


def _cascade(molecules: int) -> dcme.Model:
    return dcme.load(case("mapk_cascade"), parameters={"N": molecules})


def triple_repressor(messengers: int, proteins: int) -> Values:
    """The error is the largest gap to the means of Gillespie runs, in their standard errors."""
    tops = {"G": 1, "M": messengers, "P": proteins}
    sizes = {kind + gene: top for kind, top in tops.items() for gene in "ABC"}
    model = dcme.load(case("triple_repressor"))
    figures, result = _timed_call(model, sizes)
    averages = _gillespie(network_of(model), sizes)
    gaps = averages.mean(axis=1) - result.moments["mean"].to_numpy()
    return {**figures, "error": np.abs(gaps / averages.std(axis=1) * np.sqrt(_RUNS)).max()}


def _gillespie(network: Network, sizes: dict[str, int]) -> Floats:
    """Each species' average over time in independent runs of the reflecting chain."""
    random = np.random.default_rng(0)
    tops = np.array([[sizes[name]] for name in network.species])
    counts = np.repeat(np.array(network.initial)[:, None], _RUNS, axis=1)
    clocks, integrals = np.zeros(_RUNS), np.zeros(counts.shape)
    while clocks.min() < _WATCHED[1]:
        values = dict(zip(network.species, counts.astype(float), strict=True))
        totals = np.cumsum([evaluate(law, values) for law in network.laws], axis=0)
        later = clocks + random.exponential(1 / totals[-1])
        integrals += counts * (later.clip(*_WATCHED) - clocks.clip(*_WATCHED))
        after = counts + network.changes[(totals < random.random(_RUNS) * totals[-1]).sum(axis=0)].T
        counts, clocks = np.where((after <= tops).all(axis=0), after, counts), later
    return integrals / np.ptp(_WATCHED)
