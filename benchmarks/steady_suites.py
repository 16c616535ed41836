"""The steady-state suites. `quick` shrinks the large models, to check that everything runs."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.harness import ROOT, Figures, Report, fastest, measure

PAPER = {"toggle_switch": [120, 80], "gene_expression": [64, 2580], "phage_lambda": [80, 38]}
_SOLVE_HEADER = [
    "Model",
    "States",
    "Solver",
    "Seconds",
    "Peak MB",
    "Error of a mean",
    "Error of a boundary probability",
    "Negative entries",
]
_CENTRE = [17, 17, 17]  # fixing this state of the repressilator nearly halves BiCGSTAB's steps
_PEER_LIMIT, _STORM_LIMIT, _OUR_LIMIT = 90, 20, 400
# Both are far faster than Storm's default settings.
_STORM_GMM, _STORM_EIGEN = ("GMMXX", "EQUATION_SYSTEM"), ("EIGEN", "EXPECTED_VISITING_TIMES")


def _solve_row(name: str, solver: str, run: Figures) -> list[str]:
    figures = [run.text("mean", ".0e"), run.text("rare", ".0e"), run.text("negative", ",")]
    states, seconds = run.text("states", ","), run.text("seconds")
    return [f"`{name}`", states, solver, seconds, run.megabytes(), *figures]


def paper(report: Report, quick: bool) -> None:
    """The whole call and the direct solver beside SuperLU, Pardiso and Storm."""
    models = dict(list(PAPER.items())[:1]) if quick else PAPER
    runs = {}

    def rows() -> Iterator[list[str]]:
        for name, sizes in models.items():
            for solver, limit, *measurement in [
                ("ours, whole call", _OUR_LIMIT, "ours.call", name, sizes),
                ("ours, direct", _OUR_LIMIT, "ours.solve", name, sizes, "direct"),
                ("Pardiso", _PEER_LIMIT, "peers.pardiso", name, sizes),
                ("SciPy splu", _PEER_LIMIT, "peers.splu", name, sizes),
                ("Storm, gmm++", _STORM_LIMIT, "storm.solve", name, sizes, *_STORM_GMM),
                ("Storm, Eigen", _STORM_LIMIT, "storm.solve", name, sizes, *_STORM_EIGEN),
            ]:
                runs[name, solver] = measure(*measurement, limit=limit)
                yield _solve_row(name, solver, runs[name, solver])

    report.table(_SOLVE_HEADER, rows())
    for name in models:
        direct, call = runs[name, "ours, direct"], runs[name, "ours, whole call"]
        gain = runs[name, "Pardiso"]["seconds"] / call["seconds"]
        report.aim(f"`{name}`, whole call, times as fast as Pardiso alone", gain, least=1.5)
        gain = runs[name, "Pardiso"]["seconds"] / direct["seconds"]
        report.aim(f"`{name}`, direct solve, times as fast as Pardiso", gain, least=1)
        report.aim(f"`{name}`, whole call, peak GB", call["peak"] / 1e9, most=1.5)


def building(report: Report, quick: bool) -> None:
    """Enumeration and assembly beside Storm's model building."""
    sizes = [39 if quick else 99] * 3
    ours = measure("ours.build", "repressilator", sizes, limit=_OUR_LIMIT)
    storm = measure("storm.build", "repressilator", sizes, limit=_PEER_LIMIT)
    rows = [
        ["`repressilator`", run.text("states", ","), tool, run.text("seconds"), run.megabytes()]
        for tool, run in [("ours", ours), ("Storm", storm)]
    ]
    report.table(["Model", "States", "Tool", "Seconds", "Peak MB"], rows)
    report.aim("Times as fast as Storm", storm["seconds"] / ours["seconds"], least=4)


def multilevel(report: Report, quick: bool) -> None:
    """Whole calls and the multilevel solver beside BiCGSTAB, and with ten times the states."""
    name, small, large = "repressilator", [39 if quick else 99] * 3, [85 if quick else 215] * 3
    runs = []

    def rows() -> Iterator[list[str]]:
        for solver, limit, *measurement in [
            ("ours, whole call, no sizes", _OUR_LIMIT, "ours.call", name, None),
            ("ours, whole call", _OUR_LIMIT, "ours.call", name, small),
            ("ours, multilevel", _OUR_LIMIT, "ours.solve", name, small, "multilevel"),
            ("SciPy BiCGSTAB", _PEER_LIMIT, "peers.bicgstab", name, small, _CENTRE),
            ("ours, whole call", _OUR_LIMIT, "ours.call", name, large),
        ]:
            runs.append(measure(*measurement, limit=limit))
            yield _solve_row(name, solver, runs[-1])

    report.table(_SOLVE_HEADER, rows())
    default, call, solve, peer, larger = runs
    for what, run, aim in [("default call", default, 5), ("call", call, 2), ("solve", solve, 3)]:
        gain = peer["seconds"] / run["seconds"]
        report.aim(f"The {what}, times as fast as BiCGSTAB", gain, least=aim)
    report.aim("The largest bound", max(default["bound"], larger["bound"]), most=1e-9)
    report.aim("Negative entries", solve["negative"], most=0)
    report.aim("Ten times the states, times as long", larger["seconds"] / call["seconds"], most=15)
    report.aim("Peak bytes per state of the larger", larger["peak"] / larger["states"], most=300)


def large(report: Report, quick: bool) -> None:
    """Whole calls on the large models, checked against what is known of each."""
    molecules = 3 if quick else 6
    cascade = f"`mapk_cascade`, N = {molecules}"
    checks = [
        ("`three_way_switch`", "asymmetry", 1e-6, "ours.three_way_switch", 55 if quick else 99),
        ("`busy_gene`", "error of the moments", 1e-7, "ours.busy_gene"),
        (cascade, "imbalance of fluxes", 1e-7, "ours.cascade", molecules),
        (f"{cascade}, mean time", "gap to Storm", 1e-5, "ours.cascade_passage", molecules),
        (
            "`triple_repressor`",
            "gap to Gillespie runs in standard errors",
            4,
            "ours.triple_repressor",
            *((2, 3) if quick else (7, 9)),
        ),
    ]
    runs = []

    def rows() -> Iterator[list[str]]:
        for model, check, _, *measurement in checks:
            runs.append(run := measure(*measurement, limit=_OUR_LIMIT))
            cost = [run.get("method", ""), run.text("seconds"), run.megabytes()]
            errors = [run.text("bound", ".1e"), f"{check}: {run.text('error', '.2g')}"]
            yield [model, run.text("states", ","), *cost, *errors]

    header = ["Model", "States", "Method", "Seconds", "Peak MB", "Proved bound", "Check"]
    report.table(header, rows())
    for (model, check, most, *_), run in zip(checks, runs, strict=True):
        report.aim(f"{model}, {check}", run["error"], most=most)
    report.aim("`busy_gene`, proved bound", runs[1]["bound"], most=1e-9)


def sizing(report: Report, quick: bool) -> None:
    """The default call, which chooses its sizes, beside one plain solve at those sizes."""
    names = ["gene_expression"] if quick else list(PAPER)
    runs = {name: measure("ours.default_call", name, limit=_OUR_LIMIT) for name in names}
    columns = {"states": ",", "solves": "d", "bound": ".1e", "seconds": ".3g", "plain": ".3g"}
    rows = [run.row(f"`{name}`", columns) for name, run in runs.items()]
    report.table(["Model", "States", "Solves", "Proved bound", "Seconds", "Plain solve"], rows)
    run = runs["gene_expression"]
    report.aim("`gene_expression`, times the plain solve", run["seconds"] / run["plain"], most=4)
    report.aim("`gene_expression`, states", run["states"], most=110_000)


def startup(report: Report, quick: bool) -> None:
    """The command on the toggle switch, with and without its compiled kernels."""
    command = ["-m", "sbml_dcme", "--example", "toggle_switch"]
    with tempfile.TemporaryDirectory() as cache:

        def seconds(arguments: list[str], most: int) -> float:
            options = {"cwd": ROOT, "env": {**os.environ, "NUMBA_CACHE_DIR": cache}}
            options.update(check=True, capture_output=True, timeout=_OUR_LIMIT)
            return fastest(
                lambda: subprocess.run([sys.executable, *arguments], **options), 20, most
            )[0]

        repeats = 1 if quick else 5
        first, warm = seconds(command, 1), seconds(command, repeats)
        imports = seconds(["-c", "import numba, scipy.sparse, pandas, libsbml"], repeats)
    rows = {
        "`sbml-dcme --example toggle_switch`, first run": first,
        "The same, warm": warm,
        "Importing numba, scipy.sparse, pandas and libsbml": imports,
    }
    report.table(["Command", "Seconds"], ([name, f"{time:.3g}"] for name, time in rows.items()))
    report.aim("The warm command, times the imports", warm / imports, most=2)
    report.aim("The first run, times the warm one", first / warm, most=3)
