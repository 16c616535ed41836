"""How many random networks get a proof, and that none is below the error of a plain solve.

The plain solve shares only the laws with the package, and works in NumPy's longest floats.
`SBML_DCME_NETWORKS` sets how many networks are drawn.
"""

import itertools
import os

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sbml_dcme.bounds.questions import interval
from sbml_dcme.bounds.steady_state import error_bound
from sbml_dcme.importer.model import network_of
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.network.evaluation import Table
from sbml_dcme.network.expression import apply, symbol
from sbml_dcme.solvers.stationary import stationary
from sbml_dcme.statespace.space import space_of
from sbml_dcme.statespace.transitions import assemble
from tests.random_networks import polynomial_network

pytestmark = pytest.mark.filterwarnings("ignore::sbml_dcme.errors.ModelWarning")

SIDES = {1: 200, 2: 45, 3: 19}


def runs_away(network):
    """Whether the rate equations escape from some far start, so that no steady state is likely."""
    laws = Table(network.laws, network.species)

    def slopes(_, counts):
        return laws(counts.clip(0)[None])[0].clip(0) @ network.changes

    def escaped(_, counts):
        return counts.sum() - 1e7

    escaped.terminal = True
    starts = itertools.product([3.0, 3000.0], repeat=len(network.species))
    options = {"method": "LSODA", "events": escaped, "rtol": 1e-2}
    return any(solve_ivp(slopes, (0, 50), np.array(start), **options).status for start in starts)


def solved(network, states, home):
    """The solve on some states, with every exit sent to one of them."""
    groups = find_groups(network)
    space = space_of(
        network, groups, np.vstack([network.initial, states]), [None] * len(groups.open)
    )
    homes = space.locate(home).repeat(len(space))
    transitions = assemble(space).returning(homes, np.zeros(len(groups.open), bool))
    solution = stationary(transitions.rates, space.coordinates, space.start, method="direct")
    return space, transitions, solution


def plain_steady_state(network, states, side):
    """By Grassmann, Taksar and Heyman's elimination on a cube, whose exits go to the origin."""
    rates = np.zeros((len(states),) * 2, np.longdouble)
    strides = side ** np.arange(states.shape[1])[::-1]
    columns = Table(network.laws, network.species)(states.astype(float)).T
    for column, change in zip(columns, network.changes, strict=True):
        inside = ((states + change >= 0) & (states + change < side)).all(axis=1)
        rates[np.arange(len(states)), np.where(inside, (states + change) @ strides, 0)] += column
    totals, band = np.ones(len(states), np.longdouble), np.abs(network.changes @ strides).max()
    for last in range(len(states) - 1, 0, -1):
        first = max(last - band, 1)
        into = np.r_[rates[0, last], rates[first:last, last]]
        out = np.r_[rates[last, 0], rates[last, first:last]]
        totals[last], near = out.sum(), np.r_[0, first:last]
        rates[np.ix_(near, near)] += np.outer(into, out / out.sum())
    chances = np.ones(len(states), np.longdouble)
    for state in range(1, len(states)):
        chances[state] = chances[:state] @ rates[:state, state] / totals[state]
    return chances / chances.sum()


def looseness(network, states, side, uncertainty, rng):
    """The bound over the true distance on a part of a cube. Checks intervals there too."""
    truth = plain_steady_state(network, states, side)
    kept = truth > min(10 ** rng.uniform(-13, -3), truth.max() / 2)
    small = solved(network, states[kept], states[truth.argmax()])
    carried = np.zeros(len(states), np.longdouble)
    places = np.ravel_multi_index(small[0].states.T, (side,) * states.shape[1])
    carried[places] = small[2].probabilities
    true, bound = np.abs(carried - truth).sum() / 2, error_bound(*small).total
    assert not bound < true - uncertainty - 1e-15
    counts, x = states[:, network.species.index("X")], symbol("X")
    edge = counts[kept].max() - 1
    for expression, values in ((apply("ge", x, edge), counts >= edge), (x * x, counts**2)):
        found, slack = interval(*small, expression), 10 * uncertainty * values.max()
        assert not (found.low - slack > truth @ values or truth @ values > found.high + slack)
    return [float(bound / true)] if bound < 1 and true > 100 * uncertainty + 1e-14 else []


def test_nearly_every_random_network_has_a_proof_and_none_is_false(capsys):
    proved, unproved, ratios = [], [], []
    for seed in range(int(os.environ.get("SBML_DCME_NETWORKS", "140"))):
        network = network_of(polynomial_network(seed))
        species = len(network.species)
        states = np.indices((SIDES[species],) * species).reshape(species, -1).T
        large = solved(network, states, network.initial)
        if large[2].probabilities @ large[1].leaving > 1e-5 or runs_away(network):
            continue
        bound = error_bound(*large).total
        (proved if bound < 1 else unproved).append(seed)
        if species < 3 and bound < 1e-12:
            ratios += looseness(network, states, SIDES[species], bound, np.random.default_rng(seed))
    with capsys.disabled():
        print(
            f"\n{len(proved)} of {len(proved + unproved)} proved, all but {unproved}; "
            f"looseness in {len(ratios)}: least {min(ratios):.3g}, median {np.median(ratios):.3g}"
        )
    assert len(proved) >= 0.98 * len(proved + unproved)
    assert np.median(ratios) < 100
