import itertools
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbml_dcme import ModelError, StateSpaceTooLargeError
from sbml_dcme.importer.model import network_of
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import apply, symbol
from sbml_dcme.network.operators import OPERATORS
from sbml_dcme.statespace import capacity, kernels, search
from sbml_dcme.statespace.space import NEGATIVE, OUTSIDE, enumerate_states, space_of
from sbml_dcme.statespace.transitions import assemble
from tests.cases import case, networks


def box_of(source, sizes, **options):
    network = network_of(source)
    return enumerate_states(network, find_groups(network), sizes, **options)


def plain_search(network, groups, sizes):
    """The rates between reachable states and the exit rates, one state at a time."""
    rates, exits = defaultdict(float), defaultdict(float)
    seen, waiting = {network.initial}, [network.initial]
    while waiting:
        state = waiting.pop()
        for law, change in zip(network.laws, network.changes, strict=True):
            rate = float(evaluate(law, dict(zip(network.species, state, strict=True))))
            target = tuple((state + change).tolist())
            if rate == 0 or min(target) < 0 or target == state:
                continue
            if (groups.open_weights @ target > sizes).any():
                exits[state] += rate
                continue
            rates[state, target] += rate
            if target not in seen:
                seen.add(target)
                waiting.append(target)
    return sorted(seen), dict(rates), dict(exits)


def assert_same_as_plain_search(space):
    states, rates, exits = plain_search(space.network, space.groups, space.sizes)
    transitions = assemble(space)
    assert list(map(tuple, space.states.tolist())) == states
    assert states[space.start] == space.network.initial
    found = {(states[i], states[j]): rate for (i, j), rate in transitions.rates.todok().items()}
    assert found == pytest.approx(rates, rel=1e-13)
    expected = [exits.get(state, 0) for state in states]
    assert transitions.exits.total(len(space)) == pytest.approx(expected, rel=1e-13)
    assert len(np.unique(space.coordinates, axis=0)) == len(space)
    assert transitions.complete


@given(networks(), st.integers(0, 5))
@pytest.mark.filterwarnings("ignore:The model has only one state")
def test_random_networks_match_a_plain_search(text, room):
    network = network_of(text)
    groups = find_groups(network)
    sizes = groups.open_weights @ network.initial + room
    assert_same_as_plain_search(enumerate_states(network, groups, sizes))


@given(networks(), st.integers(0, 99))
@pytest.mark.filterwarnings("ignore:The model has only one state")
def test_any_set_of_states_has_the_rates_and_exits_of_a_box_around_it(text, seed):
    network = network_of(text + "; at (A > 4): A = 1" * (seed % 2))
    groups = find_groups(network)
    box = enumerate_states(network, groups, groups.open_weights @ network.initial + 4)
    kept = np.random.default_rng(seed).random(len(box)) < 0.6
    kept[box.start] = True
    space = space_of(network, groups, box.states[kept], [None] * len(groups.open))
    whole, ours = assemble(box), assemble(space)
    inside = whole.rates[kept][:, kept].toarray()
    np.testing.assert_allclose(ours.rates.toarray(), inside)
    leaving = (whole.rates[kept][:, ~kept].sum(axis=1) + whole.leaving[kept]).ravel()
    np.testing.assert_allclose(ours.leaving, leaving)
    np.testing.assert_allclose(ours.exits.total(len(space)), leaving)
    assert (space.locate(ours.exits.destination) < 0).all()
    returned = ours.returning(np.zeros(len(space), np.int32), np.zeros(len(groups.open), bool))
    np.testing.assert_allclose(returned.rates.toarray()[1:, 0], (inside[:, 0] + leaving)[1:])


def test_keys_of_several_words():
    chain = "\n".join(
        f"S{i} => S{(i + 1) % 40}; {i + 1}*S{i}; S{i} = {2 * (i == 7)}" for i in range(40)
    )
    space = box_of(chain, [])
    assert space.keys.shape == (820, 2)
    assert_same_as_plain_search(space)
    assert (space.locate(space.states) == np.arange(820)).all()


def test_many_short_rounds_find_the_same_states_and_rates(monkeypatch):
    whole = assemble(box_of(case("repressilator"), [19, 20, 21])).rates
    monkeypatch.setattr(search, "_FIRINGS_PER_ROUND", 16)
    monkeypatch.setattr("sbml_dcme.statespace.transitions._FIRINGS_AT_ONCE", 16)
    space = box_of(case("repressilator"), [19, 20, 21])
    assert space.states.tolist() == list(map(list, itertools.product(*map(range, (20, 21, 22)))))
    space.expected_transitions = 0
    assert (assemble(space).rates != whole).nnz == 0


def test_a_search_can_hand_over_the_new_states_instead_of_listing_them():
    space = box_of(case("repressilator"), [9, 10, 11])
    rules = space.rules
    listing = search.Search(rules, rules.program(space.network, space.network.laws))
    listing.add(space.keys[:1])
    while listing.head < listing.count:
        found = listing.successors()
        assert not np.isin(found, listing.keys).any()
        listing.add(found)
    assert sorted(listing.keys.tolist()) == space.keys.tolist()


@pytest.mark.parametrize("size", [127, 128, 32768])
def test_coordinates_take_no_more_bytes_than_counts_and_do_not_overflow(size):
    space = box_of("=> X; 1; X => ; X; X = 0", [size])
    assert space.coordinates.dtype == space.states.dtype
    assert space.coordinates[:, 0].tolist() == list(range(size + 1))


@pytest.mark.parametrize("op", OPERATORS)
def test_the_kernel_computes_each_operator_as_numpy_does(op):
    assert getattr(kernels, op.upper()) == list(OPERATORS).index(op)
    x = symbol("X")
    arguments = [(x - 4) / 3, 1 - x / 4, x][: OPERATORS[op].arity]
    value = apply(op, *arguments)
    law = apply("if", apply("lt", apply("abs", value), 50), 100 + value, 1)
    network = network_of("=> X; 1; X = 0").with_laws([law])
    space = enumerate_states(network, find_groups(network), [12])
    expected = evaluate(law, {"X": np.arange(12)})
    assert assemble(space).rates.data == pytest.approx(expected, rel=1e-14)


def test_targets_tell_why_a_firing_leads_nowhere():
    space = box_of(case("pairs"), [5])
    assert space.targets(0).tolist() == [1, 2, OUTSIDE]
    assert space.targets(1).tolist() == [NEGATIVE, 0, 1]


def test_seeds_may_have_different_conserved_totals():
    space = box_of("A => B; A; A = 1; B = 0", [], seeds=[[2, 0], [1, 0]])
    assert space.states.tolist() == [[0, 1], [0, 2], [1, 0], [1, 1], [2, 0]]
    assert len(np.unique(space.coordinates, axis=0)) == 5


def test_a_law_of_time_counts_wherever_it_may_fire():
    space = box_of("=> G; time*(1 - G); G = 0", [9])
    assert space.states.tolist() == [[0], [1]]
    assert assemble(space, time=0).rates.nnz == 0
    assert assemble(space, time=3).rates[0, 1] == 3


def test_other_parameters_may_leave_a_space_incomplete():
    space = box_of("=> X; n - X; X = 0; n = 2", [9])
    assert not assemble(space, network_of("=> X; n - X; X = 0; n = 4")).complete


def test_a_state_event_redirects_the_jump_that_sets_it_off():
    space = box_of("=> X; 2; X = 0; at (X > 3): X = 1", [3])
    transitions = assemble(space)
    assert dict(transitions.rates.todok().items()) == {(0, 1): 2, (1, 2): 2, (2, 3): 2, (3, 1): 2}
    assert len(transitions.exits) == 0


@pytest.mark.parametrize(
    ("law", "fault"), [("2.5 - X", "negative"), ("1/(3 - X)", "infinite"), ("sqrt(2.5 - X)", "NaN")]
)
def test_an_invalid_rate_names_the_reaction_and_the_state(law, fault):
    with pytest.raises(ModelError, match=f"J0 is .*{fault}.* X = 3"):
        assemble(box_of(f"J0: => X; {law}; X = 0", [9]))


@pytest.mark.filterwarnings("ignore:Reaction _J0 is irreversible")
def test_rounding_does_not_make_a_law_negative():
    assert len(box_of("=> X; 0.3 - 0.1*X; X = 0", [9])) == 4


def test_too_many_states_are_refused_with_the_meg_that_drives_them(monkeypatch):
    with pytest.raises(StateSpaceTooLargeError, match=r"1,000 states.*167,765.*MEG Protein"):
        box_of(case("gene_expression"), [64, 2580], max_states=1000)
    monkeypatch.setattr(capacity, "usable_memory", lambda: 10**7)
    with pytest.raises(StateSpaceTooLargeError, match="memory"):
        box_of(case("repressilator"), [10**6] * 3)


def test_a_size_below_the_initial_level_is_refused():
    with pytest.raises(ModelError, match="below its initial count, 100"):
        box_of(case("deep_toggle"), [50, 50])
