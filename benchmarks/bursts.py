"""Large bursts, beside a dense LAPACK solve of the same chain."""

import numpy as np

import sbml_dcme as dcme
from benchmarks.harness import Report, Values, fastest, measure


def bursty_gene(mean: float) -> Values:
    """The whole steady state with its proof, and the bare solve of its generator."""
    model = dcme.load(dcme.example("bursty_gene"), parameters={"b": mean})
    dcme.steady_state(dcme.example("bursty_gene"))
    seconds, result = fastest(lambda: dcme.steady_state(model), most=2)
    counts = np.arange(len(result.landscape))
    sizes = counts[:, None] - counts
    flows = np.tril(2 / (1 + mean) * (mean / (1 + mean)) ** np.abs(sizes), -1)
    flows += np.diag(counts[1:], 1)
    flows -= np.diag(flows.sum(axis=0))
    flows[0] = 1
    peer = fastest(lambda: np.linalg.solve(flows, 1.0 * (counts == 0)), most=2)[0]
    return {"seconds": seconds, "peer": peer, "states": len(counts), "bound": result.error_bound}


def bursts(report: Report, quick: bool) -> None:
    """A gene with geometric bursts, beside LAPACK's solve of the finished matrix."""
    means = [10, 30] if quick else [10, 100]
    runs = [measure("bursts.bursty_gene", mean, limit=120) for mean in means]
    columns = {"states": ",", "seconds": ".3g", "peer": ".3g", "bound": ".1e"}
    rows = [run.row(str(mean), columns) for mean, run in zip(means, runs, strict=True)]
    report.table(["Mean burst", "States", "Seconds", "LAPACK", "Bound"], rows)
    if not quick:
        report.aim("Bursts of 100, in dense solves", runs[1]["seconds"] / runs[1]["peer"], most=2)
