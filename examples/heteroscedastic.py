"""A regression whose skewed errors widen with the covariate.

Run ``python examples/heteroscedastic.py``. The mixture absorbs the intercept and the errors' width
at zero, so the model needs a slope for the location and one for the log of the scale.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from torch import Tensor

from pyro_nig.distributions import NIG
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import HybridSVI
from pyro_nig.models import NIGMixtureModel

TRUTH = {"slope": 2.0, "widening": 0.6}


def simulate(n_rows: int) -> tuple[Tensor, Tensor]:
    x, errors = torch.randn(n_rows, 1), NIG(-0.5, 0.7, 1.5, 0.8).sample((n_rows, 1))
    return x, TRUTH["slope"] * x + (TRUTH["widening"] * x).exp() * errors


def main(n_rows: int = 1000, n_steps: int = 200, seed: int = 0) -> dict[str, Tensor]:
    pyro.set_rng_seed(seed)
    pyro.clear_param_store()
    x, y = simulate(n_rows)
    errors = NIGMixtureModel(1, name="errors")

    def model(x: Tensor, y: Tensor | None = None) -> None:
        slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
        widening = pyro.sample("widening", dist.Normal(0.0, 1.0))
        errors(y, loc=slope * x, scale=(widening * x).exp())

    guide, optimiser = AutoNormal(model), pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.98})
    svi = HybridSVI(
        model, guide, optimiser, Trace_ELBO(), mixtures=MeanFieldGuide(errors), step_size=0.5
    )
    for _ in range(n_steps):
        svi.step(x, y)

    draws = svi.posterior(x, y)
    for name, truth in TRUTH.items():
        print(f"{name}: {draws[name].mean():.3f} ± {draws[name].std():.3f} (truth {truth})")
    return draws


if __name__ == "__main__":
    main()
