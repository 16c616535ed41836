"""Models written for differential equations: a volume, and the noise that they leave open."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sbml_dcme as dcme
from tests.cases import case
from tests.importer.building import initial, load, rates, sbml

MOLE = 6.02214076e23
NANOMOLAR = {"volume": "1 fL", "concentration": "nM"}


def as_ode(source, **options):
    """A model whose noise is partly chosen, which takes exactly one warning."""
    with pytest.warns(dcme.ModelWarning, match="noise is a guess") as caught:
        model = dcme.load(source, kinetics="ode", **options)
    assert len(caught) == 1
    return model


def channels(model, **counts):
    """The rate of each equation that can fire at a state."""
    found = {}
    for equation, rate in zip(model.reactions["equation"], rates(model, **counts), strict=True):
        found[equation] = found.get(equation, 0) + rate
    return {equation: rate for equation, rate in found.items() if rate}


def test_a_nanomolar_gene_in_a_femtolitre():
    result = dcme.steady_state(load(case("nanomolar_gene"), **NANOMOLAR))
    assert result.expectation("X") == pytest.approx(60.2214076, rel=1e-8)
    assert result.expectation("[X]") == pytest.approx(100, rel=1e-8)


@pytest.mark.parametrize(
    "volume", [1e-15, "1e-15", "1fl", "0.001 pL", "1 \u00b5m\u00b3", "1 um^3", "1 femtolitre"]
)
@pytest.mark.parametrize("unit", [1e-6, "uM", "\u03bcM", "1000 nM", "micromolar", "0.001 mmol/L"])
def test_units_are_read_as_people_write_them(volume, unit):
    assert initial(load("X => ; X; X = 10", volume=volume, concentration=unit)) == {"X": 6022}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *(
            ({"volume": bad, "concentration": "nM"}, "`volume` must be")
            for bad in (0, -1, "", "1 kg", "1,5 fL", "1 nM", np.nan, True, [1], 10**400, "1 ML")
        ),
        ({"volume": "1 fL", "concentration": "nm"}, "`concentration` must be"),
        ({"volume": "1 fL", "molecules_per_unit": 3}, "only one"),
    ],
)
def test_a_bad_volume_is_refused(options, words):
    with pytest.raises(dcme.ModelError, match=words):
        dcme.load(case("nanomolar_gene"), **options)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (case("nanomolar_gene"), {}),
        (case("nanomolar_gene"), {"volume": "1 fL"}),
        (case("nanomolar_gene"), {"concentration": "nM"}),
        (case("written_as_odes"), {}),
        ("A => 0.5 B; A; A = 4; B = 0", {}),
        ("=> X; k; X = 0", {}),
        ("=> X; 1", {}),
        ("S => P; S*P; S = 1e20; P = 1", {}),
    ],
)
@pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning")
def test_each_remedy_works_when_followed(source, options):
    with pytest.raises(dcme.ModelError) as refusal:
        dcme.load(source, **options)
    followed = [remedy.options for remedy in refusal.value.remedies if remedy.options]
    assert followed
    for more in followed:
        assert len(dcme.load(source, **options, **more).species)


def test_the_refusal_of_a_fraction_shows_the_counts_of_real_cells():
    with pytest.raises(dcme.ModelError, match=r"bacterium, it is 8\..*cell, it is 15,055") as info:
        dcme.load(case("nanomolar_gene"))
    assert info.value.remedies[0].options == NANOMOLAR


def test_a_large_amount_is_rounded_without_an_option():
    model = load("S => ; S; S = 315283090.04")
    assert initial(model) == {"S": 315283090}
    assert any("rounded" in note for note in model.notes)


def test_the_volume_is_that_of_the_largest_compartment_in_the_files_units():
    text = """unit substance = 1e-9 mole; unit volume = 1e-3 litre
        compartment cell = 4, nucleus = 1; species A in cell, B in nucleus
        A => B; cell*A; A = 10; B = 10"""
    model = load(text, volume="2 fL")
    assert initial(model) == {"A": round(MOLE * 2e-20), "B": round(MOLE * 0.5e-20)}
    assert initial(load(model, concentration="nM")) == {"A": 12, "B": 3}
    assert initial(load(model, molecules_per_unit=1)) == {"A": 40, "B": 10}


def test_the_default_unit_of_level_2_is_used_with_a_warning():
    with pytest.warns(dcme.ModelWarning, match="taken as moles"):
        model = dcme.load(sbml(level=2, species='initialConcentration="1e-6"'), volume="1 fL")
    assert initial(model) == {"X": 602}


def test_three_habits_of_differential_equations():
    model = as_ode(case("written_as_odes"))
    assert channels(model, A=7, B=5, C=3, D=8, E=2) == {
        "A -> B": 14, "B -> A": 5, "-> C": 40, "C ->": 6,
        "-> D": 30, "D -> E": 4, "D ->": 4, "E ->": 2,
    }  # fmt: skip


def test_a_negative_production_is_a_loss():
    result = dcme.steady_state(as_ode(case("negative_production")))
    assert (result.expectation("X"), result.expectation("X^2")) == pytest.approx((5, 30))
    with pytest.raises(dcme.ModelError, match='kinetics="ode"'):
        dcme.steady_state(case("negative_production"))


def test_shared_terms_are_joined_or_else_warned_of():
    model = as_ode(case("one_reaction_per_equation"))
    assert channels(model, A=7, B=3) == {"A -> B": 7, "B -> A": 3}
    with pytest.warns(dcme.ModelWarning, match='nothing is conserved. kinetics="ode"'):
        dcme.load(case("one_reaction_per_equation"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A' = -k*A*B; B' = k*A*B - B", {"A -> B": 12, "B ->": 3}),
        ("A' = -2*k*A^2; B' = k*A^2", {"2 A -> B": 8}),
        ("A' = -(k + 5)*A; B' = k*A", {"A -> B": 4, "A ->": 10}),
        ("A' = 7 - A; B' = 5*A - B", {"-> A": 7, "A ->": 2, "-> B": 10, "B ->": 3}),
        ("A' = k - A; B' = k - B", {"-> A": 2, "A ->": 2, "-> B": 2, "B ->": 3}),
        ("-> A; -k*A; -> B; k*A", {"A -> B": 4}),
        ("A' = (k - d)*A; d = 0.5", {"-> A": 4, "A ->": 1}),
        ("A' = (1 - d)*k - A; d = 0.25", {"-> A": 1.5, "A ->": 2}),
        ("A' = k*A*(1 - A/8)", {"-> A": 4, "A ->": 1}),
        ("A' = k*A*(1 - A/1e12)", {"-> A": 4, "A ->": 8e-12}),
        ("=> A; (1 + tanh(time + 1)) - (1 + tanh(time)) + 1e-17", {"-> A": np.tanh(1)}),
        ("A' = 1 - B/(1 + B) - A", {"-> A": 0.25, "A ->": 2}),
        ("A' = k*(5 - A) - A", {"-> A": 6, "A ->": 2}),
        ("A' = k*(5 - A)", {"-> A": 10, "A ->": 4}),
        ("=> A; k*(1.5 - A); A => ; A", {"A ->": 3}),
        ("=> A; ln(B/9)", {"A ->": np.log(3)}),
        ("=> A; piecewise(5 - B, A > 1, 0)", {"-> A": 5, "A ->": 3}),
        ("A => B; sqrt(A^2 + 4*B) - A", {"A -> B": 2}),
    ],
)
def test_how_an_equation_becomes_reactions(text, expected):
    model = as_ode(f"species A = 2, B = 3; k = 2; {text}")
    assert channels(model, A=2, B=3) == pytest.approx(expected)


@pytest.mark.parametrize("law", ["k*A*(A - 1)", "k*(1 - A/(3 + A))", "A*(1 + sin(time))"])
def test_a_law_that_cannot_turn_negative_is_left_alone(law):
    text = f"A => B; {law}; A = 2; B = 0; k = 2"
    assert load(text, kinetics="ode").reactions.equals(load(text).reactions)


@pytest.mark.parametrize(
    ("reactions", "conserved"),
    [
        ("A => 0.3 B + 0.7 C; A; B => A; B; C => A; C", [1, 1, 1]),
        ("0.5 A + 0.5 B => 0.5 C; A*B; C => A + B; C", [1, 0, 1]),
        ("1.5 A => 0.25 B + 1.25 C; A*(A - 1); B => A; B; C => A; C", [1, 1, 1]),
    ],
)
def test_fractions_are_rounded_so_that_totals_stay_conserved(reactions, conserved):
    assert not (conserved @ as_ode(f"{reactions}; A = 9; B = 4; C = 0").stoichiometry).any()


TERMS = ["k*A", "A*B", "B", "3", "k*A/(1 + B)", "k*(4 - A)", "(A - B)*k", "A^2", "sin(time)*B"]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.sampled_from([-2, -1, 0.5, 1, 3]), st.sampled_from(TERMS)), min_size=6),
    st.sampled_from(["1", "0.4", "2.5"]),
)
def test_mean_rates_of_change_are_kept_and_no_rate_is_negative(terms, share):
    laws = [" + ".join(f"{c}*{term}" for c, term in terms[i:9:3]) for i in range(3)]
    text = f"""compartment V = 2; species A in V, B in V, C in V; k = 1.5; A = 1; B = 1; C = 1
        A' = {laws[0]}; => B; V*({laws[1]}); B => {share} C; {laws[2]} + 0*B"""
    model = as_ode(text, molecules_per_unit=10)
    for a, b in [(0, 7), (30, 11), (200, 3)]:
        names = {"A": a / 20, "B": b / 20, "k": 1.5, "time": 4, "sin": np.sin}
        first, second, third = (eval(law.replace("^", "**"), names) for law in laws)
        found = np.array(rates(model, time=4, A=a, B=b, C=5))
        expected = [20 * first, 20 * second - 10 * third, 10 * float(share) * third]
        assert (found >= 0).all()
        np.testing.assert_allclose(model.stoichiometry @ found, expected, atol=1e-9)


def test_a_rate_rule_for_a_concentration_follows_a_growing_compartment():
    model = as_ode("compartment V = 2; V' = V; species C in V; C' = -3*C; C = 5")
    assert rates(model, time=1, C=8) @ model.stoichiometry.T.to_numpy() == pytest.approx([-16])


def test_bursts_and_events_work_with_equations():
    text = "species P, Q; J: => P; 2; -> P; -P; Q' = 1 - Q; P = 0; Q = 0; at time > 1: Q = 0.5"
    model = as_ode(text, bursts={"J": 3}, molecules_per_unit=4)
    course = dcme.time_course(model, times=[1.5])
    expected = [24 * (1 - np.exp(-1.5)), 4 - 2 * np.exp(-0.5)]
    assert [course.at(1.5).expectation(name) for name in "PQ"] == pytest.approx(expected)


@pytest.fixture(scope="module")
def converted():
    text = "=> X; 0.7; X => ; X; X = 0; K = 0.7; total := 2*X"
    return dcme.steady_state(load(text, molecules_per_unit=10))


@pytest.mark.parametrize(
    ("question", "words"),
    [("X > K", "K is in the model's units"), ("X > 0.7", "whole"), ("total > 1", "not a number")],
)
def test_a_question_that_may_confuse_units_warns(converted, question, words):
    with pytest.warns(dcme.ModelWarning, match=words):
        converted.probability(question)


@pytest.mark.parametrize(
    ("question", "in_counts"),
    [
        ("[X] >= K", "X >= 7"),
        ("3*[X] == 2.1", "X == 7"),
        ("X > [K]", "X > 0"),
        ("total > K", "X > 3"),
    ],
)
def test_square_brackets_give_the_models_units(converted, question, in_counts):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert converted.probability(question) == converted.probability(in_counts)


@pytest.mark.parametrize("avogadro", ["6.02214076e23", "6.02214179e23", "6.022e23", "6e23"])
@pytest.mark.parametrize("trigger", ["< 6", "== 5", "<= 5"])
def test_a_threshold_in_particles_is_met_exactly(avogadro, trigger):
    text = case("threshold_in_particles").read_text()
    model = load(text.replace("6.02214076e23", avogadro).replace("< 6", trigger))
    counts = np.arange(6, 21)
    assert dcme.steady_state(model).expectation("A") == pytest.approx(15 / (1 / counts).sum())


def test_zero_over_zero_where_nobody_is_left():
    at_two = dcme.time_course(case("zero_over_zero"), times=[2]).at(2)
    assert [at_two.expectation(x) for x in "SI"] == pytest.approx([2.804669, 0.3994824], rel=1e-6)


def test_an_equation_that_divides_by_an_absent_catalyst_stops():
    model = load("A + B => A; B/A; A => ; A; A = 2; B = 5", kinetics="ode")
    assert (rates(model, A=0, B=4), rates(model, A=2, B=4)) == ([0, 0], [2, 2])


def test_an_event_takes_no_more_than_is_there():
    model = as_ode("X => ; X; X = 2; at time > 1: X = X - 1")
    alive = dcme.time_course(model, times=[2]).at(2).expectation("X")
    assert alive == pytest.approx(np.exp(-3))


def test_a_sweep_of_the_size_of_the_system():
    grid = {"molecules_per_unit": [0.2, 0.8], "k": [10, 50]}
    table = dcme.sweep(case("nanomolar_gene"), grid, observe={"X": "X", "square": "[X]^2"})
    scale, k = table["molecules_per_unit"], table["k"]
    np.testing.assert_allclose(table[["X", "square"]].T, [scale * k, k**2 + k / scale], rtol=1e-7)
    own = "=> X; molecules_per_unit; X => ; X; X = 0; molecules_per_unit = 1"
    assert dcme.sweep(own, {"molecules_per_unit": [3]}, observe="[X]")["[X]"][0] == pytest.approx(3)


def test_a_backward_constant_of_zero_loses_no_noise():
    model = load(case("backward_constant_zero"))
    with pytest.warns(dcme.ModelWarning, match="loses noise"):
        dcme.load(model, parameters={"kr": 1})


def test_a_pulse_of_light_is_not_taken_for_a_net_rate():
    light = "; X = 0; k = 3; L := k*(1 + tanh(time - 5)) - k*(1 + tanh(time - 9))"
    for reactions in ("=> X; L; X => ; L*X", "species X; X' = L - L*X"):
        model = as_ode(reactions + light)
        assert max(rates(model, time=40, X=4)) < 1e-12  # apart, the two steps would both fire


@pytest.mark.parametrize("place", ["", "compartment c = 3; species X in c, Y in c;"])
def test_division_shares_out_molecules_and_not_concentrations(place):
    text = place + "X => Y; 0*X; X = 10; Y = 0; at time >= 1: X = binomial(X, 0.5)"
    model = load(text, volume="5 fL", concentration="nM")
    moments = dcme.time_course(model, times=[2]).at(2).moments.loc["X"]
    assert (moments["mean"], moments["sd"] ** 2) == pytest.approx((15, 7.5))


def test_runs_warn_of_a_negative_count_only_where_an_input_does_turn_negative():
    text = "=> X; 3*(tanh(time - 5) - tanh(time - 9)) {}; X => ; X; X = 0"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dcme.simulate(as_ode(text.format("")), times=[20], runs=5, seed=1)
    with pytest.warns(dcme.ModelWarning, match="count negative"):
        dcme.simulate(as_ode(text.format("- sin(time)")), times=[20], runs=5, seed=1)
