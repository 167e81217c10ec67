"""The defaults on suites of real data: ``python -m benchmarks.suites [scores] [constants]``.

The peers' scores are those recorded in the suites' ``scores.csv``.
"""

import sys
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from benchmarks import datasets
from benchmarks.timing import print_table
from pyro_nig import NIGMixture
from pyro_nig._fitting.options import OVERLAP_PENALTY
from pyro_nig._fitting.search import boundaries, climb, grouping, samples

SUITES, SEEDS = ("tables", "cytometry", "wide"), 3
PEERS = [
    "mclust",
    "clustCombi",
    "Bayesian GMM",
    "GMM + BIC",
    "k-means + silhouette",
    "PhenoGraph",
    "HDDC",
    "k-means told",
    "FlowSOM told",
]
#: Those that say what counts as a cluster; the others only bound the search's effort.
CONSTANTS = {
    samples: ["COARSE_ROWS_A_COLUMN", "COARSE_ROWS"],
    climb: ["GAIN_A_ROW"],
    boundaries: ["DENT_ROWS", "VALLEY_DEPTH", "VALLEY_SURENESS", "BANDWIDTH", "RIDGE", "CHANCE"],
    grouping: ["FEW_COMPONENTS", "MOST_BACKGROUND"],
}

load = cache(datasets.suite)


def index(truth: np.ndarray, labels: np.ndarray) -> float:
    return adjusted_rand_score(truth[truth >= 0], labels[truth >= 0])


def indices(suite: str, seeds: int, told: bool = False, **options: Any) -> np.ndarray:
    """Each set's adjusted Rand index, as a mean over seeds."""

    def fitted(rows: np.ndarray, truth: np.ndarray, seed: int) -> float:
        count = truth.max() + 1 if told else None
        model = NIGMixture(n_components=count, random_state=seed, **options)
        return index(truth, model.fit_predict(rows))

    sets = load(suite).values()
    return np.mean([[fitted(*each, seed) for each in sets] for seed in range(seeds)], 0)


def scores() -> Iterator[list[str]]:
    ours = [indices(suite, SEEDS) for suite in SUITES]
    for name, step in (
        ("", slice(None)),
        (", odd sets", slice(0, None, 2)),
        (", even sets", slice(1, None, 2)),
    ):
        yield [f"`NIGMixture`{name}", *(f"{each[step].mean():.3f}" for each in ours)]
    yield ["`NIGMixture` told", *(f"{indices(suite, 1, True).mean():.3f}" for suite in SUITES)]
    recorded = pd.read_csv(datasets.folder().parent / "suites" / "scores.csv").groupby("suite")
    for peer in PEERS:
        yield [peer, *(_mean(recorded.get_group(suite)[peer]) for suite in SUITES)]


def _mean(scores: pd.Series) -> str:
    answered = f" ({scores.count()} sets)" if scores.hasnans else ""
    return f"{scores.mean():.3f}{answered}" if scores.count() else ""


def changes() -> Iterator[list[str]]:
    """What halving and doubling each constant does to the means, at one seed."""

    def means(**options: Any) -> np.ndarray:
        return np.array([indices(suite, 1, **options).mean() for suite in SUITES[:2]])

    def row(name: str, found: list[np.ndarray]) -> list[str]:
        return [f"`{name}`", *(f"{change:+z.3f}" for change in (np.array(found) - base).T.ravel())]

    base = means()
    yield row("overlap_penalty", [means(overlap_penalty=OVERLAP_PENALTY * by) for by in (0.5, 2)])
    for module, names in CONSTANTS.items():
        for name in names:
            found = []
            for by in 0.5, 2:
                with patch.object(module, name, np.multiply(getattr(module, name), by)):
                    found.append(means())
            yield row(name, found)


def main(*parts: str) -> None:
    warnings.simplefilter("ignore")
    if not parts or "scores" in parts:
        print_table(["method", *SUITES], scores())
    if not parts or "constants" in parts:
        header = [f"{suite}, {how}" for suite in SUITES[:2] for how in ("halved", "doubled")]
        print_table(["constant", *header], changes())


if __name__ == "__main__":
    main(*sys.argv[1:])
