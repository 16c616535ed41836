"""Firings per second of `simulate` and of libRoadRunner's Gillespie method."""

import os
import warnings
from pathlib import Path

from benchmarks.harness import ROOT, Report, Values, fastest, measure

_PUBLIC = Path(os.environ.get("SBML_DCME_PUBLIC", ROOT.parent / "shared" / "public"))
_MODELS = {
    "`toggle_switch`": (ROOT / "sbml_models" / "toggle_switch.xml", 2000),
    "BioModels 91": (_PUBLIC / "stochastic-biomodels" / "BIOMD0000000091.xml", 10),
    "BioModels 35": (_PUBLIC / "stochastic-biomodels" / "BIOMD0000000035.xml", 100),
}
_POINTS = 101


def simulation(report: Report, quick: bool) -> None:
    """Exact simulation beside libRoadRunner's. The BioModels entries need SBML_DCME_PUBLIC."""
    runs = {
        name: measure("simulation.firing", str(path), end, 4 if quick else 32, limit=300)
        for name, (path, end) in _MODELS.items()
        if path.exists()
    }
    columns = {"seconds": ".2f", "all": ".1f", "one": ".1f", "peer": ".1f"}
    header = ["Model", "Seconds", "Million firings a second", "On one thread", "libRoadRunner"]
    report.table(header, (run.row(name, columns) for name, run in runs.items()))
    for name, run in runs.items():
        report.aim(f"{name}, times as many firings", run["all"] / run["peer"], least=3)


def firing(path: str, end: float, runs: int) -> Values:
    """The peer does not count its firings. It runs the same process, so it makes as many."""
    import roadrunner

    import sbml_dcme as dcme

    warnings.simplefilter("ignore", dcme.ModelWarning)
    model = dcme.load(path, molecules_per_unit=1)
    dcme.simulate(model, 0, end, runs=1)
    seconds, result = fastest(lambda: dcme.simulate(model, 0, end, _POINTS, runs=runs, seed=1))
    os.environ["NUMBA_NUM_THREADS"] = "1"
    alone, _ = fastest(lambda: dcme.simulate(model, 0, end, _POINTS, runs=runs, seed=1))
    runner = roadrunner.RoadRunner(path)
    runner.setIntegrator("gillespie")
    runner.integrator.seed, runner.integrator.variable_step_size = 1, False

    def peer_runs() -> None:
        for _ in range(runs):
            runner.reset()
            runner.simulate(0, end, _POINTS)

    millions = result.info["firings"] / 1e6
    rates = {"all": seconds, "one": alone, "peer": fastest(peer_runs)[0]}
    return {"seconds": seconds, **{name: millions / time for name, time in rates.items()}}
