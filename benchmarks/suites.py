"""The defaults on suites of real data: ``python -m benchmarks.suites [scores] [constants]``.

The peers' scores are those recorded in the suites' ``scores.csv``.
"""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import cache
from itertools import combinations
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from benchmarks import datasets
from benchmarks.timing import print_table
from pyro_nig import NIGMixture
from pyro_nig._fitting.options import OVERLAP_PENALTY, Options
from pyro_nig._fitting.search.config import SeparationConfig

SUITES, SEEDS = ("tables", "cytometry", "wide", "textbook"), 3
PEERS = [
    "mclust",
    "clustCombi",
    "Bayesian GMM",
    "GMM + BIC",
    "k-means + silhouette",
    "PhenoGraph",
    "HDDC",
    "PCA + Leiden",
    "k-means told",
    "FlowSOM told",
]
load = cache(datasets.suite)


def index(truth: np.ndarray, labels: np.ndarray) -> float:
    return adjusted_rand_score(truth[truth >= 0], labels[truth >= 0])


def fits(suite: str, seeds: int, told: bool = False, **options: Any) -> np.ndarray:
    """For each set: the mean index against its classes, and that between the seeds' clusters."""
    found = []
    for rows, truth in load(suite).values():
        options["n_components"] = truth.max() + 1 if told else None
        labels = [NIGMixture(random_state=s, **options).fit_predict(rows) for s in range(seeds)]
        agreement = [adjusted_rand_score(*pair) for pair in combinations(labels, 2)] or [1.0]
        found.append([np.mean([index(truth, each) for each in labels]), np.mean(agreement)])
    return np.array(found)


def scores() -> Iterator[list[str]]:
    ours = [fits(suite, SEEDS) for suite in SUITES]
    for name, part in (
        ("", np.s_[:, 0]),
        (", odd sets", np.s_[::2, 0]),
        (", even sets", np.s_[1::2, 0]),
        (", agreement between seeds", np.s_[:, 1]),
    ):
        yield [f"`NIGMixture`{name}", *(f"{each[part].mean():.3f}" for each in ours)]
    told = (fits(suite, SEEDS, told=True)[:, 0].mean() for suite in SUITES)
    yield ["`NIGMixture` told", *(f"{mean:.3f}" for mean in told)]
    recorded = pd.read_csv(datasets.folder().parent / "suites" / "scores.csv")
    for peer in PEERS:
        yield [peer, *(_mean(recorded.loc[recorded["suite"] == each, peer]) for each in SUITES)]


def _mean(scores: pd.Series) -> str:
    answered = f" ({scores.count()} sets)" if scores.hasnans else ""
    return f"{scores.mean():.3f}{answered}" if scores.count() else ""


def changes() -> Iterator[list[str]]:
    """What halving and doubling each constant of `SeparationConfig` does, at one seed."""

    def means(**options: Any) -> np.ndarray:
        return np.array([fits(suite, 1, **options)[:, 0].mean() for suite in SUITES[:2]])

    def row(name: str, found: list[np.ndarray]) -> list[str]:
        return [f"`{name}`", *(f"{change:+z.3f}" for change in (np.array(found) - base).T.ravel())]

    base, default = means(), SeparationConfig()
    yield row("overlap_penalty", [means(overlap_penalty=OVERLAP_PENALTY * by) for by in (0.5, 2)])
    for name, value in asdict(default).items():
        found = []
        for by in 0.5, 2:
            # The estimator has no parameter for these, so its options are given them.
            changed = replace(default, **{name: np.multiply(value, by).tolist()})
            with patch.object(
                Options, "separation", property(lambda _, c=changed: c, lambda *_: None)
            ):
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
