"""The suites for time, studies, reading and MPI. `quick` shrinks the large problems."""

from collections.abc import Iterator

from benchmarks.harness import Figures, Report, measure

_LIMIT, _MPI_LIMIT = 600, 1800
_HITS_FOR_ONE_PERCENT = 10_000
_REACTIONS = 830
"""So many make a file as long as the largest BioModels entry of the conformance run."""


def time_course(report: Report, quick: bool) -> None:
    """Time stepping beside SciPy's expm_multiply, and a rare event beside Gillespie runs."""
    end = 1 if quick else 30
    aims = {"toggle_switch": 5, "mapk_cascade": 20}
    runs = {name: measure("time_course.stepping", name, end, limit=_LIMIT) for name in aims}
    columns = {"states": ",", "seconds": ".3g", "peer": ".3g", "difference": ".0e"}
    header = [f"Model, to t = {end}", "States", "Seconds", "`expm_multiply`", "Difference"]
    report.table(header, (run.row(f"`{name}`", columns) for name, run in runs.items()))
    for name, run in runs.items():
        report.aim(f"`{name}`, times as fast", run["peer"] / run["seconds"], least=aims[name])
    rare = measure("time_course.rare_event", limit=_LIMIT)
    rare["runs"] = _HITS_FOR_ONE_PERCENT / rare["probability"]
    rare["peer"] = rare["runs"] * rare["one run"]
    header = ["Model", "Probability", "Seconds", "Gillespie runs for 1%", "Seconds, extrapolated"]
    columns = {"probability": ".2e", "seconds": ".2g", "runs": ".1e", "peer": ".1e"}
    report.table(header, [rare.row("`futile_cycle`", columns)])


def studies(report: Report, quick: bool) -> None:
    """A sweep beside separate calls, and sensitivities beside one solve."""
    points = 10 if quick else 50
    sweep = measure("studies.sweep", points, limit=_LIMIT)
    slopes = measure("studies.sensitivities", limit=_LIMIT)
    columns = {"seconds": ".3g", "peer": ".3g"}
    rows = [
        sweep.row(f"`toggle_switch`, a sweep of {points} points beside separate calls", columns),
        slopes.row("`phage_lambda`, 50 sensitivities beside one steady state", columns),
    ]
    report.table(["Study", "Seconds", "The other"], rows)
    report.aim("The sweep, times as fast", sweep["peer"] / sweep["seconds"], least=2)
    report.aim("The sensitivities, in solves", slopes["seconds"] / slopes["peer"], most=3)


def load_time(report: Report, quick: bool) -> None:
    """Reading SBML of two lengths, beside libSBML's bare parse."""
    counts = [_REACTIONS // 10, _REACTIONS] if quick else [_REACTIONS, 10 * _REACTIONS]
    runs = [measure("load_time.chain", count, limit=_LIMIT) for count in counts]
    columns = {"megabytes": ".2f", "seconds": ".3g", "peer": ".3g"}
    rows = [run.row(f"{count:,}", columns) for count, run in zip(counts, runs, strict=True)]
    report.table(["Reactions", "MB of SBML", "Seconds", "libSBML's parse"], rows)
    growth = runs[1]["seconds"] / runs[0]["seconds"]
    report.aim("Ten times the length, times as long", growth, most=15)
    report.aim("The longer, times libSBML's parse", runs[1]["seconds"] / runs[1]["peer"], most=4)


def mpi(report: Report, quick: bool) -> None:
    """The method "petsc" on the repressilator, on 1, 2 and 4 ranks. It needs the mpi extra."""
    runs: dict[int, Figures] = {}
    columns = {"states": ",", "seconds": ".3g", "iterations": "d", "each": ".0f", "bound": ".1e"}

    def rows() -> Iterator[list[str]]:
        for ranks in (1, 2, 4):
            run = measure("mpi.repressilator", 99 if quick else 199, limit=_MPI_LIMIT, ranks=ranks)
            runs[ranks] = run
            yield [*run.row(str(ranks), columns), run.megabytes()]

    header = ["Ranks", "States", "Seconds", "Iterations", "Bytes per state", "Bound of the solve"]
    report.table([*header, "Peak MB of a rank"], rows())
    report.aim("Two ranks, times as fast", runs[1]["seconds"] / runs[2]["seconds"], least=1.4)
    report.aim("Four ranks, share of the memory", runs[4]["peak"] / runs[1]["peak"], most=0.4)
