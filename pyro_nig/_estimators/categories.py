"""Categorical columns, tabulated against the clusters."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyro_nig._estimators.text import printable, table

MOST_LEVELS = 100


class CrossTable(NamedTuple):
    """The rows of each level of one column, by cluster."""

    column: str
    levels: list[str]
    counts: list[list[int]]  # (levels, clusters)
    n_missing: int
    #: The adjusted Rand index between the levels and the clusters, and Cramér's V.
    ari: float
    cramers_v: float

    @property
    def association(self) -> str:
        return f"Cramér's V {self.cramers_v:.2f}, adjusted Rand index {self.ari:z.2f}"

    def __str__(self) -> str:
        name = printable(self.column)
        rows = [[f"{name} \\ cluster", *map(str, range(len(self.counts[0])))]]
        rows += [
            [printable(level), *(f"{count:,}" for count in own)]
            for level, own in zip(self.levels, self.counts, strict=True)
        ]
        missing = f"; {self.n_missing:,} missing" * bool(self.n_missing)
        return f"{name} by cluster ({self.association}{missing})\n{table(rows, 1)}"


def cross_tables(frame: Any, labels: np.ndarray, n_clusters: int) -> list[CrossTable]:
    """One for each column that has a value, the most strongly associated first."""
    frame = pd.DataFrame(frame)
    if frame.shape[1] and len(frame) != len(labels):
        raise ValueError(f"categories has {len(frame):,} rows, but labels_ has {len(labels):,}")
    tables = [
        _cross_table(str(name), pd.Categorical(cells), labels, n_clusters)
        for name, cells in frame.items()
        if cells.notna().any()
    ]
    return sorted(tables, key=lambda each: -each.cramers_v)


def _cross_table(name: str, cells: pd.Categorical, labels: np.ndarray, count: int) -> CrossTable:
    from sklearn.metrics import adjusted_rand_score  # slow to import

    cells = cells.remove_unused_categories()
    levels, known = list(map(str, cells.categories)), cells.codes >= 0
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"column {name!r} of categories has {len(levels):,} different values; "
            f"at most {MOST_LEVELS} can be tabulated"
        )
    codes, labels = cells.codes[known].astype(np.int64), labels[known]
    counts = np.bincount(codes * count + labels, minlength=len(levels) * count).reshape(-1, count)
    ari = float(adjusted_rand_score(codes, labels))
    return CrossTable(name, levels, counts.tolist(), int((~known).sum()), ari, _cramers_v(counts))


def _cramers_v(counts: np.ndarray) -> float:
    counts = counts[:, counts.any(0)]
    if min(counts.shape) < 2:
        return 0.0
    expected = np.outer(counts.sum(1), counts.sum(0)) / counts.sum()
    chi_square = ((counts - expected) ** 2 / expected).sum()
    return float(np.sqrt(chi_square / counts.sum() / (min(counts.shape) - 1)))
