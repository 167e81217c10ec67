"""How well the defaults cluster: ``python -m benchmarks.scorecard [real] [shapes] [single]``.

A cell is the mean adjusted Rand index, the clusters found, and the held-out log density a row.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
from sklearn.metrics import adjusted_rand_score

from benchmarks import datasets, peers, shapes
from benchmarks.timing import print_table
from pyro_nig import NIGMixture

FOLDS = 5
SINGLE_ROWS, SINGLE_COLUMNS, SINGLE_SEEDS = (20, 50, 200, 2000, 20_000), (1, 2, 5), 6
Source = Callable[[int], tuple[np.ndarray, np.ndarray | None]]


def score(method: peers.Method, source: Source, seeds: int, folds: int) -> tuple[float, str, float]:
    """Each seed fits all rows. The first `folds` seeds also fit with one fold held out."""
    indices, counts, densities = [], [], []
    for seed in range(seeds):
        rows, truth = source(seed)
        labels = method(rows, rows[:2], seed).labels
        indices.append(adjusted_rand_score(truth, labels))
        counts.append(len(np.unique(labels)))
        if seed < folds:
            held = np.random.default_rng(0).permutation(len(rows)) % FOLDS == seed
            densities.append(method(rows[~held], rows[held], seed).log_density)
    mode = int(np.bincount(counts).argmax())
    found = f"{mode}" if len(set(counts)) == 1 else f"{mode} in {counts.count(mode)}/{seeds}"
    return float(np.mean(indices)), found, float(np.mean(densities))


def scores(sources: dict[str, Source], seeds: int, folds: int) -> Iterator[list[str]]:
    table = []
    for name, source in sources.items():
        try:
            row = [score(method, source, seeds, folds) for method in peers.methods().values()]
        except FileNotFoundError as error:
            print(f"{name} skipped: {error}", file=sys.stderr)
            continue
        table.append([(index, density) for index, _, density in row])
        yield [name, *(f"{index:.2f} ({found}) {density:.2f}" for index, found, density in row)]
    if table:
        yield ["mean", *(f"{index:.3f}, {density:.2f}" for index, density in np.mean(table, 0))]


def single_clusters(kind: str) -> list[str]:
    cells, cases = [kind], list(product(SINGLE_COLUMNS, range(SINGLE_SEEDS)))
    for rows in SINGLE_ROWS:
        fits = (
            NIGMixture(random_state=0).fit(shapes.one_cluster(kind, rows, *case)) for case in cases
        )
        cells.append(f"{sum(fit.n_components_ == 1 for fit in fits)}/{len(cases)}")
    return cells


def main(*parts: str) -> None:
    warnings.simplefilter("ignore")
    header = ["data", *peers.methods()]
    if not parts or "real" in parts:
        real = {name: lambda _, name=name: datasets.load(name) for name in datasets.LABELLED}
        print_table(header, scores(real, seeds=5, folds=FOLDS))
    if not parts or "shapes" in parts:
        sources = {shape: partial(shapes.clusters, shape) for shape in shapes.SHAPES}
        print_table(header, scores(sources, seeds=10, folds=2))
    if not parts or "single" in parts:
        sizes = [f"{rows:,} rows" for rows in SINGLE_ROWS]
        print_table(["one cluster", *sizes], map(single_clusters, ("Gaussian", "t3", "NIG")))


if __name__ == "__main__":
    main(*sys.argv[1:])
