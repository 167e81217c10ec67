"""Synthetic clusters of known shape, most of them not NIG."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import pdist

Rng = np.random.Generator
LEAST_GAP = 6.0  # between centres, in about one standard deviation


def _mixed(rng: Rng, normal: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    return np.sqrt(mixing) * normal + np.outer(mixing - 1, rng.normal(0, 0.7, normal.shape[1]))


def _skew_normal(rng: Rng, normal: np.ndarray) -> np.ndarray:
    folded = np.abs(rng.normal(size=len(normal))) - np.sqrt(2 / np.pi)
    return 0.6 * normal + np.outer(folded, rng.normal(0, 1.2, normal.shape[1]))


#: Each turns standard normal rows into a cluster near the origin.
SHAPES: dict[str, Callable[[Rng, np.ndarray], np.ndarray]] = {
    "gauss": lambda rng, z: z,
    "nig": lambda rng, z: _mixed(rng, z, rng.wald(1, rng.uniform(0.7, 3), (len(z), 1))),
    "t3": lambda rng, z: z * np.sqrt(3 / rng.chisquare(3, (len(z), 1))),
    "laplace": lambda rng, z: _mixed(rng, z, rng.exponential(size=(len(z), 1))),
    "skewnormal": _skew_normal,
    "lognormal": lambda rng, z: (np.exp(z / 2) - np.exp(1 / 8)) / 0.6,
}


def clusters(
    shape: str, seed: int, n: int = 1500, d: int = 4, k: int = 4
) -> tuple[np.ndarray, np.ndarray]:
    """`n` rows of `d` columns from `k` clusters, each with its own axes, and their labels."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(k, n, p=rng.dirichlet([5.0] * k))
    while pdist(centres := rng.normal(0, 4, (k, d))).min(initial=np.inf) < LEAST_GAP:
        pass
    rows = centres[labels]
    for own in labels == np.arange(k)[:, None]:
        axes = np.linalg.qr(rng.normal(size=(d, d)))[0] * rng.uniform(0.5, 1.3, d)
        rows[own] += SHAPES[shape](rng, rng.normal(size=(own.sum(), d))) @ axes.T
    return rows, labels


def one_cluster(kind: str, rows: int, columns: int, seed: int) -> np.ndarray:
    """One cluster, with random axes."""
    rng = np.random.default_rng([rows, columns, seed])
    values = rng.normal(size=(rows, columns))
    if kind == "t3":
        values /= np.sqrt(rng.chisquare(3, (rows, 1)) / 3)
    elif kind == "NIG":
        mixing = rng.wald(1, rng.uniform(0.7, 3), (rows, 1))
        values = np.sqrt(mixing) * values + mixing * rng.normal(size=columns)
    return values @ rng.normal(size=(columns, columns))
