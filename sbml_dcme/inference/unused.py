"""Warnings of columns that are not used, though they look or act as if they should be."""

import difflib
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sbml_dcme.arrays import Floats, Integers, distinct_rows
from sbml_dcme.errors import ModelWarning, warn
from sbml_dcme.importer.model import Model, network_of
from sbml_dcme.inference.headings import TIME, is_time, matches, plain
from sbml_dcme.inference.table_numbers import MISSING, Column
from sbml_dcme.inference.table_text import RawTable

LIKE_FREQUENCY = re.compile(
    r"freq(uency)?|(n|no|num|number([\W_]of)?)?[\W_]*cells|n|(cell[\W_]*)?counts?"
    r"|weights?|probability"
)
_LIKE_CONDITION = re.compile(r"dos(e|age)|conc|condition|treat|strain|genotype|induc|volume")
_LIKE_CAPTURE = re.compile(r"captur|efficien|detect|size[\W_]*factor")
_LIKE_TRACK = re.compile(
    r"(cell|track|trace|trajectory|nucleus|lineage|object)"
    r"([\W_]*(id|no|nr|number|index|label|name))?|id"
)
_MOST_LEVELS = 12
_CHANCE = 1e-4
"""How often a column that means nothing may seem to set the cells apart."""

_MOST_NAMESAKES = 4
"""A label that more cells of one time share, on average, names a kind of cell and not one cell."""


class Unused:
    """The columns of a table that have none of the `places` given to some `headings`.

    The cells have these `counts`. `keys` are the columns of their times and conditions.
    """

    def __init__(
        self,
        table: RawTable,
        places: dict[str, int],
        headings: Collection[str],
        counts: Integers,
        keys: list[Floats],
        model: Model,
    ) -> None:
        self._table, self._places, self._headings = table, places, headings
        self._counts, self._keys, self._model = counts, keys, model
        self._absent = {name.casefold(): name for name in headings if name not in places}

    def advice(self, place: int, may_be_histogram: bool) -> str | None:
        """What to do about a column, or None if it does not seem to matter."""
        table, network, absent = self._table, network_of(self._model), self._absent
        heading = table.header[place]
        name = plain(heading).casefold()
        if TIME in absent and is_time(heading):
            return (
                "If the cells are snapshots of a time course, name it time or give "
                f"time={heading[:60]!r}. If they are at steady state, give time=None."
            )
        if twins := [one for one in matches(heading, list(self._places))[1] if len(one) > 1]:
            return f"The column {table.header[self._places[twins[0]]]!r} gives {twins[0]}."
        reactions = (channel.reaction for channel in network.channels)
        ruled = [*network.definitions, *network.other_species, *reactions]
        if plain(heading) in ruled and plain(heading) not in self._headings:
            return "The model works that out itself: name a parameter that its formula reads."
        if may_be_histogram and LIKE_FREQUENCY.fullmatch(name) and self._rows_differ():
            return (
                "Each row counts as one cell. If the table is a histogram, give "
                f"weights={heading[:60]!r}."
            )
        words = [word for word in re.split(r"[\W_]+", name) if word in absent and word != TIME]
        words = [x for x in words if absent[x] not in self._model.parameters or x == name]
        if close := words or difflib.get_close_matches(name, absent, n=1, cutoff=0.8):
            return f"If it holds {absent[close[0]]}, give it that name."
        if _LIKE_CAPTURE.search(name):
            return f"If it is the chance of detection, give capture={heading[:60]!r}."
        levels = Column(table, place).levels(_MOST_LEVELS)
        varies = levels is None or levels.any()
        if varies and (_LIKE_CONDITION.search(name) or self._sets_cells_apart(levels)):
            return (
                "Cells that differ in it are pooled. If it sets a parameter, give it that "
                "parameter's name; else keep the rows of one kind, or drop the column."
            )
        return None

    def _rows_differ(self) -> bool:
        return not pd.DataFrame(np.column_stack([self._counts, *self._keys])).duplicated().any()

    def _sets_cells_apart(self, levels: Integers | None) -> bool:
        """Whether otherwise alike cells differ in their counts between a column's few levels.

        This is Kruskal and Wallis's test, on ranks within the cells of one time and condition.
        """
        if levels is None:
            return False
        keys = [np.zeros(len(levels)), *self._keys]
        keys = [key for key in keys if 2 * len(np.unique(key)) <= len(key)] or keys[:1]
        for counts in self._counts.T:
            table = pd.DataFrame(
                {"level": levels, "count": counts, "group": distinct_rows(np.array(keys).T)[1]}
            )
            table = table[counts != MISSING]
            ranks = table.groupby("group")["count"].rank()
            alike = ranks.groupby(table["group"])
            scores = ((ranks - alike.transform("mean")) / alike.transform("std")).dropna()
            parts = scores.groupby([table["group"], table["level"]]).agg(["sum", "size"])
            freedom = len(parts) - parts.index.get_level_values(0).nunique()
            statistic = (parts["sum"] ** 2 / parts["size"]).sum()
            if freedom and special.chdtrc(freedom, statistic) < _CHANCE:
                return True
        return False


def warn_of_traces(table: str, heading: Any, labels: Sequence[Any], times: Sequence[Any]) -> bool:
    """Warn if a column names the cells, and some name comes back at another time."""
    if not _LIKE_TRACK.fullmatch(plain(str(heading)).casefold()):
        return False
    pairs = set(zip(map(str, labels), times, strict=True))
    different = len({label for label, _ in pairs})
    if different == len(pairs) or _MOST_NAMESAKES * len(pairs) < len(times):
        return False
    warn(
        f"{table}: the same {str(heading)[:60]!r} appears at several times, so these seem to be "
        "traces of the same cells. The likelihood takes each row for an independent snapshot. For "
        "traces, that makes standard errors, intervals and p-values too small: keep one time for "
        "each cell. If the cells are only numbered anew at each time, drop the column.",
        ModelWarning,
    )
    return True
