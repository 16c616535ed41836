"""The coarse lattice against known laws."""

import math

import numpy as np
import pytest
from scipy import stats

import sbml_dcme as dcme
from sbml_dcme.cli.main import main
from sbml_dcme.errors import AccuracyWarning, StateSpaceTooLargeError, collecting
from sbml_dcme.methods.coarse.scale import Scale
from sbml_dcme.methods.driver import as_asked
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.registry import method_named
from sbml_dcme.methods.start import start_of
from tests.cases import ROOT
from tests.methods.coarse.networks import trial

MODELS = ROOT / "tests" / "models"
PLAIN = "make: => X; k; X => ; X; X = 100000; k = 100000"


def solve(model, **options):
    return dcme.steady_state(model, method="coarse", **options)


def assert_right(result, name, law, tol):
    table = result.marginal(name)
    error = np.abs(table["probability"].cumsum() - law.cdf(table[name])).max()
    assert error <= result.error_estimate <= tol
    assert math.isnan(result.error_bound)


@pytest.fixture(scope="module")
def gene():
    return solve(MODELS / "mammalian_gene.ant")


def test_the_landscape_of_a_mammalian_gene(gene):
    assert gene.error_estimate <= 1e-3 and gene.info["steps"]["P"] > 1
    assert gene.probability("P <= 50000") == pytest.approx(0.5115230, abs=gene.error_estimate)
    assert gene.probability("P >= 70000") == pytest.approx(2.532102e-4, rel=0.05)
    with pytest.warns(AccuracyWarning, match="may be off"):
        gene.probability("P >= 85000")
    assert gene.moments.loc["P", ["mean", "sd"]].tolist() == pytest.approx([5e4, 5275.204], 1e-3)
    assert gene.covariance.loc["M", "P"] == pytest.approx(20 * 100 / 0.18, rel=1e-3)
    assert gene.given("M == 21").moments.loc["P", "mean"] == pytest.approx(50556, rel=1e-3)
    cells = gene.sample(4000, seed=1)["P"]
    assert cells.std() == pytest.approx(5275, rel=0.05) and (cells % 2).mean() > 0.4


def test_its_dynamics_are_in_molecules(gene):
    exact = (0.14 * math.exp(-0.4) - 0.04 * math.exp(-1.4)) / 0.1
    assert gene.autocorrelation("P", [10]).iloc[0] == pytest.approx(exact, abs=1e-3)
    assert gene.spectrum("P", [0]).iloc[0] == pytest.approx(1.788214e9, rel=5e-3)
    flux = gene.flux("M", "P")
    assert flux[["M", "P"]].equals(gene.marginal("M", "P")[["M", "P"]])
    # The moment of the flux is the covariance of M with the drift of P.
    drift = 100 * 20 - 0.04 * 20 * 100 / 0.18
    assert (flux["M"] - 20) @ flux["flux_P"] == pytest.approx(drift, rel=0.01)


def test_a_fast_exchange_keeps_its_variance():
    result = solve(MODELS / "fast_exchange.ant", tol=5e-3)
    assert_right(result, "A", stats.poisson(5000), 5e-3)
    assert_right(result, "B", stats.poisson(2500), 5e-3)


def test_packets_keep_the_weights_of_modes():
    result = solve(MODELS / "broad_switch.ant", steps={"X": 10})
    low = result.marginal("X").query("X < 1300")["probability"].sum()
    assert abs(low - 0.3031296) <= min(result.error_estimate, 2e-3)
    assert result.modes()["X"].tolist() == pytest.approx([2964, 354], abs=10)


def test_a_closed_cycle_keeps_its_total():
    result = solve("A => B; A; B => C; 2*B; C => A; 2*C; A = 100000; B = 0; C = 0", tol=5e-3)
    for name, share in zip("ABC", (0.5, 0.25, 0.25), strict=True):
        assert_right(result, name, stats.binom(100_000, share), 5e-3)
    assert set(result.sample(50, seed=1).sum(axis=1)) == {100_000}


@pytest.mark.parametrize(("rate", "size"), [(20, 2500), (100_000, 5)])
def test_bursts_longer_and_shorter_than_a_step(rate, size):
    model = dcme.load(PLAIN, parameters={"k": rate}, bursts={"make": size})
    assert_right(solve(model, tol=3e-3), "X", stats.nbinom(rate, 1 / (1 + size)), 3e-3)


def test_a_time_course_with_events(tmp_path):
    model = f"{PLAIN}; at time >= 8: X = 0, k = 200000"
    course = dcme.time_course(model, times=[0, 7, 8, 24], method="coarse", tol=0.01)
    course.save(tmp_path / "course")
    for one in (course, dcme.read(tmp_path / "course")):
        assert one.mean["X"].tolist() == pytest.approx([1e5, 1e5, 0, 2e5], abs=5)
        assert one.sd["X"].iloc[0] == 0
        assert_right(one.at(24), "X", stats.poisson(2e5), 0.01)


def test_a_law_in_time():
    model = "=> X; 300*exp(-time); X => ; X; X = 0"
    result = dcme.time_course(model, times=[1], method="coarse", steps={"X": 2}, tol=0.2).at(1)
    assert_right(result, "X", stats.poisson(300 / math.e), 0.2)


def test_a_reopened_result_is_the_same(tmp_path):
    result = solve(f"{PLAIN}; X => X + Y; X; Y = 0", keep="X", steps={"X": np.int64(100)})
    result.save(tmp_path / "saved")
    again = dcme.read(tmp_path / "saved")
    assert np.allclose(again.marginal("X"), result.marginal("X"), rtol=1e-9)
    assert again.autocorrelation("X", [1]).iloc[0] == pytest.approx(1 / math.e, rel=1e-3)


def test_the_command_takes_steps(capsys, tmp_path):
    (tmp_path / "model.ant").write_text(PLAIN)
    assert not main([str(tmp_path / "model.ant"), "--method", "coarse", "--steps", "X=50"])
    assert "steps of 50" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("model", "steps", "cause"),
    [
        (PLAIN, 100, "must give species"),
        (PLAIN, {"Z": 2}, "Unknown species"),
        (PLAIN, {"X": 2.5}, "step of X"),
        (f"{PLAIN}; at X > 1e6: X = 0", {"X": 10}, "waits for a count"),
        (MODELS / "fast_exchange.ant", {"A": 4, "B": 8}, "same step"),
        ("A => B; A; B => A; B; A = 900; B = 0", {"A": 4, "B": 4}, "no step of its own"),
    ],
)
def test_bad_steps_are_refused(model, steps, cause):
    with pytest.raises(dcme.ModelError, match=cause):
        solve(model, steps=steps)


def test_many_species_are_refused_and_cost_too_much():
    many = "; ".join(f"=> X{n}; 5000; X{n} => ; X{n}; X{n} = 0" for n in range(8))
    with pytest.raises(StateSpaceTooLargeError, match="three or four"):
        solve(many)
    method = method_named("coarse")
    costs = [
        method.cost(as_asked(method, Problem.of("steady_state", model, None, None, {})))
        for model in (many, MODELS / "mammalian_gene.ant")
    ]
    assert costs[0] == math.inf and costs[1] < 1


def test_effort_ends_the_halving_with_a_warning():
    with collecting() as caught:
        result = solve(PLAIN, tol=1e-9, effort=1e-4)
    assert result.info["steps"]["X"] > 1 and "above tol=1e-09" in str(caught[0])
    assert_right(result, "X", stats.poisson(1e5), 0.05)


@pytest.mark.parametrize("ceiling", [math.inf, 9001])
def test_graded_scales_nest_and_their_hats_agree(ceiling):
    fine, coarse = (Scale.graded(step, 128, 5000, ceiling) for step in (16, 32))
    nodes = np.arange(int(coarse.indices(9001)) + 1)
    assert not (fine.indices(coarse.values(nodes)) % 1).any()
    assert coarse.values(nodes[:4]).tolist() == [0, 1, 2, 3] and 32 in coarse.spacings
    hats = coarse.binning(nodes, 1).toarray()
    counts, (means, variances) = np.arange(hats.shape[1]), coarse.moments(nodes)
    assert hats @ counts == pytest.approx(means)
    assert hats @ counts**2 - means**2 == pytest.approx(variances, abs=1e-5)
    assert (coarse.quantiles(nodes, 0.3001) == (hats.cumsum(axis=1) < 0.3001).sum(axis=1)).all()


@pytest.mark.parametrize("seed", [1, 2, 9])
def test_random_networks_are_within_their_estimates(seed):
    outcomes = list(trial(seed))
    assert outcomes and all(error <= estimate for error, estimate, _ in outcomes)


def test_a_start_in_bins_brings_their_error(gene):
    start = start_of(gene.representation.network, gene)
    assert gene.landscape.attrs["bin_widths"]["P"] > 1
    assert gene.error_estimate + 1e-4 < start.estimate < 2e-3
