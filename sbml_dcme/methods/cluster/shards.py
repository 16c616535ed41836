"""A list of states that is spread over MPI ranks.

Whatever sums over the states is a *collective*: every rank must ask for it, in the same order, and
each gets the same answer. It is saved as an ordinary list.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.errors import ModelError
from sbml_dcme.network.expression import Expr
from sbml_dcme.network.network import Network
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.listed import Listed
from sbml_dcme.results.questions import Question
from sbml_dcme.results.tally import tally
from sbml_dcme.solvers.petsc.team import Team

_LONGEST_MARGINAL = 5_000_000


class Shards(Listed):
    """This rank's `states` and `probabilities`. The error is small in total only."""

    limitation = (
        'with method="petsc" no rank holds all the states. Use `marginal`, `local_landscape` for '
        "this rank's part or `write_landscape(folder)` for all parts; or solve with another "
        "method, at sizes that fit one machine."
    )
    ranks: Team

    def __init__(
        self,
        team: Team,
        network: Network,
        states: NDArray[Any],
        probabilities: Floats,
        accuracy: Accuracy,
    ) -> None:
        super().__init__(network, states, probabilities, accuracy)
        self.ranks, self._total = team, int(team.sum(len(states)))

    def average(self, values: Floats) -> float:
        return float(self.ranks.sum(super().average(values)))

    def share_of(self, chosen: Flags) -> float:
        return float(self.ranks.sum(super().share_of(chosen)))

    def span(self, expression: Expr) -> float:
        return float(self.ranks.max(super().span(expression)))

    def given(self, condition: Question) -> "Shards":
        part = super().given(condition)
        return Shards(self.ranks, self.network, part.states, part.probabilities, part.accuracy)

    def extent(self) -> str:
        return f"{self._total:,} states"

    def sample(self, cells: int, random: np.random.Generator) -> Integers:
        """Rank 0 draws how many cells each rank supplies, and the order in which they stand."""
        team, shares = self.ranks, np.array(self.ranks.gather(self.probabilities.sum()))
        numbers, seeds, order = team.on_root(
            lambda: (
                random.multinomial(cells, shares / shares.sum()),
                random.integers(2**62, size=team.size),
                random.permutation(cells),
            )
        )
        ours = self.states[:0].astype(np.int64)
        if numbers[team.rank]:
            ours = super().sample(numbers[team.rank], np.random.default_rng(seeds[team.rank]))
        return np.concatenate(team.gather(ours))[order]

    def tally(self, expressions: Sequence[Expr]) -> tuple[list[NDArray[Any]], Floats]:
        """Each rank adds up some of the distinct rows, so that none gathers a row twice."""
        team, columns = self.ranks, [self.column(one) for one in expressions]
        whole = np.all(team.gather([column.dtype.kind == "i" for column in columns]), axis=0)
        rows = _tallied(columns, self.probabilities)
        owners = pd.util.hash_array(rows[:, 0] + 0.0) % np.uint64(team.size)
        rows = team.route(rows, owners.astype(np.intp))
        rows = _tallied(list(rows.T[:-1]), rows[:, -1])
        length = team.sum(len(rows))
        if length > _LONGEST_MARGINAL:
            raise ModelError(
                f"This marginal has {length:,} rows, too many to copy to every rank. Name fewer "
                "species, or sum the parts that --output or `write_landscape` writes."
            )
        rows = np.concatenate(team.gather(rows))
        *values, sums = rows[np.lexsort(rows.T[-2::-1])].T
        return [x.astype(np.int64) if w else x for x, w in zip(values, whole, strict=True)], sums


def _tallied(columns: Sequence[NDArray[Any]], weights: Floats) -> Floats:
    """`tally` as one array, with the sums last. A rank may have no rows."""
    if len(weights):
        columns, weights = tally(columns, weights)
    return np.column_stack([*columns, weights])
