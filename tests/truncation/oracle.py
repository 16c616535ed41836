"""Random networks, and plain solves on a large box of counts that know nothing of truncation."""

import itertools

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import spsolve

import sbml_dcme as dcme
from sbml_dcme.importer.model import network_of
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.parser import parse
from sbml_dcme.solvers.stationary import stationary

_SIDES = {2: 150, 3: 26}


def random_network(seed):
    """With catalysis, autocatalysis, orders up to three, and species that leave only as others."""
    random = np.random.default_rng(seed)
    species = "ABC"[: 2 + (seed % 4 == 3)]

    def reaction(reactants, products, rate):
        factors = [f"({name} - {reactants[:i].count(name)})" for i, name in enumerate(reactants)]
        law = "*".join([f"{rate * 10 ** random.uniform(-0.5, 0.5):.3g}", *factors])
        return f"{' + '.join(reactants)} => {' + '.join(products)}; {law}"

    lines = [reaction("", "A", 2), reaction(species[-1], "", 1.5), reaction("", species[-1], 0.5)]
    for name, later in itertools.pairwise(species):
        ways_out = [(name, ""), (name, later), (name + later, 2 * later), (2 * name, later)]
        lines.append(reaction(*ways_out[random.integers(4)], 1))
    for _ in range(random.integers(1, 4)):
        x, y = random.choice(list(species), 2, replace=False)
        kinds = [(x, x + y), (x + y, x), (x, 2 * x), (2 * x + y, 3 * x), (3 * x, y), (x + y, "")]
        kinds += [(2 * x, 2 * x + y), (x + y, 2 * x)]
        reactants, products = kinds[random.integers(len(kinds))]
        lines.append(reaction(reactants, products, 0.4 ** len(reactants)))
    return "\n".join([*lines, *(f"{name} = {random.integers(3)}" for name in species)])


def plain_chain(network, shape):
    """All the counts below `shape`, the rates among them, the rate of leaving, and the start."""
    states = np.indices(shape).reshape(len(shape), -1).T
    rates, leaving = sparse.csr_array((len(states),) * 2), np.zeros(len(states))
    for law, change in zip(network.laws, network.changes, strict=True):
        rate, ends = evaluate_on_states(law, network.species, states), states + change
        rate *= (ends >= 0).all(axis=1) & change.any()
        stays = (rate > 0) & (ends < shape).all(axis=1)
        entries = rate[stays], (np.flatnonzero(stays), np.ravel_multi_index(ends[stays].T, shape))
        rates, leaving = rates + sparse.csr_array(entries, rates.shape), leaving + rate * ~stays
    return states, rates, leaving, np.ravel_multi_index(network.initial, shape)


def plain_landscape(network):
    """The steady state, where what leaves starts again; None if that happens noticeably often."""
    states, rates, leaving, start = plain_chain(
        network, (_SIDES[len(network.species)],) * len(network.species)
    )
    sources = np.flatnonzero(leaving)
    rates = rates + sparse.csr_array(
        (leaving[sources], (sources, 0 * sources + start)), rates.shape
    )
    kept = np.sort(breadth_first_order(rates, start, return_predecessors=False))
    rates = rates[kept][:, kept]
    rates.indices, rates.indptr = rates.indices.astype(np.int32), rates.indptr.astype(np.int32)
    start = int(np.searchsorted(kept, start))
    solution = stationary(rates, states[kept].astype(np.int32), start, method="direct")
    if solution.probabilities @ leaving[kept] > 1e-12 or len(solution.weights) > 1:
        return None
    index = pd.MultiIndex.from_arrays(states[kept].T, names=network.species)
    return pd.Series(solution.probabilities, index)


def plain_passage(model, target, shape):
    """The mean time to a target, on a box that hardly anything leaves."""
    network = network_of(model)
    states, rates, leaving, start = plain_chain(network, shape)
    outside = evaluate_on_states(network.bind(parse(target, network)), network.species, states) == 0
    matrix = (sparse.diags_array(rates.sum(axis=1) + leaving) - rates).tocsr()[outside][:, outside]
    return spsolve(matrix.tocsc(), np.ones(outside.sum()))[outside[:start].sum()]


def judged(text, most=200_000):
    """How the default call compares with the plain solve."""
    network = network_of(text)
    truth = plain_landscape(network)
    if truth is None:
        return "no oracle"
    try:
        with dcme.errors.collecting() as caught:
            result = dcme.steady_state(text, max_states=most)
    except dcme.DcmeError as refusal:
        return f"refused: {refusal}"
    ours = result.landscape.set_index(list(network.species))["probability"]
    error = ours.sub(truth, fill_value=0).abs().sum() / 2
    if any(isinstance(one, dcme.AccuracyWarning) for one in caught):
        return f"warned: {caught[-1]}"
    return (
        "right" if error <= np.fmin(1.1e-9, result.error_bound + 1e-10) else f"off by {error:.2g}"
    )
