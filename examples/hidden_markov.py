"""Regimes in returns: in closed form with `NIGHMM`, and inside a larger Pyro model.

Run ``python examples/hidden_markov.py``. A stock's simulated daily returns, in per cent, are a
multiple of the market's plus noise. The noise switches between a calm regime and a turbulent one
that is skewed to losses.
"""

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from torch import Tensor

from pyro_nig import NIGHMM
from pyro_nig.distributions import NIG
from pyro_nig.guides import MarkovGuide
from pyro_nig.models import NIGHMMModel

BETA = 1.2
TRANSITIONS = torch.tensor([[0.97, 0.03], [0.06, 0.94]])
NOISE = {
    "loc": torch.tensor([0.1, 0.2]),
    "scale": torch.tensor([0.8, 3.0]),
    "tail": torch.tensor([3.0, 1.5]),
    "skew": torch.tensor([0.0, -0.4]),
}


def simulate(n_days: int) -> tuple[Tensor, Tensor, Tensor]:
    """The regimes, the market's returns and the stock's."""
    path = [0]
    for chance in torch.rand(n_days - 1):
        path.append(int(chance < TRANSITIONS[path[-1], 1]))
    regimes, market = torch.tensor(path), torch.randn(n_days)
    noise = NIG(**{name: value[regimes] for name, value in NOISE.items()}).sample()
    return regimes, market, BETA * market + noise


def main(n_days: int = 2000, n_steps: int = 200, seed: int = 0) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    pyro.clear_param_store()
    regimes, market, stock = simulate(n_days)

    # On its own, the model is fitted in closed form and finds its number of states.
    least_squares = market @ stock / (market @ market)
    residuals = stock - least_squares * market
    fit = NIGHMM(random_state=seed).fit(residuals)
    accuracy = float((fit.predict(residuals) == regimes).float().mean())
    print(fit.summary(), f"\n\nDays put in the right regime: {accuracy:.1%}")
    print(f"Tomorrow's 1% quantile of the noise: {float(fit.forecast().icdf(0.01)):.2f}")

    # As the errors of a regression, it makes the turbulent days count for less.
    def with_slope(noise: NIGHMMModel | MarkovGuide) -> None:
        noise((stock - pyro.param("beta", least_squares.clone()) * market)[:, None])

    optimiser = pyro.optim.ClippedAdam({"lr": 0.02, "lrd": 0.05 ** (1 / n_steps)})
    svi = SVI(
        lambda: with_slope(fit.model_), lambda: with_slope(fit.guide_), optimiser, Trace_ELBO()
    )
    for _ in range(n_steps):
        svi.step()
    beta = pyro.param("beta").item()
    print(f"Beta is {BETA}: {beta:.3f} with these errors, {least_squares:.3f} by least squares")
    return {"accuracy": accuracy, "calm_persistence": float(fit.transmat_[0, 0]), "beta": beta}


if __name__ == "__main__":
    main()
