"""Accuracy of NIGClassifier beside scikit-learn's discriminant analysis, on the labelled sets.

The first table is five-fold cross-validation. In the second only a few rows of each class keep
their label, and the others are scored. The third is two-fold, on the suite of wide tables.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.semi_supervised import LabelSpreading

from benchmarks import datasets
from pyro_nig import NIGClassifier

LABELS_A_CLASS = 3
REPEATS = 3


def cross_validated(X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    # Without a little regularisation, QDA refuses the small and the collinear classes.
    models = {
        "NIG": NIGClassifier(random_state=0),
        "NIG, one a class": NIGClassifier(n_components=1, random_state=0),
        "QDA": make_pipeline(StandardScaler(), QuadraticDiscriminantAnalysis(reg_param=1e-3)),
        "LDA": LinearDiscriminantAnalysis(),
    }
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    found = {
        name: cross_val_predict(model, X, y, cv=folds, method="predict_proba")
        for name, model in models.items()
    }
    accuracy = {name: np.mean(p.argmax(1) == y) for name, p in found.items()}
    return accuracy | {f"log loss, {name}": log_loss(y, found[name]) for name in ("NIG", "QDA")}


def few_labels(X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    def repeats() -> Iterator[dict[str, float]]:
        for rng in map(np.random.default_rng, range(REPEATS)):
            known = np.zeros(len(y), bool)
            for label in np.unique(y):
                known[rng.choice(np.flatnonzero(y == label), LABELS_A_CLASS, replace=False)] = True
            partial = np.where(known, y, -1)
            models: dict[str, Any] = {
                "NIG, all rows": NIGClassifier(random_state=0).fit(X, partial),
                "NIG, labelled rows": NIGClassifier(random_state=0).fit(X[known], y[known]),
                "LabelSpreading": make_pipeline(StandardScaler(), LabelSpreading("knn")).fit(
                    X, partial
                ),
                "LDA": LinearDiscriminantAnalysis().fit(X[known], y[known]),
            }
            yield {name: model.score(X[~known], y[~known]) for name, model in models.items()}

    return pd.DataFrame(repeats()).mean().to_dict()


def wide(X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    models = {
        "NIG": NIGClassifier(random_state=0),
        "NIG, diagonal": NIGClassifier(covariance_type="diag", random_state=0),
        "LDA": LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
    }
    folds = StratifiedKFold(2, shuffle=True, random_state=0)
    return {
        name: np.mean(cross_val_predict(model, X, y, cv=folds) == y)
        for name, model in models.items()
    }


def wide_sets() -> Iterator[tuple[str, tuple[np.ndarray, np.ndarray]]]:
    for path in sorted((datasets.folder().parent / "suites" / "wide").glob("*.csv")):
        table = pd.read_csv(path).dropna(subset="label")
        labels = pd.factorize(table.pop("label"))[0]
        yield path.stem, (table.to_numpy(float), labels)


def main() -> None:
    sets = {}
    for name in datasets.LABELLED:
        try:
            sets[name] = datasets.load(name)
        except FileNotFoundError as error:
            print(f"skipped: {error}")
    for measure, own in ((cross_validated, sets), (few_labels, sets), (wide, dict(wide_sets()))):
        with warnings.catch_warnings(action="ignore"):
            table = pd.DataFrame({name: measure(*data) for name, data in own.items()}).T
        table.loc["mean"] = table.mean()
        print(f"\n{measure.__name__}\n{table.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
