"""CAVI against Pyro's SVI for speed, and against NUTS for the width of its intervals.

Run ``python -m benchmarks.svi [speed] [intervals]``. SVI gets the best of a grid of settings,
chosen afterwards for each data set and target, and is not charged for reading its ELBO.
"""

import math
import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from statistics import median

import pyro
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.stats import effective_sample_size
from torch import Tensor
from torch.autograd.functional import hessian

from benchmarks import datasets
from benchmarks.timing import print_table
from examples.paper.simulations import simulation_4
from pyro_nig.fitting.start import k_means_start
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import CAVI, MixturePosterior, comparison, svi
from pyro_nig.models import CollapsedMixtureModel, NIGMixtureModel
from pyro_nig.rows.source import Chunk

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


def seconds_to(climbs: list[svi.Climb], elbo: float) -> float:
    """The median time at which the runs first reached `elbo`."""
    return median(
        next((reading.seconds for reading in climb.readings if reading.elbo >= elbo), math.inf)
        for climb in climbs
    )


def speed(name: str, data: Tensor) -> Iterator[list[str]]:
    cavi, rows = fitted(data), Chunk(data)
    model, state = cavi.model, cavi._state()
    posterior = k_means_start(state.prior, state.units, data, rows.weight, model.n_components, 0)
    start = replace(state, posterior=posterior)
    closed_form, grid = [], {}
    for rate, particles, seed in product(LEARNING_RATES, PARTICLES, SEEDS):
        pyro.set_rng_seed(seed)
        tuning = svi.Tuning(rate, particles, check_every=1)
        closed_form.append(comparison.ascend_in_closed_form(model, start, rows, 1000))
        climb = svi.ascend(model, start, rows, GRID_STEPS, 0.0, tuning=tuning)
        grid.setdefault(tuning, []).append(climb)
    whole = svi.ascend(model, start, rows, 2000, 0.0)
    both = comparison.Comparison(*comparison.matched_outcomes(closed_form[0], whole, rows), 0.0)
    best = both.cavi.elbo
    for target, gap in (("1%", 0.01 * abs(best)), ("1 nat", 1.0)):
        ours = seconds_to(closed_form, best - gap)
        tuning = min(grid, key=lambda tuning: seconds_to(grid[tuning], best - gap))
        theirs = seconds_to(grid[tuning], best - gap)
        settings = f"{tuning.learning_rate}, {tuning.max_particles}"
        yield [name, target, f"{ours:.4f}", f"{theirs:.2f}", settings, f"{theirs / ours:.0f}"]
    ours, theirs = median(climb.readings[-1].seconds for climb in closed_form), both.svi.seconds
    target = f"converged: ELBO {best:.2f} and {both.svi.elbo:.2f}, index {both.ari:.3f}"
    yield [name, target, f"{ours:.4f}", f"{theirs:.2f}", "default", f"{theirs / ours:.0f}"]


def nuts_draws(cavi: CAVI, data: Tensor, n_samples: int, depth: int = 4) -> dict[str, Tensor]:
    """Draws from the exact posterior of the model that `cavi` fitted, started at its fit.

    Whitening by the curvature there saves the long warm-up that a dense mass matrix needs.
    """
    start, potential, transforms, _ = initialize_model(
        CollapsedMixtureModel(cavi.model),
        (data,),
        init_strategy=init_to_value(values=cavi.guide.point_estimate()),
    )
    origin = torch.cat([value.detach().flatten() for value in start.values()])

    def sites(flat: Tensor) -> dict[str, Tensor]:
        parts = flat.split([value.numel() for value in start.values()], -1)
        return {
            name: part.unflatten(-1, start[name].shape)
            for name, part in zip(start, parts, strict=True)
        }

    curvature, axes = torch.linalg.eigh(hessian(lambda flat: potential(sites(flat)), origin))
    root = (axes / curvature.abs().clamp(min=1).sqrt()).T
    kernel = NUTS(
        potential_fn=lambda free: potential(sites(origin + free["white"] @ root)),
        step_size=0.3,
        adapt_mass_matrix=False,
        max_tree_depth=depth,
    )
    zero = {"white": torch.zeros_like(origin)}
    mcmc = MCMC(kernel, n_samples, n_samples // 5, initial_params=zero, disable_progbar=True)
    mcmc.run()
    free = sites(origin + mcmc.get_samples()["white"] @ root)
    draws = {name: transforms[name].inv(value) for name, value in free.items()}
    return {**draws, "mean": draws["loc"] + draws["drift"] / draws["tail"][..., None]}


def intervals(name: str, data: Tensor, n_samples: int = 400) -> Iterator[list[str]]:
    pyro.set_rng_seed(0)
    cavi = fitted(data)
    exact = nuts_draws(cavi, data, n_samples)
    approximate = MixturePosterior.from_guide(cavi.guide).sample(4000)
    for site in ("weights", "mean", "loc", "drift", "tail"):
        theirs, ours = exact[site], approximate[site]
        levels = theirs.new_tensor([0.05, 0.95])
        ratio = theirs.quantile(levels, 0).diff(dim=0) / ours.quantile(levels, 0).diff(dim=0)
        shift = ((theirs.mean(0) - ours.mean(0)) / theirs.std(0)).abs().max()
        size = effective_sample_size(theirs[None]).min()
        yield [name, site, f"{shift:.2f}", f"{ratio.min():.1f}–{ratio.max():.1f}", f"{size:.0f}"]


TABLES = {
    "speed": (speed, ["data", "within", "CAVI s", "SVI s", "SVI's rate, particles", "ratio"]),
    "intervals": (
        intervals,
        ["data", "site", "shift, in NUTS's sd", "90% width, NUTS / CAVI", "effective draws"],
    ),
}


def main(*tables: str) -> None:
    for measure, header in (TABLES[table] for table in tables or TABLES):
        print_table(header, (row for case in data_sets().items() for row in measure(*case)))
        print()


if __name__ == "__main__":
    main(*sys.argv[1:])
