"""Measurements over time, of this package and of a peer on the same problem."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import sbml_dcme as dcme
from benchmarks.harness import Values, fastest
from benchmarks.problems import Problem
from sbml_dcme.arrays import Floats
from sbml_dcme.solvers.transient.chain import ChainWithSinks
from sbml_dcme.solvers.transient.stepper import propagate
from tests.cases import case

_PROBLEMS = {"toggle_switch": ([120, 80], {}), "mapk_cascade": ([], {"N": 3})}
_TOL = 1e-11
"""Small enough that the two results agree to about the rounding error of SciPy's."""

_RUNS = 500


def stepping(name: str, end: float) -> Values:
    """Our steps beside `expm_multiply`, with the 1-norm of the results' difference."""
    space, rates = Problem(name, *_PROBLEMS[name]).build()
    generator = (end * (rates.T - sparse.diags_array(rates.sum(axis=1)))).tocsr()
    start = np.eye(1, len(space), space.start)[0]

    def ours(time: float) -> Floats:
        chain = ChainWithSinks(rates, np.zeros((len(space), 0)), space.coordinates)
        return propagate(chain, start, np.array([time]), _TOL).values[0]

    dcme.time_course(dcme.example("birth_death"), 0, 1e9)
    ours(end / 4)
    seconds, result = fastest(lambda: ours(end), most=1)
    peer, reference = fastest(lambda: expm_multiply(generator, start), most=1)
    difference = np.abs(result - reference).sum()
    assert difference <= 2 * _TOL
    return {"seconds": seconds, "peer": peer, "states": len(space), "difference": difference}


def rare_event() -> Values:
    """A rare passage in the futile cycle, beside one of libRoadRunner's Gillespie runs."""
    import tellurium

    path = case("futile_cycle")
    dcme.first_passage(path, "S5 <= 25", times=[100])
    seconds, result = fastest(lambda: dcme.first_passage(path, "S5 <= 25", times=[100]))
    probability = result.cdf["probability"].iloc[0]
    assert abs(probability / 1.738153122e-7 - 1) < 1e-8
    runner = tellurium.loada(path.read_text())
    runner.setIntegrator("gillespie")
    runner.integrator.seed, runner.integrator.variable_step_size = 1, True
    runner.timeCourseSelections = ["time", "S5"]

    def lowest() -> float:
        runner.reset()
        return runner.simulate(0, 100)[:, 1].min()

    peer, lows = fastest(lambda: [lowest() for _ in range(_RUNS)], most=1)
    assert 25 < np.mean(lows) < 50
    return {"seconds": seconds, "probability": probability, "one run": peer / _RUNS}
