"""States as integer keys.

A *key* is one or more 63-bit words with a bit field per species, the first species highest. Keys
therefore sort as their states do, and a reaction adds the same amount to the key of every state.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Integers

_WORD_BITS = 63
_ROWS_AT_ONCE = 1 << 15


class Packing:
    """The layout of keys for counts up to `limits`. `fields` has rows of (word, shift, mask)."""

    def __init__(self, limits: Sequence[int]) -> None:
        self.limits = np.array(limits, np.int64)
        fields, word, shift = [], 0, 0
        for limit in reversed(limits):
            bits = int(limit).bit_length()
            if shift + bits > _WORD_BITS:
                word, shift = word + 1, 0
            fields.append((word, shift, (1 << bits) - 1))
            shift += bits
        self.words = word + 1
        rows = [(word - place, shift, mask) for place, shift, mask in reversed(fields)]
        self.fields = np.array(rows, np.int64).reshape(-1, 3)
        self.count_type = np.min_scalar_type(-int(max(limits, default=0)) - 1)

    def pack(self, counts: NDArray[Any]) -> Integers:
        """The key of each row of counts; for a row of changes, what it adds to a key."""
        keys = np.zeros((len(counts), self.words), np.int64)
        for column, (word, shift, _) in zip(counts.T, self.fields, strict=True):
            keys[:, word] += column.astype(np.int64) << shift
        return keys

    def unpack(self, keys: Integers) -> NDArray[Any]:
        """The counts of each key, in the smallest signed type that holds them."""
        counts = np.empty((len(keys), len(self.fields)), self.count_type)
        for start in range(0, len(keys), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            for column, (word, shift, mask) in enumerate(self.fields):
                counts[rows, column] = (keys[rows, word] >> shift) & mask
        return counts


def comparable(keys: Integers) -> NDArray[Any]:
    """One value per key, which NumPy can sort and search in the keys' order."""
    if keys.shape[1] == 1:
        return keys[:, 0]
    return np.ascontiguousarray(keys, ">i8").view(f"S{8 * keys.shape[1]}")[:, 0]


def sort_keys(keys: Integers) -> Integers:
    """A sorted copy."""
    if keys.shape[1] == 1:
        return np.sort(keys[:, 0])[:, None]
    return keys[np.lexsort(keys.T[::-1])]
