"""CAVI against Pyro's SVI for speed.

Run ``python -m benchmarks.svi``. SVI gets the best of a grid of settings,
chosen afterwards for each data set and target, and is not charged for reading its ELBO.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from statistics import median

import pyro
import torch
from torch import Tensor

from benchmarks import datasets
from benchmarks.timing import print_table
from examples.paper.simulations import simulation_4
from pyro_nig._data.source import Chunk
from pyro_nig._fitting.start import k_means_start
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import CAVI, comparison, svi
from pyro_nig.infer.training import Trajectory, Tuning
from pyro_nig.models import NIGMixtureModel

LEARNING_RATES = (0.05, 0.1, 0.2)
PARTICLES = (1, 4)
SEEDS = range(3)
GRID_STEPS = 60


def data_sets() -> dict[str, Tensor]:
    return {
        "Old Faithful": torch.as_tensor(datasets.load("faithful")[0]),
        "Simulation 4": torch.as_tensor(simulation_4(0)[0]),
    }


def fitted(data: Tensor) -> CAVI:
    model = NIGMixtureModel(covariance_type="full", skew=True)
    cavi = CAVI(model, MeanFieldGuide(model))
    cavi.run(data, seed=0)
    return cavi


def seconds_to(trajectories: list[Trajectory], elbo: float) -> float:
    """The median time at which the runs first reached `elbo`."""
    return median(
        next((reading.seconds for reading in trajectory.readings if reading.elbo >= elbo), math.inf)
        for trajectory in trajectories
    )


def speed(name: str, data: Tensor) -> Iterator[list[str]]:
    cavi, rows = fitted(data), Chunk(data)
    model, state = cavi.model, cavi.guide.get_state()
    posterior = k_means_start(
        state.prior, state.scaler, data, rows.row_weights, model.n_components, 0
    )
    start = replace(state, posterior=posterior)
    closed_form, grid = [], {}
    for rate, particles, seed in product(LEARNING_RATES, PARTICLES, SEEDS):
        pyro.set_rng_seed(seed)
        tuning = Tuning(rate, particles, check_every=1)
        closed_form.append(comparison.run_cavi(model, start, rows, 1000))
        trajectory = svi.optimise(model, start, rows, GRID_STEPS, 0.0, tuning=tuning)
        grid.setdefault(tuning, []).append(trajectory)
    whole = svi.optimise(model, start, rows, 2000, 0.0)
    both = comparison.Comparison(*comparison.matched_outcomes(closed_form[0], whole, rows), 0.0)
    best = both.cavi.elbo
    for target, distance in (("1%", 0.01 * abs(best)), ("1 nat", 1.0)):
        ours = seconds_to(closed_form, best - distance)
        tuning = min(grid, key=lambda tuning: seconds_to(grid[tuning], best - distance))
        theirs = seconds_to(grid[tuning], best - distance)
        settings = f"{tuning.learning_rate}, {tuning.max_particles}"
        yield [name, target, f"{ours:.4f}", f"{theirs:.2f}", settings, f"{theirs / ours:.0f}"]
    ours, theirs = (
        median(trajectory.readings[-1].seconds for trajectory in closed_form),
        both.svi.seconds,
    )
    target = f"converged: ELBO {best:.2f} and {both.svi.elbo:.2f}, index {both.ari:.3f}"
    yield [name, target, f"{ours:.4f}", f"{theirs:.2f}", "default", f"{theirs / ours:.0f}"]


def main() -> None:
    header = ["data", "within", "CAVI s", "SVI s", "SVI's rate, particles", "ratio"]
    print_table(header, (row for case in data_sets().items() for row in speed(*case)))


if __name__ == "__main__":
    main()
