"""The tables of a model's moieties and of the sizes its MEGs need."""

from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.importer.model import network_of
from sbml_dcme.importer.variation import only_for_one_cell
from sbml_dcme.meg.a_priori import a_priori
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.meg.sizes import a_priori_sizes
from sbml_dcme.network.delays import USE_RUNS
from sbml_dcme.options import check_tol
from sbml_dcme.truncation.first_sizes import estimated_sizes


def moieties(source: Any) -> pd.DataFrame:
    """The weight of each species (columns) in each moiety (rows).

    The index has the levels `kind` and `name`. The kind is "open" for a MEG, which needs a size,
    and "closed" for a conservation law, which also counts what a delay has under way.
    """
    groups = find_groups(network_of(source))
    kinds = ["open"] * len(groups.open) + ["closed"] * len(groups.closed)
    names = [moiety.name for moiety in groups.open + groups.closed]
    return pd.DataFrame(
        np.vstack([groups.open_weights, groups.closed_weights]),
        index=pd.MultiIndex.from_arrays([kinds, names], names=["kind", "name"]),
        columns=list(groups.species),
    )


def meg_sizes(source: Any, *, tol: float = 1e-9) -> pd.DataFrame:
    """How large each MEG must be to leave at most `tol` outside, from the laws alone.

    `a_priori_lower` and `a_priori_upper` enclose the probability of the boundary at that size.
    `basis` says what the size rests on:

    - "proved": `tail_bound` bounds the steady-state probability beyond it. It is NaN otherwise.
    - "conditional": such a bound holds while the other MEGs stay within their sizes.
    - "estimate": the rate equations and their noise.

    These sizes are often more than `steady_state` needs. A closed network gives an empty table.
    """
    tol = check_tol(tol)
    network = network_of(source)
    if network.variation:
        raise only_for_one_cell(network, "`meg_sizes`")
    network.refuse_delays("meg_sizes", USE_RUNS)
    groups = find_groups(network)
    sizes, bases = a_priori_sizes(network, groups, tol, estimated_sizes)
    bounds = a_priori(network, groups, sizes)
    tails = [
        b.tail_bound if basis == "proved" else np.nan
        for b, basis in zip(bounds, bases, strict=True)
    ]
    return pd.DataFrame(
        {
            "formula": [moiety.formula for moiety in groups.open],
            "size": np.array(sizes, np.int64),
            "a_priori_lower": [bound.lower[-1] for bound in bounds],
            "a_priori_upper": [bound.upper[-1] for bound in bounds],
            "tail_bound": tails,
            "basis": bases,
        },
        index=pd.Index(groups.names, name="meg"),
    )
