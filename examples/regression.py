"""Linear regression whose errors are a mixture of NIG components.

Run ``python examples/regression.py``. Adam trains the coefficients while the mixture, which also
absorbs the intercept, keeps its closed-form updates. The same model then predicts new rows.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from torch import Tensor

from pyro_nig.distributions import NIG, MixtureOfNIG
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import HybridSVI
from pyro_nig.models import NIGMixtureModel

COEFFICIENTS = torch.tensor([2.0, -1.0, 0.5, 0.0, 1.5])


def simulate(n_rows: int) -> tuple[Tensor, Tensor]:
    """Errors from two components, both skewed to the right."""
    components = NIG(loc=torch.tensor([-1.0, 4.0]), scale=0.5, tail=1.5, skew=1.0)
    errors = MixtureOfNIG(torch.tensor([0.7, 0.3]), components).sample((n_rows,))
    x = torch.randn(n_rows, len(COEFFICIENTS))
    return x, (x @ COEFFICIENTS + errors)[:, None]


def least_squares(x: Tensor, y: Tensor) -> Tensor:
    design = torch.cat([x, torch.ones(len(x), 1)], 1)
    return torch.linalg.lstsq(design, y).solution[:-1, 0]


def main(
    n_rows: int = 1000, n_steps: int = 400, seed: int = 0, n_draws: int = 300
) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    pyro.clear_param_store()
    x, y = simulate(n_rows)
    errors = NIGMixtureModel(4, name="errors")
    errors_guide = MeanFieldGuide(errors)

    def model(x: Tensor, y: Tensor | None = None) -> None:
        prior = dist.Normal(0.0, 10.0).expand([x.shape[1]]).to_event(1)
        coefficients = pyro.sample("coefficients", prior)
        errors(y, loc=x @ coefficients[:, None])

    baseline = least_squares(x, y)
    start = init_to_value(values={"coefficients": baseline.clone()})
    guide = AutoNormal(model, init_loc_fn=start, init_scale=0.02)
    optimiser = pyro.optim.ClippedAdam({"lr": 0.02, "lrd": 0.1 ** (1 / n_steps)})
    svi = HybridSVI(model, guide, optimiser, Trace_ELBO(), mixtures=errors_guide, step_size=0.5)
    for step in range(n_steps):
        if step == n_steps // 2:  # the line has settled: find how many components the errors have
            svi.search(x, y)
        svi.step(x, y)

    estimate = guide.median()["coefficients"]
    result = {"n_components": float(errors.n_components)}
    print(f"{'truth':14}{COEFFICIENTS.numpy().round(3)}")
    for name, value in (("least squares", baseline), ("NIG mixture", estimate)):
        result[name] = float((value - COEFFICIENTS).square().mean().sqrt())
        print(f"{name:14}{value.numpy().round(3)}, root mean square error {result[name]:.3f}")
    print("weights of the errors' components:", errors_guide.distribution.weights.numpy().round(2))

    draws = svi.posterior(x, y, num_samples=n_draws)
    lower, upper = draws["coefficients"].quantile(torch.tensor([0.05, 0.95]), 0)
    print(f"90% intervals from {lower.numpy().round(3)} to {upper.numpy().round(3)}")
    new_x, new_y = simulate(n_rows)
    predicted = Predictive(model, draws)(new_x)["errors.obs"]
    lower, upper = predicted.quantile(torch.tensor([0.05, 0.95]), 0)
    result["coverage"] = float(((lower < new_y) & (new_y < upper)).float().mean())
    print(f"{result['coverage']:.1%} of new rows lie in their 90% predictive intervals")
    return result


if __name__ == "__main__":
    main()
