import math
import pickle

import numpy as np
import pytest
from hypothesis import assume, given
from scipy.stats import binom, poisson

import sbml_dcme as dcme
from tests.cases import case, distance, networks

BIRTH_DEATH = "=> X; 40; X => ; X; X = 0"


def distance_to_poissons(result, **means):
    table = result.landscape
    exact = np.prod([poisson.pmf(table[name], mean) for name, mean in means.items()], axis=0)
    return np.maximum(table["probability"] - exact, 0).sum()


@pytest.mark.parametrize(
    ("name", "means"),
    [
        ("wide_poisson", {"X": 5000}),
        ("protected_dimer", {"A": 20, "D": 10}),
        ("heterodimer", {"A": 6, "B": 4, "AB": 3}),
    ],
)
def test_products_of_poissons(name, means):
    assert distance_to_poissons(dcme.steady_state(case(name)), **means) < 1e-9


@pytest.mark.parametrize(
    ("name", "answers"),
    [
        ("deep_toggle", {"A > B": 0.5}),
        ("hidden_mode", {"X": 401.7061617, "X < 50": 1.792137727e-28}),
        ("wide_poisson", {"X": 5000}),
        ("enzymatic_decay", {"A": 13.28788338, "C": 2}),
        ("pairs", {"X": 9.999999959}),
        ("telegraph", {"M": 15, "(M - 15)^2": 240, "M == 0": 0.1450622771}),
        ("epidemic", {"S == 2": 1 / 3, "S == 1": 1 / 6, "S == 0": 1 / 2}),
    ],
)
def test_hard_cases_with_default_options_and_a_proved_bound(name, answers):
    result = dcme.steady_state(case(name))
    found = {text: result.expectation(text) for text in answers}
    assert found == pytest.approx(answers, rel=1e-9, abs=0)
    assert result.error_bound <= 1e-9
    assert result.info["solves"] <= 3


def test_a_closed_network_is_exact_in_its_rarest_state():
    table = dcme.steady_state(case("isomerization")).marginal("B")
    expected = binom.pmf(np.arange(101), 100, 0.12 / 1.12)
    assert table["probability"].tolist() == pytest.approx(expected, rel=1e-11, abs=0)


def dense_gth(rates):
    rates = rates.copy()
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    weights = np.ones(len(rates))
    for k in range(1, len(rates)):
        weights[k] = weights[:k] @ rates[:k, k]
    return weights / weights.sum()


@pytest.mark.filterwarnings("ignore::sbml_dcme.AccuracyWarning")
@given(networks("AB"))
def test_random_networks_agree_with_a_dense_elimination(text):
    model = dcme.load(text + "\n=> A; 1; => B; 2; A => ; 90*A^3; B => ; 90*B^3")
    sizes = dcme.moieties(model).loc["open"] @ model.species["initial"] + 7
    result = dcme.steady_state(model, sizes=sizes, max_states=300)
    probabilities = result.landscape["probability"]
    assume((probabilities > 0).all())
    expected = dense_gth(result.generator.toarray().T)
    assert probabilities.tolist() == pytest.approx(expected, rel=1e-11, abs=0)


@pytest.mark.parametrize(
    ("text", "species"),
    [
        (case("runaway"), "X"),
        ("=> X; 1; X = 0", "X"),
        ("=> A; 1; A => B; A; A = 0; B = 0", "B"),
        ("=> A; 5; => B; 5; A + B => ; 0.1*A*B; A = 0; B = 0", "B"),
        ("=> S; 2; S => ; S/(3 + S); S = 0", "S"),
        ("X => 2 X; 1.1*X; X => ; X; X = 10", "X"),
        ("=> X; 1; X = 0; species N = 0; at (X >= 5): X = 0, N = N + 1", "N"),
        ("=> N; 1; => X; 1/(1 + N); X = 0; N = 0; at (X >= 5): X = 0", "N"),
        ("=> X; 1; X => ; X; => N; piecewise(1, X == 0, 0); X = 0; N = 0", "N"),
    ],
)
def test_growth_without_end_is_refused_by_name(text, species):
    with pytest.raises(dcme.NoSteadyStateError, match=rf"\b{species}\b.* without end"):
        dcme.steady_state(text)
    with pytest.raises(dcme.NoSteadyStateError):
        dcme.steady_state(text, sizes=[50] * len(dcme.meg_sizes(text)))


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("X => ; X; X => X + N; 3*X; X = 1; N = 0", 3),
        ("X => N; 0.01*X; X => 2 N; 0.01*X; X = 40; N = 0", 60),
        ("X => ; X; X = 1; species N = 0; at (X < 1): N = N + 500", 500),
    ],
)
def test_a_counter_whose_source_runs_out_settles(text, mean):
    assert dcme.steady_state(text).expectation("N") == pytest.approx(mean)


@pytest.mark.parametrize("condition", ["X == 100", "X > 30 && Y > 30"])
def test_an_event_at_one_far_count_or_at_two_is_found(condition):
    text = "=> X; 2; X => ; X; => Y; 2; Y => ; Y; X = 0; Y = 0; species G = 1"
    assert dcme.steady_state(f"{text}; at ({condition}): G = 0").probability("G == 1") == 0


@pytest.mark.parametrize("rest", ["", "; => Y; X/20; Y => ; Y; Y = 0"])
def test_a_far_count_at_which_smooth_laws_vanish_is_found(rest):
    gate = "(X - 77)^2/(1 + (X - 77)^2)"
    text = f"=> X; 5*{gate}; X => ; X*{gate}; X = 0{rest}"
    assert dcme.steady_state(text).probability("X == 77") == pytest.approx(1)
    with pytest.raises(dcme.ModelError, match="traps"):
        dcme.steady_state(text, sizes={"X": 40})


@pytest.mark.parametrize(("floor", "count"), [(1e-90, 77), (1e-70, 77), (1e-20, 77), (0, 3000)])
def test_a_pit_beyond_the_tail_gets_its_weight(floor, count):
    gate = f"(X - {count})^2/(1 + (X - {count})^2) + {floor}"
    found = dcme.steady_state(f"=> X; 5; X => ; X*({gate}); X = 0").expectation("X")
    counts = np.arange(count + 100)
    falls = counts * ((counts - count) ** 2 / (1 + (counts - count) ** 2) + floor)
    lowest = 0 if floor else count
    weights = np.cumprod(np.r_[1, 5 / falls[lowest + 1 :]])
    assert found == pytest.approx(np.average(counts[lowest:], weights=weights), rel=1e-7)


def test_a_pit_is_found_among_several_species():
    inside = "=> X; piecewise(5, X < 70, 0); X => Y; piecewise(X, X < 60, 0); Y => ; Y"
    assert dcme.steady_state(inside + "; X = 0; Y = 0").probability("X == 70") == 1
    beside = "=> X; 5; X => ; piecewise(0, X == 1500, X); => Y; 20; Y => ; Y"
    with pytest.warns(dcme.AccuracyWarning, match="far beyond the sizes"):
        dcme.steady_state(beside + "; X = 0; Y = 0", sizes=[40, 70], max_states=5000)


def test_a_species_that_shields_another_makes_no_pit():
    text = "=> A + B; 3; A => ; A*max(0, 1 - B/200); B => ; B; => C; A; C => ; C"
    result = dcme.steady_state(text + "; A = 0; B = 0; C = 0", max_states=40_000)
    assert result.expectation("B") == pytest.approx(3)


def test_an_event_that_undoes_its_own_trigger_is_not_searched_for():
    text = "=> X; 5; Y => ; Y; X = 0; Y = 0; at (X >= 20): X = 0, Y = Y + 1"
    result = dcme.steady_state(text)
    assert result.expectation("Y") == pytest.approx(5 / 20)
    assert result.info["solves"] <= 4


def test_an_event_that_a_size_always_blocks_is_still_searched_for():
    text = "=> X; 2*G; X => ; X; Y => ; Y; X = 0; Y = 0; species G = 1"
    result = dcme.steady_state(text + "; at (X >= 40): X = 0, G = 0, Y = Y + 100")
    assert result.probability("G == 0") == 1


def test_sizes_that_never_settle_give_a_warning(monkeypatch):
    monkeypatch.setattr("sbml_dcme.truncation.refinement._MOST_SEARCHES", 0)
    with pytest.warns(dcme.AccuracyWarning, match="more seemed to lie beyond"):
        dcme.steady_state("=> X; 2; X => ; X; X = 0; species G = 1; at (X == 100): G = 0")


def test_an_end_that_only_underflow_makes_is_not_called_exact():
    with pytest.warns(dcme.AccuracyWarning, match="too small for a float"):
        result = dcme.steady_state("=> X; 2*exp(-X); X => ; X*exp(-X); X = 0")
    assert math.isnan(result.error_bound)


def test_rates_that_depend_on_time_have_no_steady_state():
    with pytest.raises(dcme.NoSteadyStateError, match="J0 depends on time"):
        dcme.steady_state("J0: => X; a; X => ; X; a := 2*time; X = 0")


@pytest.mark.parametrize(
    ("name", "size", "least"), [("hidden_mode", 22, 0.99), ("pairs", 15, 1e-3)]
)
def test_a_small_boundary_probability_does_not_hide_a_large_error(name, size, least):
    with pytest.warns(dcme.AccuracyWarning):
        result = dcme.steady_state(case(name), sizes=[size])
    assert result.error_estimate > least
    assert not result.error_bound < least


def test_a_hidden_mode_is_found_under_an_unusual_law():
    text = "=> X; 4 + 400*tanh((X/110)^4)*(1 + sin(X)/(100 + X^2)); X => ; X; X = 1"
    assert dcme.steady_state(text).moments.loc["X", "mean"] == pytest.approx(404, rel=1e-4)


def test_a_class_that_only_a_size_closes_is_never_the_answer():
    fuse = "G => G + X; 4*G; X => ; X; G => ; piecewise(G, X > 60, 0); G = 1; X = 0"
    assert dcme.steady_state(fuse).probability("G == 0 and X == 0") == 1
    for text, size in ((fuse, 40), ("=> X; 1; 3 X => ; X*(X - 1)*(X - 2); X = 0", 2)):
        with pytest.raises(dcme.ModelError, match="traps"):
            dcme.steady_state(text, sizes={"X": size})


@pytest.mark.parametrize(
    "text", ["X => 2 X; X; X => ; X*(0.5 + X/40)", "X => 2 X; X; X => ; 1.2*X"]
)
def test_a_population_that_must_die_out(text):
    result = dcme.steady_state(text + "; X = 10")
    assert result.probability("X == 0") == 1
    assert result.error_bound <= 1e-9


def test_a_state_event_in_the_steady_state():
    result = dcme.steady_state("=> X; 2; X = 0; at (X > 3): X = 1")
    assert result.landscape["probability"].tolist() == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3])
    assert result.error_bound == 0


def test_a_counter_of_events_can_be_fixed_as_the_refusal_advises():
    model = dcme.load("=> X; 2; X = 0; species N = 0; at (X > 3): X = 0, N = N + 1", fixed=["N"])
    assert dcme.steady_state(model).landscape["probability"].tolist() == pytest.approx([1 / 4] * 4)
    assert "does not change N" in model.notes[-1]


def test_a_missing_size_is_chosen_and_a_given_one_kept():
    result = dcme.steady_state(case("toggle_switch"), sizes={"B": 75})
    assert result.errors.loc["B", "size"] == 75
    assert result.error_bound <= 1e-9


@pytest.mark.parametrize("tol", [1e-3, 1e-14, 1e-60])
def test_the_error_follows_tol(tol):
    result = dcme.steady_state(BIRTH_DEATH, tol=tol)
    true = poisson.sf(result.errors.loc["X", "size"], 40)
    assert tol * 1e-6 < true <= result.error_bound <= tol


def test_where_the_states_run_out_the_error_within_reach_is_named():
    model = dcme.example("toggle_switch")
    with pytest.raises(dcme.StateSpaceTooLargeError, match="within reach") as refusal:
        dcme.steady_state(model, max_states=12_000)
    tol = refusal.value.remedies[0].options["tol"]
    result = dcme.steady_state(model, max_states=12_000, tol=tol)
    assert distance(result, dcme.steady_state(model)) <= tol <= 1e-2


def test_a_limit_on_states_never_hides_a_mode():
    with pytest.raises(dcme.StateSpaceTooLargeError, match="No useful error"):
        dcme.steady_state(case("hidden_mode"), max_states=100)


@pytest.mark.parametrize("sizes", [None, [26]])
def test_a_limit_on_states_never_hides_a_rare_path(sizes):
    text = """=> X; 5; X => ; X; X = 0; Off = 1; On = 0
        Off => On; Off*(1e-40 + (X/40)^200/(1 + (X/40)^200)); On => Off; 1e-26*On"""
    assert dcme.steady_state(text).probability("On == 1") > 0.999
    with pytest.warns(dcme.AccuracyWarning, match="rare path"):
        dcme.steady_state(text, sizes=sizes, max_states=56)


def test_a_long_flat_tail_beyond_a_given_size_is_not_passed_over():
    text = "=> X; 5; X => ; piecewise(X, X <= 30, 5.000001); X = 0"
    with pytest.warns(dcme.AccuracyWarning):
        result = dcme.steady_state(text, sizes=[30], max_states=1000)
    assert result.error_bound > poisson.pmf(30, 5) * 5e6 > 1e-9


def test_a_tail_that_falls_as_a_power_is_not_taken_for_a_geometric_one():
    text = "=> X; X + 1; X => ; piecewise(X + 1.5, X > 0, 0); X = 0"
    with pytest.warns(dcme.AccuracyWarning):
        result = dcme.steady_state(text, sizes=[2000], max_states=2001)
    beyond = np.prod([n / (n + 0.5) for n in range(1, 2002)])
    assert result.error_estimate == pytest.approx(beyond, rel=0.1)


def test_a_refusal_that_the_initial_count_causes_says_so():
    with pytest.raises(dcme.StateSpaceTooLargeError, match="start lower with `initial`"):
        dcme.steady_state("=> X; 5; X => ; X; X = 1e7", max_states=1000)


def test_the_unit_of_time_does_not_matter():
    result = dcme.steady_state("=> X; 5e-300; X => ; 1e-300*X; X = 0")
    assert distance_to_poissons(result, X=5) < 1e-9


def test_a_firing_that_lacks_molecules_warns_and_is_no_error():
    with pytest.warns(dcme.ModelWarning, match="J0 has a positive rate at X = 0"):
        result = dcme.steady_state("J0: X => ; 1; X = 3")
    assert (result.probability("X == 0"), result.error_bound) == (1, 0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tol": 0}, "tol"),
        ({"tol": math.nan}, "tol"),
        ({"tol": "1e-9"}, "tol"),
        ({"sizes": [-1, 5]}, "negative"),
        ({"sizes": [2.5, 5]}, "whole"),
        ({"sizes": [5]}, "2 MEG"),
        ({"sizes": {"Z": 5}}, "Unknown MEG 'Z'"),
        ({"sizes": {"bGeneB": 5}}, "part of MEG A"),
        ({"method": "lu"}, "Unknown method"),
        ({"max_states": 0}, "max_states"),
    ],
)
def test_a_bad_option_names_the_cause(options, cause):
    with pytest.raises(dcme.ModelError, match=cause):
        dcme.steady_state(dcme.example("toggle_switch"), **options)


def test_the_generator_holds_the_landscape_still():
    result = dcme.steady_state(case("telegraph"))
    assert np.abs(result.generator.sum(axis=0)).max() < 1e-12
    assert np.abs(result.generator @ result.landscape["probability"].to_numpy()).max() < 1e-13


def test_a_result_can_be_pickled():
    result = dcme.steady_state(case("telegraph"))
    copy = pickle.loads(pickle.dumps(result))
    assert copy.landscape.equals(result.landscape)
    assert copy.errors.equals(result.errors)


def test_a_size_may_be_given_by_display_name():
    text = '=> s1; 2; s1 => ; s1; s1 = 0; s1 is "mRNA"'
    assert dcme.steady_state(text, sizes={"mRNA": 30}).errors["size"].to_dict() == {"s1": 30}
    with pytest.raises(dcme.ModelError, match="twice"):
        dcme.steady_state(text, sizes={"mRNA": 30, "s1": 31})


def test_a_sweep_follows_the_draws_that_sensitivities_cannot():
    text = "=> X; k; X => ; 0.1*X; X = 0; k = 5; at X > 20: X = binomial(X, 0.5)"
    with pytest.raises(dcme.ModelError, match="`sweep`"):
        dcme.steady_state(text).sensitivities()
    assert len(dcme.sweep(text, {"k": [5, 5.1]})) == 2
