"""The proved bound, against exact answers and far larger solves."""

import copy
import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

from sbml_dcme import ModelError, load
from sbml_dcme.bounds import return_times
from sbml_dcme.bounds.rounding import rounding_error
from sbml_dcme.bounds.steady_state import error_bound
from sbml_dcme.importer.model import network_of
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.solvers.stationary import Stationary, stationary
from sbml_dcme.statespace.space import StateSpace, enumerate_states, space_of
from sbml_dcme.statespace.transitions import Transitions, assemble
from tests.cases import case
from tests.random_networks import polynomial_network, random_network

pytestmark = pytest.mark.filterwarnings("ignore::sbml_dcme.errors.ModelWarning")


GENE_PAIR = "=> A; 30; A => ; A; => B; 10 + 20/(1 + (A/30)^2); B => ; B; A = 30; B = 20"


class Solve(NamedTuple):
    space: StateSpace
    transitions: Transitions
    solution: Stationary


def solve(source, sizes, method="direct"):
    network = network_of(source)
    space = enumerate_states(network, find_groups(network), sizes)
    transitions = assemble(space)
    solution = stationary(transitions.rates, space.coordinates, space.start, method=method)
    return Solve(space, transitions, solution)


def distance(small, large):
    carried = np.zeros(len(large.space))
    carried[large.space.locate(small.space.states)] = small.solution.probabilities
    return np.abs(carried - large.solution.probabilities).sum() / 2


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("birth_death", [91]),
        ("gene_expression", [41, 1950]),
        ("toggle_switch", [95, 62]),
        ("phage_lambda", [25, 22]),
        ("deep_toggle", [242, 242]),
        ("hidden_mode", [720]),
        ("wide_poisson", [5550]),
        ("telegraph", [115]),
        ("enzymatic_decay", [105]),
        ("pairs", [41]),
        ("protected_dimer", [110]),
        ("heterodimer", [38, 34]),
    ],
)
def test_the_bound_reaches_the_default_tol_at_modest_sizes(name, sizes):
    bound = error_bound(*solve(case(name), sizes))
    assert 0 < bound.total <= 1e-9
    assert bound.per_meg.sum() == pytest.approx(bound.total, rel=1e-12)
    assert (bound.iteration, bound.reason, bound.needs_room) == (0, "", False)


def test_gene_expression_is_within_2000_times_its_true_distance():
    bound = error_bound(*solve(case("gene_expression"), [35, 1800]))
    assert 1.244e-9 <= bound.total <= 2000 * 1.244e-9


@pytest.mark.parametrize("mean", [0.001, 0.1, 3, 40])
def test_the_bound_is_above_the_poisson_tail_at_every_size(mean):
    model = load(f"=> X; {mean}; X => ; X; X = 0")
    for size in range(math.floor(mean), int(2 * mean) + 8, 1 + int(mean) // 8):
        assert error_bound(*solve(model, [size])).total >= stats.poisson.sf(size, mean)


def test_the_bound_can_be_sharp():
    bound = error_bound(*solve("=> X; 0.001; X => ; X; X = 0", [0]))
    assert bound.total == pytest.approx(stats.poisson.sf(0, 0.001), rel=0.01)


def solve_on(large, kept):
    """The solve on some states of another, with every exit sent to the likeliest state."""
    network, groups = large.space.network, large.space.groups
    states = np.vstack([network.initial, large.space.states[kept]])
    space = space_of(network, groups, states, [None] * len(groups.open))
    home = space.locate(large.space.states[large.solution.probabilities.argmax()])
    transitions = assemble(space).returning(
        home.repeat(len(space)), np.zeros(len(groups.open), bool)
    )
    return Solve(space, transitions, stationary(transitions.rates, space.coordinates, space.start))


def looseness_on(source, rng, size=70):
    """Bound over distance on a box and a ragged set, each checked, if the oracle is proved."""
    model = load(source)
    groups = find_groups(network_of(model))
    large = solve(model, [size] * len(groups.open))
    uncertainty, chances = error_bound(*large).total + 1e-14, large.solution.probabilities
    if not uncertainty < 1e-10:
        return []
    likely, ratios = chances > min(10 ** rng.uniform(-7, -1.5), chances.max() / 2), []
    states = np.vstack([large.space.states[likely], large.space.states[large.space.start]])
    sizes = (states @ groups.open_weights.T).max(axis=0).tolist()
    for small in (solve(model, sizes), solve_on(large, likely)):
        true, bound = distance(small, large), error_bound(*small).total
        assert not bound < true - uncertainty, (source, sizes)
        ratios += [bound / true] if true > 100 * uncertainty and bound < 1 else []
    return ratios


def test_the_bound_is_never_below_the_distance_on_random_networks():
    sources = [random_network(seed) for seed in range(12)]
    sources += [text for text in map(polynomial_network, range(14)) if "Z" not in text]
    rng = np.random.default_rng(0)
    looseness = [ratio for source in sources for ratio in looseness_on(source, rng, 50)]
    assert len(looseness) >= 15
    assert np.median(looseness) < 100


def test_a_ragged_set_that_lacks_the_core_is_proved_with_states_of_the_proofs_own():
    large = solve(GENE_PAIR, [75, 75])
    small = solve_on(large, large.solution.probabilities > 1e-9)
    bound = error_bound(*small)
    assert len(bound.missing)
    assert distance(small, large) <= bound.total == pytest.approx(bound.per_exit.sum())
    assert bound.total < 1e-4


@pytest.mark.parametrize("total", [60, 400])
def test_a_closed_network_is_proved_on_a_part_of_its_states(total):
    source = f"A => B; A; B => A; B; B => C; B; C => B; C; A = {total}; B = 0; C = 0"
    network = network_of(source)
    pairs = np.indices((total + 1,) * 2).reshape(2, -1).T
    states = np.c_[pairs, total - pairs.sum(axis=1)]
    states = states[states[:, 2] >= 0]
    truth = stats.multinomial.pmf(states, total, [1 / 3] * 3)
    space = space_of(
        network, find_groups(network), np.vstack([network.initial, states[truth > 1e-12]]), []
    )
    home = space.locate(states[truth.argmax()])
    transitions = assemble(space).returning(home.repeat(len(space)), np.zeros(0, bool))
    solution = stationary(transitions.rates, space.coordinates, space.start)
    true = (
        (solution.probabilities - stats.multinomial.pmf(space.states, total, [1 / 3] * 3))
        .clip(0)
        .sum()
    )
    assert true <= error_bound(space, transitions, solution).total < 1e-6


def test_a_tail_that_falls_only_as_a_power_is_proved():
    source = "=> X; 0.5; X => ; X; => Y; 1; Y => ; Y; X + Y => X + 2 Y; X*Y/10; X = 0; Y = 0"
    small = solve(source, [12, 25])
    assert distance(small, solve(source, [16, 200])) <= error_bound(*small).total < 1e-6


@pytest.mark.parametrize("size", [30, 100, 300])
def test_the_bound_counts_the_overshoot_of_bursts(size):
    small = solve(load("J: => P; 2; P => ; P; P = 0", bursts={"J": 10}), [size])
    truth = stats.nbinom.pmf(small.space.states[:, 0], 2, 1 / 11)
    true = (small.solution.probabilities - truth).clip(min=0).sum()
    assert true <= error_bound(*small).total <= 300 * true


def test_a_law_that_cancels_is_rewritten():
    solved = solve(case("one_minus_hill"), [330])
    share = (
        solved.solution.probabilities
        @ solved.space.states[:, solved.space.network.species.index("G1")]
    )
    assert share == pytest.approx(0.5, abs=1e-9)
    assert rounding_error(*solved)[0] == 0


@pytest.mark.parametrize("half", ["1e-13", "1e-17"])
def test_digits_that_a_law_still_loses_are_in_the_bound(half):
    source = (
        f"G => H; G*(1 - (X/({half} + X))^2.5); H => G; H*2.5*{half}/({half} + X);"
        "=> X; 60; X => ; X - 1; X = 60; G = 1; H = 0"
    )
    solved = solve(source, [200])
    share = (
        solved.solution.probabilities
        @ solved.space.states[:, solved.space.network.species.index("H")]
    )
    error, sentence = rounding_error(*solved)
    assert 1e-4 < abs(share - 0.5) <= error
    assert not error_bound(*solved).total < error
    assert "subtracts" in sentence


def test_a_law_that_is_negative_where_probability_gathers_is_an_error():
    with pytest.raises(ModelError, match="negative"):
        error_bound(*solve(case("negative_far_out"), [60]))


def test_the_proof_owes_nothing_to_a_negative_rate():
    text = "=> X; 5; X => ; {}; X => 2 X; 0.2*X*(1 - X/100.5); X = 0"
    assert error_bound(*solve(text.format("X"), [60])).total < 1e-20
    assert math.isnan(error_bound(*solve(text.format("X*exp(-(X/90)^8)"), [60])).total)


def test_rates_that_cancel_exactly_do_not_cost_the_proof():
    source = (
        "=> A; 0.9; A => B; piecewise(1, A > 0, 0); B => ; piecewise(1, B > 0, 0); A = 0; B = 0"
    )
    assert error_bound(*solve(source, [300])).total < 1e-6


def test_a_law_that_is_negative_only_where_no_firing_leads_keeps_its_proof():
    source = (
        "=> A; 8 - A - B; => B; 2*(8 - A - B); A => ; A; B => ; B; => X; A; X => ; X;"
        "A = 0; B = 0; X = 0"
    )
    assert error_bound(*solve(source, [8, 8, 30])).total < 1e-9


def test_a_chain_that_rarely_switches_keeps_its_proof_under_the_multilevel_solver():
    source = "=> A; 45/(1 + (B/9)^4); => B; 44/(1 + (A/9)^4); A => ; A; B => ; B; A = 45; B = 0"
    iterated, direct = (solve(source, [135, 135], how) for how in ("multilevel", "direct"))
    assert direct.solution.accumulated(np.ones(len(direct.space))).max() > 1e9
    assert distance(iterated, direct) <= error_bound(*iterated).total < 1e-9


def test_a_hidden_mode_is_among_the_missing_states():
    bound = error_bound(*solve(case("hidden_mode"), [22]))
    assert bound.total == 1
    assert [402] in bound.missing.tolist()
    assert bound.needs_room


def test_growth_without_end_has_no_proof_and_room_will_not_help():
    bound = error_bound(*solve(case("runaway"), [50]))
    assert math.isnan(bound.total)
    assert np.isnan(bound.per_meg).all()
    assert bound.reason
    assert not bound.needs_room


@pytest.mark.parametrize(
    ("source", "sizes"),
    [(case("isomerization"), []), ("=> G; 2*(1 - G); G => ; 6*G; G = 0", [1])],
)
def test_the_bound_is_zero_where_nothing_is_cut_off(source, sizes):
    assert error_bound(*solve(source, sizes)).total == 0


@pytest.mark.parametrize(
    "source",
    [
        "=> X; 2*G; X => ; X; G => H; piecewise(G, X > 25, 0); X = 0; G = 1; H = 0",
        "=> 2 X; 1; 2 X => ; X*(X - 1); X => ; piecewise(1, X == 26, 0); X = 0",
    ],
)
def test_a_trap_within_the_sizes_that_is_entered_from_beyond_them_stops_the_proof(source):
    small = solve(source, [20])
    assert distance(small, solve(source, [40])) == pytest.approx(1)
    bound = error_bound(*small)
    assert not bound.total < 1
    assert bound.needs_room


def test_unlisted_states_that_nothing_leads_to_do_not_stop_the_proof():
    source = "=> X; 8; X => ; piecewise(X, X > 5, 0); X = 7"
    small = solve(source, [30])
    assert len(small.space) == 26
    assert distance(small, solve(source, [80])) <= error_bound(*small).total < 1e-7


def test_a_class_that_only_a_size_closes_is_not_proved():
    source = "=> X; A; A => B; piecewise(A, X > 10, 0); X => ; B*X; A = 1; B = 0; X = 0"
    small = solve(source, [10])
    assert distance(small, solve(source, [40])) == pytest.approx(1)
    assert not error_bound(*small).total < 1


def test_certain_extinction_is_exact_however_often_a_size_is_met_first():
    source = "X => 2 X; 2*X; X => ; X + 0.02*X*X; X = 5"
    assert error_bound(*solve(source, [60])).total == 0


def test_a_population_that_may_take_off_is_not_called_extinct():
    bound = error_bound(*solve("X => 2 X; 2*X; X => ; X; X = 1", [40]))
    assert bound.total >= 0.5


def test_absorption_bounds_the_error_even_with_events():
    source = "X => 2 X; X; X => ; 3*X; X = 1; at (X > 100): X = 50"
    assert 2 / (3**21 - 1) <= error_bound(*solve(source, [20])).total < 1e-8
    lasting = error_bound(*solve(source + "; => X; 1", [20]))
    assert math.isnan(lasting.total)
    assert "events" in lasting.reason


def test_outcomes_that_cannot_lead_to_each_other_are_proved_together():
    source = (
        "U => A; U*X; U => B; 2*U; => X; 10*A + 3*B + 20*U; X => ; X; U = 1; A = 0; B = 0; X = 0"
    )
    small = solve(source, [36])
    assert len(small.solution.weights) == 2
    assert 0 < distance(small, solve(source, [90])) <= error_bound(*small).total < 1e-4


def test_outcomes_that_meet_beyond_the_sizes_are_not_proved():
    source = (
        "U => A; U; U => B; U; A => B; piecewise(A, X > 30, 0); => X; 3; X => ; X;"
        "U = 1; A = 0; B = 0; X = 0"
    )
    bound = error_bound(*solve(source, [25]))
    assert math.isnan(bound.total)
    assert "outcomes" in bound.reason


def test_probabilities_that_underflow_leave_a_positive_bound():
    assert 0 < error_bound(*solve(case("birth_death"), [2000])).total < 1e-275


def test_times_that_overflow_give_no_small_bound():
    source = "=> X; piecewise(1, X < 250, 2000); X => ; X; X = 0"
    assert error_bound(*solve(source, [2500])).total == 1


@pytest.mark.parametrize(("name", "sizes"), [("telegraph", [130]), ("futile_cycle", [])])
def test_an_unfinished_iteration_is_part_of_the_bound(name, sizes):
    exact = solve(case(name), sizes)
    rough = copy.copy(exact.solution)
    tilted = exact.solution.probabilities * (1 + 1e-7 * np.linspace(0, 1, len(exact.space)))
    rough.probabilities, rough.method = tilted / tilted.sum(), "multilevel"
    bound = error_bound(exact.space, exact.transitions, rough)
    true = distance(exact._replace(solution=rough), exact)
    assert true <= bound.iteration <= bound.total < 1e-3


def test_other_parameter_values_get_their_own_proof():
    space = solve("=> X; 1; X => ; X; X = 0", [20]).space
    space = space.with_network(network_of("=> X; 100; X => ; X; X = 0"))
    transitions = assemble(space)
    solution = stationary(transitions.rates, space.coordinates, space.start)
    assert error_bound(space, transitions, solution).needs_room


def test_listed_states_that_are_never_reached_do_no_harm():
    text = "G => H; {}*G; H => G; H; => X; 3; X => ; X; G = 1; H = 0; X = 0"
    space = solve(text.format(1), [20]).space.with_network(network_of(text.format(0)))
    transitions = assemble(space)
    solution = stationary(transitions.rates, space.coordinates, space.start)
    assert stats.poisson.sf(20, 3) <= error_bound(space, transitions, solution).total < 1e-8


def test_the_multilevel_solver_gives_a_bound_as_good():
    iterated, direct = (
        solve(case("heterodimer"), [26, 22], how) for how in ("multilevel", "direct")
    )
    bound, exact = error_bound(*iterated), error_bound(*direct)
    assert distance(iterated, direct) <= bound.iteration < 1e-9
    counts = iterated.space.states
    truth = stats.poisson.pmf(counts, [6, 4, 3]).prod(axis=1)
    true = (iterated.solution.probabilities - truth).clip(min=0).sum()
    assert true <= bound.total <= 2 * exact.total


def test_a_large_iteration_takes_the_better_of_two_drift_functions(monkeypatch):
    source = "=> M; 1; M => ; 0.3*M; => P; 11*M; P => ; 15*P; => Q; P; Q => ; 2*Q; M=0; P=0; Q=0"
    small, large = solve(source, [18, 24, 18], "multilevel"), solve(source, [32, 44, 32])
    first = error_bound(*small).total
    monkeypatch.setattr(return_times, "_WORTH_IMPROVING", 0)
    assert distance(small, large) <= error_bound(*small).total < first
