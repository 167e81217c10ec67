"""How well a fit's clusters come back when its rows are resampled."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyro_nig._estimators.text import counted, table

#: Hennig's limits: a cluster has dissolved in a resample at or below the first, and is recovered
#: above the second.
DISSOLVED, RECOVERED = 0.5, 0.75
VERDICTS = ((0.85, "highly stable"), (0.75, "stable"), (0.6, "doubtful"), (0.0, "unstable"))
LEGEND = (
    "The Jaccard similarity compares a cluster with the closest one in each resample: 1 means the "
    "same rows. A mean of 0.75 or more counts as stable, and a cluster below 0.6 should not be "
    "trusted."
)


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """The result of `NIGMixture.stability`. Print it, or read its attributes.

    Attributes
    ----------
    similarities : ndarray of shape (n_resamples, n_clusters)
        The Jaccard similarity of each cluster to the most similar cluster of each resample, on
        that resample's rows. It is NaN where the resample holds none of the cluster's rows.
    n_clusters : ndarray of shape (n_resamples,)
        The number of clusters that each resample gave.
    """

    similarities: np.ndarray
    n_clusters: np.ndarray

    @property
    def jaccard(self) -> np.ndarray:
        """Each cluster's mean similarity, or 0 if no resample held any of its rows."""
        return self._mean(np.nan_to_num(self.similarities))

    @property
    def dissolved(self) -> np.ndarray:
        """The proportion of resamples in which each cluster's similarity was at most 0.5."""
        return self._mean(self.similarities <= DISSOLVED)

    @property
    def recovered(self) -> np.ndarray:
        """The proportion of resamples in which each cluster's similarity was above 0.75."""
        return self._mean(self.similarities > RECOVERED)

    @property
    def counts(self) -> dict[int, int]:
        """How many resamples gave each number of clusters."""
        return dict(sorted(Counter(self.n_clusters.tolist()).items()))

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain numbers and lists.

        Returns
        -------
        dict
            ``n_resamples``; ``jaccard``, ``dissolved`` and ``recovered`` for each cluster; and
            ``counts``, a list of ``n_components`` with the ``resamples`` that gave it.
        """
        by_cluster = ("jaccard", "dissolved", "recovered")
        return {
            "n_resamples": len(self.n_clusters),
            **{name: getattr(self, name).tolist() for name in by_cluster},
            "counts": [{"n_components": k, "resamples": n} for k, n in self.counts.items()],
        }

    def __repr__(self) -> str:
        rows = [["cluster", "Jaccard", "dissolved", "recovered", "verdict"]]
        rows += [
            [str(cluster), f"{mean:.2f}", f"{lost:.0%}", f"{found:.0%}", verdict(mean)]
            for cluster, (mean, lost, found) in enumerate(
                zip(self.jaccard, self.dissolved, self.recovered, strict=True)
            )
        ]
        counts = [
            ["clusters", *map(str, self.counts)],
            ["resamples", *map(str, self.counts.values())],
        ]
        title = f"Stability over {counted(len(self.n_clusters), 'resample')} of the rows"
        return f"{title}\n{table(rows, 1)}\n\n{table(counts, 1)}"

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return values.sum(0) / np.isfinite(self.similarities).sum(0).clip(1)


def verdict(jaccard: float) -> str:
    return next(text for least, text in VERDICTS if round(jaccard, 2) >= least)


def assess(
    labels: np.ndarray,
    weights: np.ndarray,
    n_clusters: int,
    refit: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, int]],
    n_resamples: int,
    rng: np.random.Generator,
) -> Stability:
    """`refit` clusters the rows at some positions, with these weights, and counts the clusters.

    A resample is a bootstrap sample without its repeats, as in fpc's ``clusterboot``. Repeats
    would pass for ties, and for evidence of small clusters.
    """
    kept = 1 - (1 - 1 / len(labels)) ** len(labels)
    are_counts = (weights == weights.round()).all()
    similarities, counts = np.full((n_resamples, n_clusters), np.nan), np.zeros(n_resamples, int)
    for index in range(n_resamples):
        if are_counts:  # each of the rows that a weight stands for is drawn by itself
            drawn = rng.binomial(weights.astype(np.int64), kept).astype(float)
        else:
            drawn = weights * (rng.random(len(weights)) < kept)
        at = np.flatnonzero(drawn)
        try:
            with warnings.catch_warnings(action="ignore"):  # they are not about the user's fit
                found, counts[index] = refit(at, drawn[at])
        except ValueError as error:
            raise ValueError(f"a resample of {len(at):,} rows cannot be fitted: {error}") from None
        both = np.zeros((n_clusters, counts[index]))
        np.add.at(both, (labels[at], found), drawn[at])
        own = both.sum(1)
        either = own[:, None] + both.sum(0) - both
        similarities[index, own > 0] = (both[own > 0] / either[own > 0]).max(1)
    return Stability(similarities, counts)
