"""Whole default fits beside their peers, in wall time on two threads.

mclust (Debian's r-cran-mclust) and fmvmm (PyPI) are timed when they are installed.
"""

import importlib.util
import time
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture
from threadpoolctl import threadpool_limits

from benchmarks import datasets, peers
from benchmarks.timing import print_table, wall_seconds
from pyro_nig import NIGMixture

THREADS, REPEATS = 2, 5
ROWS, COLUMNS, RARE_SHARE = 1_000_000, 10, 0.002
PATIENCE = 25  # the peer is stopped when it has taken this many times as long as we did


def ratio(task: str, peer: str, theirs: float, ours: float, note: str = "") -> list[str]:
    return [task, f"{ours:.2f}", peer, f"{theirs:.2f}", f"{theirs / ours:.1f}", note]


def nig_em(rows: np.ndarray) -> None:
    from fmvmm.mixtures.FMVMM import fmvmm

    for count in range(2, 6):
        fmvmm(count, list_of_dist=["mnig"], max_iter=200, verbose=False).fit(rows)


def bayesian_gmm(rows: np.ndarray, budget: float) -> tuple[float, int, bool]:
    """Seconds, iterations and convergence of a fit that is cut short after `budget` seconds."""
    start = time.perf_counter()

    class Impatient(BayesianGaussianMixture):
        def _print_verbose_msg_iter_end(self, n_iter: int, change: float) -> None:
            if time.perf_counter() - start > budget:
                raise TimeoutError(n_iter)

    try:
        peer = Impatient(n_components=10, max_iter=1000, random_state=0).fit(rows)
    except TimeoutError as stopped:
        return time.perf_counter() - start, stopped.args[0], False
    return time.perf_counter() - start, peer.n_iter_, peer.converged_


def small() -> Iterator[list[str]]:
    rows, _ = datasets.load("crabs")
    ours = min(peers.ours(rows, rows, seed).seconds for seed in range(REPEATS))
    if peers.has_mclust():
        theirs = min(peers.mclust(rows, rows, 0).seconds for _ in range(REPEATS))
        yield ratio("crabs", "`Mclust(x, G=1:10)`", theirs, ours)
    if importlib.util.find_spec("fmvmm"):
        yield ratio("crabs", "fmvmm, G = 2 to 5", wall_seconds(lambda: nig_em(rows)), ours)


def large() -> Iterator[list[str]]:
    rows, truth = datasets.synthetic("nig", 0, n=ROWS, d=COLUMNS)
    model = NIGMixture(random_state=0)
    ours = wall_seconds(lambda: model.fit(rows))
    theirs, iterations, converged = bayesian_gmm(rows, PATIENCE * ours)
    note = (
        f"{model.n_components_} clusters, index {adjusted_rand_score(truth, model.labels_):.3f}; "
        f"the peer {'converged' if converged else 'was stopped'} after {iterations} iterations"
    )
    yield ratio(f"{ROWS:,} × {COLUMNS}", "Bayesian GMM", theirs, ours, note)

    rng, count = np.random.default_rng(1), round(RARE_SHARE * ROWS)
    rare = rng.normal(0, 4, COLUMNS) + rng.normal(size=(count, COLUMNS))
    seconds = wall_seconds(lambda: model.fit(np.concatenate([rows, rare])))
    smallest = model.labels_ == model.n_components_ - 1
    note = (
        f"{model.n_components_} clusters; the smallest has {smallest.sum():,} rows, "
        f"{smallest[ROWS:].sum():,} of them from the {count:,} added"
    )
    yield [f"with a {RARE_SHARE:.1%} cluster", f"{seconds:.2f}", "", "", "", note]


def figures() -> Iterator[list[str]]:
    yield from small()
    try:
        yield from large()
    except FileNotFoundError as error:
        yield [f"{ROWS:,} × {COLUMNS}", "", "", "", "", f"skipped: {error}"]


def main() -> None:
    torch.set_num_threads(THREADS)
    with threadpool_limits(THREADS), warnings.catch_warnings(action="ignore"):
        print_table(["data", "ours, s", "peer", "peer, s", "times faster", "result"], figures())


if __name__ == "__main__":
    main()
