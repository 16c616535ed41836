"""What a result of linear noise answers, and what it says of its error."""

import math

import numpy as np
import pytest
from scipy import stats

import sbml_dcme as dcme
from sbml_dcme.errors import UnsuitableError
from sbml_dcme.importer.model import network_of
from sbml_dcme.methods.lna.count_laws import CountLaw
from sbml_dcme.methods.lna.representation import TwoMoments
from sbml_dcme.methods.lna.steady import steady_moments
from sbml_dcme.results.accuracy import Accuracy
from tests.cases import case

GENE = "a: => M; 4; b: M => ; M; c: => P; 5*M; e: P => ; 0.3*P; M = 0; P = 0"
CYCLE = """
=> X; 100; X => Y; 3*X; 2 X + Y => 3 X; X*(X - 1)*Y/1e4; X => ; X; X = 100; Y = 200
"""


def unchecked(text):
    return dcme.Distribution(TwoMoments(*steady_moments(network_of(dcme.load(text))), Accuracy()))


@pytest.fixture(scope="module")
def gene():
    return dcme.steady_state(case("mammalian_gene"), method="lna")


@pytest.mark.parametrize(
    "pair", [(3, 3), (3, 40), (3, 1.7), (0.2, 0.16), (9.6, 0.3), (997, 2.9), (7, 0), (4e6, 5e6)]
)
def test_a_count_law_has_the_two_moments(pair):
    mean, law = pair[0], CountLaw.of(*pair)
    counts = np.arange(math.floor(mean - law.reach[0]), mean + law.reach[1])
    chances = law.at_most(counts) - law.at_most(counts - 1)
    assert chances.min() > -1e-15 and chances.sum() == pytest.approx(1)
    assert (chances @ counts, chances @ (counts - mean) ** 2) == pytest.approx(pair, rel=1e-5)
    draws = CountLaw(np.full(20_000, mean), law.fano).sample(np.random.default_rng(0))
    assert (
        np.abs(np.searchsorted(np.sort(draws), counts, "right") / 20_000 - chances.cumsum()).max()
        < 0.02
    )


def test_scarce_species_are_binomial_and_samples_keep_conservation():
    result = unchecked("A => B; A; B => C; 2*B; C => A; 2*C; A = 6; B = 0; C = 0")
    table = result.marginal("A", "B")
    counts = np.column_stack([table["A"], table["B"], 6 - table["A"] - table["B"]])
    assert counts.min() >= 0
    assert result.marginal("A")["probability"].tolist() == pytest.approx(
        stats.binom.pmf(range(7), 6, 0.5)
    )
    assert result.probability("A + B + C == 6") == pytest.approx(1)
    assert set(result.sample(500, seed=1).sum(axis=1)) == {6}


def test_samples_of_a_dimer_conserve_its_monomers():
    result = unchecked("2 M => D; M*(M - 1); D => 2 M; D; M = 201; D = 0")
    cells = result.sample(2000, seed=1)
    assert set(cells["M"] + 2 * cells["D"]) == {201}
    assert cells["M"].mean() == pytest.approx(result.moments.loc["M", "mean"], rel=0.03)


def test_rules_have_moments():
    result = unchecked(f"{GENE}; total := M + 2*P; square := M^2; high := piecewise(1, M > 4, 0)")
    covariance, high = result.covariance, stats.poisson.sf(4, 4)
    weights = np.array([1, 2])
    assert covariance.loc["total", "total"] == pytest.approx(
        weights @ covariance.iloc[:2, :2] @ weights
    )
    assert result.moments.loc["square", ["mean", "variance"]].tolist() == pytest.approx([20, 356])
    assert result.moments.loc["high", "variance"] == pytest.approx(high * (1 - high))


def test_many_abundant_species_have_one_mode_and_an_entropy():
    result = unchecked("".join(f"=> X{i}; 1e9; X{i} => ; X{i}; X{i} = 0; " for i in range(4)))
    assert result.modes().iloc[:, [0, -2]].to_numpy().tolist() == [[1e9, 1]]
    assert result.entropy() == pytest.approx(2 * math.log(2 * math.pi * math.e * 1e9))
    assert result.probability("X0 > X1") == pytest.approx(0.5, abs=0.005)
    assert result.expectation("(X0 - X1)^2") == pytest.approx(2e9)


def test_the_mammalian_gene(gene):
    assert gene.moments.loc["P", ["mean", "sd"]].tolist() == pytest.approx([50_000, 5275.204])
    assert abs(gene.probability("P <= 50000") - 0.5115230) < 0.003 < gene.error_estimate < 0.05
    shares = gene.noise_shares("P")
    assert shares["translation"] + shares["protein_decay"] == pytest.approx(0.001797, rel=1e-3)
    with pytest.warns(dcme.AccuracyWarning, match="rare events"):
        gene.probability("P >= 70000")
    with pytest.raises(dcme.ModelError, match="far from a linear function"):
        gene.autocorrelation("P > 50000", [1])
    with pytest.raises(dcme.ModelError, match="only means and covariances"):
        gene.landscape  # noqa: B018


def test_a_reopened_result_keeps_its_dynamics(gene, tmp_path):
    gene.save(tmp_path / "saved")
    copy = dcme.read(tmp_path / "saved")
    assert copy.covariance.equals(gene.covariance)
    assert copy.spectrum("M", [0.14]).iloc[0] == pytest.approx(20 / 0.14)


@pytest.mark.filterwarnings("ignore::sbml_dcme.AccuracyWarning")
def test_dynamics_agree_with_listed_states_on_a_linear_network():
    model = dcme.load(GENE.replace("5*M", "M/2"), bursts={"a": 0.5})
    ours, listed = dcme.steady_state(model, method="lna", effort=1e-4), dcme.steady_state(model)
    for name, asked in {
        "noise_shares": (),
        "spectrum": ([0, 0.5, 9],),
        "autocorrelation": ([0, 3],),
    }.items():
        found, exact = (getattr(one, name)("P - M", *asked) for one in (ours, listed))
        assert found.to_dict() == pytest.approx(exact.to_dict(), rel=1e-5)


def test_listed_shares_of_a_nonlinear_network_are_the_integral():
    from scipy.linalg import solve_continuous_lyapunov

    result = dcme.steady_state("up: => X; (12 - X)*(1 + X^2/9); down: X => ; 9*X; X = 0")
    counts, chances = result.landscape.to_numpy().T
    generator = result.generator.toarray().T - chances  # the constant decays too
    signal = (counts > 5) - chances @ (counts > 5)
    lasting = solve_continuous_lyapunov(generator, -np.outer(signal, signal))
    moves = np.diag(lasting)[:, None] + np.diag(lasting) - 2 * lasting
    parts = chances[:, None] * result.generator.toarray().T * moves
    up = parts[counts > counts[:, None]].sum() / (chances @ signal**2)
    assert result.noise_shares("X > 5").tolist() == pytest.approx([up, 1 - up])


def test_listed_shares_need_one_closed_class():
    with pytest.raises(dcme.ModelError, match="several separate sets"):
        dcme.steady_state("A => B; A; A => C; A; A = 2; B = 0; C = 0").noise_shares("B")


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (case("broad_switch"), "also rest at X = 2983"),
        ("X => 2 X; 2*X; X => ; X + X^2/1000; X = 500", "X can die out for good"),
        ("X => 2 X; 2*X; X => ; X + X^2/40; => X; 1e-12; X = 40", "X can die out for a long"),
    ],
)
def test_a_rival_is_found_without_runs(source, words):
    with pytest.warns(dcme.AccuracyWarning, match=words):
        result = dcme.steady_state(source, method="lna")
    assert result.error_estimate > 0.99 and not result.info["checking_runs"]


def test_a_species_whose_last_molecule_cannot_die_is_no_rival():
    result = dcme.steady_state(
        "X => 2 X; X; X => ; X*(X - 1)/100; X = 50", method="lna", tol=0.2, effort=0.002
    )
    assert result.info["checking_runs"]


def test_an_outbreak_is_said_to_be_far_off():
    with pytest.warns(dcme.AccuracyWarning, match="differs from"):
        course = dcme.time_course(case("outbreak"), times=[60], method="lna", effort=0.01)
    assert course.at(60).error_estimate > 1 / 3


def test_an_oscillator_is_refused_with_a_method_that_works():
    with pytest.raises(UnsuitableError, match="oscillates") as refusal:
        dcme.steady_state(CYCLE, method="lna")
    assert refusal.value.remedies[0].options["method"] != "lna"


def test_what_cannot_be_checked_has_no_estimate():
    with pytest.warns(dcme.AccuracyWarning, match="could not be estimated"):
        course = dcme.time_course(CYCLE, times=[30], method="lna", effort=1e-6)
    assert math.isnan(course.at(30).error_estimate) and "unknown" in repr(course)


def test_a_random_choice_in_an_event_is_refused():
    text = "=> X; 9; X = 0; at time > 1: X = piecewise(0, bernoulli(0.5) == 1, X)"
    with pytest.raises(UnsuitableError, match="chooses between outcomes"):
        dcme.time_course(text, times=[2], method="lna")


def test_a_course_starts_at_rest_or_from_any_result():
    text = "=> X; k; X => ; X; X = 0; k = 30"
    before = dcme.load(text, parameters={"k": 10})
    starts = [
        {"initial_distribution": dcme.steady_state(before, method=x)} for x in ("auto", "lna")
    ]
    for start in [{"preequilibrate": {"k": 10}}, *starts]:
        law = dcme.time_course(text, times=[1], method="lna", tol=0.2, effort=0.001, **start).at(1)
        assert law.moments.loc["X", ["mean", "variance"]].tolist() == pytest.approx(
            [30 - 20 / math.e] * 2
        )


def test_a_sweep_marks_the_bistable_points_and_shares_its_runs():
    text, values = "=> X; k + 280*X^4/(152^4 + X^4); X => ; X; X = 0; k = 1", np.arange(30, 200, 10)
    with pytest.warns(dcme.AccuracyWarning, match="also rest at"):
        table = dcme.sweep(text, {"k": values}, method="lna", tol=0.15)
    assert table["failure"][:3].notna().all() and table["failure"][6:].isna().all()
    assert table["error_estimate"][6:].nunique() < 9


@pytest.mark.parametrize("option", [{"effort": -1}, {"seed": "x"}])
def test_a_bad_option_is_refused_even_where_no_run_is_needed(option):
    with pytest.raises(dcme.ModelError, match=next(iter(option))):
        dcme.steady_state("=> X; 9; X => ; X; X = 0", method="lna", **option)
