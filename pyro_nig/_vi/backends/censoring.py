"""The joint distribution of a row's u and its censored cells in each component, in torch.

Given u, the cells that are missing or censored are Gaussian, and censoring truncates them. The
truncated moments are exact for one censored cell, or for a diagonal scale. For several they come
from expectation propagation (Cunningham, Hennig and Lacoste-Julien 2011). Gauss–Legendre
quadrature in log u then integrates u out. ``docs/maths.md`` gives the formulas.
"""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_nig._vi import blocks
from pyro_nig._vi.backends.conditioning import Conditional
from pyro_nig._vi.cavi import Terms
from pyro_nig._vi.normal import LOG_ROOT_TWO_PI
from pyro_nig._vi.statistics import TINY

# ``native/censoring.h`` has the same constants.
NODES = 24
DEPTH = 12.0  # nats below the integrand's peak, at which the nodes end
FARTHEST = 100.0  # standard deviations; moments beyond a farther bound would lose their digits


class Integral(NamedTuple):
    """The local step's results ``(..., G, n)``, and q(missing and censored cells | u, z)."""

    log_joint: Tensor
    mixing: Tensor
    inverse_mixing: Tensor
    conditional: Conditional


def truncate(
    plain: Integral,
    terms: Terms,
    bounds: Tensor,
    sides: Tensor,
    hidden: Tensor,
    limits: Tensor | None = None,
) -> Integral:
    """Correct `plain`, in which the censored cells were taken as missing.

    `sides` ``(n, d)`` is −1 or 1 where a cell lies below or above its entry of `bounds`
    ``(..., G, n, d)``, which are residuals as those of the conditional are. `hidden` marks these
    and the missing cells. With `limits` ``(2, ..., G, n, d)``, the conditional's mean becomes that
    of the cells clamped to them.

    The cells are not linear in u any more, but their regression on u has the same statistics.
    """
    rows = (sides != 0 if limits is None else hidden).any(-1).nonzero().squeeze(-1)
    if not len(rows):
        return plain
    cells, before = _HiddenCells(rows, hidden), plain.conditional
    level, slope = cells.take(before.residual), cells.take(before.slope)
    side, covariance = cells.take(sides), cells.take_matrix(before.covariance)
    origin = torch.where(side != 0, cells.take(bounds), level)
    own = Terms(*(each.expand_as(plain.log_joint)[..., rows] for each in terms))
    own = own._replace(distance=own.distance.clamp(min=TINY))

    # At each node, x = (cells − origin) / √u.
    with torch.no_grad():
        inward = side * (blocks.diagonal(covariance) + TINY).rsqrt()
        lowest, highest = _range(own, inward * (level - origin), inward * slope)
        nodes, log_weights = lowest.new_tensor(rule()).view(2, NODES, *[1] * lowest.ndim)
        log_mixing = lowest + nodes * (highest - lowest)
    mixing, root = log_mixing.exp(), (log_mixing / 2).exp().unsqueeze(-1)
    mean = (level - origin) / root + slope * root
    log_mass, mean, covariance = truncated_normal(mean, covariance, side)
    log_terms = log_weights + log_mass + _log_density(own, mixing)
    log_integral = log_terms.logsumexp(0) + (highest - lowest).log()
    log_joint = own.level + log_integral - own.order * math.log(2 * math.pi)

    weight, size = log_terms.softmax(0), covariance.shape[-1]
    expected, inverse = (weight * mixing).sum(0), (weight / mixing).sum(0)
    values = mean * root
    if limits is not None:
        deviation = (blocks.diagonal(covariance) + TINY).sqrt() * root
        values = _clamped_mean(values, deviation, *(cells.take(limits) - origin))
    harmonic = inverse.reciprocal().unsqueeze(-1)
    excess = (expected.unsqueeze(-1) - harmonic).maximum(1e-9 * harmonic)
    filled = harmonic * (weight.unsqueeze(-1) * mean / root).sum(0)
    slope = ((weight.unsqueeze(-1) * values).sum(0) - filled) / excess
    second = (weight[..., None, None, None] * (covariance + _outer(mean, mean, size))).sum(0)
    covariance = second - _outer(filled / harmonic, filled, size)
    covariance = covariance - _outer(excess * slope, slope, size)
    conditional = replace(
        before,
        residual=cells.put(before.residual, origin + filled - harmonic * slope),
        slope=cells.put(before.slope, slope),
        covariance=cells.put_matrix(before.covariance, covariance),
    )
    return Integral(
        plain.log_joint.index_copy(-1, rows, log_joint),
        plain.mixing.index_copy(-1, rows, expected),
        plain.inverse_mixing.index_copy(-1, rows, inverse),
        conditional,
    )


def truncated_normal(mean: Tensor, covariance: Tensor, sides: Tensor) -> tuple[Tensor, ...]:
    """The log mass, mean and covariance of a normal kept where `sides` · x ≥ 0.

    `mean` and `sides` are ``(..., d)``, and `covariance` is ``(..., B, p, p)``.
    """
    size = covariance.shape[-1]
    mean, sides = mean.unflatten(-1, (-1, size)), sides.unflatten(-1, (-1, size))
    widest, log_mass = covariance.diagonal(dim1=-2, dim2=-1), torch.zeros_like(mean[..., 0])
    # Each site is exp(constant + pull · x − precision · x² / 2).
    sites = [(log_mass, log_mass, log_mass)] * size
    for visit in range(2 * size if size > 1 else 1):  # a second pass all but converges
        j = visit % size
        side, (constant, pull, precision) = sides[..., j], sites[j]
        kept = side != 0
        centre, variance = mean[..., j], covariance[..., j, j].where(kept, 1.0)
        least = widest[..., j].where(kept, 1.0).reciprocal()
        cavity = (1 / variance - precision).maximum(least) if visit >= size else 1 / variance
        standard = side * (centre / variance - pull) * cavity.rsqrt()
        log_kept, depth, shrinkage = _positive_standard(standard)
        change = log_kept
        if visit >= size:
            squares = standard.square() - centre.square() / variance
            change = change - constant + (squares - (cavity * variance).log()) / 2
        log_mass = log_mass + change.where(kept, 0)
        new_centre, new_variance = side * depth * cavity.rsqrt(), shrinkage / cavity
        sites[j] = (
            log_kept + (standard.square() - depth.square() / shrinkage - shrinkage.log()) / 2,
            (new_centre / new_variance - (centre / variance - pull)).where(kept, 0),
            (1 / new_variance - cavity).where(kept, 0),
        )
        column = covariance[..., j] * (kept / variance).unsqueeze(-1)
        mean = mean + column * (new_centre - centre).unsqueeze(-1)
        moved = column * (new_variance - variance).unsqueeze(-1)
        covariance = covariance + moved.unsqueeze(-1) * column.unsqueeze(-2)
    return log_mass.sum(-1).clamp(max=0), mean.flatten(-2), covariance


def _positive_standard(centre: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log mass, mean and variance of N(centre, 1) above zero."""
    near = centre.clamp(min=-FARTHEST)
    hazard = (-near.square() / 2 - LOG_ROOT_TWO_PI - torch.special.log_ndtr(near)).exp()
    return torch.special.log_ndtr(centre), near + hazard, 1 - hazard * (near + hazard)


def _clamped_mean(mean: Tensor, deviation: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    def shortfall(bound: Tensor) -> Tensor:
        standard = bound / deviation
        density = (-standard.square() / 2 - LOG_ROOT_TWO_PI).exp()
        return bound * torch.special.ndtr(standard) + deviation * density

    return mean + shortfall(lower - mean) - shortfall(mean - upper)


def _mode(terms: Terms) -> Tensor:
    """The u at which the density of log u is highest, before the truncation."""
    return terms.distance / (terms.order + (terms.order**2 + terms.distance * terms.rate).sqrt())


def _log_density(terms: Terms, mixing: Tensor) -> Tensor:
    """Of log u, before the truncation and but for a constant."""
    return -terms.order * mixing.log() - (terms.distance / mixing + terms.rate * mixing) / 2


def _range(terms: Terms, level: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """The log u between which the integrand may be within `DEPTH` of its peak.

    A cell's mean lies z = level / √u + slope √u standard deviations inside its range. Where z is
    negative the cell's probability is about exp(−z² / 2), and that makes another GIG of u. Under
    strong skew it is nearly a step, which the range then ends at.
    """

    def shortfall(mixing: Tensor) -> Tensor:
        root = mixing.sqrt().unsqueeze(-1)
        return (level / root + slope * root).clamp(max=0)

    mode = _mode(terms)
    outside = shortfall(mode) < 0
    distance, rate = ((each.square() * outside).sum(-1) for each in (level, slope))
    peak = _mode(terms._replace(distance=terms.distance + distance, rate=terms.rate + rate))
    fall = _log_density(terms, mode) - _log_density(terms, peak)
    depth = DEPTH + fall + shortfall(peak).square().sum(-1) / 2
    steep, ratio = (1 + depth / (terms.rate * mode)).acosh(), 2 * depth * mode / terms.distance
    gentle = ratio + (2 * ratio).sqrt()
    least = (2 * depth).sqrt().unsqueeze(-1)  # −z, beyond which a cell rules u out
    sum_ = least + (least.square() - 4 * level * slope).clamp(min=0).sqrt()
    lowest = 2 * (-2 * level / sum_).clamp(min=TINY).amax(-1).log()
    highest = -2 * (-2 * slope / sum_).clamp(min=TINY).amax(-1).log()
    lowest = lowest.maximum(mode.log() - steep.minimum(gentle.log1p()))
    highest = highest.minimum(mode.log() + steep.minimum(gentle))
    return lowest, highest.maximum(lowest + 1e-9)


@cache
def rule() -> np.ndarray:
    """The quadrature's nodes in (0, 1), and the logs of their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    return np.stack([(nodes + 1) / 2, np.log(weights / 2)])


def _outer(left: Tensor, right: Tensor, size: int) -> Tensor:
    return blocks.outer(left.unsqueeze(-2), right.unsqueeze(-2), size)


class _HiddenCells:
    """The hidden cells of some `rows`, in as many slots as the fullest needs.

    A spare slot holds an observed cell, which has no variance and so stays as it is.
    """

    def __init__(self, rows: Tensor, hidden: Tensor) -> None:
        own = hidden[rows]
        self.columns = (~own).to(torch.int8).argsort(stable=True)[:, : int(own.sum(-1).max())]
        self.rows = rows.unsqueeze(-1)

    def take(self, cells: Tensor) -> Tensor:
        return cells[..., self.rows, self.columns]

    def put(self, cells: Tensor, values: Tensor) -> Tensor:
        cells = cells.clone()
        cells[..., self.rows, self.columns] = values
        return cells

    def take_matrix(self, matrix: Tensor) -> Tensor:
        if matrix.shape[-1] == 1:
            return self.take(matrix[..., 0, 0])[..., None, None]
        return matrix.squeeze(-3)[..., *self._pairs].unsqueeze(-3)

    def put_matrix(self, matrix: Tensor, values: Tensor) -> Tensor:
        if matrix.shape[-1] == 1:
            return self.put(matrix[..., 0, 0], values[..., 0, 0])[..., None, None]
        matrix = matrix.squeeze(-3).clone()
        matrix[..., *self._pairs] = values.squeeze(-3)
        return matrix.unsqueeze(-3)

    @property
    def _pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.rows.unsqueeze(-1), self.columns.unsqueeze(-1), self.columns.unsqueeze(-2)
