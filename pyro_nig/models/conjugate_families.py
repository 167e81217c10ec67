"""The conjugate distributions that Pyro lacks, with pathwise gradients. All are float64."""

import math
from functools import cache
from typing import Any, Self

import numpy as np
import torch
from pyro.distributions import Gamma, TorchDistribution, constraints
from torch import Tensor
from torch.nn.functional import pad

from pyro_nig._vi import blocks, normal
from pyro_nig._vi.multivariate import log_gamma
from pyro_nig._vi.univariate import mixing_moments
from pyro_nig.distributions.base import blank_copy

TINY = 1e-300
CDF_NODES = 96


class BroadcastDistribution(TorchDistribution):
    """A distribution whose tensors broadcast against its batch shape, and so never expand."""

    arg_constraints: dict[str, Any] = {}
    has_rsample = True

    def __getattr__(self, name: str) -> Any:
        reason = (
            ": it is no location-scale family, which LocScaleReparam needs. Use NeuTraReparam, or "
            "give CollapsedMixtureModel a prior that is one"
        )
        hint = reason if name in ("loc", "scale") else ""
        raise AttributeError(f"the mixture's {type(self).__name__} has no {name!r}{hint}")

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        return blank_copy(self, batch_shape, None)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        result = self._log_density(value.double())
        return result.expand(torch.broadcast_shapes(result.shape, self.batch_shape))

    def _log_density(self, value: Tensor) -> Tensor:
        raise NotImplementedError


class PositiveNormal(BroadcastDistribution):
    """A normal with ``loc ≥ 0``, truncated to positive values."""

    support = constraints.positive

    def __init__(self, loc: Tensor, precision: Tensor) -> None:
        self.loc, self.precision = torch.broadcast_tensors(loc, precision)
        super().__init__(self.loc.shape)

    @property
    def mean(self) -> Tensor:
        return normal.positive_normal(self.loc, self.precision)[0].expand(self.batch_shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        root = self.precision.sqrt()
        above = root.new_empty(self._extended_shape(sample_shape)).uniform_().clamp(min=TINY)
        standard = torch.special.ndtri(above * torch.special.ndtr(self.loc * root))
        return (self.loc - standard / root).clamp(min=TINY)

    def _log_density(self, value: Tensor) -> Tensor:
        root = self.precision.sqrt()
        normaliser = torch.special.log_ndtr(self.loc * root) + normal.LOG_ROOT_TWO_PI - root.log()
        return -0.5 * ((value - self.loc) * root).square() - normaliser


class InverseWishartFactor(BroadcastDistribution):
    """The Cholesky factor L of Σ, where each block of Σ⁻¹ is Wishart(dof, (C Cᵀ)⁻¹).

    `scatter_tril` is C, in blocks. Values are laid out by `from_blocks`. An improper distribution
    has no normaliser, as in the closed-form KL, and no draws: it gives placeholders of the right
    shape, which Pyro needs in order to inspect a model.
    """

    def __init__(self, dof: Tensor, scatter_tril: Tensor, proper: bool = True) -> None:
        self.dof, self.scatter_tril, self.proper = dof, scatter_tril, proper
        self.size = scatter_tril.shape[-1]
        shape = from_blocks(scatter_tril).shape
        super().__init__(dof.shape, shape[dof.ndim :])

    @constraints.dependent_property
    def support(self) -> Any:
        if self.size == 1:
            return constraints.independent(constraints.positive, 1)
        return constraints.lower_cholesky

    @property
    def mean(self) -> Tensor:
        """Of the inverse of Bartlett's factor, only the diagonal 1 / χ has a mean other than 0."""
        halves = (self.dof[..., None, None] - self._countdown()) / 2
        if (halves <= 0.5).any():
            raise NotImplementedError("with so few degrees of freedom the scale has no mean")
        inverse_root = ((halves - 0.5).lgamma() - halves.lgamma()).exp() / math.sqrt(2)
        return from_blocks(self.scatter_tril * inverse_root.unsqueeze(-2)).expand(self.shape())

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape, *self.scatter_tril.shape[-3:])
        dof = self.dof[..., None, None]
        if not self.proper:
            return from_blocks((self.scatter_tril / dof.sqrt().unsqueeze(-1)).expand(shape))
        # Bartlett's decomposition in reverse order, so that AᵀA is Wishart for a lower A.
        halves = (dof - self._countdown()) / 2
        squares = Gamma(halves.expand(shape[:-1]), 0.5, validate_args=False).rsample()
        root = squares.new_empty(shape).normal_().tril(-1) + torch.diag_embed(squares.sqrt())
        return from_blocks(blocks.product(self.scatter_tril, blocks.invert_factor(root)))

    def _log_density(self, value: Tensor) -> Tensor:
        factor = as_blocks(value, diagonal=self.size == 1)
        count, size = factor.shape[-3:-1]
        whitened = blocks.product(blocks.invert_factor(factor), self.scatter_tril)
        power = self.dof[..., None, None] + size - self._countdown()  # with the Jacobian of L ↦ Σ
        normaliser = size * (self.dof / 2 - 1) * math.log(2)
        normaliser = normaliser + size * (size - 1) / 4 * math.log(math.pi)
        if self.proper:
            normaliser = normaliser + log_gamma(self.dof, size)
        return (
            0.5 * self.dof * blocks.log_determinant(self.scatter_tril)
            - (power * factor.diagonal(dim1=-2, dim2=-1).log()).sum((-2, -1))
            - 0.5 * whitened.square().sum((-3, -2, -1))
            - count * normaliser
        )

    def _countdown(self) -> Tensor:
        return torch.arange(self.size - 1, -1, -1, dtype=self.dof.dtype, device=self.dof.device)


class MatrixNormal(BroadcastDistribution):
    """``(q, d)`` normals with row covariance R Rᵀ and column covariance C Cᵀ.

    R is `row_tril`, and C is `column_tril`, in blocks.
    """

    support = constraints.independent(constraints.real, 2)

    def __init__(self, centre: Tensor, row_tril: Tensor, column_tril: Tensor) -> None:
        self.centre, self.row_tril, self.column_tril = centre, row_tril, column_tril
        shapes = centre.shape[:-2], row_tril.shape[:-2], column_tril.shape[:-3]
        super().__init__(torch.broadcast_shapes(*shapes), centre.shape[-2:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.centre.expand(self.shape())

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = self.centre.new_empty(self._extended_shape(sample_shape)).normal_()
        return self.centre + blocks.apply(self.column_tril, self.row_tril @ noise)

    def _log_density(self, value: Tensor) -> Tensor:
        whitened = blocks.apply(blocks.invert_factor(self.column_tril), value - self.centre)
        noise = blocks.invert_factor(self.row_tril) @ whitened
        by_row = self.row_tril.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
        by_column = self.column_tril.diagonal(dim1=-2, dim2=-1).flatten(-2).unsqueeze(-2)
        each = 0.5 * noise.square() + by_row.log() + by_column.log() + normal.LOG_ROOT_TWO_PI
        return -each.sum((-2, -1))


class StickBreaking(BroadcastDistribution):
    """Weights π_g = v_g Π_(h<g) (1 − v_h), with v_g ~ Beta(first_g, second_g) and the last v = 1.

    This is the generalised Dirichlet distribution of Connor and Mosimann (1969).
    """

    support = constraints.simplex

    def __init__(self, first: Tensor, second: Tensor) -> None:
        self.pairs = torch.stack([first, second], -1)[..., :-1, :]
        super().__init__(first.shape[:-1], first.shape[-1:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self._weights(self.pairs / self.pairs.sum(-1, keepdim=True)).expand(self.shape())

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        pairs = self.pairs.expand(*sample_shape, *self.batch_shape, -1, -1)
        gammas = Gamma(pairs, 1.0, validate_args=False).rsample()
        return self._weights(gammas / gammas.sum(-1, keepdim=True)).clamp(min=TINY)

    def _log_density(self, value: Tensor) -> Tensor:
        first, second = self.pairs.unbind(-1)
        log_rest = value.flip(-1).cumsum(-1).flip(-1).log()
        before, after = log_rest[..., :-1], log_rest[..., 1:]
        log_beta = first.lgamma() + second.lgamma() - (first + second).lgamma()
        each = (first - 1) * (value[..., :-1].log() - before) + (second - 1) * (after - before)
        return (each - log_beta - before).sum(-1)

    @staticmethod
    def _weights(pairs: Tensor) -> Tensor:
        """From each stick's two parts, v and 1 − v."""
        taken, left = pairs.unbind(-1)
        return pad(taken, (0, 1), value=1.0) * pad(left.cumprod(-1), (1, 0), value=1.0)


class UnivariateScale(BroadcastDistribution):
    """The marginal of δ, as a vector of length one, in the density of `mixing_moments`."""

    support = constraints.independent(constraints.positive, 1)

    def __init__(self, gram: Tensor) -> None:
        count, mixing = gram[..., 0, 1:], gram[..., 1, 1:]
        self.concentration = count / 2 + 1
        self.rate = normal.determinant(gram).unsqueeze(-1) / (2 * mixing)
        self.slope = count / mixing.sqrt()
        self.moments = mixing_moments(gram)
        self.log_normaliser = self.moments.log_normaliser.unsqueeze(-1) + (
            0.5 * mixing.log() - normal.LOG_ROOT_TWO_PI
        )
        super().__init__(gram.shape[:-2], torch.Size([1]))

    @property
    def mean(self) -> Tensor:
        return self.moments.delta.unsqueeze(-1).expand(self.shape())

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """By rejection from the paper's Gamma, which accepts at least half of the proposals."""
        proposal = Gamma(self.concentration, self.rate).expand(self._extended_shape(sample_shape))
        value = torch.zeros_like(proposal.rate)
        while not value.all():
            drawn = proposal.sample().sqrt()
            # A NaN is never rejected, so the loop ends on broken parameters too.
            rejected = torch.rand_like(drawn) >= torch.special.ndtr(self.slope * drawn)
            value = torch.where(rejected | (value != 0), value, drawn)
        return value

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """With the implicit gradient −∇F / f, where F is integrated in log δ."""
        value = self.sample(sample_shape)
        if not self.log_normaliser.requires_grad:
            return value
        shape, rate = self.concentration.detach(), self.rate.detach()
        start = ((shape / rate).log() - 9 / shape.sqrt() - 29 / shape) / 2
        nodes, weights = (value.new_tensor(part) for part in _legendre())
        length = value.log() - start
        relative = self._of_log(start + length * nodes) - self._of_log(value.log()).detach()
        ratio = length * (weights * relative.exp()).sum(-1, keepdim=True)
        return value * (ratio.detach() - ratio).exp()

    def _log_density(self, value: Tensor) -> Tensor:
        return (self._of_log(value.log()) - value.log()).squeeze(-1)

    def _of_log(self, log_value: Tensor) -> Tensor:
        """The log density of log δ."""
        value = log_value.exp()
        gamma_part = 2 * self.concentration * log_value - self.rate * value.square()
        return gamma_part + torch.special.log_ndtr(self.slope * value) - self.log_normaliser


def from_blocks(factor: Tensor) -> Tensor:
    """A factor as a site shows it: ``(..., d)`` if it is diagonal, or else ``(..., d, d)``."""
    return factor[..., 0, 0] if factor.shape[-1] == 1 else factor.squeeze(-3)


def as_blocks(value: Tensor, diagonal: bool) -> Tensor:
    return value[..., None, None] if diagonal else value.unsqueeze(-3)


@cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(CDF_NODES)
    return (nodes + 1) / 2, weights / 2
