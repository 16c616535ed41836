"""The cells of one condition of a linear network, under one set of parameters."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.inference.conditions import Condition, Values
from sbml_dcme.inference.detection import Tally
from sbml_dcme.inference.experiment import Group
from sbml_dcme.inference.linear.batches import Batch, Solved, batches
from sbml_dcme.inference.linear.generating import GeneratingFunction
from sbml_dcme.inference.linear.rates import Rates
from sbml_dcme.inference.linear.structure import Structure
from sbml_dcme.inference.linear.tallies import tallies
from sbml_dcme.network.expression import Expr, symbols, walk

_SMOOTH = {"symbol", "add", "sub", "mul", "div", "neg", "pow", "exp", "ln"}
_FULL_ACCURACY = 1e-6
"""Where a distribution is asked for without cells, and to this error, it is the result itself."""


class LinearPart:
    """The cells of one condition, with the batches that last served them.

    Cells that differ in a column of `apart` must be compared with the model separately.
    """

    def __init__(
        self,
        condition: Condition,
        groups: list[Group],
        structure: Structure,
        apart: Sequence[str],
        max_states: int | None,
    ) -> None:
        self._condition, self.groups, self.apart = condition, groups, apart
        self.size, self.structure = sum(group.size for group in groups), structure
        self._measured = frozenset(symbols(*(x for group in groups for x in group.formulas)))
        self.functions = [GeneratingFunction(group, structure, max_states) for group in groups]
        self._batches: list[list[Batch] | None] = [None] * len(groups)

    @cached_property
    def _extremes(self) -> list[Values]:
        """For each column that the rates read, the columns of the cell where it is largest."""
        read = symbols(*(formula for stage in self.structure.stages for formula in stage))
        names = [name for name in self.groups[0].values if name in read]
        table = np.array([np.concatenate([x.values[name] for x in self.groups]) for name in names])
        rows = {int(np.abs(column).argmax()) for column in table}
        return [dict(zip(names, table[:, row].tolist(), strict=True)) for row in rows] or [{}]

    def solve(self, free: Values, aim: float, check: bool) -> "LinearSolution":
        """A solution that meets the aim. Raises `UnsuitedError` if there is none."""
        rates, solved = Rates(self._condition, self._measured, self._extremes, free), []
        for place, function in enumerate(self.functions):
            solved.append([
                one
                for batch in self._batches[place] or self._first_batches(function)
                for one in batch.solve(rates, aim * batch.weights.sum() / self.size, check)
            ])  # fmt: skip
            self._batches[place] = [one.batch for one in solved[place]]
        return LinearSolution(self, rates, solved, aim / self.size)

    def _first_batches(self, function: GeneratingFunction) -> list[Batch]:
        group = function.group
        if group.weights is None:
            return []
        formulas = [formula for stage in self.structure.stages for formula in stage]
        rough = (
            _roughly_read(*formulas, *group.captures, *group.backgrounds) if group.values else ()
        )
        return list(batches(function, group.values.keys() - rough, np.arange(len(group.counts))))


class LinearSolution:
    """The `logs` of the distinct cells' probabilities, by group, and their weighted sum `value`."""

    def __init__(
        self, part: LinearPart, rates: Rates, solved: list[list[Solved]], aim_per_cell: float
    ) -> None:
        self._part, self._rates, self._solved, self.groups = part, rates, solved, part.groups
        self._aim_per_cell, batches = aim_per_cell, [one for own in solved for one in own]
        self.logs = [self._by_cell(own, [one.logs for one in own]) for own in solved]
        self.value = float(sum(one.batch.weights @ one.logs for one in batches))
        self.error = float(sum(one.error for one in batches))
        counts = max((len(one.batch.box) for one in batches), default=1)
        self.states = counts * rates.structure.promoter_states
        if not batches:  # with no counts to solve for, this shows whether the rates can be used
            self.means()

    def scores(self, names: Sequence[str], rough: bool = False) -> tuple[Floats, Floats]:
        """The weights of the distinct cells, and the derivatives of their logs (rows)."""
        scores = [
            self._by_cell(own, [one.batch.scores(self._rates, one, names) for one in own])
            for own in self._solved
            if own
        ]
        weights = [group.weights for group in self.groups if group.weights is not None]
        return np.concatenate([[], *weights]), np.vstack([np.zeros((0, len(names))), *scores])

    def means(self) -> list[Floats]:
        """For each group, the mean count that is seen in each column, at its cells' mean values."""
        return self._means

    @cached_property
    def _means(self) -> list[Floats]:
        found = []
        for group, function in zip(self.groups, self._part.functions, strict=True):
            values = group.mean_values(np.arange(len(group.rows)))
            found.append(
                function.means(self._rates, {k: np.array([v]) for k, v in values.items()})[0]
            )
        return found

    def tallies(self, names: Sequence[str]) -> list[list[Tally]]:
        """For each group, the distribution of what is seen, with its derivatives."""
        is_full = not any(self._solved) and self._aim_per_cell <= _FULL_ACCURACY
        return [
            tallies(function, self._rates, names, means, self._part.apart, is_full)
            for function, means in zip(self._part.functions, self.means(), strict=True)
        ]

    @staticmethod
    def _by_cell(solved: list[Solved], parts: list[Floats]) -> Floats:
        if len(solved) <= 1:
            return parts[0] if parts else np.zeros(0)
        order = np.argsort(np.concatenate([one.batch.cells for one in solved]))
        return np.concatenate(parts)[order]


def _roughly_read(*formulas: Expr) -> set[str]:
    """The names at some value of which the formulas may jump or bend."""
    parts = (
        node.args[0] if node.op == "if" else node
        for node in walk(*formulas)
        if node.op not in _SMOOTH
    )
    return symbols(*parts)
