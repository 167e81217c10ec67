"""The mixture at the posterior means of its parameters."""

import numpy as np
import torch
from torch import Tensor

from pyro_nig._vi import blocks
from pyro_nig._vi.parameters import Parameters
from pyro_nig._vi.state import State


class PointEstimate:
    """The form, the number of parameters and draws of a fit's mixture."""

    def __init__(self, state: State) -> None:
        self.scaler, self.parameters = state.scaler.exact, state.posterior.point()
        self.columns, self.block_size = len(state.scaler.scale), state.prior.block_size
        self.n_factors = factors = state.prior.n_factors
        self.form = "factor" if factors else "full" if self.block_size == self.columns else "diag"
        self.n_covariates, self._limits = state.prior.n_covariates, state.scaler
        self.shared_slopes = state.prior.shared_slopes is not None
        self.skewed = not state.prior.symmetric

    @property
    def n_parameters(self) -> int:
        """Each component has a weight, a tail, a location, a scale matrix and perhaps a drift."""
        each = 2 + self.columns * (1 + self.skewed) + self.columns * (self.block_size + 1) // 2
        each += self.n_factors * (2 * self.columns - self.n_factors + 1) // 2
        count = len(self.parameters.weights)
        slopes = self.n_covariates * self.columns * (1 if self.shared_slopes else count)
        return count * each - 1 + slopes

    def draw(
        self,
        count: int,
        rng: np.random.Generator,
        covariates: Tensor | None = None,
        observable: bool = True,
    ) -> tuple[Tensor, Tensor]:
        """Rows on the user's scale, and their components. `observable` rows are censored."""
        if covariates is not None:
            covariates = self.scaler.standardise_covariates(covariates.to(self.scaler.scale))
        rows, labels = draw_rows(self.parameters, count, rng, covariates)
        rows = self.scaler.restore(rows)
        return self._limits.recorded(rows) if observable else rows, labels


def draw_rows(
    point: Parameters, count: int, rng: np.random.Generator, covariates: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Rows and their components. With slopes, each row has its own row of `covariates`.

    NumPy supplies the noise, because torch's distributions draw from the global generator.
    """
    shape = None if point.slopes is None else (count, point.slopes.shape[-2])
    if shape != (given := None if covariates is None else tuple(covariates.shape)):
        raise ValueError(f"the draws need covariates of shape {shape}; got {given}")
    weights, tails = point.weights.cpu().numpy(), point.tail.cpu().numpy()
    chosen = rng.choice(len(weights), count, p=weights)
    mixing = point.loc.new_tensor(rng.wald(1 / tails[chosen], 1.0)).unsqueeze(-1)
    rows = point.loc.new_tensor(rng.standard_normal((count, point.loc.shape[-1]))) * mixing.sqrt()
    labels = torch.as_tensor(chosen, device=rows.device)
    for label in range(len(weights)):
        own, at = point[label], labels == label
        rows[at] = own.loc + own.drift * mixing[at] + blocks.apply(own.scale_tril, rows[at])
        if covariates is not None and own.slopes is not None:
            rows[at] += covariates[at] @ own.slopes
        if own.loadings is not None:
            factors = rows.new_tensor(rng.standard_normal((int(at.sum()), len(own.loadings))))
            rows[at] += (factors * mixing[at].sqrt()) @ own.loadings
    return rows, labels
