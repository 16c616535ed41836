"""Linear networks, beside scripts with a generating function and an FFT. Times are CPU times."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft, optimize, special, stats

import sbml_dcme as dcme
from benchmarks.fitting_suites import CIRCADIAN_TABLE, DENTATE_FILE
from benchmarks.harness import Values, peak_bytes
from tests.cases import case

_CAPTURE = 0.1
_BOUNDS = {"f": (1e-3, 1e3), "b": (1e-2, 1e4), "beta": (1e-2, 1e3)}
_AGES, _SHARES = special.roots_legendre(64)
_AGES, _SHARES = (_AGES + 1) / 2, _SHARES / 2


def _timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least CPU seconds of some calls, and the result."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            result = work()
        times.append(time.process_time() - began)
    return min(times), result


def _two_layers(counts: np.ndarray, shape: tuple[int, int]) -> Callable[[np.ndarray], float]:
    """Minus the log-likelihood of the splicing model, as a function of the parameters' logs."""
    u = _CAPTURE * np.expm1(-2j * np.pi * np.arange(shape[0]) / shape[0])[:, None, None]
    s = _CAPTURE * np.expm1(-2j * np.pi * np.arange(shape[1] // 2 + 1) / shape[1])[:, None]

    def loss(position: np.ndarray) -> float:
        f, b, beta = np.exp(position)
        oldest = 25 / min(1, beta)
        ages, shares = oldest * _AGES**3, 3 * oldest * _AGES**2 * _SHARES
        spliced = beta * ages * np.exp(-min(1, beta) * ages) * special.exprel(-abs(beta - 1) * ages)
        seen = b * (u * np.exp(-beta * ages) + s * spliced)
        chances = fft.irfft2(np.exp(f * (seen / (1 - seen)) @ shares), shape)
        return -np.log(np.abs(chances[tuple(counts)]) + 1e-300).sum()

    return loss


def _layers(count: int) -> Any:
    """A seeded sample of the genes that have a count in both layers, or else the whole file."""
    import anndata

    cells = anndata.read_h5ad(DENTATE_FILE)
    if not count:
        return cells
    totals = [
        np.asarray(cells.layers[name].sum(axis=0)).ravel() for name in ("unspliced", "spliced")
    ]
    genes = np.flatnonzero(np.minimum(*totals) > 0)
    return cells[:, np.random.default_rng(1).choice(genes, count, replace=False)].copy()


def _fit_each(cells: Any) -> pd.DataFrame:
    layers, options = {"unspliced": "U", "spliced": "S"}, {"capture": _CAPTURE, "bounds": _BOUNDS}
    return dcme.fit_each(case("splicing"), cells, layers, list(_BOUNDS), progress=False, **options)


def two_layers(count: int) -> Values:
    """`fit_each` beside L-BFGS-B, from the same start and within the same bounds.

    The `peer` has a grid of 64 by 128 at least. The `tight` one cuts it to twice each gene's
    counts and 16 more, which is fast but folds the tails back in. The optima of both are judged by
    `log_likelihood`, and are `worse` or `better` than ours if they differ by 0.01.
    """
    cells, model = _layers(count), dcme.load(case("splicing"))
    _timed(lambda: _fit_each(cells[:, :2]))
    seconds, ours = _timed(lambda: _fit_each(cells))
    found = {"seconds": seconds / count, "failures": ours["failure"].count(), "peak": peak_bytes()}
    layers = [cells.layers[name].toarray().T.astype(int) for name in ("unspliced", "spliced")]
    genes, start = np.stack(layers, axis=1), np.log(model.parameters[list(_BOUNDS)].to_numpy())

    def optimum(counts: np.ndarray, least: tuple[int, int]) -> np.ndarray:
        sizes = np.maximum(least, 2 * counts.max(axis=1) + 16)
        loss = _two_layers(counts, tuple(fft.next_fast_len(size, True) for size in sizes))
        return np.exp(optimize.minimize(loss, start, bounds=np.log([*_BOUNDS.values()])).x)

    def height(counts: np.ndarray, end: np.ndarray) -> float:
        fitted = dcme.load(model, parameters=dict(zip(_BOUNDS, end, strict=True)))
        return dcme.log_likelihood(fitted, {"U": counts[0], "S": counts[1]}, capture=_CAPTURE)

    for name, least in (("peer", (64, 128)), ("tight", (0, 0))):
        seconds, ends = _timed(lambda least=least: [optimum(counts, least) for counts in genes])
        gains = ours["log_likelihood"] - list(map(height, genes, ends))
        found[name] = seconds / count
        found[f"{name}_better"] = (~(gains > -0.01)).sum()
        found[f"{name}_worse"] = (gains > 0.01).sum()
    return found


def whole_file(count: int) -> Values:
    """`fit_each` alone, on a sample of the genes or, with a `count` of 0, on all."""
    seconds, table = _timed(lambda: _fit_each(_layers(count)))
    return {"seconds": seconds, "genes": len(table), "failures": table["failure"].count()}


def by_area() -> Values:
    """The fits of both circadian genes, beside L-BFGS-B on the negative binomial law."""
    table = pd.read_csv(CIRCADIAN_TABLE)
    genes, areas = [table[f"Counts {name}"] for name in ("Cry1", "Nr1d1")], table["AreaNormed"]

    def ours(counts: pd.Series) -> float:
        cells = pd.DataFrame({"R": counts, "AreaNormed": areas})
        return dcme.fit(case("burst_by_area"), cells, ["f", "b"], progress=False).log_likelihood

    def peer(counts: pd.Series) -> float:
        def loss(position: np.ndarray) -> float:
            f, b = np.exp(position)
            return -stats.nbinom.logpmf(counts, f, 1 / (1 + b * areas)).sum()

        return -optimize.minimize(loss, np.log([1, 5]), method="L-BFGS-B").fun

    seconds, values = _timed(lambda: list(map(ours, genes)), 3)
    peer_seconds, peer_values = _timed(lambda: list(map(peer, genes)), 3)
    gap = np.abs(np.subtract(values, peer_values)).max()
    return {"seconds": seconds / 2, "peer": peer_seconds / 2, "gap": gap}


def sizes_and_times() -> Values:
    """A fit to 1,000 cells at four times, each with its own size. The `peer` has no sizes."""
    random, model = np.random.default_rng(1), dcme.load(case("cell_size_and_time"))
    times, sizes = np.repeat([0.5, 1, 2, 4], 250), random.uniform(0.5, 1.5, 1000)
    means = 30 / 0.7 * -np.expm1(-0.7 * times)
    plain = pd.DataFrame({"time": times, "M": random.poisson(means)})
    sized = pd.DataFrame({"time": times, "M": random.poisson(means * sizes), "size": sizes})
    seconds, peer = (
        _timed(lambda cells=cells: dcme.fit(model, cells, ["k", "g"], progress=False), 4)[0]
        for cells in (sized, plain)
    )
    return {"seconds": seconds, "peer": peer}


def hundreds() -> Values:
    """The likelihood of 300 cells at each of six times, with ten times the transcription.

    The peer takes classical Runge-Kutta steps of the generating function on a grid of 256 by 640.
    """
    model = dcme.load(case("nuclear_export"), parameters={"r1": 10, "r2": 80})
    k, times, shape = model.parameters.to_dict(), [2, 4, 8, 15, 25, 40], (256, 640)
    u = np.expm1(-2j * np.pi * np.arange(shape[0]) / shape[0])[:, None]
    s = np.expm1(-2j * np.pi * np.arange(shape[1] // 2 + 1) / shape[1])

    def slope(moment: float, end: float, genes: np.ndarray) -> np.ndarray:
        nuclear, free = np.exp(-k["kt"] * (end - moment)), np.exp(-k["g"] * (end - moment))
        seen = u * nuclear + s * (k["kt"] * (free - nuclear) / (k["kt"] - k["g"]))
        back = k["k10"] / (1 - k["amp"] * np.expm1(-moment / 1.5) * np.exp(-moment / 8))
        up = k["k01"] * genes[0] - back * genes[1], k["k12"] * genes[1] - k["k21"] * genes[2]
        made = k["r1"] * seen * genes[1], k["r2"] * seen * genes[2]
        return np.array([-up[0], up[0] - up[1] + made[0], up[1] + made[1]])

    def distribution(end: float) -> np.ndarray:
        genes = np.zeros((3, len(u), len(s)), complex)
        genes[0], moment = 1, 0.0
        while moment < end:  # as long as is stable, and short while the signal rises
            alive = min(1, 1.25 * np.exp(-k["g"] * (end - moment)))
            step = min(2.4 / (2 * k["r2"] * alive + 12), 0.004 + moment / 10, end - moment)
            first = slope(moment, end, genes)
            second = slope(moment + step / 2, end, genes + step / 2 * first)
            third = slope(moment + step / 2, end, genes + step / 2 * second)
            fourth = slope(moment + step, end, genes + step * third)
            genes, moment = (
                genes + step / 6 * (first + 2 * (second + third) + fourth),
                moment + step,
            )
        return fft.irfft2(genes.sum(axis=0), shape).ravel()

    peer, tables = _timed(lambda: np.array([distribution(end) for end in times]))
    random = np.random.default_rng(1)
    drawn = np.array([random.choice(len(p), 300, p=p / p.sum()) for p in tables.clip(0)])
    nuclear, free = np.divmod(drawn.ravel(), shape[1])
    cells = pd.DataFrame({"time": np.repeat(times, 300), "N": nuclear, "C": free})
    seconds, value = _timed(lambda: dcme.log_likelihood(model, cells, progress=False), 3)
    gap = abs(value - np.log(np.take_along_axis(tables, drawn, axis=1)).sum())
    return {"seconds": seconds, "peer": peer, "gap": gap, "N": nuclear.max(), "C": free.max()}
