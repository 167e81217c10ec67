"""The prior of the multivariate model."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_nig._vi import cavi
from pyro_nig._vi.family import BasePrior
from pyro_nig._vi.parameters import Parameters
from pyro_nig._vi.posterior import Posterior, log_gamma
from pyro_nig._vi.statistics import Statistics

__all__ = ["PINNED", "Parameters", "Posterior", "Prior", "log_gamma", "prior_outlier_rate"]

#: A prior precision that pins β to zero. Writing symmetry this way lets symmetric and skewed
#: candidates share a batch; what is left of β is of order n / PINNED.
PINNED = 1e18
LOADING_PRECISION = 0.1  # until it is learned
EXPECTED_OUTLIERS = 0.01  # in a data set, before it is seen


def prior_outlier_rate(weight: float) -> float:
    """The prior probability that a row is an outlier, among rows of this total `weight`."""
    return EXPECTED_OUTLIERS / max(weight, 1.0)


@dataclass(frozen=True, eq=False)
class Prior(BasePrior):
    """π ~ Dir, γ ~ N⁺, Λ ~ Wishart(dof, (dof · scale)⁻¹), [μ; β] | Λ ~ matrix normal.

    This is the fit's form, on standardised columns; `pyro_nig.Priors` is what a user states. The
    matrix normal has one more row for each covariate (its slopes), or for each factor of a factor
    scale (its loadings).

    An axis of length one stands where components share a value. With ``dof ≤ p − 1`` the
    Wishart is improper; `proper` is then false and its normaliser is left out of the KL.
    """

    concentration: float | Tensor
    tail_loc: float
    tail_precision: float
    mean: Tensor
    row_precision: Tensor
    dof: Tensor  # (..., 1)
    scale: Tensor  # (..., 1, B, p, p): (EΛ)⁻¹
    noise: Tensor
    outlier_rate: float = 0.0
    proper: bool = True
    n_covariates: int = 0
    #: (..., 1, m, d): the slopes of all components, if they share them. The ELBO is raised in them.
    shared_slopes: Tensor | None = None
    #: Whether the weights have a stick-breaking prior, truncated at the last active component.
    stick_breaking: bool = False

    @property
    def symmetric(self) -> Tensor:
        return self.row_precision[..., 0, 1, 1] >= PINNED

    @property
    def block_size(self) -> int:
        return self.scale.shape[-1]

    def toggled(self) -> Self:
        """With symmetric components made skewed, or the reverse."""
        precision = self.row_precision.clone()
        precision[..., 0, 1, 1].fill_(PINNED).masked_fill_(self.symmetric, 1.0)
        return replace(self, row_precision=precision)

    def with_factors(self, count: int) -> Self:
        """This prior, which has diagonal blocks, with `count` factors."""
        precisions = self.row_precision.diagonal(dim1=-2, dim2=-1)[..., :2]
        precisions = pad(precisions, (0, count), value=LOADING_PRECISION)
        mean = pad(self.mean[..., :2, :], (0, 0, 0, count))
        return replace(self, mean=mean, row_precision=torch.diag_embed(precisions))

    def with_covariates(self, count: int, precision: float, shared: bool) -> Self:
        """This prior with `count` rows of slopes, which `shared` pins to one common value."""
        precisions = self.row_precision.diagonal(dim1=-2, dim2=-1)
        precisions = pad(precisions, (0, count), value=PINNED if shared else precision)
        common = self.noise.new_zeros(*self.dof.shape, count, len(self.noise))
        return replace(
            self,
            mean=pad(self.mean, (0, 0, 0, count)),
            row_precision=torch.diag_embed(precisions),
            n_covariates=count,
            shared_slopes=common if shared else None,
        )

    def update(self, statistics: Statistics, active: Tensor) -> Posterior:
        """The global step: the optimal q(θ) over the `active` ``(..., G)`` components."""
        return cavi.global_step(self, statistics, active)
