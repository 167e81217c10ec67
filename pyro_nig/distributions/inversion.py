"""Quantiles, and the derivatives of a point that keeps its probability as parameters move."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pyro_nig.distributions.exactness import exact_to
from pyro_nig.special.elementwise import is_concrete, may_be_differentiated

# Enough for bisection alone to exhaust the precision; Newton's steps need about eight.
MOST_STEPS = 64


class Tails(NamedTuple):
    """log P(X ≤ x) and log P(X > x)."""

    lower: Tensor
    upper: Tensor

    @classmethod
    def from_one(cls, log_tail: Tensor, is_upper: Tensor) -> "Tails":
        """Complete a tail whose probability is not close to 1."""
        rest = (-log_tail.exp()).log1p()
        return cls(rest.where(is_upper, log_tail), log_tail.where(is_upper, rest))

    def rising(self, use_upper: Tensor) -> Tensor:
        """The chosen tail, signed so that it rises with x."""
        return (-self.upper).where(use_upper, self.lower)


class Axis(NamedTuple):
    """A coordinate v in which a distribution's tails are tame."""

    coordinate: Callable[[Tensor], Tensor]  # v(x)
    point: Callable[[Tensor], Tensor]  # x(v)
    log_stretch: Callable[[Tensor], Tensor]  # log dx/dv at v


LOGARITHMIC = Axis(torch.log, torch.exp, lambda v: v)


def sinh_axis(centre: Tensor, width: Tensor) -> Axis:
    """Linear within `width` of `centre`, and logarithmic far from it."""
    centre, width = centre.detach(), width.detach()
    return Axis(
        lambda x: ((x - centre) / width).asinh(),
        lambda v: centre + width * v.sinh(),
        lambda v: (width * v.cosh()).log(),
    )


class Invertible(Protocol):
    """The private methods of `ScalarFamily` that a quantile needs."""

    def _log_density(self, x: Tensor) -> Tensor: ...
    def _log_tails(self, x: Tensor) -> Tails: ...
    def _axis(self) -> Axis: ...
    def _bounds(self, tails: Tails) -> tuple[Tensor, Tensor]: ...
    def _lower_end(self) -> float: ...


def quantile(family: Invertible, probability: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    """Solve for the logarithm of the smaller tail, which keeps its precision at both ends."""
    inside = (probability > 0) & (probability < 1)
    safe = probability.where(inside, 0.5)
    tails, use_upper = Tails(safe.log(), (-safe).log1p()), safe > 0.5
    with torch.no_grad():
        x = _search(family, tails, use_upper).detach()
    if may_be_differentiated(probability, *parameters):
        x = attach_derivatives(x, partial(_miss, family, tails.rising(use_upper), use_upper))
    x = x.masked_fill(~inside, math.nan)
    return x.masked_fill(probability == 0, family._lower_end()).masked_fill(
        probability == 1, math.inf
    )


def _miss(
    family: Invertible, target: Tensor, use_upper: Tensor, x: Tensor
) -> tuple[Tensor, Tensor]:
    """How far the chosen tail at x is from its target, and the logarithm of dx / d(that)."""
    level = family._log_tails(x).rising(use_upper)
    return level - target, -level.abs() - family._log_density(x)


def _search(family: Invertible, tails: Tails, use_upper: Tensor) -> Tensor:
    """Newton's method inside a shrinking bracket; a step that leaves it or stalls bisects."""
    axis, target = family._axis(), tails.rising(use_upper)
    low, high = map(axis.coordinate, family._bounds(tails))
    v = high.where(use_upper, low)
    epsilon = torch.finfo(v.dtype).eps
    last = before_last = 2 * (high - low)
    done = torch.zeros_like(v, dtype=torch.bool)
    for _ in range(MOST_STEPS):
        miss, log_run = _miss(family, target, use_upper, axis.point(v))
        step = miss * (log_run - axis.log_stretch(v)).exp()
        low, high = low.where(miss > 0, v), v.where(miss > 0, high)
        newton = v - step
        accepted = (newton >= low) & (newton <= high) & (2 * step.abs() <= before_last)
        # Convergence is quadratic, so one step from a miss this small is the last that counts.
        close = miss.abs() < epsilon**0.6
        fallback = v.where(close, (low + high) / 2)
        moved = v.where(done, newton.where(accepted, fallback))
        v, last, before_last = moved, (moved - v).abs(), last
        done = done | close | ~(last > epsilon * v.abs())
        if is_concrete(done) and done.all():
            break
    return axis.point(v)


def attach_derivatives(x: Tensor, equation: Callable[[Tensor], tuple[Tensor, Tensor]]) -> Tensor:
    """Return `x`, with the derivatives of the point that keeps a rising function f constant.

    `equation` gives f and log(1 / f′). For a tail this is implicit reparameterisation (Figurnov,
    Mohamed and Mnih, 2018). Two Newton steps of zero length make three derivatives exact.
    """

    def newton_step(point: Tensor) -> Tensor:
        miss, log_run = equation(point)
        # Where the quantile jumps, as between far-apart modes, 0 × ∞ must leave x as it is.
        return point - (miss - miss.detach()).nan_to_num() * log_run.exp().nan_to_num()

    first = newton_step(x)
    return exact_to(3, newton_step(first), first)
