"""Every registered method against exact answers. A new method is tested here with no edit."""

import math
import pickle
from importlib.util import find_spec

import numpy as np
import pytest
from scipy import stats

import sbml_dcme as dcme
from sbml_dcme.errors import UnsuitableError
from sbml_dcme.methods.driver import as_asked
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.registry import methods_for

PLAIN = "make: => X; k; X => ; X; X = 0; k = 20"
MADE = 20 * -math.expm1(-1)

STEADY = {
    "plain": (PLAIN, {}, stats.poisson(20)),
    "bursts": (PLAIN, {"bursts": {"make": 2}, "parameters": {"k": 10}}, stats.nbinom(10, 1 / 3)),
    "event on a count": (f"{PLAIN}; at X >= 500: X = 0", {}, stats.poisson(20)),
}
AT_TIME_1 = {
    "plain": (PLAIN, {}, stats.poisson(MADE)),
    "timed event": (
        f"{PLAIN}; at time >= 0.5: k = 0",
        {},
        stats.poisson(20 * (math.exp(-0.5) - math.exp(-1))),
    ),
    "law in time": (PLAIN.replace("X; k;", "X; k*exp(-time);"), {}, stats.poisson(20 / math.e)),
    "division": (
        f"{PLAIN}; at time >= 1: X = binomial(X, 0.5)",
        {},
        stats.poisson(MADE / 2),
    ),
}


def methods(task):
    skip = pytest.mark.skipif(not find_spec("petsc4py"), reason="needs the mpi extra")
    return [
        pytest.param(method, id=method.name, marks=[skip] * method.needs_ranks)
        for method in methods_for(task)
    ]


def options_for(method, task):
    wanted = {"seed": 1, "runs": 1000} if task == "simulate" else {"seed": 1}
    options = {k: v for k, v in wanted.items() if k in method.options.get(task, ())}
    tol = {"tol": method.advised_tol} if method.advised_tol and task != "simulate" else {}
    return {"method": method.name, **options, **tol}


def solved(method, task, model, **asked):
    """The result. What the method calls an obstacle is refused, and the first remedy solves it."""
    function, options = getattr(dcme, task), asked | options_for(method, task)
    problem = Problem.of(task, model, None, None, {}, **{k: np.array(v) for k, v in asked.items()})
    if not method.obstacles(as_asked(method, problem)):
        return function(model, **options)
    with pytest.raises(UnsuitableError) as refusal:
        function(model, **options)
    return function(model, **options | refusal.value.remedies[0].options)


def assert_right(result, exact):
    table = result.marginal("X")
    counts = np.arange(200)
    ours = np.bincount(table["X"], table["probability"], len(counts)).cumsum()[: len(counts)]
    error = np.abs(ours - exact.cdf(counts)).max()
    is_proved = not math.isnan(result.error_bound)
    assert error <= (result.error_bound + 1e-12 if is_proved else result.error_estimate + 1e-9)
    assert error < 0.05


@pytest.mark.parametrize("case", STEADY)
@pytest.mark.parametrize("method", methods("steady_state"))
def test_steady_states(method, case):
    text, options, exact = STEADY[case]
    assert_right(solved(method, "steady_state", dcme.load(text, **options)), exact)


@pytest.mark.parametrize("case", AT_TIME_1)
@pytest.mark.parametrize("method", methods("time_course"))
def test_time_courses(method, case):
    text, options, exact = AT_TIME_1[case]
    course = solved(method, "time_course", dcme.load(text, **options), times=[0.5, 1])
    assert_right(course.at(1), exact)


@pytest.mark.parametrize("method", methods("simulate"))
def test_runs(method):
    assert_right(solved(method, "simulate", dcme.load(PLAIN), times=[1]).at(1), stats.poisson(MADE))


@pytest.mark.parametrize("method", methods("first_passage"))
def test_passages(method):
    options, times = options_for(method, "first_passage"), [0.5, 1, 2]
    passage = dcme.first_passage("=> X; 10; X = 0", "X >= 10", times=times, **options)
    error = np.abs(passage.cdf["probability"] - stats.gamma.cdf(times, 10, scale=0.1)).max()
    assert error <= passage.error_estimate + 1e-8 and error < 0.05


@pytest.mark.parametrize("method", methods("sweep"))
def test_sweeps(method):
    table = dcme.sweep(PLAIN, {"k": [20, 30]}, **options_for(method, "steady_state"))
    assert table["failure"].isna().all()
    assert table["X"].tolist() == pytest.approx([20, 30], rel=0.05)


@pytest.mark.parametrize("task", ["steady_state", "time_course"])
@pytest.mark.parametrize("method", methods("steady_state"))
def test_a_result_answers_draws_and_reopens(method, task, tmp_path):
    if not method.can_do(task):
        with pytest.raises(dcme.ModelError, match="cannot do"):
            dcme.time_course(PLAIN, 0, 1, method=method.name)
        return
    over_time = task == "time_course"
    result = solved(method, task, dcme.load(PLAIN), **{"times": [1, 30]} if over_time else {})
    assert result.info["method"] in {one.name for one in methods_for(task)}
    result.save(tmp_path / "saved")
    copies = [result, dcme.read(tmp_path / "saved")]
    copies += [] if method.needs_ranks else [pickle.loads(pickle.dumps(result))]
    for copy in copies:
        assert isinstance(copy, dcme.TimeCourse if over_time else dcme.SteadyState)
        law = copy.at(30) if over_time else copy
        assert law.error_estimate == (result.at(30) if over_time else result).error_estimate
        assert law.moments.loc["X", "mean"] == pytest.approx(20, rel=0.05)
        assert law.covariance.loc["X", "X"] == pytest.approx(20, rel=0.2)
        with dcme.errors.collecting():  # a rough method may doubt the third digit
            assert law.probability("X <= 19") == pytest.approx(0.4703, abs=0.05)
            assert law.expectation("X^2") == pytest.approx(420, rel=0.1)
        assert law.sample(400, seed=1)["X"].mean() == pytest.approx(20, abs=1.5)
        assert len(law.modes()) == 1
    if not over_time:
        result.report(tmp_path / "page.html")
        assert "<img" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize("method", methods("steady_state"))
def test_no_option_is_ignored(method):
    with pytest.raises(dcme.ModelError, match="Unknown option 'tolerance'"):
        dcme.steady_state(PLAIN, method=method.name, tolerance=0.1)
