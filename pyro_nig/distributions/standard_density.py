"""The log density of the NIG in d columns with no location and the identity as its scale.

With centre = skew / tail, c = √(1 + |z|²), c₀ = √(1 + |centre|²), α = tail c₀ and v = (d + 1) / 2,
it is log(2 exp(α c) K_v(α c)) + v log(α / 2π c) − tail · excess, with excess = c c₀ − z·centre − 1.

A point comes as the quotient z / divisor, which is never formed, since it might overflow.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_nig.special import recurrence


class _Distance(NamedTuple):
    """The terms of the density. All but the first three are multiplied by divisor / size."""

    size: Tensor  # the largest of the divisor and the |z|, so that squares stay finite
    centre: Tensor
    cosh_centre: Tensor
    z: Tensor
    deviation: Tensor  # z − centre
    along: Tensor  # deviation · centre
    cosh: Tensor
    excess: Tensor


def _distance(z: Tensor, divisor: Tensor, tail: Tensor, skew: Tensor) -> _Distance:
    centre = skew / tail.unsqueeze(-1)
    size = z.detach().abs().amax(-1).maximum(divisor.detach())
    deviation = z.addcmul(centre, -divisor.unsqueeze(-1)) / size.unsqueeze(-1)
    z, one = z / size.unsqueeze(-1), divisor / size
    square_centre = 1 + centre.square().sum(-1)
    cosh, cosh_centre = (one.square() + z.square().sum(-1)).sqrt(), square_centre.sqrt()
    inner, along = one + (z * centre).sum(-1), (deviation * centre).sum(-1)
    # (c c₀)² − (1 + z·centre)² as a sum of squares, so that the excess is free of cancellation.
    if z.shape[-1] == 1:
        difference = deviation.squeeze(-1).square()
    else:
        across = deviation - centre * (along / square_centre).unsqueeze(-1)
        difference = square_centre * across.square().sum(-1) + along.square() / square_centre
    opposed = inner < 0
    aligned = difference / (cosh * cosh_centre + inner).masked_fill(opposed, 1.0)
    excess = (cosh * cosh_centre - inner).where(opposed, aligned)
    return _Distance(size, centre, cosh_centre, z, deviation, along, cosh, excess)


def _argument(at: _Distance, divisor: Tensor, tail: Tensor) -> Tensor:
    argument = tail * at.cosh_centre * at.cosh * at.size / divisor
    return argument.clamp(max=torch.finfo(argument.dtype).max)


def log_density(z: Tensor, divisor: Tensor, tail: Tensor, skew: Tensor) -> Tensor:
    """At z / divisor, where `z` and `skew` end in the axis of columns."""
    at, order = _distance(z, divisor, tail, skew), (z.shape[-1] + 1) / 2
    log_cosh = (at.cosh * at.size).log() - divisor.log()
    return (
        recurrence.log_kve(float(order), _argument(at, divisor, tail))
        + order * ((tail * at.cosh_centre / (2 * math.pi)).log() - log_cosh)
        - tail * at.excess * at.size / divisor
        + math.log(2)
    ).masked_fill(at.size == math.inf, -math.inf)


def gradients(
    weight: Tensor, z: Tensor, divisor: Tensor, tail: Tensor, skew: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`weight` times the derivatives of `log_density` in z, tail and skew, for each element.

    With G = α c (1 − K_{v−1} / K_v) and S = centre c / c₀ − z, at a divisor of 1 they are
    (G − 2v) z / c² + α S / c, (G / tail − excess − along) / c₀² and G centre / (tail c₀²) − S.
    """
    at, order = _distance(z, divisor, tail, skew), (z.shape[-1] + 1) / 2
    slope = recurrence.excess_slope(order, _argument(at, divisor, tail))
    radial = weight * (slope - 2 * order) / at.cosh.square() / at.size
    linear = weight * tail * at.cosh_centre / at.cosh / divisor
    square_centre = at.cosh_centre.square()
    slope, pull = weight * slope / tail / square_centre, (at.excess + at.along) / square_centre
    by_tail = slope - weight * pull * at.size / divisor
    radial, linear, slope, pull, weight, size, divisor = (
        each.unsqueeze(-1) for each in (radial, linear, slope, pull, weight, at.size, divisor)
    )
    if z.shape[-1] == 1:
        towards = (at.centre * at.excess.unsqueeze(-1) - at.deviation) / square_centre.unsqueeze(-1)
    else:
        towards = at.centre * pull - at.deviation
    by_skew = slope * at.centre - weight * towards * size / divisor
    return radial * at.z + linear * towards, by_tail, by_skew
