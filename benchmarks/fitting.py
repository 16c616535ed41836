"""Likelihoods and fits, beside what a user would write with SciPy. `peer` is the time of that."""

import math
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, optimize, sparse, special

import sbml_dcme as dcme
from benchmarks.fitting_suites import STL1_TABLE
from benchmarks.harness import Values, fastest
from sbml_dcme.inference.experiment import Design, Experiment
from sbml_dcme.inference.likelihood import Likelihood
from sbml_dcme.inference.states import Chains
from tests.cases import case

_COLUMN = "RNA_STL1_total_TS3Full"
_STL1: dict[str, Any] = {"observe": {_COLUMN: "M"}, "preequilibrate": True}
_STL1_START = {
    "onset": 3.17, "k12": 78, "k21o": 192000, "k21i": 3200, "k23": 0.402, "k32": 1.62, "k34": 7.8,
    "k43": 2.28, "kr1": 0.0468, "kr2": 0.72, "kr3": 59.4, "kr4": 3.24, "dr": 0.294,
}  # fmt: skip
_TELEGRAPH = """
    Off => On; kon*Off; On => Off; koff*On; => M; ks*On; M => ; M
    Off = 1; On = 0; M = 0; kon = 1; koff = 1; ks = 10
"""
_RATES = ["kon", "koff", "ks"]
_CELLS = 500


def _generator(shape: tuple[int, ...], *moves: tuple[Any, tuple[int, ...]]) -> sparse.csr_array:
    """The transposed generator on a box, from rates on its grid and the jump of each."""
    grid, count = np.indices(shape).reshape(len(shape), -1), math.prod(shape)
    total = sparse.csr_array((count, count))
    for rates, jump in moves:
        rates, ends = np.broadcast_to(rates, shape).ravel(), grid + np.array(jump)[:, None]
        at = np.flatnonzero(((ends >= 0) & (shape > ends.T).T).all(axis=0) & (rates > 0))
        places = np.r_[np.ravel_multi_index(ends[:, at], shape), at], np.r_[at, at]
        total += sparse.csr_array((np.r_[rates[at], -rates[at]], places), total.shape)
    return total


def _beside(peer: Any, model: Any, cells: pd.DataFrame, options: dict[str, Any]) -> Values:
    """Our likelihood beside a peer's: at the first call, and `again` with other parameters.

    Within a fit, a `gradient` in all parameters is timed beside the value alone, `inner`.
    """
    model, design = dcme.load(model), Design(**options)
    experiment = Experiment(model, design.read(cells, model), design, model.parameters.index)
    likelihood = Likelihood(experiment, 1e-9, Chains(None, spare=1))
    position = np.log(list(experiment.start.values()))
    likelihood.evaluate(position, gradient=True)
    scale = {name: 1.05 * value for name, value in experiment.start.items()}
    first, again = [], []
    for _ in range(3):
        dcme.log_likelihood(_TELEGRAPH, {"M": [1]})  # the package forgets the states of these cells
        seconds, value = fastest(lambda: dcme.log_likelihood(model, cells, **options), most=1)
        first.append(seconds)
        dcme.log_likelihood(dcme.load(model, parameters=scale), cells, **options)
        again.append(fastest(lambda: dcme.log_likelihood(model, cells, **options), most=1)[0])
    peer_seconds, peer_value = fastest(peer)
    return {
        "seconds": min(first),
        "again": min(again),
        "inner": fastest(lambda: likelihood.evaluate(position, check=False))[0],
        "gradient": fastest(lambda: likelihood.evaluate(position, gradient=True))[0],
        "value": value,
        "peer": peer_seconds,
        "peer_value": peer_value,
    }


def _stl1_cells() -> pd.DataFrame:
    table = pd.read_csv(STL1_TABLE)
    return table[table["Replica"] == 1]


def stl1() -> Values:
    """The likelihood of the yeast cells, beside BDF on 400 counts with a sparse Jacobian."""
    cells, k = _stl1_cells(), dcme.load(case("stl1")).parameters.to_dict()

    def back(moment: float) -> float:
        since = max(0.0, moment - k["onset"])
        z = -math.expm1(-0.00414 * since) * math.exp(-0.426 * since)
        return max(0.0, k["k21o"] * (1 - k["k21i"] * 9.3e9 * (z / (1 + z / 6.4e-4)) ** 3.1))

    def peer() -> float:
        shape = (400, 4)
        fixed = _generator(
            shape,
            ([k["k12"], k["k23"], k["k34"], 0], (0, 1)),
            ([0, 0, k["k32"], k["k43"]], (0, -1)),
            ([k[f"kr{state}"] for state in "1234"], (1, 0)),
            (k["dr"] * np.arange(400)[:, None], (-1, 0)),
        )
        varying = _generator(shape, ([0, 1, 0, 0], (0, -1)))
        resting = sparse.csc_array(fixed + back(0) * varying)
        start = np.r_[1, sparse.linalg.spsolve(resting[1:, 1:], -resting[1:, [0]].toarray())]
        times, moments = np.unique(cells["time"], return_inverse=True)
        course = integrate.solve_ivp(
            lambda moment, p: fixed @ p + back(moment) * (varying @ p),
            (0, times[-1]),
            start / start.sum(),
            "BDF",
            times,
            jac=lambda moment, p: sparse.csc_array(fixed + back(moment) * varying),
            rtol=5e-7,
            atol=1e-11,
        )
        return np.log(course.y.reshape(400, 4, -1).sum(axis=1)[cells[_COLUMN], moments]).sum()

    return _beside(peer, case("stl1"), cells, _STL1)


def nuclear_export() -> Values:
    """The likelihood of 1,800 simulated cells, beside `solve_ivp` on a box of 3 x 25 x 80.

    That box is too small for the rarest cells, so one that is right to 1e-3 is timed too: `exact`.
    """
    times, model = np.array([2, 4, 8, 15, 25, 40]), dcme.load(case("nuclear_export"))
    k, box, ample = model.parameters.to_dict(), (3, 25, 80), (3, 33, 80)

    def course(shape: tuple[int, ...]) -> np.ndarray:
        gene, nuclear, free = np.indices(shape)
        fixed = _generator(
            shape,
            (np.choose(gene, [k["k01"], k["k12"], 0]), (1, 0, 0)),
            (k["k21"] * (gene == 2), (-1, 0, 0)),
            (np.choose(gene, [0, k["r1"], k["r2"]]), (0, 1, 0)),
            (k["kt"] * nuclear, (0, -1, 1)),
            (k["g"] * free, (0, 0, -1)),
        )
        varying = _generator(shape, (k["k10"] * (gene == 1), (-1, 0, 0)))

        def slope(moment: float, p: np.ndarray) -> np.ndarray:
            signal = -math.expm1(-moment / 1.5) * math.exp(-moment / 8)
            return fixed @ p + varying @ p / (1 + k["amp"] * signal)

        start = np.eye(1, math.prod(shape))[0]
        solved = integrate.solve_ivp(slope, (0, 40), start, t_eval=times, rtol=1e-6, atol=1e-12)
        return solved.y.reshape(*shape, -1).sum(axis=0)

    random, chances = np.random.default_rng(1), course(box).reshape(-1, len(times)).clip(0)
    drawn = np.concatenate([random.choice(len(one), 300, p=one / one.sum()) for one in chances.T])
    moments = np.repeat(np.arange(len(times)), 300)
    cells = pd.DataFrame({"time": times[moments], "N": drawn // 80, "C": drawn % 80})

    def peer(shape: tuple[int, ...]) -> float:
        return np.log(course(shape)[cells["N"], cells["C"], moments]).sum()

    seconds, value = fastest(lambda: peer(ample))
    return _beside(lambda: peer(box), model, cells, {}) | {"exact": seconds, "exact_value": value}


def stl1_fit() -> Values:
    """All 13 parameters, from the start of SSIT's tutorial."""
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = dcme.fit(case("stl1"), _stl1_cells(), _STL1_START, **_STL1)
    return {"seconds": time.perf_counter() - began, "value": result.log_likelihood}


def _genes(count: int, seed: int, captured: bool) -> tuple[pd.DataFrame, np.ndarray, Any]:
    """Counts of telegraph genes, from slow switching to bursts; their rates; the captures."""
    random = np.random.default_rng(seed)
    kon, koff, mean = (
        10 ** random.uniform(*ends, count) for ends in ((-1, 0.7), (-0.5, 2), (0, 1.6))
    )
    ks = mean * (kon + koff) / kon
    capture = random.beta(6, 14, _CELLS) if captured else None
    means = ks * random.beta(kon, koff, (_CELLS, count)) * (capture[:, None] if captured else 1)
    table = pd.DataFrame(random.poisson(means)).add_prefix("gene")
    return table, np.column_stack([kon, koff, ks]), capture


def _beta_poisson(counts: np.ndarray, capture: Any, nodes: int) -> Any:
    """Minus the log-likelihood by Gauss-Jacobi quadrature, as a function of the rates' logs."""
    if capture is None:
        counts, cells = np.unique(counts, return_counts=True)
    else:
        cells = np.ones(len(counts))
    shares, constant = (
        np.reshape(1 if capture is None else capture, (-1, 1)),
        special.gammaln(counts + 1),
    )

    def loss(position: np.ndarray) -> float:
        kon, koff, ks = np.exp(position)
        points, weights = special.roots_jacobi(nodes, koff - 1, kon - 1)
        means = shares * ks * (1 + points) / 2
        chances = np.exp(special.xlogy(counts[:, None], means) - means - constant[:, None])
        return -cells @ np.log(chances @ weights / weights.sum() + 1e-300)

    return loss


def genes(count: int, captured: bool) -> Values:
    """`fit_each` beside L-BFGS-B on the beta-Poisson law, with one start and the same bounds.

    `worse` and `better` count the genes whose optimum differs from the peer's by more than 0.01.
    """
    table, _, capture = _genes(count, 1, captured)
    bounds = {"kon": (1e-3, 1e3), "koff": (1e-3, 1e3), "ks": (1e-1, 1e5)}
    options: dict[str, Any] = {"capture": capture, "bounds": bounds, "progress": False}
    dcme.fit_each(_TELEGRAPH, table.iloc[:, :2], "M", _RATES, **options)
    began = time.process_time()
    ours = dcme.fit_each(_TELEGRAPH, table, "M", _RATES, **options)
    seconds, began = time.process_time() - began, time.process_time()
    with np.errstate(all="ignore"):
        ends = [
            optimize.minimize(
                _beta_poisson(counts, capture, 50),
                np.log([1, 1, 10]),
                bounds=np.log([*bounds.values()]),
            ).x
            for counts in table.to_numpy().T
        ]
        peer = time.process_time() - began
        # Fifty nodes are not exact for every gene, so the peer's optimum is judged with more.
        pairs = zip(table.to_numpy().T, ends, strict=True)
        gains = ours["log_likelihood"] + [
            _beta_poisson(one, capture, 300)(end) for one, end in pairs
        ]
    return {
        "seconds": seconds / count,
        "peer": peer / count,
        "worse": (gains < -0.01).sum() + ours["log_likelihood"].isna().sum(),
        "better": (gains > 0.01).sum(),
        "failures": ours["failure"].count(),
    }


def memory(count: int) -> Values:
    """`fit_each` alone, for its peak."""
    began = time.perf_counter()
    dcme.fit_each(_TELEGRAPH, _genes(count, 1, False)[0], "M", _RATES, progress=False)
    return {"seconds": time.perf_counter() - began}


def coverage(count: int) -> Values:
    """How often the 95% intervals hold the truth: in all, by rate, and where koff is above 10."""
    table, truth, _ = _genes(count, 2, False)
    began = time.perf_counter()
    found = dcme.fit_each(_TELEGRAPH, table, "M", _RATES, intervals=True, progress=False)
    lower, upper = (
        found[[f"{name}_{end}" for name in _RATES]].to_numpy() for end in ("lower", "upper")
    )
    covered = 100.0 * ((lower <= truth) & (truth <= upper))
    return {
        "seconds": time.perf_counter() - began,
        "all": covered.mean(),
        "bursty": covered[truth[:, 1] > 10].mean(),
        "failures": found["failure"].count(),
        **dict(zip(_RATES, covered.mean(axis=0), strict=True)),
    }
