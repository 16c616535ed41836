"""Time stepping against SciPy's `expm_multiply`, and a rare event against Gillespie's method.

Run as `python -m benchmarks.time_course`. With `--cpu` it counts CPU time, which suits a busy
machine.
"""

import sys
import time
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import sbml_dcme as dcme
from sbml_dcme.analysis.evolution.start import start_of
from sbml_dcme.analysis.evolution.truncation import GrowingTruncation, Limits
from sbml_dcme.importer.model import network_of
from sbml_dcme.solvers.transient.chain import Chain
from sbml_dcme.solvers.transient.propagation import propagate

MODELS = Path(__file__).resolve().parent.parent / "tests" / "models"
END = 30.0
TOL = 1e-11
"""Small enough that the two results agree to about the rounding error of SciPy's."""

RUNS = 500
HITS_FOR_TWO_DIGITS = 10_000
"""So many hits give a relative standard error of 1%."""


def timed(clock, work):
    began = clock()
    result = work()
    return result, clock() - began


def against_scipy(clock, model, sizes):
    """The states, both times in seconds, and the 1-norm of the results' difference."""
    network = network_of(model)
    limits = Limits.checked(network, sizes, None)
    truncation = GrowingTruncation.around(network, limits, start_of(network).states)
    space, rates = truncation.space, truncation.transitions.rates
    generator = (END * (rates.T - sparse.diags_array(rates.sum(axis=1)))).tocsr()
    start = np.eye(1, len(space), space.start)[0]

    def ours(end):
        chain = Chain(rates, np.zeros((len(space), 0)), space.coordinates)
        return propagate(chain, start, np.array([end]), TOL).values[0]

    ours(END / 4)
    result, seconds = timed(clock, lambda: ours(END))
    reference, peer = timed(clock, lambda: expm_multiply(generator, start))
    difference = np.abs(result - reference).sum()
    assert difference <= 2 * TOL
    return len(space), seconds, peer, difference


def against_gillespie(clock):
    """The probability, our seconds, and those of one Gillespie run."""
    import tellurium

    path = MODELS / "futile_cycle.ant"
    dcme.first_passage(path, "S5 <= 25", times=[100])
    result, seconds = timed(clock, lambda: dcme.first_passage(path, "S5 <= 25", times=[100]))
    probability = result.cdf["probability"].iloc[0]
    assert abs(probability / 1.738153122e-7 - 1) < 1e-8
    runner = tellurium.loada(path.read_text())
    runner.setIntegrator("gillespie")
    runner.integrator.seed, runner.integrator.variable_step_size = 1, True
    runner.timeCourseSelections = ["time", "S5"]

    def lowest():
        runner.reset()
        return runner.simulate(0, 100)[:, 1].min()

    lows, peer = timed(clock, lambda: [lowest() for _ in range(RUNS)])
    assert 25 < np.mean(lows) < 50
    return probability, seconds, peer / RUNS


def main(clock=time.perf_counter):
    """Print a Markdown table."""
    dcme.time_course(dcme.example("birth_death"), 0, 1e9)
    cascade = dcme.load(MODELS / "mapk_cascade.ant", parameters={"N": 3})
    print("| Problem | Seconds | Peer | Seconds | Ratio | Target | Difference |")
    print("|---|---:|---|---:|---:|---:|---:|")
    for name, model, sizes, target in [
        ("Toggle switch", dcme.example("toggle_switch"), [120, 80], 5),
        ("MAPK cascade, N = 3,", cascade, None, 20),
    ]:
        states, seconds, peer, difference = against_scipy(clock, model, sizes)
        print(
            f"| {name} to t = {END:g}, {states:,} states | {seconds:.2f} | `expm_multiply` "
            f"| {peer:.1f} | {peer / seconds:.1f} | {target} | {difference:.0e} |",
            flush=True,
        )
    probability, seconds, each = against_gillespie(clock)
    runs = HITS_FOR_TWO_DIGITS / probability
    print(
        f"| Futile cycle, a probability of {probability:.2e} | {seconds:.2f} | libRoadRunner's "
        f"Gillespie to 1%, extrapolated from {RUNS} runs to {runs:.1e} | {runs * each:.1e} "
        f"| {runs * each / seconds:.0e} | | |"
    )


if __name__ == "__main__":
    main(time.process_time if "--cpu" in sys.argv else time.perf_counter)
