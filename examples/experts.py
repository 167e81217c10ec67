"""A mixture of experts: a network gives each row its own weights over NIG components.

Run ``python examples/experts.py``. Adam trains the gate and a slope that the experts share, while
each expert's level, width, skew and tail keep their closed-form updates.
"""

import pyro
import torch
from pyro.distributions import Categorical
from pyro.infer import Trace_ELBO
from torch import Tensor, nn

from pyro_nig.distributions import NIG
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import HybridSVI
from pyro_nig.models import NIGMixtureModel

LEVELS, SLOPE = torch.tensor([-6.0, 0.0, 6.0]), 0.5


def true_weights(x: Tensor) -> Tensor:
    """The lowest expert rules on the left, the highest in the middle, the third on the right."""
    return (-2 * (x - torch.tensor([-2.0, 2.0, 0.0])).square()).softmax(-1)


def simulate(n_rows: int) -> tuple[Tensor, Tensor]:
    x = 6 * torch.rand(n_rows, 1) - 3
    expert = Categorical(true_weights(x)).sample()
    return x, SLOPE * x + NIG(LEVELS[expert], 0.5, 1.5, 0.7).sample()[:, None]


def main(n_rows: int = 1000, n_steps: int = 300, seed: int = 0) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    pyro.clear_param_store()
    x, y = simulate(n_rows)
    gate = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, len(LEVELS)))
    experts = NIGMixtureModel(len(LEVELS), name="experts")
    experts_guide = MeanFieldGuide(experts)

    def model(x: Tensor, y: Tensor) -> None:
        slope = pyro.param("slope", torch.zeros(()))
        experts(y, loc=slope * x, logits=pyro.module("gate", gate)(x))

    optimiser = pyro.optim.Adam({"lr": 0.03})
    svi = HybridSVI(
        model, lambda x, y: None, optimiser, Trace_ELBO(), mixtures=experts_guide, step_size=0.5
    )
    for _ in range(n_steps):
        svi.step(x, y)

    means, order = experts_guide.distribution.components.mean[:, 0].sort()
    weights = gate(x).detach().softmax(-1)[:, order]
    result = {
        "slope": pyro.param("slope").item(),
        "gate_error": float((weights - true_weights(x)).abs().mean()),
    }
    print(f"slope {result['slope']:.3f} (truth {SLOPE}); experts' means {means.numpy().round(2)}")
    print(f"mean absolute error of the gate's weights: {result['gate_error']:.3f}")
    return result


if __name__ == "__main__":
    main()
