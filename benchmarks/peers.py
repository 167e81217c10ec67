"""This package and its peers behind one call. None is told the number of clusters."""

import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture
from sklearn.preprocessing import StandardScaler

from pyro_nig import NIGMixture


class Outcome(NamedTuple):
    labels: np.ndarray  # of the training rows
    log_density: float  # the mean over the test rows, in the data's own units
    seconds: float  # of the fit


Method = Callable[[np.ndarray, np.ndarray, int], Outcome]


def ours(train: np.ndarray, test: np.ndarray, seed: int) -> Outcome:
    start = time.perf_counter()
    model = NIGMixture(random_state=seed).fit(train)
    seconds = time.perf_counter() - start
    return Outcome(model.labels_, model.score(test), seconds)


def bayesian_gmm(train: np.ndarray, test: np.ndarray, seed: int) -> Outcome:
    model = BayesianGaussianMixture(n_components=10, max_iter=1000, random_state=seed)
    return _standardised(model.fit, train, test)


def gmm_by_bic(train: np.ndarray, test: np.ndarray, seed: int) -> Outcome:
    def best(rows: np.ndarray) -> GaussianMixture:
        models = (GaussianMixture(count, random_state=seed).fit(rows) for count in range(1, 11))
        return min(models, key=lambda model: model.bic(rows))

    return _standardised(best, train, test)


def mclust(
    train: np.ndarray, test: np.ndarray, seed: int, patience: float | None = None
) -> Outcome:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "train.csv", train, delimiter=",")
        np.savetxt(folder / "test.csv", test, delimiter=",")
        subprocess.run(
            ["Rscript", Path(__file__).with_name("mclust.R"), folder], check=True, timeout=patience
        )
        return Outcome(np.loadtxt(folder / "labels.txt"), *np.loadtxt(folder / "figures.txt"))


@cache
def has_mclust() -> bool:
    probe = ["Rscript", "-e", "library(mclust)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def methods() -> dict[str, Method]:
    installed = {"mclust": mclust} if has_mclust() else {}
    return {"NIGMixture": ours, **installed, "Bayesian GMM": bayesian_gmm, "GMM + BIC": gmm_by_bic}


def _standardised(
    fit: Callable[[np.ndarray], GaussianMixture], train: np.ndarray, test: np.ndarray
) -> Outcome:
    scaler = StandardScaler().fit(train)
    rows, start = scaler.transform(train), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = fit(rows)
    seconds = time.perf_counter() - start
    log_density = model.score(scaler.transform(test)) - np.log(scaler.scale_).sum()
    return Outcome(model.predict(rows), log_density, seconds)
