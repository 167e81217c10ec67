"""Whole default fits beside their peers, in wall time on two threads.

``python -m benchmarks.fits [large] [tables] [wide] [million]``. mclust (Debian's r-cran-mclust) is
timed when it is installed.
"""

import resource
import subprocess
import sys
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture
from threadpoolctl import threadpool_limits

from benchmarks import datasets, peers, shapes
from benchmarks.timing import cpu_seconds, print_table, wall_seconds
from pyro_nig import NIGMixture

THREADS, REPEATS = 2, 3
ROWS, COLUMNS, RARE_SHARE = 1_000_000, 10, 0.002
PATIENCE = 60.0  # seconds, after which mclust is stopped and charged no more


def ratio(task: str, ours: float, peer: str, theirs: float) -> list[str]:
    return [task, f"{ours:.3g}", peer, f"{theirs:.3g}", f"{theirs / ours:.1f}"]


def seconds(rows: np.ndarray) -> float:
    """The mean over a few seeds."""
    return float(np.mean([peers.ours(rows, rows[:2], seed).seconds for seed in range(REPEATS)]))


def large() -> Iterator[list[str]]:
    for name, (rows, _) in datasets.suite("large").items():
        models = (
            BayesianGaussianMixture(n_components=10, max_iter=1000, random_state=seed)
            for seed in range(REPEATS)
        )
        theirs = np.mean([wall_seconds(partial(model.fit, rows)) for model in models])
        task = f"{name}, {len(rows):,} × {rows.shape[1]}"
        yield ratio(task, seconds(rows), "Bayesian GMM", float(theirs))
    tiny = np.random.default_rng(0).gamma(2, 0.5, (20, 30, 1))
    models = NIGMixture(n_components=2, random_state=0), GaussianMixture(2, random_state=0)
    ours, theirs = cpu_seconds(*(lambda m=m: [m.fit(rows) for rows in tiny] for m in models))
    yield ratio("30 numbers, 2 clusters", ours / len(tiny), "`GaussianMixture`", theirs / len(tiny))


def tables() -> Iterator[list[str]]:
    def mclust(rows: np.ndarray) -> float:
        try:
            return peers.mclust(rows, rows[:2], 0, PATIENCE).seconds
        except subprocess.TimeoutExpired:
            return PATIENCE

    if peers.has_mclust():
        sets = [rows for rows, _ in datasets.suite("tables").values()]
        ours, theirs = sum(map(seconds, sets)), sum(map(mclust, sets))
        yield ratio(f"{len(sets)} tables in all", ours, "`Mclust(x, G=1:9)`", theirs)


def wide() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    for count, columns in (200, 5000), (2000, 500), (2000, 5000):
        rows = rng.normal(size=(count, columns))
        rows += rng.normal(size=(count, 3)) @ rng.normal(0, 0.5, (3, columns))
        rows += rng.normal(0, 0.4, (4, columns))[np.arange(count) % 4]
        taken = wall_seconds(partial(NIGMixture(random_state=0).fit, rows))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        yield [f"{count:,} × {columns:,}, peak {peak:.1f} GB", f"{taken:.3g}", "", "", ""]
    slowest = max(peers.ours(X, X[:2], 0).seconds for X, _ in datasets.suite("wide").values())
    yield ["the slowest wide set", f"{slowest:.3g}", "", "", ""]


def million() -> Iterator[list[str]]:
    rows, _ = shapes.clusters("nig", 0, n=ROWS, d=COLUMNS)
    rng, count = np.random.default_rng(1), round(RARE_SHARE * ROWS)
    rows[:count] = rng.normal(0, 4, COLUMNS) + rng.normal(size=(count, COLUMNS))
    taken = wall_seconds(partial((model := NIGMixture(random_state=0)).fit, rows))
    smallest = model.labels_ == model.n_components_ - 1
    task = (
        f"{ROWS:,} × {COLUMNS}: {model.n_components_} clusters; the smallest has "
        f"{smallest.sum():,} rows, {smallest[:count].sum():,} of them the {count:,} planted"
    )
    yield [task, f"{taken:.3g}", "", "", ""]


def figures(parts: tuple[str, ...]) -> Iterator[list[str]]:
    for part in wide, large, tables, million:
        try:
            yield from part() if not parts or part.__name__ in parts else ()
        except FileNotFoundError as error:
            print(f"{part.__name__} skipped: {error}", file=sys.stderr)


def main(*parts: str) -> None:
    torch.set_num_threads(THREADS)
    with threadpool_limits(THREADS), warnings.catch_warnings(action="ignore"):
        NIGMixture().fit(shapes.one_cluster("Gaussian", 50, 2, 0))  # the first fit pays for imports
        print_table(["data", "ours, s", "peer", "peer, s", "times faster"], figures(parts))


if __name__ == "__main__":
    main(*sys.argv[1:])
