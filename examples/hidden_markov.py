"""A hidden Markov model with NIG emissions, through Pyro's `DiscreteHMM`.

Run ``python examples/hidden_markov.py``. Simulated daily returns, in per cent, switch between a
calm regime and a turbulent one that is skewed to losses. `DiscreteHMM` sums the regimes out.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, init_to_value
from torch import Tensor

from pyro_nig.distributions import NIG

TRANSITIONS = torch.tensor([[0.97, 0.03], [0.06, 0.94]])
EMISSIONS = {
    "loc": torch.tensor([0.1, 0.2]),
    "scale": torch.tensor([0.8, 3.0]),
    "tail": torch.tensor([3.0, 1.5]),
    "skew": torch.tensor([0.0, -0.4]),
}


def simulate(n_days: int) -> tuple[Tensor, Tensor]:
    path = [0]
    for chance in torch.rand(n_days - 1):
        path.append(int(chance < TRANSITIONS[path[-1], 1]))
    regimes = torch.tensor(path)
    return regimes, NIG(**{name: value[regimes] for name, value in EMISSIONS.items()}).sample()


def model(returns: Tensor) -> None:
    with pyro.plate("regimes", 2):
        transitions = pyro.sample("transitions", dist.Dirichlet(2 + 8 * torch.eye(2)))
        emissions = NIG(
            loc=pyro.sample("loc", dist.Normal(0.0, 1.0)),
            scale=pyro.sample("scale", dist.LogNormal(0.0, 1.0)),
            tail=pyro.sample("tail", dist.LogNormal(1.0, 1.0)),
            skew=pyro.sample("skew", dist.Normal(0.0, 1.0)),
        )
    chain = dist.DiscreteHMM(torch.zeros(2), transitions.log(), emissions, duration=len(returns))
    pyro.sample("returns", chain, obs=returns)


def likeliest_regimes(fit: dict[str, Tensor], returns: Tensor) -> Tensor:
    """The gradient of the log likelihood in a day's log densities is its smoothed posterior."""

    densities = NIG(**{name: fit[name] for name in EMISSIONS}).log_prob(returns[:, None])
    emissions = dist.Delta(torch.zeros(len(returns), 2), log_density=densities.requires_grad_())
    chain = dist.DiscreteHMM(torch.zeros(2), fit["transitions"].log(), emissions)
    (chances,) = torch.autograd.grad(chain.log_prob(torch.zeros_like(returns)), densities)
    return chances.argmax(-1)


def main(n_days: int = 2000, n_steps: int = 300, seed: int = 0) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    pyro.clear_param_store()
    regimes, returns = simulate(n_days)
    start = {  # a narrow regime and a wide one, which also fixes their order
        "transitions": torch.tensor([[0.9, 0.1], [0.1, 0.9]]),
        "loc": torch.zeros(2),
        "scale": returns.std() * torch.tensor([0.7, 2.0]),
        "tail": torch.full((2,), 2.0),
        "skew": torch.zeros(2),
    }
    guide = AutoDelta(model, init_loc_fn=init_to_value(values=start))
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
    for _ in range(n_steps):
        svi.step(returns)

    fit = guide.median()
    for name, truth in {"transitions": TRANSITIONS, **EMISSIONS}.items():
        found, true = (value.flatten().numpy().round(2) for value in (fit[name], truth))
        print(f"{name:12}{found}, truth {true}")
    accuracy = float((likeliest_regimes(fit, returns) == regimes).float().mean())
    print(f"days put in the right regime: {accuracy:.1%}")
    return {"accuracy": accuracy, "calm_persistence": float(fit["transitions"][0, 0])}


if __name__ == "__main__":
    main()
