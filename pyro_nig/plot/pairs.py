"""Which pairs of columns to show, judged from the rows of each cluster."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

_COLUMNS_PAIRED, _CLUSTERS_COMPARED = 20, 30
_LEAST_GAIN = 0.002


def separating_pairs(
    values: np.ndarray, labels: np.ndarray, most: int, order: Sequence[int]
) -> list[tuple[int, int]]:
    """Up to `most` pairs of columns, chosen greedily to separate the clusters.

    The first pair separates them best. Each later one does most for the clusters that still
    overlap. `order` ranks the columns, of which only the first are tried.
    """
    columns = np.sort(order[:_COLUMNS_PAIRED])
    scores = _standardised(values[:, columns])
    largest = pd.Series(labels).value_counts().iloc[:_CLUSTERS_COMPARED]
    clusters = [scores[labels == label] for label in largest.index]
    means = np.nan_to_num([rows.mean() for rows in clusters])
    scatters = np.nan_to_num(
        [rows.cov(ddof=0) if len(rows) > 1 else 0 * scores.cov() for rows in clusters]
    )
    one, other = np.triu_indices(len(clusters), 1)
    # The root gives a rare cluster a say.
    roots = np.sqrt(largest.to_numpy() / len(labels))
    weights = roots[one] * roots[other]

    def separation(pair: list[int]) -> np.ndarray:
        """For each two clusters, from 0 where they coincide to 1 where they lie far apart."""
        difference = (means[one] - means[other])[:, pair]
        own = scatters[:, pair][:, :, pair]
        inverse = np.linalg.pinv((own[one] + own[other]) / 2 + 1e-9 * np.eye(2))
        distance = np.einsum("pi,pij,pj->p", difference, inverse, difference).clip(0)
        return distance / (distance + 16)

    candidates = {pair: separation(list(pair)) for pair in combinations(range(len(columns)), 2)}
    chosen: list[tuple[int, int]] = []
    reached = np.zeros(len(weights))
    while candidates and len(chosen) < most:
        gains = {pair: weights @ (own - reached).clip(0) for pair, own in candidates.items()}
        best = max(gains, key=gains.__getitem__)
        if chosen and gains[best] <= _LEAST_GAIN * weights.sum():
            break
        reached = np.maximum(reached, candidates.pop(best))
        chosen.append((int(columns[best[0]]), int(columns[best[1]])))
    return chosen


def _standardised(values: np.ndarray) -> pd.DataFrame:
    frame = pd.DataFrame(values, dtype=float)
    frame = frame / frame.abs().max()  # squares of huge values would overflow
    return (frame - frame.mean()) / frame.std()
