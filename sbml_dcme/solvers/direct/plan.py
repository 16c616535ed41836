"""What can be decided from the sparsity pattern alone: order, fronts, schedule and cost.

Small subtrees of fronts are *tasks*, each done by one thread in one call. The fronts above them
are done in *levels*: a level's fronts depend only on tasks and earlier levels.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.machine import thread_count
from sbml_dcme.solvers.direct.cost import require_memory
from sbml_dcme.solvers.direct.dissection import dissect
from sbml_dcme.solvers.direct.fronts import Fronts, Outline
from sbml_dcme.solvers.direct.graph import undirected
from sbml_dcme.work import spend

# Work is counted in flops of a large matrix product. These are the equivalents of the rest.
_WORK_PER_FRONT = 2e4
_WORK_PER_ENTRY = 40
_WORK_PER_EXTENDED_FLOP = 40

_NANOSECONDS_PER_STATE = 1500  # of making a plan
_LEAST_TASK, _LARGEST_TASK = 5e7, 2e9
_TASKS_PER_THREAD = 4


@dataclass(frozen=True, eq=False)
class Plan:
    """How to eliminate any chain with one sparsity pattern."""

    pattern: tuple[np.ndarray, np.ndarray]
    fronts: Fronts
    tasks: list[range]
    levels: list[list[int]]
    stacked: np.ndarray  # where in its task's stack each front's update goes
    stack_size: int
    work: np.ndarray  # per front
    widest: int  # the most columns of any front
    flops: float
    bytes: int  # at the peak of the factorization

    def fits(self, rates: csr_array) -> bool:
        """Whether these rates have the pattern that was planned for."""
        return all(map(np.array_equal, self.pattern, (rates.indptr, rates.indices)))


def make_plan(rates: csr_array, coordinates: np.ndarray, *, extended: bool = False) -> Plan:
    """Analyse a chain's pattern, for a factorization in doubles or in extended numbers."""
    spend(_NANOSECONDS_PER_STATE * rates.shape[0])
    graph = undirected(rates)
    outline = Outline(graph, dissect(graph, coordinates))
    updates = outline.border_sizes * (outline.border_sizes + 1)
    work = outline.flops + _WORK_PER_FRONT + _WORK_PER_ENTRY * (outline.entries + updates)
    if extended:
        work += _WORK_PER_EXTENDED_FLOP * outline.flops
    tasks, levels, on_top = _schedule(outline, work)
    kept = on_top[outline.parents] & (outline.parents >= 0)
    stacked = _stacked(outline, np.where(kept, 0, updates))
    stack_size = int((stacked + updates)[~kept].max())
    stacks = thread_count() * stack_size
    numbers = int(outline.entries.sum()) + stacks + _most_kept(outline, updates * kept, levels)
    require_memory(4 * outline.border_sizes.sum(), len(coordinates))
    return Plan(
        pattern=(rates.indptr, rates.indices),
        fronts=outline.fronts(),
        tasks=tasks,
        levels=levels,
        stacked=stacked,
        stack_size=stack_size,
        work=work,
        widest=int((outline.pivots + outline.border_sizes).max()) + 1,
        flops=float(outline.flops.sum()),
        bytes=(16 if extended else 8) * numbers + 24 * rates.nnz + 64 * rates.shape[0],
    )


def _schedule(
    outline: Outline, work: np.ndarray
) -> tuple[list[range], list[list[int]], np.ndarray]:
    """The tasks, the levels, and whether each front is in a level."""
    done = np.concatenate(([0], np.cumsum(work)))
    limit = np.clip(done[-1] / (_TASKS_PER_THREAD * thread_count()), _LEAST_TASK, _LARGEST_TASK)
    on_top = done[1:] - done[outline.oldest] > limit
    tasks: list[range] = []
    for root in np.flatnonzero(~on_top & (on_top[outline.parents] | (outline.parents < 0))):
        start = int(outline.oldest[root])
        if tasks and tasks[-1].stop == start and done[root + 1] - done[tasks[-1].start] <= limit:
            start = tasks.pop().start
        tasks.append(range(start, int(root) + 1))
    tasks.sort(key=lambda task: done[task.start] - done[task.stop])
    depths: dict[int, int] = {-1: -1}
    levels: list[list[int]] = []
    for front in np.flatnonzero(on_top)[::-1].tolist():
        depths[front] = depths[int(outline.parents[front])] + 1
        if depths[front] == len(levels):
            levels.append([])
        levels[depths[front]].append(front)
    return tasks, levels[::-1], on_top


def _most_kept(outline: Outline, kept: np.ndarray, levels: list[list[int]]) -> int:
    """The most numbers that the updates passed to the levels hold at one time."""
    received = np.bincount(outline.parents + 1, kept, minlength=len(kept) + 1)[1:]
    held = most = kept.sum() - sum(kept[level].sum() for level in levels)
    for level in levels:
        held += kept[level].sum()
        most = max(most, held)
        held -= received[level].sum()
    return int(most)


def _stacked(outline: Outline, sizes: np.ndarray) -> np.ndarray:
    """Place each update in a task above its ancestors' and their and its own elder siblings'."""
    fronts, steps = np.arange(len(sizes)), np.zeros(len(sizes) + 1, dtype=np.int64)
    # An update lies under those of its descendants, and of the fronts from it to its parent.
    for start, stop in (outline.oldest, fronts), (fronts + 1, np.fmax(outline.parents, fronts + 1)):
        np.add.at(steps, start, sizes)
        np.subtract.at(steps, stop, sizes)
    return np.cumsum(steps[:-1])
