"""Breadth-first search for the keys of the reachable states."""

from functools import partial

import numpy as np

from sbml_dcme.arrays import Integers
from sbml_dcme.machine import in_threads, thread_count
from sbml_dcme.statespace import kernels
from sbml_dcme.statespace.program import BLOCK, Program
from sbml_dcme.statespace.rules import Rules

_FIRINGS_PER_ROUND = 1 << 20
_FIRINGS_PER_THREAD = 1 << 15


class Search:
    """A growing list of distinct keys. Jumps have been followed from those before `head`."""

    def __init__(self, rules: Rules, program: Program) -> None:
        self._rules, self._program = rules, program
        self._jumps = max(1, len(rules.steps))
        self._keys = np.empty((0, rules.packing.words), np.int64)
        self._table = np.zeros(1, np.int32)
        self._registers = [program.registers() for _ in range(thread_count())]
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
        """Do a short round of the search: on threads if enough keys wait, else on one."""
        waiting = (self.count - self.head) * self._jumps
        if len(self._registers) > 1 and waiting >= 2 * _FIRINGS_PER_THREAD:
            self.add(self.successors())
            return
        # Rounds start small, so that a small space takes a small table.
        states = min(max(BLOCK, self.count // 4), max(BLOCK, _FIRINGS_PER_ROUND // self._jumps))
        self._reserve(states * self._jumps)
        self.head, self.count, _, followed = self._explore(self.head, self.head + states, 0, True)
        self.followed += followed

    def successors(self) -> Integers:
        """Follow the jumps from some waiting keys; the unlisted keys they reach, with repeats."""
        states = min(self.count - self.head, max(BLOCK, _FIRINGS_PER_ROUND // self._jumps))
        threads = min(len(self._registers), 1 + states * self._jumps // _FIRINGS_PER_THREAD)
        cuts = [self.head + states * part // threads for part in range(threads + 1)]
        parts = list(in_threads(partial(self._explore_part, cuts), range(threads)))
        self.head += states
        self.followed += sum(followed for _, followed in parts)
        return np.concatenate([found for found, _ in parts])

    def _explore_part(self, cuts: list[int], part: int) -> tuple[Integers, int]:
        return self._explore(cuts[part], cuts[part + 1], part, False)[2:]

    def _explore(
        self, start: int, stop: int, thread: int, growing: bool
    ) -> tuple[int, int, Integers, int]:
        rows = 0 if growing else (stop - start) * self._jumps
        found = np.empty((rows, self._keys.shape[1]), np.int64)
        head, count, used, followed = kernels.explore(
            self._program.instructions,
            self._program.outputs,
            self._rules.packing.fields,
            self._rules.steps,
            self._registers[thread],
            self._table,
            self._keys,
            start,
            stop,
            self.count,
            found,
            growing,
        )
        return head, count, found[:used], followed

    def _reserve(self, more: int) -> None:
        """Make room for `more` keys, with the table at most half full."""
        if self.count + more <= len(self._keys):
            return
        old = self.keys
        capacity = 1 << (2 * (self.count + more)).bit_length()
        self._keys = np.empty((capacity, old.shape[1]), np.int64)
        self._table = np.zeros(2 * capacity, np.int32)
        kernels.insert(self._table, self._keys, 0, old, len(old))
