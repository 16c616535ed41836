"""Whether an experiment is solved by its generating function, and with which columns pooled.

A column with many different values, such as a size, is *pooled* if it does nothing but enter the
rates: its cells then share one condition. The generating function is taken where it is the faster
way. That is so with pooled columns, and wherever listing would need many states.
"""

import math
from collections.abc import Sequence

import numpy as np

from sbml_dcme.errors import DcmeError
from sbml_dcme.inference.conditions import Condition
from sbml_dcme.inference.experiment import Experiment, Group
from sbml_dcme.inference.linear.batches import POINTS
from sbml_dcme.inference.linear.generating import summed_species
from sbml_dcme.inference.linear.solution import LinearPart
from sbml_dcme.inference.linear.structure import Structure, UnsuitedError, structure_of
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import depends_on_time, symbols, walk

_MIXING = {"add", "sub", "mul", "div", "neg", "if"}
"""These put no switch or pulse into a rate at a time that depends on a column."""

_FULL_SAMPLE = 20
"""If the usual value of a column has so many cells, each value is a sample of its own."""

_LEAST_RANGE, _STATES_PER_GROUP = 15, 100
"""A species takes at least so many counts in a list, and so many listed states cost about as much
as one group does here."""

_COUNTS_PER_STATE = 100
"""So many counts cost about as much as a listed state. But a list serves all times in one pass."""

_STATES_OF_ONE_SPECIES = 100_000
"""One species without bursts is listed in a narrow band, which is faster up to so many states."""


def linear_parts(experiment: Experiment, max_states: int | None) -> list[LinearPart]:
    """A part for each condition, or none if the states are to be listed."""
    if experiment.intensities:
        return []
    columns = experiment.cells.values
    pooled = [name for name in experiment.poolable if len(np.unique(columns[name])) > POINTS]
    while True:
        try:
            divided = [pair for pair in experiment.divided(tuple(pooled)) if pair[1]]
        except DcmeError:  # a column may not bear the small change by which its role is found
            if not pooled:
                raise
            pooled = []
            continue
        structures = [_structure(experiment, *pair) for pair in divided]
        found = [(*pair, one) for pair, one in zip(divided, structures, strict=True) if one]
        if len(found) < len(divided):
            return []
        unfit = {name for condition, _, one in found for name in _unpoolable(condition, one)}
        if unfit.isdisjoint(pooled):
            break
        pooled = [name for name in pooled if name not in unfit]
    if not (pooled or any(is_faster(experiment, *one) for one in found)):
        return []
    apart = [name for name in pooled if _has_full_samples(experiment, name)]
    try:
        return [LinearPart(*one, apart, max_states) for one in found]
    except UnsuitedError:
        return []


def is_faster(
    experiment: Experiment, condition: Condition, groups: Sequence[Group], structure: Structure
) -> bool:
    """Whether listing the states of a condition would cost more. It lists what is missed too."""
    schedule, values = condition.at(experiment.start)
    others = (name for name in schedule.network.species if name not in structure.promoter)
    ranges = dict.fromkeys(others, float(_LEAST_RANGE))
    for group in groups:
        for formula, capture, seen in zip(
            group.formulas, group.captures, group.counts.T, strict=True
        ):
            highest = (seen / evaluate(capture, {**values, **group.values})).max()
            ranges |= {name: max(ranges[name], highest + _LEAST_RANGE) for name in symbols(formula)}
    states = math.prod(ranges.values())
    entries = states * (max(ranges.values()) / 2 if structure.has_bursts else 1)
    if len(ranges) == 1 and not structure.has_bursts:
        return entries > _STATES_OF_ONE_SPECIES * len(groups)
    boxes = sum((group.counts.max(axis=0) + 1.0).prod() for group in groups)
    return bool(entries > _STATES_PER_GROUP * len(groups) + boxes / _COUNTS_PER_STATE)


def _structure(
    experiment: Experiment, condition: Condition, groups: Sequence[Group]
) -> Structure | None:
    schedule = condition.at(experiment.start)[0]
    sums = [summed_species(formula) for formula in {x for group in groups for x in group.formulas}]
    measured = frozenset(name for one in sums for name in one or ())
    is_plain = all(sums) and measured <= {*schedule.network.species}
    return structure_of(schedule, measured) if is_plain else None


def _unpoolable(condition: Condition, structure: Structure) -> set[str]:
    """The names that change the network, or the times at which its rates do something."""
    varying = (stage[place] for stage in structure.stages for place in structure.varying)
    timing = (node for node in walk(*varying) if node.op not in _MIXING and depends_on_time(node))
    return {*condition.opaque, *symbols(*timing)}


def _has_full_samples(experiment: Experiment, name: str) -> bool:
    kinds = np.unique(experiment.cells.values[name], return_inverse=True)[1]
    return bool(np.median(np.bincount(kinds, experiment.cells.weights)) >= _FULL_SAMPLE)
