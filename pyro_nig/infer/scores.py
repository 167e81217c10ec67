"""A row's score: the gradient of its log density in one component's whitened parameters.

By Fisher's identity, the score of an observed row is the mean, given the row, of the score that it
would have if its mixing variable, factors and missing or censored values were observed too.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pyro_nig._vi import blocks
from pyro_nig._vi.backends.conditioning import Conditional
from pyro_nig._vi.parameters import Parameters
from pyro_nig.models.components import multiply
from pyro_nig.models.conjugate_families import from_blocks


@dataclass(frozen=True, eq=False)
class Scorer:
    """Scores along `tangents`. `mixing` and `inverse_mixing` are E[u] and E[1/u], each (n, 1)."""

    own: Parameters  # of the component
    drift: Tensor  # (d,), whitened
    loadings: Tensor  # (q, d), whitened; q may be 0
    entries: Tensor  # (2, e): those of the scale's factor that move
    turns: Tensor  # (2, t): likewise of A
    tangents: Tensor  # (k, all parameters)

    def of_rows(
        self,
        rows: Tensor,
        covariates: Tensor | None,
        mixing: Tensor,
        inverse_mixing: Tensor,
        hidden: Conditional | None = None,
    ) -> Tensor:
        """Without factors. `hidden` is the distribution of the missing and censored values."""
        own, drift, (i, j), whitening = self.own, self.drift, self.entries, self._whitening
        residual, expected = rows - own.loc, (i == j).double()
        if hidden is not None:
            residual, drift = hidden.residual, drift - multiply(whitening, hidden.slope)
            unseen = blocks.product(blocks.product(whitening, hidden.covariance), whitening.mT)
            unseen = from_blocks(unseen)
            expected = expected - (unseen if unseen.ndim == 2 else unseen[:, i, j])
        if covariates is not None:
            assert own.slopes is not None
            residual = residual - covariates @ own.slopes
        residual = blocks.apply(whitening, residual)
        scores = self._scores(residual, drift, expected, mixing, inverse_mixing)
        if covariates is not None:
            scores.append((covariates.unsqueeze(-1) * scores[2].unsqueeze(-2)).flatten(1))
        return self._along(scores)

    def given_factors(self, noise: Tensor, mixing: Tensor, factors: Tensor) -> Tensor:
        """Of rows whose factors and whitened `noise` are known."""
        (i, j), zero = self.turns, torch.zeros_like(noise[0])
        of_turns = factors[:, i] * (noise @ self.loadings.T)[:, j] / mixing
        return self._along([*self._scores(noise, zero, zero + 1, mixing, 1 / mixing), of_turns])

    def over_factors(
        self,
        rows: Tensor,
        mixing: Tensor,
        inverse_mixing: Tensor,
        level: Tensor,
        slope: Tensor,
        covariance: Tensor,
    ) -> Tensor:
        """Averaged over f ~ N(level + u · slope, u · covariance), and over missing values."""
        own, loadings, seen, (i, j) = self.own, self.loadings, ~rows.isnan(), self.turns
        residual = ((rows - own.loc) / own.scale_tril.flatten() - level @ loadings).where(seen, 0)
        drift = (self.drift + slope @ loadings) * seen
        absorbed = covariance.flatten(1) @ (loadings.unsqueeze(1) * loadings).flatten(0, 1)
        # To turn the loadings is to turn the factors, whose own score is f fᵀ / u − I.
        of_turns = (inverse_mixing * level + slope)[:, i] * level[:, j] + covariance[:, i, j]
        of_turns += (level + mixing * slope)[:, i] * slope[:, j] - (i == j).double()
        scores = self._scores(residual, drift, (1 - absorbed) * seen, mixing, inverse_mixing)
        return self._along([*scores, of_turns])

    @cached_property
    def _whitening(self) -> Tensor:
        return blocks.invert_factor(self.own.scale_tril)

    def _scores(
        self,
        residual: Tensor,
        drift: Tensor,
        expected: Tensor,
        mixing: Tensor,
        inverse_mixing: Tensor,
    ) -> list[Tensor]:
        """In log π, log γ, μ, β and the factor. The whitened noise averages residual − u drift."""
        tail, (i, j) = self.own.tail, self.entries
        of_loc, of_drift = inverse_mixing * residual - drift, residual - mixing * drift
        of_scale = of_loc[:, i] * residual[:, j] - of_drift[:, i] * drift[..., j] - expected
        return [torch.ones_like(mixing), tail * (1 - tail * mixing), of_loc, of_drift, of_scale]

    def _along(self, scores: list[Tensor]) -> Tensor:
        return torch.cat(scores, -1) @ self.tangents.T
