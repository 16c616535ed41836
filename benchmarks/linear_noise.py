"""Linear noise beside COPASI's, and the time of a checked sweep."""

from typing import Any

from benchmarks.harness import Report, Values, fastest, measure

_CYCLES = """
A + K => AK; A*K/500; AK => A + K; 2*AK; AK => B + K; AK
B + F => BF; B*F/800; BF => B + F; BF; BF => A + F; 1.5*BF
2 B => D; B*(B - 1)/9000; D => 2 B; D
A = 5000; B = 0; K = 300; F = 200; AK = 0; BF = 0; D = 0
"""
_GENE = """
=> M; km/(1 + P/50000); M => ; 0.14*M; => P; 100*M; P => ; 0.04*P; M = 0; P = 0; km = 5
"""


def linear_noise(report: Report, quick: bool) -> None:
    """The unchecked steady state of method="lna" beside COPASI, and a checked sweep."""
    cases = {"Pathway of 10": _pathway(10), "Pathway of 100": _pathway(100), "Two enzymes": _CYCLES}
    runs = {x: measure("linear_noise.beside_copasi", text, limit=120) for x, text in cases.items()}
    header = ["Model", "Solve, s", "COPASI", "Read and solve, s", "COPASI", "Difference"]
    columns = dict.fromkeys(("seconds", "peer", "whole", "peer whole"), ".2g")
    report.table(header, (run.row(x, columns | {"difference": ".0e"}) for x, run in runs.items()))
    for name, run in runs.items():
        report.aim(f"{name}, relative difference", run["difference"], most=1e-6)
        if name.startswith("Pathway"):
            report.aim(f"{name}, times as fast", run["peer"] / run["seconds"], least=1)
    points = 20 if quick else 200
    swept = measure("linear_noise.sweep", points, limit=300)
    report.aim(f"A checked sweep of {points} points, seconds", swept["seconds"], most=10)


def beside_copasi(text: str) -> Values:
    """Each solves from the initial counts, with a model that it has prepared and with SBML text."""
    import antimony
    import COPASI
    import numpy as np

    import sbml_dcme as dcme
    from sbml_dcme.importer.model import network_of
    from sbml_dcme.methods.lna.steady import steady_moments

    antimony.loadAntimonyString(text)
    sbml = antimony.getSBMLString(antimony.getMainModuleName())

    def copasi_task() -> Any:
        document = COPASI.CRootContainer.addDatamodel()
        document.importSBMLFromString(sbml)
        document.getModel().setQuantityUnit("#", COPASI.CCore.Framework_Concentration)
        document.getModel().compileIfNecessary()
        task = document.getTask("Linear Noise Approximation")
        task.getProblem().getParameter(0).setKeyValue(document.getTask("Steady-State").getKey())
        return task

    task, network = copasi_task(), network_of(dcme.load(sbml))
    seconds, ours = fastest(lambda: steady_moments(network), patience=30, most=20)
    peer, succeeded = fastest(lambda: task.process(True), most=20)
    assert succeeded
    theirs = task.getMethod().getCovarianceMatrixAnn()
    order = [network.species.index(name) for name in theirs.getAnnotationsString(0)]
    matrix = [[theirs.getArray().get(i, j) for j in range(len(order))] for i in range(len(order))]
    spreads = np.sqrt(np.diag(matrix))
    gaps = (ours.covariance[np.ix_(order, order)] - matrix) / np.outer(spreads, spreads)
    return {
        "seconds": seconds,
        "peer": peer,
        "whole": fastest(lambda: steady_moments(network_of(dcme.load(sbml))))[0],
        "peer whole": fastest(lambda: copasi_task().process(True))[0],
        "difference": np.abs(gaps).max(),
    }


def sweep(points: int) -> Values:
    """A gene that represses itself, from 14,000 to 130,000 proteins."""
    import numpy as np

    import sbml_dcme as dcme

    dcme.steady_state(_GENE, method="lna")
    grid = {"km": np.linspace(1, 25, points)}
    seconds, table = fastest(lambda: dcme.sweep(_GENE, grid, method="lna"), most=1)
    assert (table["error_estimate"] <= 0.05).all()
    return {"seconds": seconds}


def _pathway(species: int) -> str:
    """A chain of saturable steps whose end product inhibits the first."""
    last = f"X{species - 1}"
    lines = [f"=> X0; 1000/(1 + {last}/2000)", f"{last} => ; {last}"]
    lines += [f"X{i} => X{i + 1}; {3000 + 10 * i}*X{i}/(2000 + X{i})" for i in range(species - 1)]
    return "\n".join([*lines, *(f"X{i} = 100" for i in range(species))])
