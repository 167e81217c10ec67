"""Clusters and imputations with 15% of the cells missing at random, beside mean-filling."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from benchmarks import datasets
from benchmarks.timing import print_table
from pyro_nig import NIGMixture

MISSING = 0.15
SEEDS = 3


def compare(values: np.ndarray, labels: np.ndarray | None, seed: int) -> list[float]:
    """Adjusted Rand indices and then imputation errors: ours, and those of mean-filling."""
    missing = np.random.default_rng(seed).random(values.shape) < MISSING
    holed = np.where(missing, np.nan, values)
    filled = np.where(missing, np.nanmean(holed, 0), values)
    models = [NIGMixture(random_state=seed).fit(x) for x in (holed, filled)]
    errors = [((x - values) / values.std(0))[missing] for x in (models[0].impute(holed), filled)]
    return [
        *(adjusted_rand_score(labels, model.labels_) for model in models),
        *(np.sqrt(np.mean(error**2)) for error in errors),
    ]


def main() -> None:
    scores = {}
    for name in datasets.LABELLED:
        try:
            values, labels = datasets.load(name)
        except FileNotFoundError as error:
            print(f"skipped: {error}")
            continue
        # Filled cells form clusters of their own, until max_components stops them.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            scores[name] = np.mean([compare(values, labels, seed) for seed in range(SEEDS)], 0)
    scores["mean"] = np.mean(list(scores.values()), 0)
    print_table(
        ["set", "ARI, integrated", "ARI, mean-filled", "error, `impute`", "error, column mean"],
        ([name, *(f"{score:.2f}" for score in row)] for name, row in scores.items()),
    )


if __name__ == "__main__":
    main()
