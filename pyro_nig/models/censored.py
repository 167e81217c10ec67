"""The true values of censored cells, given a row's component and mixing variable."""

from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor

from pyro_nig._vi import blocks, normal
from pyro_nig._vi.backends.censoring import truncated_normal
from pyro_nig.models.components import multiply
from pyro_nig.models.conjugate_families import TINY, BroadcastDistribution

FAR_TAIL = 30.0  # standard deviations, beyond which the normal's mass underflows
LEAST_DEPTH = 1e-30  # which float32 still holds


class PositiveMultivariateNormal(BroadcastDistribution):
    """A normal with a block `covariance`, kept where all its cells are positive.

    The cells are drawn in turn, each from its truncated normal given the earlier ones (the GHK
    sampler of Geweke, Hajivassiliou and Keane). That is exact for independent cells. For others, a
    guide needs the density `as_drawn`, and a model the truncated normal's own.
    """

    support = constraints.independent(constraints.positive, 1)

    def __init__(self, centre: Tensor, covariance: Tensor, as_drawn: bool) -> None:
        self.centre, self.covariance, self.as_drawn = centre, covariance, as_drawn
        self.factor = blocks.cholesky(covariance)
        shape = torch.broadcast_shapes(centre.shape[:-1], covariance.shape[:-3])
        super().__init__(shape, centre.shape[-1:], validate_args=False)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        size = self.factor.shape[-1]
        mean = self.centre.expand(self._extended_shape(sample_shape)).unflatten(-1, (-1, size))
        cells = []
        for at, column in enumerate(self.factor.unbind(-1)):
            standard = mean[..., at] / column[..., at]
            depth = _draw_above_zero(standard)
            cells.append(depth * column[..., at])
            mean = mean + column * (depth - standard).unsqueeze(-1)
        return torch.stack(cells, -1).flatten(-2).clamp(min=LEAST_DEPTH)

    def _log_density(self, value: Tensor) -> Tensor:
        noise = multiply(blocks.invert_factor(self.factor), value - self.centre)
        widths = blocks.diagonal(self.factor)
        if self.as_drawn:
            log_mass = torch.special.log_ndtr(value / widths - noise).sum(-1)
        else:
            sides = torch.ones_like(self.centre)
            log_mass = truncated_normal(self.centre, self.covariance, sides)[0]
        return -(0.5 * noise.square() + widths.log() + normal.LOG_ROOT_TWO_PI).sum(-1) - log_mass


def _draw_above_zero(centre: Tensor) -> Tensor:
    """From N(centre, 1), by inversion; far out in the tail, from its asymptotic form."""
    above = torch.rand_like(centre).clamp(min=1e-16)
    near, far = centre.clamp(min=-FAR_TAIL), centre.clamp(max=-FAR_TAIL)
    inverted = near - torch.special.ndtri((above * torch.special.log_ndtr(near).exp()).clamp(TINY))
    excess = -2 * above.log()
    return torch.where(
        centre > -FAR_TAIL, inverted, excess / ((far.square() + excess).sqrt() - far)
    )
