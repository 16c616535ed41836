"""Tensor trains of a cascade, beside the time that `simulate` would need for the same error."""

import math

from benchmarks.harness import Report, Values, fastest, measure

_END = 350
_RUNS = 2000


def tensor(report: Report, quick: bool) -> None:
    """The cascade of proteins by method="tensor". Simulation's time is extrapolated."""
    short = 3 if quick else 20
    cases = {
        f"{short} species, steady state": (short, 1e-5, False),
        f"{2 * short} species, steady state": (2 * short, 1e-5, False),
        f"{short} species, to time {_END}": (short, 1e-4, True),
    }
    runs = {name: measure("tensor.cascade", *case, limit=300) for name, case in cases.items()}
    columns = {"seconds": ".1f", "rank": ".0f", "estimate": ".1e", "error": ".1e", "peer": ".1e"}
    header = ["Model", "Seconds", "Rank", "Estimate", "Error of S1 to S3", "Seconds to simulate"]
    report.table(header, (run.row(name, columns) for name, run in runs.items()))
    for name, run in runs.items():
        report.aim(f"{name}, seconds", run["seconds"], most=120)
        report.aim(f"{name}, error over tol", run["error"] / cases[name][1], most=1)
        report.aim(f"{name}, times as fast as simulation", run["peer"] / run["seconds"], least=10)
    first, doubled, _ = runs.values()
    report.aim("Twice the species, times the cost", doubled["seconds"] / first["seconds"], most=3)


def cascade(species: int, tol: float, in_time: bool) -> Values:
    """A histogram of N runs is off by sum(sqrt(p (1 - p) / (2 pi N))) in total variation."""
    import sbml_dcme as dcme

    lines = ["=> S1; 0.7"]
    lines += [f"=> S{i + 1}; S{i}/(5 + S{i})" for i in range(1, species)]
    lines += [f"S{i} => ; 0.07*S{i}; S{i} = 0" for i in range(1, species + 1)]
    model = dcme.load("\n".join(lines))
    simulated, _ = fastest(lambda: dcme.simulate(model, times=[_END], runs=_RUNS, seed=1), 60, 2)
    dcme.steady_state(model, method="tensor", tol=1e-2, keep=["S2"])
    if in_time:
        seconds, result = fastest(
            lambda: dcme.time_course(model, 0, _END, method="tensor", tol=tol)
        )
        listed = dcme.time_course(model, 0, _END, keep=["S3"], tol=tol / 1000)
        pairs = [(result.at(time), listed.at(time)) for time in result.mean.index]
    else:
        seconds, result = fastest(lambda: dcme.steady_state(model, method="tensor", tol=tol))
        pairs = [(result, dcme.steady_state(model, keep=["S3"]))]
    errors = []
    for pair in pairs:
        for name in ("S1", "S2", "S3"):
            ours, exact = (one.marginal(name).set_index(name)["probability"] for one in pair)
            errors.append(ours.sub(exact, fill_value=0).abs().sum() / 2)
    runs = ((exact * (1 - exact) / (2 * math.pi)) ** 0.5).sum() ** 2 / tol**2
    return {
        "seconds": seconds,
        "rank": max(result.info["tensor_ranks"]),
        "estimate": max(train.error_estimate for train, _ in pairs),
        "error": max(errors),
        "peer": simulated * runs / _RUNS,
    }
