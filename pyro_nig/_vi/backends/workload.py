"""Cutting a compiled pass into tasks, and running them on torch's number of threads."""

import math
import os
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch

TILE_ROWS = 256
MIN_TASK_ROWS = 1024  # with fewer, clearing and adding a large scatter matrix would show
FEW_TASKS = 4  # for a pass that one task could hold
# Costs are in multiply-adds, of which a core does some 2**24 in a millisecond.
SCALAR_COST = 100  # of a row in a component, apart from its columns
THREAD_COST = 2**22  # less is not worth waking a thread for
TASK_COST = 2**25
LONG_COST = 2**31  # more would keep the calling thread from noticing Ctrl-C

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


class Workload:
    """The size of one pass.

    Rows are cut by the sizes alone and candidates do not interact, so the number of threads never
    changes a result.
    """

    def __init__(
        self,
        rows: int,
        candidates: int,
        components: int,
        columns: int,
        block_size: int,
        has_missing: bool,
    ) -> None:
        self.rows, self.candidates, self.components = rows, candidates, components
        self.block_size, self.has_missing = block_size, has_missing
        self.threads = torch.get_num_threads()
        row_cost = SCALAR_COST + columns * (block_size + 8)
        if has_missing:  # as if a third of the cells were missing
            row_cost = 3 * row_cost + block_size**3 // 27
        cost = rows * components * row_cost
        count = min(math.ceil(cost / TASK_COST), rows // MIN_TASK_ROWS)
        count = max(1, count, min(FEW_TASKS, cost // THREAD_COST))
        self.step = TILE_ROWS * max(1, math.ceil(rows / (count * TILE_ROWS)))
        #: Of one slice of the rows, under one candidate.
        self.slice_cost = min(rows, self.step) * components * row_cost

    def row_slices(self) -> list[slice]:
        return _slices(self.rows, self.step)

    def candidate_slices(self) -> list[slice]:
        cost = self.candidates * self.slice_cost
        count = max(1, math.ceil(cost / TASK_COST), min(self.threads, cost // THREAD_COST))
        return _slices(self.candidates, math.ceil(self.candidates / count))

    def map(
        self, run: Callable[[Task], Outcome], tasks: Sequence[Task]
    ) -> Generator[Outcome, None, None]:
        """The outcomes in order. Closing the generator cancels the tasks not yet started."""
        if min(self.threads, len(tasks)) <= 1 and self.slice_cost < LONG_COST:
            yield from map(run, tasks)
        else:
            yield from _pool(self.threads, os.getpid()).map(run, tasks)


def _slices(length: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, length, step)]


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process too, because a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="pyro-nig")
