"""Rerun the paper's studies under both presets: ``python -m examples.paper [STUDY ...]``."""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from benchmarks import datasets
from benchmarks.timing import print_table
from examples.paper import simulations
from pyro_nig import NIGMixture

Source = Callable[[int], tuple[np.ndarray, np.ndarray | None]]

SETTINGS = {
    "auto": {},
    "paper, k-means start": {"preset": "paper"},
    "paper, random start": {"preset": "paper", "init": "random"},
}
FLAT_PRIORS = [10.0**-power for power in range(6, 16)]


def public(name: str, seed: int) -> tuple[np.ndarray, np.ndarray | None]:
    return datasets.load(name)


#: Each study's data by seed, starting components, runs, and what the paper reports.
STUDIES: dict[str, tuple[Source, int, int, str]] = {
    "simulation-1": (simulations.simulation_1, 10, 100, "2 in 100 of 100; 0.99"),
    "simulation-2": (simulations.simulation_2, 10, 100, "2 in 92 of 100; 0.92"),
    "simulation-4": (simulations.simulation_4, 5, 10, "2; 0.99"),
    "simulation-5": (simulations.simulation_5, 10, 10, "2; 1.00"),
    "enzyme": (partial(public, "enzyme"), 5, 10, "2"),
    "faithful": (partial(public, "faithful"), 7, 10, "2"),
    "crabs": (partial(public, "crabs"), 10, 10, "4; 0.79"),
    "fish": (partial(public, "fish"), 10, 10, "4"),
}


def outcome(source: Source, components: int, runs: int, settings: dict[str, str]) -> str:
    """How often each count was found, and the mean adjusted Rand index."""
    counts, scores = Counter[int](), []
    for seed in range(runs):
        rows, truth = source(seed)
        model = NIGMixture(components, random_state=seed, **settings).fit(rows)
        counts[model.n_components_] += 1
        if truth is not None:
            scores.append(adjusted_rand_score(truth, model.labels_))
    found = ", ".join(f"{count} (×{times})" for count, times in sorted(counts.items()))
    return f"{found}; {np.mean(scores):.3f}" if scores else found


def prior_sensitivity(init: str, priors: list[float]) -> str:
    """Simulation 3: one data set and one start, under each flat prior."""
    rows, truth = simulations.simulation_1(0)
    model = NIGMixture(preset="paper", init=init, random_state=0)
    labels = [model.set_params(flat_prior=flat).fit_predict(rows) for flat in priors]
    same = sum(adjusted_rand_score(labels[0], other) == 1 for other in labels)
    return f"{same} of {len(priors)} identical; {adjusted_rand_score(truth, labels[0]):.3f}"


def table_rows(names: list[str], max_runs: int) -> Iterator[list[str]]:
    for name in names:
        if name == "simulation-3":
            found = [prior_sensitivity(i, FLAT_PRIORS[:max_runs]) for i in ("kmeans", "random")]
            yield [name, "10 of 10 identical; 0.99", "has no flat prior", *found]
            continue
        source, components, runs, reported = STUDIES[name]
        try:
            found = [outcome(source, components, min(runs, max_runs), s) for s in SETTINGS.values()]
        except FileNotFoundError as error:
            found = [f"skipped: {error}", "", ""]
        yield [name, reported, *found]


def main(*names: str, max_runs: int = 100) -> None:
    known = [*STUDIES]
    known.insert(2, "simulation-3")
    if unknown := set(names) - set(known):
        sys.exit(f"unknown study {min(unknown)!r}; choose from {', '.join(known)}")
    # Surplus components can trade rows for longer than max_iter; the table counts them as they are.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        print_table(["study", "the paper", *SETTINGS], table_rows([*names] or known, max_runs))


if __name__ == "__main__":
    main(*sys.argv[1:])
