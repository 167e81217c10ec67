"""One sweep beside one iteration of scikit-learn's `BayesianGaussianMixture`.

Both have two threads, so this is wall time and needs a quiet machine. The clusters overlap. The
second table, of what covariates and censoring cost, is in CPU time on one thread.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import BayesianGaussianMixture
from threadpoolctl import threadpool_limits

from benchmarks.timing import cpu_seconds, print_table, wall_seconds
from pyro_nig._data.source import Chunk
from pyro_nig._fitting import driver
from pyro_nig._fitting.specification import Specification

COMPONENTS, THREADS, REPEATS = 10, 2, 3
MISSING, COVARIATES, CENSORED = 0.15, 3, 0.3
EXTRA_SIZES = [(300, 2), (3000, 2), (100_000, 1), (100_000, 2), (100_000, 10), (20_000, 30)]
#: Rows, by the number of columns.
SIZES = dict.fromkeys((1, 2, 5, 10, 30), 1_000_000) | {100: 20_000, 200: 20_000}


def overlapping_clusters(rows: int, columns: int, rng: np.random.Generator) -> np.ndarray:
    centres, drifts = rng.normal(size=(2, COMPONENTS, columns)) / math.sqrt(columns)
    labels, mixing = rng.integers(COMPONENTS, size=rows), rng.wald(1, 1, (rows, 1))
    noise = np.sqrt(mixing) * rng.normal(size=(rows, columns))
    return 2 * centres[labels] + mixing * drifts[labels] + noise


def our_sweep(
    values: np.ndarray, rng: np.random.Generator, slopes: str | None = None
) -> Callable[[], object]:
    """The global step, the local step and the ELBO."""
    specification = Specification(COMPONENTS, covariance_type="full", slopes=slopes or "each")
    covariates = torch.from_numpy(rng.normal(size=(len(values), COVARIATES))) if slopes else None
    rows = Chunk(torch.from_numpy(values), covariates=covariates)
    state = driver.initial_state(specification, rows, rng)
    loop = driver.make_loop(specification, rows, replace(state.scaler, by_component=True))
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
    peer, missing, ours = np.min([list(map(wall_seconds, tasks)) for _ in range(REPEATS)], 0)
    milliseconds = (f"{1e3 * value:,.0f}" for value in (peer, ours))
    return [f"{rows:,}", columns, *milliseconds, f"{peer / ours:.1f}", f"{missing / ours:.1f}"]


def measure_extras(rows: int, columns: int) -> list[object]:
    rng = np.random.default_rng(columns)
    values = overlapping_clusters(rows, columns, rng)
    censored = values.copy()
    censored[:, 0] = values[:, 0].clip(np.quantile(values[:, 0], CENSORED))
    sweeps = [our_sweep(values, rng, slopes) for slopes in (None, "each", "shared")]
    plain, *others = cpu_seconds(*sweeps, our_sweep(censored, rng), repeats=7)
    return [f"{rows:,}", columns, f"{1e3 * plain:.2f}", *(f"{each / plain:.1f}" for each in others)]


def print_extras() -> None:
    torch.set_num_threads(1)
    header = ["rows", "columns", "sweep, ms", f"{COVARIATES} covariates", "shared slopes"]
    with threadpool_limits(1):
        print_table(
            [*header, f"{CENSORED:.0%} of a column censored"],
            (measure_extras(*size) for size in EXTRA_SIZES),
        )


def main() -> None:
    torch.set_num_threads(THREADS)
    header = ["rows", "columns", "scikit-learn, ms", "sweep, ms", "times faster"]
    with threadpool_limits(THREADS):
        print_table(
            [*header, f"cost with {MISSING:.0%} missing"],
            (measure(rows, columns) for columns, rows in SIZES.items()),
        )
    print()
    print_extras()


if __name__ == "__main__":
    main()
