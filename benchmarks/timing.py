"""Timing that the benchmarks share: CPU time, the best of several runs, peers taking turns."""

import math
import time
from collections.abc import Callable, Iterable, Sequence


def cpu_seconds(*tasks: Callable[[], object], repeats: int = 5) -> list[float]:
    """The least CPU time of each task.

    The tasks take turns, so a noisy spell of the machine falls on all of them alike.
    """
    best = [math.inf] * len(tasks)
    for _ in range(repeats):
        for index, task in enumerate(tasks):
            start = time.process_time()
            task()
            best[index] = min(best[index], time.process_time() - start)
    return best


def wall_seconds(task: Callable[[], object]) -> float:
    """For work on several threads, which needs a quiet machine."""
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is ready."""
    for row in (header, ["---"] * len(header)):
        print("|", " | ".join(row), "|")
    for cells in rows:
        print("|", " | ".join(map(str, cells)), "|", flush=True)
