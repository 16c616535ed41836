import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import binom, poisson

import sbml_dcme as dcme
from sbml_dcme.errors import rounded_up
from sbml_dcme.results.tally import tally
from tests.cases import case

PAIR = "=> A; 3; A => ; A; => B; 20; B => ; B; A = 0; B = 0; species T; T := A + B; k = 2"


@pytest.fixture(scope="module")
def result():
    return dcme.steady_state(PAIR, tol=1e-14)


def test_moments_of_the_state_and_of_a_species_that_a_rule_defines(result):
    expected = [[mean, mean**0.5, mean, 1] for mean in (3, 20, 23)]
    assert result.moments.index.tolist() == ["A", "B", "T"]
    assert result.moments.to_numpy() == pytest.approx(np.array(expected), rel=1e-12)


def test_a_marginal_is_sorted_in_the_order_asked(result):
    table = result.marginal("B", "A")
    assert table.columns.tolist() == ["B", "A", "probability"]
    assert table.equals(table.sort_values(["B", "A"]))
    total = result.marginal("T").head(30)
    assert total["probability"].tolist() == pytest.approx(poisson.pmf(total["T"], 23), rel=1e-6)


def test_counts_in_tables_do_not_overflow(result):
    table = result.landscape
    assert (table["A"] * table["B"]) @ table["probability"] == pytest.approx(60)
    assert result.expectation("k*A*B") == pytest.approx(120)


def test_changing_a_table_does_not_change_the_result():
    own = dcme.steady_state(PAIR)
    own.landscape.loc[:, "probability"] = 0.0
    assert own.probability("A >= 0") == pytest.approx(1)


def test_tallies_on_a_grid_and_by_sorting_agree():
    columns = np.random.default_rng(1).integers(0, 4, (2, 50))
    weights = np.linspace(0, 1, 50)
    (near, sums), (far, far_sums) = tally(columns, weights), tally(columns * 10**6, weights)
    assert np.array_equal(np.array(near) * 10**6, far)
    assert sums == pytest.approx(far_sums)


def test_a_species_named_like_one_of_our_columns():
    own = dcme.steady_state("=> probability; 2; probability => ; probability; probability = 0")
    assert own.marginal("probability").columns.tolist() == ["probability_", "probability"]
    assert own.expectation("probability") == pytest.approx(2)
    assert own.moments.loc["probability", "mean"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("method", "arguments", "cause"),
    [
        ("marginal", (), "at least one"),
        ("marginal", ("a",), "Did you mean 'A'"),
        ("marginal", ("A", "A"), "twice"),
        ("probability", ("A + B",), "not a condition"),
        ("probability", (3,), "must be text"),
        ("expectation", ("time*A",), "time"),
        ("plot", ("A", "B", "T"), "one species or two"),
    ],
)
def test_a_bad_question_names_the_cause(result, method, arguments, cause):
    with pytest.raises(dcme.ModelError, match=cause):
        getattr(result, method)(*arguments)


def test_pictures_show_the_marginals(result):
    bars = result.plot("A", ax=Figure().subplots())
    assert bars.patches[3].get_height() == pytest.approx(poisson.pmf(3, 3))
    assert result.plot("B", ax=Figure().subplots(), log=True).get_yscale() == "log"
    heat = result.plot(ax=Figure().subplots(), log=True)
    assert (heat.get_xlabel(), heat.get_ylabel()) == ("A (molecules)", "B (molecules)")
    assert heat.collections[0].get_array()[0, 0] == pytest.approx(23 / np.log(10))
    panels = result.plot_errors(Figure().subplots(1, 2))
    assert [len(panel.lines) for panel in panels] == [4, 4]


def test_views_are_short_and_escape_the_models_name(tmp_path):
    path = tmp_path / "<img src=x>.ant"
    path.write_text(PAIR)
    own = dcme.steady_state(path)
    assert len(repr(own)) < 100 and "proved" in repr(own)
    assert "<table" in own._repr_html_() and "<img" not in own._repr_html_()


@pytest.mark.parametrize(("bound", "text"), [(1.21e-9, "1.3e-09"), (9.94e-10, "1.0e-09"), (0, "0")])
def test_a_printed_bound_is_never_rounded_down(bound, text):
    assert rounded_up(bound) == text


def test_rule_defined_parameters_are_answered_like_species():
    model = "=> A; 3; A => ; A; => B; 1; B => ; B; A = 0; B = 0; glow := A/10 + B/10; flat := 2"
    own = dcme.steady_state(model)
    assert own.moments.index.tolist() == ["A", "B", "glow"]
    table = own.marginal("glow").head(12)
    assert table["probability"].tolist() == pytest.approx(poisson.pmf(range(12), 4), rel=1e-6)
    assert own.plot("glow", ax=Figure().subplots()).get_xlabel() == "glow"
    assert dcme.time_course(model, times=[1]).mean["glow"][1] == pytest.approx(0.4 * (1 - 1 / np.e))


def test_display_names_stand_for_ids_and_columns_keep_the_ids():
    own = dcme.steady_state(case("generated_ids").with_suffix(".xml"))
    (generated,) = own.moments.index
    assert own.marginal("mRNA").columns.tolist() == [generated, "probability"]
    assert own.plot("mRNA", ax=Figure().subplots()).get_xlabel() == "mRNA (molecules)"
    assert "mRNA" in own._repr_html_()


def test_a_conditional_distribution_and_its_error(result):
    given = result.given("T == 10")
    assert given.marginal("A")["probability"].tolist() == pytest.approx(
        binom.pmf(range(11), 10, 3 / 23)
    )
    assert given.error_bound == pytest.approx(result.error_bound / poisson.pmf(10, 23), 1e-9, 0)
    assert given.given("A < 2").expectation("A") == pytest.approx(0.6)


def test_a_rare_condition_warns_and_its_advice_works():
    rough = dcme.steady_state(case("birth_death"))
    top = rough.landscape["X"].max()
    with pytest.warns(dcme.AccuracyWarning, match="may be off") as caught:
        rough.given(f"X >= {top}")
    tol = float(str(caught[0].message).split("tol=")[1][:-1])
    given = dcme.steady_state(case("birth_death"), tol=tol).given(f"X >= {top}")
    assert given.probability(f"X == {top}") == pytest.approx(
        poisson.pmf(top, 40) / poisson.sf(top - 1, 40), 1e-5
    )


def test_a_bar_points_to_given(result):
    with pytest.raises(dcme.ModelError, match="`given`") as caught:
        result.probability("A > 2 | T == 10")
    assert "result.given('T == 10').probability('A > 2')" in str(caught.value)


def test_covariance_entropy_and_information(result):
    expected = [[3, 0, 3], [0, 20, 20], [3, 20, 23]]
    assert result.covariance.to_numpy() == pytest.approx(np.array(expected), abs=1e-9)
    a, b, total = (poisson.entropy(mean) for mean in (3, 20, 23))
    assert (result.entropy("A"), result.entropy()) == pytest.approx((a, a + b))
    assert result.mutual_information("A", "B") == pytest.approx(0, abs=1e-12)
    assert result.mutual_information("A", "T") == pytest.approx(total - b)
    assert result.mutual_information(["A", "B"], "A") == pytest.approx(a)


def test_a_sample_is_seeded_and_ready_for_a_fit():
    model = "=> X; k; X => ; X; X = 0; k = 5"
    snapshot = dcme.time_course(model, times=[1]).at(1)
    cells = snapshot.sample(2000, seed=1)
    assert cells.columns.tolist() == ["time", "X"] and cells.equals(snapshot.sample(2000, seed=1))
    estimate = dcme.fit(model, cells, ["k"]).parameters.loc["k", "estimate"]
    assert estimate == pytest.approx(5, abs=0.2)


def test_a_rare_conditional_probability_is_solved_further(result):
    given, exact = result.given("A == 2"), poisson.sf(119, 20)
    assert given.probability("B >= 120") == pytest.approx(exact, rel=0.01, abs=0)
    low, high = given.bounds("B >= 120", rtol=1e-4)
    assert low <= exact <= high <= low * (1 + 1e-4)
    assert given.probability("A == 3") == 0
