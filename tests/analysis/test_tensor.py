"""The method "tensor" against exact answers and listed solves, and what it refuses."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import sbml_dcme as dcme
from sbml_dcme.importer.model import network_of
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.tensor import checks, solve
from sbml_dcme.methods.tensor.generator import TensorGenerator
from sbml_dcme.methods.tensor.sites import find_sites, tied_species
from sbml_dcme.solvers.tensor.train import Train
from tests.cases import case
from tests.tensor_networks import marginal_distance, random_wide_network

DRIVEN = "=> A; 3; A => ; A; => B; 4*A/(2 + A); B => ; B; A = 0; B = 0"
TOGGLE = "=> A; 40/(1 + (B/8)^4); => B; 40/(1 + (A/8)^4); A => ; A; B => ; B; A = 0; B = 0"


def tensor(model, tol=1e-5, **options):
    return dcme.steady_state(model, method="tensor", tol=tol, **options)


def conversions(count):
    """A row of first-order steps. In the long run each species is Poisson(2)."""
    steps = [f"X{i} => X{i + 1}; X{i}" for i in range(1, count)]
    starts = [f"X{i + 1} = 0" for i in range(count)]
    return "\n".join(["=> X1; 2", *steps, f"X{count} => ; X{count}", *starts, "total := X1 + X2"])


def distance_from_poisson(result, name, mean):
    table = result.marginal(name)
    exact = stats.poisson.pmf(table[name], mean)
    return (np.abs(table["probability"] - exact).sum() + 1 - exact.sum()) / 2


@pytest.fixture(scope="module")
def row():
    return tensor(conversions(8), 1e-8)


@pytest.fixture(scope="module")
def course():
    return dcme.time_course(conversions(4), 0, 3, 7, method="tensor", tol=1e-5)


def test_a_row_of_conversions_has_poisson_marginals(row):
    assert isinstance(row, dcme.SteadyState) and math.isnan(row.error_bound)
    assert max(distance_from_poisson(row, f"X{i}", 2) for i in range(1, 9)) <= row.error_estimate
    assert row.error_estimate <= 1e-8
    assert row.moments.loc["total", "variance"] == pytest.approx(4, rel=1e-6)
    assert row.covariance.loc["total", ["X1", "X3"]].tolist() == pytest.approx([2, 0], abs=1e-6)


def test_so_it_has_at_every_time(course):
    assert isinstance(course, dcme.TimeCourse)
    assert course.errors["error_bound"].isna().all()
    for time, estimate in course.errors["error_estimate"].items():
        for i in range(1, 5):
            mean = 2 * stats.gamma.cdf(time, i)
            assert distance_from_poisson(course.at(time), f"X{i}", mean) <= estimate <= 1e-5
    assert course.at(0).probability("X1 > 0") == 0
    assert course.at(3).expectation("time*X1") == pytest.approx(6 * (1 - math.exp(-3)), rel=1e-4)


def test_questions_about_all_species_need_no_list(row):
    names = [f"X{i}" for i in (5, 1, 8, 3, 2, 7, 4, 6)]
    chance = row.probability(" + ".join(names) + " > 20")
    assert chance == pytest.approx(stats.poisson.sf(20, 16), abs=1e-6)
    chance = row.probability(" and ".join(f"{name} > 0" for name in names))
    assert chance == pytest.approx((1 - math.exp(-2)) ** 8, abs=1e-6)
    chance = row.probability("X1 - X8 + X2 - X5 >= 1")
    assert chance == pytest.approx(stats.skellam.sf(0, 4, 4), abs=1e-6)
    assert row.expectation("X1*X8 - X3/2") == pytest.approx(3, rel=1e-6)
    joint = row.marginal("X8", "X2")
    exact = stats.poisson.pmf(joint["X8"], 2) * stats.poisson.pmf(joint["X2"], 2)
    assert np.abs(joint["probability"] - exact).sum() < 1e-6
    assert row.plot("X1", "X8").get_xlabel().startswith("X1")


def test_samples_keep_the_correlations():
    result = tensor(DRIVEN)
    cells, exact = result.sample(20_000, seed=1), dcme.steady_state(DRIVEN).covariance
    assert cells.equals(result.sample(20_000, seed=1))
    assert cells.cov().to_numpy() == pytest.approx(exact.to_numpy(), abs=0.15)
    assert result.covariance.to_numpy() == pytest.approx(exact.to_numpy(), abs=1e-3)


def test_what_needs_the_states_says_so(row):
    for ask in (
        lambda: row.landscape,
        lambda: row.generator,
        lambda: row.sensitivities(),
        lambda: row.flux("X1"),
        lambda: row.error_curves(),
        lambda: row.entropy(),
        lambda: row.modes(),
    ):
        with pytest.raises(dcme.ModelError, match="too many"):
            ask()
    with pytest.warns(dcme.AccuracyWarning, match="may be off"):
        row.probability("X1 > 14")
    with pytest.warns(dcme.AccuracyWarning, match="Nothing is proved"):
        assert np.isnan(row.bounds("X1 > 3")).all()


def test_results_are_saved_and_reported(row, course, tmp_path):
    for number, result in enumerate((row, course, course.at(1))):
        result.save(tmp_path / str(number))
        for copy in (dcme.read(tmp_path / str(number)), pickle.loads(pickle.dumps(result))):
            assert repr(copy) == repr(result)
            both = (one.marginal("X1", "X4").to_numpy() for one in (copy, result))
            np.testing.assert_allclose(*both, atol=1e-14)
    course.report(tmp_path / "page.html")
    assert "not proved" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning")
@pytest.mark.parametrize("seed", [4, 5, 8])
def test_random_networks_are_within_tol(seed):
    model = random_wide_network(seed)
    assert marginal_distance(tensor(model, 1e-4), dcme.steady_state(model, tol=1e-7)) <= 1e-4


@pytest.mark.parametrize(
    "model",
    [
        "=> A + B; 3; A + B => ; A*B/2; => C; A; C => ; C; A = 2; B = 0; C = 0",
        "=> 2 A; 1; A => B; A; 2 B => ; B*(B - 1); A = 1; B = 0",
        "=> G; 0.3*(1 - G); G => ; 0.2*G; => M; 9*G; M => ; M; G = 0; M = 0",
        "A => B; A; B => A; 2*B; => C; B/10; C => ; C; A = 60; B = 0; C = 0",
        "=> A; 6 - A - B; A => B; A; B => ; B; A = 0; B = 0",
        "A => B; A; B => ; B; A = 30; B = 0",
    ],
    ids=["difference", "parity", "capped by its law", "conserved", "shared cap", "dying out"],
)
def test_networks_that_do_not_fill_their_box(model):
    assert marginal_distance(tensor(model), dcme.steady_state(model)) <= 1e-5


def test_tied_species_share_a_site_and_partners_are_neighbours():
    changes = np.array([[1, -1, 0, 0, 0], [0, 0, 2, 0, 0], [0, 0, 1, 1, 0], [1, -1, 0, 0, 1]])
    assert [group.tolist() for group in tied_species(changes)] == [[0, 1], [2, 3], [4]]
    steps = "; ".join(f"X{i} => X{i + 1}; X{i}; X{i} = 1" for i in (3, 0, 5, 1, 4, 2))
    network = network_of(f"{steps}; X6 => ; X6; X6 = 0")
    order = [network.species[site.columns[0]] for site in find_sites(network)]
    assert sorted(order) in (order, order[::-1])


@pytest.mark.parametrize(
    "model",
    [
        TOGGLE,
        case("hidden_mode"),
        case("runaway"),
        "=> A; 1; => B; 1; A = 0; B = 0",
        "A => 2 A; A; 2 A => A; A*(A - 1)/40; A => ; A/10; A = 40",
        "G => A; G; G => B; 1e-3*G; => X; 5*A + B; X => ; X; G = 1; A = 0; B = 0; X = 0",
    ],
    ids=["toggle", "hidden mode", "runaway", "counters", "late extinction", "rare fate"],
)
def test_a_steady_state_that_paths_cannot_reach_is_refused(model, monkeypatch):
    monkeypatch.setattr(checks, "_MOST_FIRINGS", 5_000_000)
    with pytest.raises(dcme.ConvergenceError, match="depends on where a path began"):
        tensor(model)


@pytest.mark.parametrize(("size", "crowd"), [(6, 16), (12, 6)])
def test_a_ring_that_dies_out_only_all_at_once_is_refused(size, crowd, monkeypatch):
    ring = [
        f"=> X{(i + 1) % size}; X{i}; X{i} => ; X{i}/2 + X{i}*(X{i} - 1)/{crowd}; X{i} = 5"
        for i in range(size)
    ]
    monkeypatch.setattr(checks, "_MOST_FIRINGS", 25_000_000)
    with pytest.raises(dcme.ConvergenceError, match=r"count of X.* depends on where a path began"):
        tensor("\n".join([*ring, "=> Y; 1; Y => ; Y; Y = 0"]), 1e-3)


def test_sweeps_that_diverge_are_tried_at_higher_ranks_and_then_given_up(monkeypatch):
    sweep, thresholds = solve.Sweeper.sweep, set()

    def unstable_above(limit):
        def changed(self, stages, threshold):
            thresholds.add(threshold)
            return sweep(self, stages, threshold) + (threshold > limit)

        monkeypatch.setattr(solve.Sweeper, "sweep", changed)
        thresholds.clear()

    unstable_above(2e-4)
    assert marginal_distance(tensor(DRIVEN), dcme.steady_state(DRIVEN)) <= 1e-5
    unstable_above(0)
    with pytest.raises(dcme.ConvergenceError, match="sweeps of the tensor train diverge"):
        tensor(DRIVEN)
    assert len(thresholds) == solve._MOST_FAILURES


def test_paths_have_not_mixed_while_they_recall_their_mode():
    model = (
        "=> A; 15/(1 + (B/4)^3); => B; 13.5/(1 + (A/4)^3); A => ; A; B => ; B; => C; A/3; "
        "C => ; C; => D; 1 + B/3; D => ; D; A = 0; B = 0; C = 0; D = 0"
    )
    slowest = dcme.steady_state(model, keep=["A"]).relaxation_times(1)["time"].item()
    network = network_of(model)
    assert checks.mixed_samples(network, find_sites(network)).time > slowest


def test_the_checks_expose_a_train_without_its_correlations():
    network = network_of(DRIVEN)
    chain = TensorGenerator(network, find_sites(network), np.array([[0, 0], [25, 25]]))
    driver = stats.poisson.pmf(np.arange(26), 3)
    made = driver @ (4 * np.arange(26) / (2 + np.arange(26)))
    mean_field = Train.independent([driver, stats.poisson.pmf(np.arange(26), made)])
    assert checks.imbalance(chain, mean_field, 100) > 0.04
    samples = dcme.steady_state(DRIVEN).sample(4000, seed=0).to_numpy()
    with pytest.raises(dcme.ConvergenceError, match="fails its check: it gives B"):
        checks.compare(chain, Train.independent([driver, driver]), samples, 1e-5)


def test_a_missed_tol_warns_and_runaway_ranks_raise(monkeypatch):
    with pytest.warns(dcme.AccuracyWarning, match="Use tol=") as caught:
        tensor(DRIVEN, 1e-20)
    tensor(DRIVEN, float(str(caught[0].message).rpartition("=")[2].rstrip(".")))
    monkeypatch.setattr(solve, "_WORK", 0)
    monkeypatch.setattr(solve, "_WORK_PER_SITE", 0)
    with pytest.raises(dcme.ConvergenceError, match="run away"):
        tensor(DRIVEN)


def test_keep_leaves_out_the_rest():
    assert tensor(DRIVEN, keep=["A"]).info["sites"] == [["A"]]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (DRIVEN, {"sizes": [9, 9]}, "`sizes`"),
        (DRIVEN, {"max_states": 99}, "`max_states`"),
        (DRIVEN + "; reset: at A > 5: A = 0", {}, "event reset"),
        ("make: => A; 1 + time; A = 0", {}, "reaction make, which depends on time"),
        ("make: => A; ln(2.5 - A) + 1; A = 0", {}, "make is negative"),
    ],
)
def test_what_cannot_be_honoured_is_named(model, options, message):
    with pytest.raises(dcme.ModelError, match=message):
        dcme.time_course(model, 0, 20, method="tensor", **options)


def test_bursts_and_large_conserved_groups_are_refused():
    with pytest.raises(dcme.ModelError, match="bursts of reaction make"):
        tensor(dcme.load("make: => A; 1; A => ; A; A = 0; b = 3", bursts={"make": "b"}))
    with pytest.raises(dcme.StateSpaceTooLargeError, match="Conservation laws tie"):
        tensor(case("kinase_relay"))


def test_only_a_likely_success_is_advised():
    names = "cascade20", "linear_cascade15", "diffusive_toggle8", "kinase_relay", "telegraph"
    problems = [Problem.of("steady_state", case(name), 1e-4, None, {}) for name in names]
    advised = [x for x, one in zip(names, problems, strict=True) if solve.tensor_cost(one) < 4]
    assert advised == ["cascade20", "linear_cascade15"]


@pytest.mark.parametrize(
    "source",
    [
        case("slow_parity"),
        "=> X + Y; 30; X + Y => ; X*Y/10; X => Y; X; Y => X; Y; X => ; 1e-8*X; X = 1; Y = 0",
        "=> 3 X; 5; 3 X => ; X*(X > 2); => X; (rem(X, 3) < 1) + 1e-8; X => ; rem(X, 3) == 1; X = 0",
    ],
)
def test_a_slow_mode_that_is_no_count_is_noticed(source, monkeypatch):
    monkeypatch.setattr(checks, "_MOST_FIRINGS", 4_000_000)
    with pytest.raises(dcme.ConvergenceError, match="cannot vouch"):
        dcme.steady_state(source, method="tensor", tol=1e-3)


def test_a_parity_that_changes_in_good_time_is_solved():
    source = "=> 2 X; 3; 2 X => ; 0.1*X*(X - 1); X => ; 0.01*X; X = 1"
    found = dcme.steady_state(source, method="tensor", tol=1e-3).probability("X == 5")
    assert found == pytest.approx(dcme.steady_state(source).probability("X == 5"), abs=1e-3)
