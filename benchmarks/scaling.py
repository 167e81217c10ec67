"""How a default fit grows with the rows: time, memory, traffic between ranks, and Ctrl-C.

    python -m benchmarks.scaling [ROWS]

ROWS is 10,000,000 by default, which needs 1.5 GB of memory. Peak memory is read from Linux's /proc.
"""

import os
import re
import signal
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from benchmarks.timing import cpu_seconds, print_table
from pyro_nig import NIGMixture
from pyro_nig._data.source import Chunk
from pyro_nig._fitting.large_data.messages import encode

COLUMNS, CLUSTERS = 10, 4
MACHINES, LINK_BYTES = 64, 1.25e9  # 10 Gbit/s
MB = 1e6


def simulate(count: int) -> np.ndarray:
    """Four NIG clusters, built in batches so that no large temporary is left in the heap."""
    rng = np.random.default_rng(0)
    loc, drift = rng.normal(0, 2.5, (CLUSTERS, COLUMNS)), rng.normal(0, 0.5, (CLUSTERS, COLUMNS))
    axes = np.eye(COLUMNS) + rng.normal(0, 0.2, (CLUSTERS, COLUMNS, COLUMNS))
    rows = np.empty((count, COLUMNS))
    for part in np.array_split(rows, max(1, count // 10_000)):
        labels, mixing = rng.integers(CLUSTERS, size=len(part)), rng.wald(1, 2, (len(part), 1))
        noise = np.einsum("nij,nj->ni", axes[labels], rng.normal(size=part.shape))
        part[:] = loc[labels] + mixing * drift[labels] + np.sqrt(mixing) * noise
    return rows


def resident(field: str) -> float:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def timed_fit(rows: np.ndarray) -> tuple[NIGMixture, float]:
    model = NIGMixture(random_state=0)
    return model, cpu_seconds(lambda: model.fit(rows), repeats=1)[0]


def interruption_delays(rows: np.ndarray, moments: list[float]) -> Iterator[float]:
    """Seconds from a Ctrl-C at each moment of a fit until the fit has stopped."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    for moment in moments:
        timer = threading.Timer(moment, os.kill, (os.getpid(), signal.SIGINT))
        start = time.perf_counter()
        try:
            timer.start()
            while True:
                NIGMixture(random_state=0).fit(rows)
        except KeyboardInterrupt:
            yield time.perf_counter() - start - moment


def sweep_bytes(model: NIGMixture, rows: np.ndarray) -> tuple[int, int]:
    """The broadcast and one rank's reply in a sweep, each with its 8-byte length."""
    arguments = model._state.expectations(), model._state.scaler
    summary = Chunk(torch.from_numpy(rows[:100])).summarise(*arguments)
    return 8 + len(encode(["summarise", arguments])), 8 + len(encode([None, summary]))


def figures(count: int) -> Iterator[tuple[str, str]]:
    rows = simulate(count)
    NIGMixture(random_state=0).fit(rows[:500])  # imports and caches are not the fit's cost
    before = resident("VmRSS")
    model, seconds = timed_fit(rows)
    extra = resident("VmHWM") - before - model.labels_.nbytes
    yield f"fit of {count:,} × {COLUMNS}", f"{seconds:.1f} s of CPU, {model.n_components_} clusters"
    yield "its peak memory beyond the data and labels", f"{extra / MB:.0f} MB"
    tenth, tenth_seconds = timed_fit(rows[: count // 10])
    yield (
        "fit of a tenth of the rows",
        f"{tenth_seconds:.1f} s of CPU, {tenth.n_components_} clusters",
    )
    yield "time for ten times the rows", f"{seconds / tenth_seconds:.1f} times"
    out, back = sweep_bytes(model, rows)
    yield "bytes a sweep: broadcast, and each rank's reply", f"{out:,} and {back:,}"
    total = (MACHINES - 1) * (out + back)
    yield (
        f"implied for rank 0 of {MACHINES}, at 10 Gbit/s",
        f"{total / MB:.2f} MB, {1000 * total / LINK_BYTES:.2f} ms a sweep",
    )
    delays = interruption_delays(rows, [part * seconds for part in (0.02, 0.1, 0.5)])
    yield "Ctrl-C to stop, worst of three", f"{max(delays):.2f} s"


def main(count: int = 10_000_000) -> None:
    print_table(["measure", "result"], figures(count))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
