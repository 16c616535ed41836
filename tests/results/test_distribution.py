import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import poisson

import sbml_dcme as dcme
from sbml_dcme.errors import rounded_up
from sbml_dcme.results.tally import tally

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
