"""Breadth-first search for the keys of the reachable states."""

import numpy as np

from sbml_dcme.arrays import Integers
from sbml_dcme.statespace import kernels
from sbml_dcme.statespace.program import BLOCK, Program
from sbml_dcme.statespace.rules import Rules

_FIRINGS_PER_ROUND = 1 << 20


class Search:
    """A growing list of distinct keys. Jumps have been followed from those before `head`."""

    def __init__(self, rules: Rules, program: Program) -> None:
        self._rules, self._program = rules, program
        self._jumps = max(1, len(rules.steps))
        self._states_per_round = max(BLOCK, _FIRINGS_PER_ROUND // self._jumps)
        self._keys = np.empty((0, rules.packing.words), np.int64)
        self._table = np.zeros(1, np.int32)
        self._registers = program.registers()
        self.head = self.count = self.followed = 0

    @property
    def keys(self) -> Integers:
        """The keys listed so far, in the order in which they were found."""
        return self._keys[: self.count]

    def add(self, keys: Integers) -> None:
        """List those of `keys` that are new."""
        self._reserve(len(keys))
        self.count = kernels.insert(self._table, self._keys, self.count, keys, len(keys))

    def advance(self) -> None:
        """Do a short round of the search."""
        self._reserve(BLOCK * self._jumps)
        self._follow(self._keys[:0], growing=True)

    def successors(self) -> Integers:
        """Follow the jumps from some waiting keys; the unlisted keys they reach, with repeats."""
        rows = min(self.count - self.head, self._states_per_round) * self._jumps
        found = np.empty((rows, self._keys.shape[1]), np.int64)
        return found[: self._follow(found, growing=False)]

    def _follow(self, found: Integers, growing: bool) -> int:
        self.head, self.count, used, followed = kernels.follow_jumps(
            self._program.instructions,
            self._program.outputs,
            self._rules.packing.fields,
            self._rules.steps,
            self._registers,
            self._table,
            self._keys,
            self.head,
            self.head + self._states_per_round,
            self.count,
            found,
            growing,
        )
        self.followed += followed
        return used

    def _reserve(self, more: int) -> None:
        """Make room for `more` keys, with the table at most half full."""
        if self.count + more <= len(self._keys):
            return
        old = self.keys
        capacity = 1 << (self.count + more).bit_length()
        self._keys = np.empty((capacity, old.shape[1]), np.int64)
        self._table = np.zeros(2 * capacity, np.int32)
        kernels.insert(self._table, self._keys, 0, old, len(old))
