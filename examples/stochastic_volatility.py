"""Stochastic volatility with skewed, heavy-tailed shocks.

Run ``python examples/stochastic_volatility.py``. The log variance is an AR(1) series about zero,
and the mixture absorbs its level. That series is nearly uncorrelated in the cosine basis, so a
mean-field guide does well there.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from pyro.ops.tensor_utils import idct
from torch import Tensor

from pyro_nig.distributions import NIG
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import HybridSVI
from pyro_nig.models import NIGMixtureModel

TRUTH = {"persistence": 0.95, "innovation": 0.3}


def simulate(n_days: int) -> tuple[Tensor, Tensor]:
    """The log variances, and the returns."""
    log_variance = TRUTH["innovation"] * torch.randn(n_days)
    for day in range(1, n_days):
        log_variance[day] += TRUTH["persistence"] * log_variance[day - 1]
    shocks = NIG(0.002, 0.015, 3.0, -0.4).sample((n_days,))
    return log_variance, ((log_variance / 2).exp() * shocks)[:, None]


def draw_log_variance(n_days: int) -> Tensor:
    """An AR(1) series, from its spectrum (Whittle's approximation)."""
    persistence = pyro.sample("persistence", dist.Beta(10.0, 1.5))
    innovation = pyro.sample("innovation", dist.HalfNormal(1.0))
    cosines = (torch.arange(n_days) * torch.pi / n_days).cos()
    deviations = innovation / (1 + persistence**2 - 2 * persistence * cosines).sqrt()
    return idct(deviations * pyro.sample("waves", dist.Normal(torch.zeros(n_days), 1).to_event(1)))


def main(n_days: int = 2000, n_steps: int = 600, seed: int = 0) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    pyro.clear_param_store()
    log_variance, returns = simulate(n_days)
    shocks = NIGMixtureModel(1, name="shocks")

    def model(returns: Tensor) -> None:
        log_variance = draw_log_variance(len(returns))
        shocks(returns, scale=(log_variance[:, None] / 2).exp())

    start = {"persistence": 0.8, "innovation": 0.5, "waves": [0.0] * n_days}
    start = init_to_value(values={name: torch.tensor(value) for name, value in start.items()})
    guide = AutoNormal(model, init_loc_fn=start, init_scale=0.3)
    optimiser = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.1 ** (1 / n_steps)})
    svi = HybridSVI(
        model, guide, optimiser, Trace_ELBO(), mixtures=MeanFieldGuide(shocks), step_size=0.5
    )
    for _ in range(n_steps):
        svi.step(returns)

    estimate = guide.median()
    found = pyro.condition(draw_log_variance, estimate)(n_days)
    result = {name: float(estimate[name]) for name in TRUTH}
    result["correlation"] = float(torch.corrcoef(torch.stack([found, log_variance]))[0, 1])
    for name, truth in TRUTH.items():
        print(f"{name}: {result[name]:.3f} (truth {truth})")
    print(f"correlation of the log variances with the true ones: {result['correlation']:.2f}")
    return result


if __name__ == "__main__":
    main()
