"""What the priors, and the posteriors, of the multivariate and the univariate model have alike."""

from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor
from torch.nn.functional import pad

from pyro_nig._vi import weights
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.parameters import Parameters
from pyro_nig._vi.record import Record
from pyro_nig._vi.statistics import Statistics


class BasePrior(Record):
    """p(θ). The rows of `mean` are μ, β and then the slopes or the factor loadings, k in all."""

    shared = ("concentration", "mean", "noise")

    concentration: float | Tensor  # of the weights; (G,) if each component has its own
    mean: Tensor  # (k, d), or (G, k, d) if each component has its own
    row_precision: Tensor  # (..., 1, k, k)
    noise: Tensor  # (d,): the variance of the rounding noise
    outlier_rate: float
    n_covariates: int = 0
    shared_slopes: Tensor | None = None
    stick_breaking: bool = False

    @property
    def symmetric(self) -> Tensor | bool:
        return False

    @property
    def block_size(self) -> int:
        return 1

    @property
    def n_factors(self) -> int:
        return self.mean.shape[-2] - 2 - self.n_covariates

    @property
    def exchangeable(self) -> bool:
        """Whether all components have one prior, so that any may be added, dropped or moved."""
        return self.mean.ndim == 2 and not isinstance(self.concentration, Tensor)

    @property
    def component_mean(self) -> Tensor:
        """`mean` with the shared slopes, in a shape that broadcasts against the posterior's."""
        if self.shared_slopes is None:
            return self.mean
        return self.mean + pad(self.shared_slopes, (0, 0, 2, 0))

    def with_outlier_rate(self, rate: float) -> Self:
        fields: dict[str, Any] = {name: getattr(self, name) for name in self._names}
        return type(self)(**fields | {"outlier_rate": rate})

    def update(self, statistics: Statistics, active: Tensor) -> "BasePosterior":
        """The global step: the optimal q(θ) over the `active` ``(..., G)`` components."""
        raise NotImplementedError


class _Defaults:
    """Of the fields that only the multivariate posterior has."""

    stick_concentration: float | None = None
    covariate_gram: Tensor | None = None


@dataclass(frozen=True, eq=False)
class BasePosterior(Record, _Defaults):
    """q(θ), of the prior's form."""

    concentration: Tensor  # (..., G): the prior's plus the rows; zero if switched off
    mean: Tensor  # (..., G, k, d)
    row_covariance: Tensor  # (..., G, k, k)

    @property
    def active(self) -> Tensor:
        return self.concentration > 0

    @property
    def n_covariates(self) -> int:
        return 0 if self.covariate_gram is None else self.covariate_gram.shape[-1] - 2

    @property
    def log_weights(self) -> Tensor:
        """E log π."""
        if self.stick_concentration is None:
            return weights.expected_log_weights(self.concentration)
        return weights.stick_log_weights(self.concentration, self.stick_concentration)

    @property
    def mean_weights(self) -> Tensor:
        """E π."""
        if self.stick_concentration is None:
            return self.concentration / self.concentration.sum(-1, keepdim=True)
        return weights.stick_mean_weights(self.concentration, self.stick_concentration)

    def weights_kl(self, prior: BasePrior) -> Tensor:
        """KL(q(π) ‖ p(π)) for each candidate."""
        if self.stick_concentration is None:
            return weights.dirichlet_kl(self.concentration, prior.concentration)
        return weights.stick_kl(self.concentration, self.stick_concentration)

    def expectations(self, prior: BasePrior) -> Expectations:
        """What the local step needs."""
        raise NotImplementedError

    def kl(self, prior: BasePrior) -> Tensor:
        """KL(q(θ) ‖ p(θ)) for each candidate."""
        raise NotImplementedError

    def point(self) -> Parameters:
        """The posterior means of the parameters."""
        raise NotImplementedError
