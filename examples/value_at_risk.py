"""Value at risk from NIG daily returns, with its posterior uncertainty from NUTS.

Run ``python examples/value_at_risk.py``. The returns are simulated, in per cent, so the true value
at risk is known.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_median
from torch import Tensor

from pyro_nig.distributions import NIG

TRUTH = NIG(loc=0.2, scale=0.9, tail=0.7, skew=-0.15)


def model(returns: Tensor) -> None:
    loc = pyro.sample("loc", dist.Normal(0.0, 1.0))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    tail = pyro.sample("tail", dist.LogNormal(0.0, 1.0))
    skew = pyro.sample("skew", dist.Normal(0.0, 1.0))
    with pyro.plate("days", len(returns)):
        pyro.sample("returns", NIG(loc, scale, tail, skew), obs=returns)


def main(
    n_days: int = 1500, n_samples: int = 300, level: float = 0.99, seed: int = 0
) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    returns = TRUTH.sample((n_days,))
    kernel = NUTS(model, init_strategy=init_to_median, max_tree_depth=5)
    mcmc = MCMC(kernel, num_samples=n_samples, warmup_steps=n_samples)
    mcmc.run(returns)

    at_risk = -NIG(**mcmc.get_samples()).icdf(1 - level)  # one value for each posterior draw
    lower, median, upper = at_risk.quantile(torch.tensor([0.025, 0.5, 0.975])).tolist()
    truth = -float(TRUTH.icdf(1 - level))
    normal = -float(dist.Normal(returns.mean(), returns.std()).icdf(torch.tensor(1 - level)))
    print(f"One-day value at risk at {level:.1%}, in per cent:")
    print(f"  truth   {truth:.2f}")
    print(f"  NIG     {median:.2f} (95% credible interval {lower:.2f} to {upper:.2f})")
    print(f"  normal  {normal:.2f}")
    return {"truth": truth, "lower": lower, "median": median, "upper": upper, "normal": normal}


if __name__ == "__main__":
    main()
