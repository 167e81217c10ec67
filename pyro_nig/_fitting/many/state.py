"""What the fit of many sets leaves behind. The first axis of every tensor is that of the sets."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from pyro_nig._vi.parameters import Parameters
from pyro_nig._vi.posterior import Posterior
from pyro_nig._vi.record import Record

_OWN = ("centre", "scale", "noise", "prior_row_precision", "prior_dof", "prior_scale")
_POSTERIOR = (
    "concentration",
    "mean",
    "row_covariance",
    "dof",
    "scatter_tril",
    "tail_loc",
    "tail_precision",
)


@dataclass(frozen=True, eq=False)
class SetsState(Record):
    """Each set's standardisation, rounding variances, learned hyperparameters and q(θ)."""

    centre: Tensor  # (sets, d)
    scale: Tensor  # (sets, d)
    noise: Tensor  # (sets, d)
    prior_row_precision: Tensor
    prior_dof: Tensor
    prior_scale: Tensor
    posterior: Posterior

    def point(self) -> Parameters:
        """The posterior means, in the data's own units."""
        point, factor = self.posterior.point(), self.scale.unsqueeze(-2)
        by_row = factor.unflatten(-1, point.scale_tril.shape[-3:-1]).unsqueeze(-1)
        loc = self.centre.unsqueeze(-2) + factor * point.loc
        return Parameters(
            point.weights, loc, factor * point.drift, point.tail, by_row * point.scale_tril
        )

    def to_tensors(self) -> dict[str, Tensor]:
        own = {name: getattr(self, name) for name in _OWN}
        return own | {name: getattr(self.posterior, name) for name in _POSTERIOR}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        posterior = Posterior(**{name: tensors[name] for name in _POSTERIOR})  # type: ignore[arg-type]
        return cls(**{name: tensors[name] for name in _OWN}, posterior=posterior)


@dataclass(frozen=True)
class SetsRun:
    """What `CAVI.run` reports of many sets. The fits themselves are left in the guide.

    Attributes
    ----------
    n_components : int
    elbo : Tensor of shape (sets,)
        Each set's ELBO; NaN for a set that could not be fitted.
    converged : bool Tensor of shape (sets,)
    degenerate : dict of int to str
        The sets whose fit is missing or not to be trusted, each with the reason.
    """

    n_components: int
    elbo: Tensor
    converged: Tensor
    degenerate: dict[int, str]
