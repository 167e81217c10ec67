"""One sweep beside one iteration of scikit-learn's `BayesianGaussianMixture`.

Both have two threads, so this is wall time and needs a quiet machine. The clusters overlap.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import BayesianGaussianMixture
from threadpoolctl import threadpool_limits

from benchmarks.timing import print_table, wall_seconds
from pyro_nig._data.source import Chunk
from pyro_nig._fitting import driver
from pyro_nig._fitting.specification import Specification

COMPONENTS, THREADS, REPEATS = 10, 2, 3
MISSING = 0.15
#: Rows, by the number of columns.
SIZES = dict.fromkeys((1, 2, 5, 10, 30), 1_000_000) | {100: 20_000, 200: 20_000}


def overlapping_clusters(rows: int, columns: int, rng: np.random.Generator) -> np.ndarray:
    centres, drifts = rng.normal(size=(2, COMPONENTS, columns)) / math.sqrt(columns)
    labels, mixing = rng.integers(COMPONENTS, size=rows), rng.wald(1, 1, (rows, 1))
    noise = np.sqrt(mixing) * rng.normal(size=(rows, columns))
    return 2 * centres[labels] + mixing * drifts[labels] + noise


def our_sweep(values: np.ndarray, rng: np.random.Generator) -> Callable[[], object]:
    """The global step, the local step and the ELBO."""
    specification = Specification(COMPONENTS, covariance_type="full")
    rows = Chunk(torch.from_numpy(values))
    state = driver.initial_state(specification, rows, rng)
    loop = driver.make_loop(specification, rows, state.scaler)
    fit = loop.evaluate(state.prior, state.posterior)
    assert fit.active.all()
    return lambda: float(loop.sweep(fit.prior, fit.statistics, fit.active).elbo)


def peer_iteration(values: np.ndarray) -> Callable[[], object]:
    """The E and M steps alone: `fit` would add validation and a last E step."""
    peer = BayesianGaussianMixture(n_components=COMPONENTS, max_iter=2, random_state=0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        peer.fit(values[:4000])
    return lambda: peer._m_step(values, peer._e_step(values)[1])


def measure(rows: int, columns: int) -> list[object]:
    rng = np.random.default_rng(columns)
    values = overlapping_clusters(rows, columns, rng)
    holed = np.where(rng.random(values.shape) < MISSING, np.nan, values)
    tasks = peer_iteration(values), our_sweep(holed, rng), our_sweep(values, rng)
    peer, gaps, ours = np.min([list(map(wall_seconds, tasks)) for _ in range(REPEATS)], 0)
    milliseconds = (f"{1e3 * value:,.0f}" for value in (peer, ours))
    return [f"{rows:,}", columns, *milliseconds, f"{peer / ours:.1f}", f"{gaps / ours:.1f}"]


def main() -> None:
    torch.set_num_threads(THREADS)
    header = ["rows", "columns", "scikit-learn, ms", "sweep, ms", "times faster"]
    with threadpool_limits(THREADS):
        print_table(
            [*header, f"cost with {MISSING:.0%} missing"],
            (measure(rows, columns) for columns, rows in SIZES.items()),
        )


if __name__ == "__main__":
    main()
