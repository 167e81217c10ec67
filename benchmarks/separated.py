"""Clusters that anyone can see: ``python -m benchmarks.separated [recovery] [touching] [time]``.

Neighbouring centres lie 9 to 14 standard deviations apart, in arrangements that mislead a greedy
search.
"""

import sys
import time
import warnings
from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import pdist
from scipy.stats import ortho_group
from sklearn.metrics.cluster import adjusted_rand_score, contingency_matrix

from benchmarks.timing import print_table
from pyro_nig import NIGMixture

ARRANGEMENTS = ("line", "ring", "spiral", "honeycomb", "cube", "nested", "parallel")
CASES = 15  # of each arrangement


def centres(arrangement: str, count: int) -> np.ndarray:
    """Points in up to three dimensions, of which the closest two are 1 apart."""
    index = np.arange(count)
    if arrangement in ("ring", "spiral"):
        angle = 2 * np.pi * index / count if arrangement == "ring" else np.sqrt(12 * index + 9)
        radius = 1 if arrangement == "ring" else angle
        points = np.c_[radius * np.cos(angle), radius * np.sin(angle)]
    elif arrangement == "honeycomb":
        row, column = np.divmod(index, int(np.ceil(count**0.5)))
        points = np.c_[column + row % 2 / 2, row * 3**0.5 / 2]
    elif arrangement == "cube":
        points = np.transpose(np.unravel_index(index, (int(np.ceil(count ** (1 / 3))),) * 3))
    elif arrangement == "nested":  # triples, which are themselves far apart
        points = np.c_[40 * (index // 3) + index % 3 / 2, index % 3 % 2]
    else:
        points = index[:, None]
    return points / pdist(points).min()


def table(
    arrangement: str, count: int, noise_columns: int, seed: int, rows: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and labels. The seed decides the sizes, the shape, and whether the table is rotated."""
    rng, points = np.random.default_rng(seed), centres(arrangement, count)
    columns = points.shape[1] + noise_columns + (arrangement == "parallel")
    fewest = max(40, 3 * columns)
    sizes = np.full(count, rows or fewest)
    if rows is None and rng.random() < 1 / 2:
        sizes = (fewest * rng.pareto(1.2, count).clip(max=30)).astype(int) + fewest
    labels = np.repeat(np.arange(count), sizes)
    X = [
        rng.standard_normal((len(labels), columns)),
        rng.standard_t(8, (len(labels), columns)) * 0.75**0.5,
        (rng.gamma(5, size=(len(labels), columns)) - 5) / 5**0.5,
    ][rng.integers(3)]
    if arrangement == "parallel":  # long clusters, side by side
        X[:, 1] *= 10 * count
    X[:, : points.shape[1]] += rng.uniform(9, 14) * points[labels]
    if columns > 1 and rng.random() < 1 / 2:
        X = X @ ortho_group.rvs(columns, random_state=rng)
    return X * rng.lognormal(0, 2, columns), labels


def touching(count: int, distance: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A honeycomb of Gaussian clusters of 150 rows, with dips but no empty space between them."""
    labels = np.repeat(np.arange(count), 150)
    noise = np.random.default_rng(seed).standard_normal((len(labels), 2))
    return noise + distance * centres("honeycomb", count)[labels], labels


def is_recovered(labels: np.ndarray, found: np.ndarray) -> bool:
    """Whether each cluster has its own, which agrees with it on 90% of the rows of both."""
    counts = contingency_matrix(labels, found)
    larger = np.maximum(counts.sum(1), counts.sum(0)[counts.argmax(1)])
    return counts.shape[0] == counts.shape[1] and bool((counts.max(1) >= 0.9 * larger).all())


def recovery() -> Iterator[list[str]]:
    for number, arrangement in enumerate(ARRANGEMENTS):
        right = warned = 0
        for seed in range(number * CASES, (number + 1) * CASES):
            X, labels = table(arrangement, (3, 5, 8, 16, 36)[seed % 5], (0, 3, 12)[seed % 3], seed)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                recovered = is_recovered(labels, NIGMixture(random_state=0).fit_predict(X))
            right += recovered
            warned += not recovered and any("modes" in str(each.message) for each in caught)
        yield [arrangement, f"{right}/{CASES}", str(warned)]


def fields() -> Iterator[list[str]]:
    for count in 9, 30, 100:
        cells = []
        for distance in 3.5, 4, 4.5, 5:
            X, labels = touching(count, distance, seed=count)
            found = NIGMixture(random_state=0).fit_predict(X)
            cells.append(f"{found.max() + 1}; {adjusted_rand_score(labels, found):.2f}")
        yield [str(count), *cells]


def growth() -> Iterator[list[str]]:
    """A honeycomb with 50 rows in each cluster."""
    first = None
    for count in 25, 50, 100, 200:
        X, start = table("honeycomb", count, 0, 0, rows=50)[0], time.process_time()
        found = NIGMixture(random_state=0).fit(X).n_components_
        each = (time.process_time() - start) / count
        first = first or each
        yield [str(count), str(found), f"{each / first:.2f}"]


def main(*parts: str) -> None:
    warnings.simplefilter("ignore")
    if not parts or "recovery" in parts:
        print_table(["arrangement", "recovered", "missed, with a warning"], recovery())
    if not parts or "touching" in parts:
        print_table(["clusters", "3.5 apart", "4", "4.5", "5"], fields())
    if not parts or "time" in parts:
        print_table(["clusters", "found", "time for each, relative to the first"], growth())


if __name__ == "__main__":
    main(*sys.argv[1:])
