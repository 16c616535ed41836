"""Threads that stay alive between the thousands of short steps of one solve."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, Self

import numpy as np

from sbml_dcme.machine import thread_count

_LEAST_SHARE = 12_000  # rows; waking a thread for fewer costs more than it saves


class Threads:
    """Runs a kernel on shares of its work. Use it in a `with` block."""

    def __init__(self) -> None:
        self._size = thread_count()
        self._pool = ThreadPoolExecutor(max(1, self._size - 1))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *raised: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def hands(self, rows: int) -> int:
        """The number of threads worth using for this many rows."""
        return max(1, min(self._size, rows // _LEAST_SHARE))

    def each(self, work: Callable[..., Any], shares: Sequence[tuple], *common: Any) -> list[Any]:
        """`work(*share, *common)` for every share at once."""
        others = [self._pool.submit(work, *share, *common) for share in shares[1:]]
        return [work(*shares[0], *common), *(other.result() for other in others)]

    def over(self, work: Callable[..., Any], count: int, *common: Any, rows: int = 0) -> list[Any]:
        """`work(first, end, *common)` on even shares of `count` items, worth `rows` rows."""
        hands = self.hands(rows or count)
        if hands == 1:
            return [work(0, count, *common)]
        cuts = np.linspace(0, count, hands + 1).astype(int).tolist()
        return self.each(work, list(pairwise(cuts)), *common)
