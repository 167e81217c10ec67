"""`NIGHMM` beside hmmlearn and GARCH: ``python -m benchmarks.markov [PART ...]``.

The parts are ``returns``, ``counts`` and ``scale``. The first needs hmmlearn, arch and
``suites/returns/dji30.csv``, and the last hmmlearn.
"""

import logging
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks import datasets
from benchmarks.timing import print_table
from pyro_nig import NIGHMM
from pyro_nig.distributions import MNIG

TRAINING, STATES, STARTS, RUNS = 0.7, 3, 3, 10
DESIGNS = {"level": 3, "spread": 2, "both": 1}  # and the columns of each


def simulate(design: str, states: int, rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows from a chain whose skewed, heavy-tailed states last 20 to 100 rows, and their states.

    Levels are drawn with a standard deviation of twice a state's own. Each spread is twice the
    last. With "both", each state's level is also one of its own spreads above the last.
    """
    rng, columns = np.random.default_rng(seed), DESIGNS[design]
    durations, path = rng.uniform(20, 100, states), np.empty(rows, int)
    start, state = 0, int(rng.integers(states))
    while start < rows:
        end = start + rng.geometric(1 / durations[state])
        path[start:end] = state
        start, state = end, (state + rng.integers(1, states)) % states
    tail = rng.uniform(1, 4, states)[path, None]
    mixing = rng.wald(1 / tail, 1) * tail
    skew = rng.normal(0, 0.4, (states, columns))[path]
    noise = skew * (mixing - 1) + np.sqrt(mixing) * rng.normal(size=(rows, columns))
    if design == "level":
        return rng.normal(0, 2, (states, columns))[path] + noise, path
    return 2.0 ** path[:, None] * (noise + (design == "both")), path


def timed(task: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return task(*arguments), time.process_time() - start


def gaussian_hmm(rows: np.ndarray) -> Any:
    """The best of three starts, each run to hmmlearn's default tolerance."""
    from hmmlearn.hmm import GaussianHMM

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    fits = [
        GaussianHMM(STATES, "full", n_iter=500, random_state=seed).fit(rows)
        for seed in range(STARTS)
    ]
    return max(fits, key=lambda fit: fit.monitor_.history[-1])


def garch(series: np.ndarray, split: int) -> float:
    """The mean log density after `split` of GARCH(1, 1) with t errors, fitted before it."""
    from arch import arch_model

    fit = arch_model(series, dist="t").fit(last_obs=split, disp="off")
    whole = arch_model(series, dist="t").fix(fit.params)
    densities = whole.model.distribution.loglikelihood(
        [fit.params["nu"]], whole.resid, whole.conditional_volatility**2, individual=True
    )
    return float(densities[split:].mean())


def out_of_sample(rows: np.ndarray) -> list[float]:
    """The peers' mean log densities on the last rows, the states found, and the two CPU times."""
    split = int(TRAINING * len(rows))
    training, days = rows[:split], len(rows) - split
    ours, our_time = timed(NIGHMM(STATES, random_state=0).fit, training)
    theirs, their_time = timed(gaussian_hmm, training)
    free = NIGHMM(random_state=0).fit(training)
    return [
        float(MNIG.fit(training).log_prob(torch.tensor(rows[split:])).mean()),
        *((fit.score(rows) - fit.score(training)) / days for fit in (theirs, ours, free)),
        garch(rows[:, 0], split) if rows.shape[1] == 1 else np.nan,
        free.n_components_,
        our_time,
        their_time,
    ]


def returns() -> None:
    path = datasets.folder().parent / "suites" / "returns" / "dji30.csv"
    table = 100 * pd.read_csv(path).to_numpy()
    NIGHMM(1).fit(table[:200, 0])  # the first fit builds the kernel's tables
    cases = {
        "each of the first eight shares": [table[:, [at]] for at in range(8)],
        "the first five together": [table[:, :5]],
        "the next ten together": [table[:, 5:15]],
    }

    def lines() -> Iterator[list[str]]:
        for name, series in cases.items():
            *densities, states, ours, theirs = np.mean([out_of_sample(x) for x in series], 0)
            cells = ["" if np.isnan(value) else f"{value:.3f}" for value in densities]
            yield [name, *cells, f"{states:.1f}", f"{theirs / ours:.1f}"]

    models = ["one NIG", "Gaussian HMM", "NIG HMM", "NIG HMM, states found", "GARCH, t errors"]
    print_table(["series", *models, "states found", "times hmmlearn's speed"], lines())


def counts() -> None:
    def right(design: str, states: int) -> int:
        series = (simulate(design, states, 3000, seed)[0] for seed in range(RUNS))
        return sum(NIGHMM(random_state=0).fit(x).n_components_ == states for x in series)

    lines = ([design, *(right(design, states) for states in range(2, 6))] for design in DESIGNS)
    print_table([f"right of {RUNS}; states differ in", "2 states", "3", "4", "5"], lines)


def measure(rows: int) -> list[str]:
    from hmmlearn.hmm import GaussianHMM

    torch.set_num_threads(1)
    series, _ = simulate("spread", STATES, rows, seed=0)
    fit, seconds = timed(NIGHMM(random_state=0).fit, series)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    peer = GaussianHMM(STATES, "full", random_state=0, n_iter=1).fit(series[:5000])
    peer.init_params = ""
    _, iteration = timed(peer.fit, series)
    cells = f"{seconds / rows * 1e6:.1f}", f"{seconds / iteration:.0f}", f"{peak:.0f}"
    return [f"{rows:,}", str(fit.n_components_), *cells]


def scale() -> None:
    header = ["rows", "states found", "µs a row", "in iterations of hmmlearn", "peak MB"]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        print_table(header, pool.imap(measure, [250_000, 1_000_000]))


def main(names: list[str]) -> None:
    torch.set_num_threads(1)
    parts = {"returns": returns, "counts": counts, "scale": scale}
    for name in names or parts:
        parts[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
