import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import sbml_dcme as dcme
from tests.cases import case

SMALL_SWITCH = "=> A; k/(1 + (B/K)^4); => B; k/(1 + (A/K)^4); A => ; A; B => ; B; A = 0; B = 0"


@pytest.fixture(scope="module")
def schlogl():
    return dcme.steady_state(case("schlogl"))


@pytest.fixture(scope="module")
def ring():
    return dcme.steady_state(case("ring"))


@pytest.fixture(scope="module")
def birth_death():
    return dcme.steady_state(case("birth_death"))


def test_schlogl(schlogl):
    times = schlogl.switching()
    assert times.to_numpy() == pytest.approx(np.array([[0, 178100.49], [50307.86, 0]]), abs=5e-3)
    assert "not proved" in times.attrs["error_note"] and math.isnan(times.attrs["error_bound"])
    chances = schlogl.committor("X <= 82", "X >= 563")
    assert chances.columns.tolist() == ["X", "committor"]
    assert chances["committor"][[82, 256, 563]].tolist() == pytest.approx(
        [0, 0.5513847, 1], abs=5e-8
    )
    # By Sturm's sequence in 40 digits.
    assert schlogl.relaxation_times(1)["time"].tolist() == pytest.approx([39220.8303316], rel=1e-10)


def test_two_reversible_reactions_with_one_jump_produce_entropy_but_no_flux(schlogl):
    rates = schlogl.reaction_rates.to_numpy()
    affinity = math.log(0.015 * 3.5 / (1e-4 / 6 * 200))
    assert rates[2] == pytest.approx(200) and rates @ [1, -1, 1, -1] == pytest.approx(0, abs=1e-9)
    assert schlogl.entropy_production() == pytest.approx((rates[0] - rates[1]) * affinity, rel=1e-9)
    assert not schlogl.flux()["flux_X"].any()


def test_ring(ring):
    assert ring.entropy_production() == pytest.approx(10 * math.log(2), rel=1e-12)
    assert ring.reaction_rates.tolist() == pytest.approx([20 / 3] * 3 + [10 / 3] * 3)
    lags = np.linspace(-1, 3, 9)
    exact = np.exp(-4.5 * abs(lags)) * np.cos(math.sqrt(3) * lags / 2)
    assert ring.autocorrelation("A", lags).tolist() == pytest.approx(exact, abs=1e-12)
    slowest = ring.relaxation_times().iloc[0]
    assert slowest.tolist() == pytest.approx([1 / 4.5, 4 * math.pi / math.sqrt(3)])


def test_the_flux_of_the_ring_is_the_mean_of_the_net_flows_in_and_out(ring):
    chances = ring.marginal("A", "B").set_index(["A", "B"])["probability"]
    flux = ring.flux("A", "B").set_index(["A", "B"])
    assert flux.index.equals(chances.index)
    for a, b in [(2, 3), (5, 1), (0, 0)]:
        c = 10 - a - b
        # Each flow round the ring is twice that against it, so half of it is net.
        net = {(-1, 1): a + b, (0, -1): b + c, (1, 0): c + a}
        expected = chances[a, b] * sum(np.array(jump) * size for jump, size in net.items()) / 2
        assert flux.loc[(a, b)].tolist() == pytest.approx(expected, abs=1e-14)


def test_birth_and_death(birth_death):
    assert birth_death.relaxation_times()["time"].tolist() == pytest.approx([40, 20, 40 / 3], 1e-7)
    assert np.isinf(birth_death.relaxation_times()["period"]).all()
    w = np.array([0, 1e-6, 0.025, -1, 1e5])
    assert birth_death.spectrum("X", w).tolist() == pytest.approx(2 / (0.025**2 + w**2), 1e-7, 0)
    assert birth_death.entropy_production() == 0 and not birth_death.flux()["flux_X"].any()


def test_states_are_added_for_a_target_beyond_them(birth_death):
    states = len(birth_death.landscape)
    chances = birth_death.committor("X <= 40", "X >= 150")["committor"]
    resistances = np.cumprod(np.arange(40, 150) / 40)
    assert len(chances) == len(birth_death.landscape) == states < 150
    assert chances[60] == pytest.approx(resistances[:20].sum() / resistances.sum(), rel=1e-9, abs=0)


def test_given_sizes_that_cut_a_quantity_off_warn():
    cut = dcme.steady_state(case("birth_death"), sizes=[62], tol=0.01)
    with pytest.warns(dcme.AccuracyWarning, match="states left out"):
        slow = cut.relaxation_times()
    assert 1e-3 < abs(slow["time"][2] / (40 / 3) - 1) < slow.attrs["error_estimate"]


def test_a_deep_barrier_costs_no_digits():
    result = dcme.steady_state(case("deep_toggle"), sizes=[165, 165], tol=1e-6)
    assert result.switching("A", "B").loc[0, 1] == pytest.approx(6.736948279e20, rel=1e-8)
    slow = result.relaxation_times(2)["time"]
    assert slow[0] == pytest.approx(6.736948279e20 / 2, rel=1e-8) and 1 < slow[1] < 1.01
    chances = result.committor("A >= 100 and B < 50", "B >= 100 and A < 50")
    chances = chances.set_index(["A", "B"])["committor"]
    assert chances[30, 30] == pytest.approx(0.5, rel=1e-10) and 1e-21 < chances[90, 0] < 1e-20
    late = result.autocorrelation("A", [100, slow[0]])
    assert late.iloc[1] / late.iloc[0] == pytest.approx(1 / math.e, rel=1e-6)


def test_a_rare_but_lasting_mode_dominates_the_power_at_frequency_0():
    result = dcme.steady_state(case("hidden_mode"))
    rare = result.marginal("X").query("X < 50")
    weight, back = rare["probability"].sum(), result.switching().loc[1, 0]
    distance = result.expectation("X") - rare["X"] @ rare["probability"] / weight
    assert result.spectrum("X", 0).iloc[0] == pytest.approx(2 * weight * distance**2 * back, 1e-4)


def test_bursts():
    result = dcme.steady_state(case("random_burst"))
    assert result.spectrum("P", [0, 1]).tolist() == pytest.approx([440, 220], rel=1e-7)
    assert result.reaction_rates.tolist() == pytest.approx([2, 20])
    assert result.entropy_production() == math.inf


def test_the_iterative_solver_agrees():
    model = SMALL_SWITCH + "; k = 8; K = 3"
    results = [dcme.steady_state(model, method=method) for method in ("direct", "multilevel")]
    for ask in (
        lambda result: result.switching(),
        lambda result: result.committor("A > B + 4", "B > A + 4").query("A < 12 and B < 12"),
        lambda result: result.relaxation_times(1),
        lambda result: result.spectrum("A", [0, 1]),
    ):
        direct, multilevel = (ask(result).to_numpy() for result in results)
        assert multilevel == pytest.approx(direct, rel=1e-6)


@settings(max_examples=15)
@given(st.lists(st.sampled_from([0.03, 0.7, 1.9, 23]), min_size=5, max_size=5), st.integers(1, 6))
def test_closed_networks_agree_with_dense_algebra(k, molecules):
    result = dcme.steady_state(
        f"A => B; {k[0]}*A*(1 + B); B => C; {k[1]}*B; C => A; {k[2]}*C*(2 + A); "
        f"2 C => 2 B; {k[3]}*C*(C - 1); B => A; {k[4]}*B; A = {molecules}; B = 0; C = 0"
    )
    generator, table = result.generator.toarray(), result.landscape
    rates = -np.linalg.eigvals(generator)
    decays = np.sort(rates[rates.imag >= 0].real)[1:3]
    assert result.relaxation_times(2)["time"].tolist() == pytest.approx(1 / decays, rel=1e-6)
    values = (table["A"] * table["B"] + table["C"]).to_numpy()
    values = values - values @ table["probability"]
    start = values * table["probability"].to_numpy()
    correlations = [values @ expm(generator * t) @ start / (values @ start) for t in (0.01, 2)]
    assert result.autocorrelation("A*B + C", [0.01, 2]).tolist() == pytest.approx(
        correlations, abs=1e-6
    )
    power = 2 * values @ np.linalg.solve(3j * np.eye(len(table)) - generator, start).real
    assert result.spectrum("A*B + C", 3).tolist() == pytest.approx([power], rel=1e-6)
    assert result.flux("C")["flux_C"].abs().max() < 1e-12
    assert result.entropy_production() == math.inf


def test_a_repeated_rate_with_one_eigenvector():
    slow = dcme.steady_state(case("telegraph")).relaxation_times(4)
    assert slow["time"].tolist() == pytest.approx([1, 1 / 2, 1 / 2, 1 / 3], rel=1e-6)
    assert np.isinf(slow["period"]).all()


def test_an_oscillation_is_found_behind_many_faster_decays():
    # A clock of 40 steps turns at a frequency of 19, and X decays at the rates 1, 2, 3, ...
    step = 1.5 / (1 - math.cos(math.tau / 40))
    model = f"=> X; 8; X => ; X; X = 0; => C; {step}; C = 0; at C >= 40: C = 0"
    table = dcme.steady_state(model).relaxation_times(4)
    period = math.tau / (step * math.sin(math.tau / 40))
    assert (1 / table["time"]).tolist() == pytest.approx([1, 1.5, 2, 2.5], rel=1e-6)
    assert table["period"].tolist() == pytest.approx([math.inf, period] * 2, rel=1e-6)


def test_a_continuum_of_rates_warns_and_the_advice_works():
    result = dcme.steady_state(case("sir_with_arrivals"), tol=1e-6)
    with pytest.warns(
        dcme.AccuracyWarning, match="no distinct relaxation times.*`autocorrelation`"
    ):
        result.relaxation_times()
    assert result.autocorrelation("S", [1]).tolist() == pytest.approx([0.539935], abs=1e-4)


def test_several_ends():
    result = dcme.steady_state("A => B; A*B; B => A; A*B; A = 3; B = 7")
    assert result.committor("A == 0", "B == 0")["committor"].tolist() == pytest.approx(
        np.arange(11) / 10
    )
    assert result.committor("A == 0", "A == 5")["committor"][10] == 0
    assert result.switching().to_numpy().tolist() == [[0, math.inf], [math.inf, 0]]
    assert result.relaxation_times(2)["time"].tolist() == pytest.approx([1 / 2, 1 / 6])
    assert result.autocorrelation("A", [5]).tolist() == [1]
    assert result.spectrum("A", [0, 1]).tolist() == [math.inf, 0]


def test_a_chain_has_no_more_relaxation_times_than_states():
    two = dcme.steady_state("A => B; A; B => A; 3*B; A = 1; B = 0")
    assert two.relaxation_times()["time"].tolist() == pytest.approx([0.25])


@pytest.mark.parametrize(
    ("method", "arguments", "cause"),
    [
        ("committor", ("A > 2", "A > 5"), "exclude"),
        ("committor", ("A > 2", "A < 0"), "No state within reach meets 'A < 0'"),
        ("committor", ("A", "B > 5"), "not a condition"),
        ("committor", ("time > 1", "B > 5"), "no `time`"),
        ("relaxation_times", (0,), "count"),
        ("autocorrelation", ("A + B + C", [1]), "does not vary"),
        ("autocorrelation", ("A", "soon"), "lags"),
        ("spectrum", ("1/A", [1]), "not finite at A = 0"),
        ("spectrum", ("A", [math.nan]), "frequencies"),
    ],
)
def test_a_bad_question_names_the_cause(ring, method, arguments, cause):
    with pytest.raises(dcme.ModelError, match=cause):
        getattr(ring, method)(*arguments)
