"""The joint posterior of a model that holds a mixture: the Laplace approximation beside NUTS.

Run ``python -m benchmarks.composed [coverage] [widths] [loo]``.
"""

import sys
import time
import warnings
from collections.abc import Iterator

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from torch import Tensor

from benchmarks.svi import data_sets
from benchmarks.timing import print_table
from pyro_nig import NIGMixture
from pyro_nig.distributions import NIG, MixtureOfNIG
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import HybridSVI
from pyro_nig.models import NIGMixtureModel

SLOPE, ROWS, STEPS = 2.0, 300, 10


def simulate(n_rows: int = ROWS) -> tuple[Tensor, Tensor]:
    """A covariate five standard deviations from zero, and errors from two skewed components."""
    components = NIG(loc=torch.tensor([-1.0, 4.0]), scale=0.5, tail=1.5, skew=1.0)
    errors = MixtureOfNIG(torch.tensor([0.7, 0.3]), components).sample((n_rows,))
    x = 5 + torch.randn(n_rows)
    return x, (SLOPE * x + errors).unsqueeze(-1)


def regression(x: Tensor, y: Tensor) -> HybridSVI:
    """A short fit from least squares. `posterior` finds the mode itself, so a rough one will do."""
    pyro.clear_param_store()
    errors = NIGMixtureModel(2, name="errors", skew=True)

    def model(x: Tensor, y: Tensor | None = None) -> Tensor:
        slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
        return errors(y, loc=(slope * x).unsqueeze(-1))

    start = x.new_tensor(np.polyfit(x, y[:, 0], 1)[0])
    guide = AutoNormal(model, init_loc_fn=init_to_value(values={"slope": start}), init_scale=0.005)
    optimiser = pyro.optim.Adam({"lr": 0.005})
    mixtures = MeanFieldGuide(errors)
    hybrid = HybridSVI(model, guide, optimiser, Trace_ELBO(), mixtures=mixtures, step_size=1.0)
    for _ in range(STEPS):
        hybrid.step(x, y)
    return hybrid


def ends(draws: Tensor) -> np.ndarray:
    return np.quantile(draws, [0.05, 0.95])


def coverage(repeats: int = 100) -> Iterator[list[str]]:
    held, warned = [], 0
    for seed in range(repeats):
        pyro.set_rng_seed(seed)
        hybrid = regression(*(data := simulate()))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            lower, upper = ends(hybrid.posterior(*data, num_samples=4000)["slope"])
        held.append(lower < SLOPE < upper)
        warned += any("far from normal" in str(each.message) for each in caught)
    yield [str(repeats), f"{np.mean(held):.0%}", str(warned)]


def widths(repeats: int = 2, n_samples: int = 600) -> Iterator[list[str]]:
    for seed in range(repeats):
        pyro.set_rng_seed(seed)
        hybrid, width, seconds = regression(*(data := simulate())), {}, {}
        for method in ("laplace", "nuts"):
            began = time.process_time()
            draws = hybrid.posterior(*data, num_samples=n_samples, method=method)
            seconds[method] = time.process_time() - began
            width[method] = np.ptp(ends(draws["slope"]))
        times = f"{seconds['laplace']:.2f}, {seconds['nuts']:.0f}"
        ratios = width["laplace"] / width["nuts"], seconds["nuts"] / seconds["laplace"]
        yield [str(seed), f"{ratios[0]:.2f}", times, f"{ratios[1]:.0f}"]


def loo(n_samples: int = 500) -> Iterator[list[str]]:
    import arviz

    data = data_sets()["Old Faithful"]
    mixture = NIGMixture(random_state=0).fit(data)
    guide, optimiser = mixture.guide_, pyro.optim.Adam({})
    hybrid = HybridSVI(guide.model, guide, optimiser, Trace_ELBO(), mixtures=guide)
    exports = {"posterior_": mixture.posterior_.to_arviz(data, n_samples)}
    for method in ("laplace", "nuts"):
        draws = hybrid.posterior(data, num_samples=n_samples, method=method, seed=0)
        exports[method] = hybrid.to_arviz(draws, data)
    for name, export in exports.items():
        found = arviz.loo(export)
        old = arviz.__version__.startswith("0.")
        elpd, effective = (found.elpd_loo, found.p_loo) if old else (found.elpd, found.p)
        yield [name, f"{elpd:.1f}", f"{effective:.1f}"]


TABLES = {
    "coverage": (coverage, ["simulations", "90% intervals that hold the slope", "far from normal"]),
    "widths": (widths, ["seed", "90% width / NUTS's", "CPU s: Laplace, NUTS", "ratio"]),
    "loo": (loo, ["Old Faithful", "LOO", "effective parameters"]),
}


def main(*tables: str) -> None:
    for measure, header in (TABLES[table] for table in tables or TABLES):
        print_table(header, measure())
        print()


if __name__ == "__main__":
    main(*sys.argv[1:])
