"""Sites in the user's units and dtype, which autoguides and NUTS see standardised."""

from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import biject_to, transform_to, transforms

from pyro_nig.models.conjugate_families import BroadcastDistribution


class ScaledSupport(constraints.Constraint):
    """The support `base`, whose bijection ends with x ↦ shift + scale · x."""

    def __init__(self, base: Any, shift: Tensor | float, scale: Tensor) -> None:
        self.base, self.shift, self.scale = base, shift, scale
        self.event_dim = base.event_dim

    def check(self, value: Tensor) -> Tensor:
        return self.base.check(value)


class PackedCholesky(transforms.Transform):
    """From d (d + 1) / 2 reals to a Cholesky factor; torch has no bijection for that support.

    Each row is its diagonal entry times ratios, so a change of scale moves one coordinate only.
    """

    bijective = True
    domain = constraints.real_vector
    codomain = constraints.lower_cholesky

    def __init__(self, scale: Tensor, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.scale, self.size = scale, len(scale)

    def with_cache(self, cache_size: int = 1) -> "PackedCholesky":
        return PackedCholesky(self.scale, cache_size)

    def _call(self, x: Tensor) -> Tensor:
        x = x.to(self.scale.dtype)  # flows draw in the default dtype
        diagonal, ratios = x[..., : self.size].exp() * self.scale, x[..., self.size :]
        rows, columns = torch.tril_indices(self.size, self.size, -1, device=x.device)
        unit = torch.diag_embed(torch.ones_like(diagonal))
        unit[..., rows, columns] = ratios
        return diagonal.unsqueeze(-1) * unit

    def _inverse(self, y: Tensor) -> Tensor:
        diagonal = y.diagonal(dim1=-2, dim2=-1)
        rows, columns = torch.tril_indices(self.size, self.size, -1, device=y.device)
        ratios = y[..., rows, columns] / diagonal[..., rows]
        return torch.cat([(diagonal / self.scale).log(), ratios], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        entries = torch.arange(1, self.size + 1, device=y.device)
        return (entries * y.diagonal(dim1=-2, dim2=-1).log()).sum(-1)

    def forward_shape(self, shape: Any) -> torch.Size:
        return torch.Size((*shape[:-1], self.size, self.size))

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size((*shape[:-2], self.size * (self.size + 1) // 2))


@biject_to.register(ScaledSupport)
@transform_to.register(ScaledSupport)
def _bijection(support: ScaledSupport) -> transforms.Transform:
    if support.base is constraints.lower_cholesky:
        return PackedCholesky(support.scale)
    stretch = transforms.AffineTransform(support.shift, support.scale, support.event_dim)
    return transforms.ComposeTransform([biject_to(support.base), stretch])


class Presented(BroadcastDistribution):
    """A float64 distribution that takes and gives `dtype`, and may state another support."""

    def __init__(self, base: Any, dtype: torch.dtype, support: Any = None) -> None:
        self.base, self.dtype, self._support = base, dtype, support or base.support
        self.has_rsample = base.has_rsample
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    @constraints.dependent_property
    def support(self) -> Any:
        return self._support

    @property
    def mean(self) -> Tensor:
        return self._expanded().mean.to(self.dtype)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._cast(self._expanded().sample(sample_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._cast(self._expanded().rsample(sample_shape))

    def _log_density(self, value: Tensor) -> Tensor:
        if self.event_dim and value.ndim and value.shape[-1] not in (1, self.event_shape[-1]):
            raise ValueError(
                f"a site of event shape {tuple(self.event_shape)} was given a value of shape "
                f"{tuple(value.shape)}. SplitReparam causes this: it cannot cut a site whose "
                "support carries each column's units"
            )
        return self.base.log_prob(value).to(self.dtype)

    def _cast(self, value: Tensor) -> Tensor:
        """Keep a weight off 0 and 1, and far enough that the gradient of its log is finite."""
        value, precision = value.to(self.dtype), torch.finfo(self.dtype)
        if self.base.support in (constraints.simplex, constraints.unit_interval):
            return value.clamp(precision.tiny**0.5, 1 - precision.eps)
        return value

    def _expanded(self) -> Any:
        same = self.base.batch_shape == self.batch_shape
        return self.base if same else self.base.expand(self.batch_shape)
