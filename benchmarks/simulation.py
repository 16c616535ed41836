"""Exact runs beside libRoadRunner and rebop, and leaps beside exact runs and COPASI."""

import os
import time
import warnings
from pathlib import Path
from typing import Any

from benchmarks.harness import ROOT, Report, Values, fastest, measure

_PUBLIC = Path(os.environ.get("SBML_DCME_PUBLIC", ROOT.parent / "shared" / "public"))
_MODELS = {
    "`toggle_switch`": (ROOT / "sbml_models" / "toggle_switch.xml", 2000),
    "BioModels 91": (_PUBLIC / "stochastic-biomodels" / "BIOMD0000000091.xml", 10),
    "BioModels 35": (_PUBLIC / "stochastic-biomodels" / "BIOMD0000000035.xml", 100),
}
_POINTS = 101
_STIFF = {212: (2e8, 0.01), 364: (8e7, 1000)}
"""By entry, the molecules per unit that give a typical species a thousand, and the end."""
_COPASI_METHODS = {"tauLeap": "tau-leaping", "hybridLSODA": "hybrid method"}


def simulation(report: Report, quick: bool) -> None:
    """Exact simulation beside libRoadRunner and rebop. BioModels entries need SBML_DCME_PUBLIC."""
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
    path, end = _MODELS["BioModels 35"]
    if path.exists():
        run = measure("simulation.with_rebop", str(path), end, 4 if quick else 32, limit=300)
        claim = "BioModels 35 on one thread, times as fast as rebop"
        report.aim(claim, run["peer"] / run["seconds"], least=1)
        gain = (
            runs["BioModels 35"]["all"] / runs["BioModels 35"]["one"] / min(2, os.cpu_count() or 1)
        )
        report.aim(
            "BioModels 35, speed per thread when two or more share the runs", gain, least=0.75
        )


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


def with_rebop(path: str, end: float, runs: int) -> Values:
    """Both on one thread. rebop is given each law as a mass-action constant."""
    import rebop

    import sbml_dcme as dcme
    from sbml_dcme.importer.model import network_of
    from sbml_dcme.network.evaluation import evaluate

    warnings.simplefilter("ignore", dcme.ModelWarning)
    os.environ["NUMBA_NUM_THREADS"] = "1"
    model = dcme.load(path, molecules_per_unit=1)
    network, peer = network_of(model), rebop.Gillespie()
    for channel, law in zip(network.channels, network.laws, strict=True):
        reactants, products = (
            [name for name, count in side for _ in range(count)]
            for side in (channel.reactants, channel.products)
        )
        constant = evaluate(law, dict.fromkeys(network.species, 1.0))
        peer.add_reaction(float(constant), reactants, products)
    start = dict(zip(network.species, network.initial, strict=True))
    dcme.simulate(model, 0, end, runs=1)
    seconds, _ = fastest(lambda: dcme.simulate(model, 0, end, _POINTS, runs=runs, seed=1))
    theirs, _ = fastest(lambda: [peer.run(start, end, _POINTS - 1, rng=x) for x in range(runs)])
    return {"seconds": seconds, "peer": theirs}


def leaps(report: Report, quick: bool) -> None:
    """Leaps on stiff BioModels entries, beside exact runs and COPASI. Needs SBML_DCME_PUBLIC."""
    rows, gains = [], {}
    for number, (scale, end) in _STIFF.items():
        path = _PUBLIC / "biomodels" / f"BIOMD{number:010}.xml"
        if not path.exists() or (quick and rows):
            continue
        problem = str(path), scale, end
        ours = measure("simulation.leaping", *problem, limit=300)
        peers = [measure("simulation.in_copasi", *problem, x, limit=90) for x in _COPASI_METHODS]
        label, gains[number] = f"BioModels {number}", ours["exact"] / ours["seconds"]
        columns = {"runs": ",.0f", "error": ".3f", "seconds": ".1f", "exact": ",.0f", "sd": ".3g"}
        rows.append(ours.row(label, columns))
        for peer in peers:
            seconds = format(peer["seconds"] * ours["runs"] / ours["threads"], ",.0f")
            rows[-1] += [peer.get("failure", seconds), peer.text("sd")]
    header = ["Model", "Runs", "Error", "Seconds", "Exact runs, extrapolated", "Typical sd"]
    for name in _COPASI_METHODS.values():
        header += [f"COPASI's {name}, extrapolated", "Its sd"]
    report.table(header, rows)
    for number, gain in gains.items():
        report.aim(f"BioModels {number}, times as fast as exact runs", gain, least=100)


def _typical_sd(counts: Any) -> float:
    """The root mean square over the species, of counts by run and species."""
    return float(counts.var(axis=0, ddof=1).mean() ** 0.5)


def leaping(path: str, scale: float, end: float) -> Values:
    """The whole call with its check of the bias. Exact runs need as many for the same error."""
    import sbml_dcme as dcme
    from sbml_dcme.machine import thread_count

    warnings.simplefilter("ignore", dcme.ModelWarning)
    model, threads = dcme.load(path, molecules_per_unit=scale, kinetics="ode"), thread_count()
    dcme.simulate(model, 0, end, runs=1, method="leap")
    dcme.simulate(model, 0, 1e-9 * end, runs=1)
    seconds, course = fastest(
        lambda: dcme.time_course(model, 0, end, method="leap", tol=0.05, seed=1), most=2
    )
    exact, _ = fastest(lambda: dcme.simulate(model, 0, end, runs=threads, seed=1), most=1)
    runs = course.info["runs"]
    figures = {"runs": runs, "error": course.errors["error_estimate"].max(), "threads": threads}
    spread = _typical_sd(course.at(end).representation.states)
    return {"seconds": seconds, "exact": exact * runs / threads, "sd": spread, **figures}


def in_copasi(path: str, scale: float, end: float, method: str, patience: float = 20) -> Values:
    """The seconds of one run of the same channels, in molecules, with the default settings."""
    import antimony
    import COPASI
    import numpy as np

    import sbml_dcme as dcme
    from sbml_dcme.importer.model import network_of
    from sbml_dcme.network.text import to_text

    warnings.simplefilter("ignore", dcme.ModelWarning)
    # With kinetics="ode" some laws get a condition, which COPASI's stochastic methods refuse.
    network = network_of(dcme.load(path, molecules_per_unit=scale))
    lines = ["unit substance = item"]
    for channel, law in zip(network.channels, network.laws, strict=True):
        lines.append(f"{channel.equation.replace('->', '=>')}; {to_text(law)}")
    lines += [f"{x} = {n}" for x, n in zip(network.species, network.initial, strict=True)]
    antimony.loadAntimonyString("\n".join(lines))
    data = COPASI.CRootContainer.addDatamodel()
    data.importSBMLFromString(antimony.getSBMLString(antimony.getMainModuleName()))
    task = data.getTask("Time-Course")
    task.setMethodType(getattr(COPASI.CTaskEnum, f"Method_{method}"))
    task.getProblem().setDuration(end)
    task.getProblem().setStepNumber(50)
    task.getMethod().getParameter("Max Internal Steps").setValue(2 * 10**9)
    finals, began = [], time.perf_counter()
    while len(finals) < 2 or (len(finals) < 100 and time.perf_counter() - began < patience):
        if not task.process(True):
            raise RuntimeError(" ".join(task.getProcessError().split()[2:]))
        finals.append([one.getValue() for one in data.getModel().getMetabolites()])
    seconds = (time.perf_counter() - began) / len(finals)
    return {"seconds": seconds, "sd": _typical_sd(np.array(finals))}
