"""Temme's series (J. Comput. Phys. 19, 1975), for a small argument and a moderate order."""

import math

import numpy as np
import torch
from torch import Tensor

from pyro_nig.special import debye
from pyro_nig.special.elementwise import constant, is_readable
from pyro_nig.special.polynomials import polynomials, with_derivatives

#: Up to this x, `TERMS` terms reach double precision.
LIMIT = 1.0
TERMS = 9


def _reciprocal_gamma(count: int) -> Tensor:
    """The even and the odd Taylor coefficients of 1 / Γ(1 + z), by DLMF 5.7.2."""
    zeta = [np.euler_gamma, *torch.special.zeta(constant(range(2, count)), 1).tolist()]
    taylor = [1.0]
    for k in range(1, count):
        taylor.append(sum((-1) ** j * zeta[j] * taylor[k - 1 - j] for j in range(k)) / k)
    return constant([taylor[::2], taylor[1::2]])


_RECIPROCAL_GAMMA = with_derivatives(_reciprocal_gamma(22))
_SINHC = with_derivatives(constant([[1 / math.factorial(2 * k + 1) for k in range(9)]]))


def _sinhc(x: Tensor) -> Tensor:
    """sinh(x) / x, with the right derivatives at 0."""
    small = x.abs() < 0.5
    large = x.where(~small, 1.0)
    return polynomials(_SINHC[0], x.square())[0].where(small, large.sinh() / large)


def _sinhc_slope(x: Tensor, sinhc: Tensor) -> Tensor:
    small = x.abs() < 0.5
    series = 2 * x * polynomials(_SINHC[1], x.square())[0]
    return series.where(small, (x.cosh() - sinhc) / x.where(~small, 1.0))


def _first_terms(fraction: Tensor, log_half: Tensor, with_slopes: bool) -> list[Tensor]:
    """Temme's f₀, p₀ and q₀, and then their derivatives in μ = `fraction` if wanted."""
    even, odd = polynomials(_RECIPROCAL_GAMMA[0], fraction.square()).unbind()
    over_gamma_up, over_gamma_down = even + fraction * odd, even - fraction * odd
    exponent, both = -fraction * log_half, over_gamma_up * over_gamma_down
    cosh, sinhc = exponent.cosh(), _sinhc(exponent)
    f = -(odd * cosh + even * log_half * sinhc) / both
    p, q = exponent.exp() / (2 * over_gamma_up), (-exponent).exp() / (2 * over_gamma_down)
    if not with_slopes:
        return [f, p, q]
    d_even, d_odd = (2 * fraction * polynomials(_RECIPROCAL_GAMMA[1], fraction.square())).unbind()
    d_product = odd + fraction * d_odd
    up, down = (d_even + d_product) / over_gamma_up, (d_even - d_product) / over_gamma_down
    inner = (d_even - odd * exponent) * sinhc - even * log_half * _sinhc_slope(exponent, sinhc)
    d_f = -(d_odd * cosh + log_half * inner) / both - f * (up + down)
    return [f, p, q, d_f, -p * (log_half + up), q * (log_half - down)]


def _first_pair(
    fraction: Tensor, log_half: Tensor, square: Tensor, with_slopes: bool = False
) -> list[Tensor]:
    """K_μ and (x/2) K_{μ+1} for μ = `fraction` in [−½, ½], given log(x/2) and (x/2)².

    Their derivatives in μ follow them if wanted.
    """
    f, p, q, *derivatives = _first_terms(fraction, log_half, with_slopes)
    sums = [f, p, *derivatives[:2]]
    # Temme's f, p and q, each with its multiplier (x/2)²ᵏ / k! taken in.
    for k in range(1, TERMS):
        down, up = k - fraction, fraction + k
        multiplier = square / (down * up * k)
        f, p, q = (p + q).add(f, alpha=k) * multiplier, p * up * multiplier, q * down * multiplier
        terms = [f, p.sub(f, alpha=k)]
        if with_slopes:
            d_f, d_p, d_q = derivatives
            d_f = ((d_p + d_q).add(d_f, alpha=k) * multiplier).addcdiv(
                f * fraction, down * up, value=2
            )
            d_p = (d_p * up * multiplier).addcdiv(p, down)
            derivatives = [d_f, d_p, (d_q * down * multiplier).addcdiv(q, up, value=-1)]
            terms += [d_f, d_p.sub(d_f, alpha=k)]
        sums = [total + term for total, term in zip(sums, terms, strict=True)]
    return sums


def _most_steps(steps: Tensor) -> int:
    return int(steps.max() if is_readable(steps) and steps.numel() else debye.RADIUS)


def log_kve(order: Tensor, x: Tensor) -> Tensor:
    """log K + x, for 0 ≤ order ≤ `debye.RADIUS`."""
    steps = order.detach().round()
    fraction, log_half, square = order - steps, x.log() - math.log(2), x.square() / 4
    # The recurrence runs on (x/2)ᵏ K_{μ+k}, which cannot overflow.
    lower, upper = _first_pair(fraction, log_half, square)
    scaled = lower.lerp(upper, steps.clamp(max=1))
    for k in range(1, _most_steps(steps)):
        lower, upper = upper, torch.addcmul(square * lower, fraction + k, upper)
        scaled = scaled.lerp(upper, (steps - k).clamp(0, 1))
    return scaled.log() - steps * log_half + x


def slopes(order: Tensor, x: Tensor) -> Tensor:
    """The derivatives of `log_kve` in the order and in log x, along a new last axis."""
    steps = order.detach().round()
    fraction, log_half, square = order - steps, x.log() - math.log(2), x.square() / 4
    lower, upper, d_lower, d_upper = _first_pair(fraction, log_half, square, with_slopes=True)
    found = lower, d_lower, upper
    for k in range(1, _most_steps(steps) + 1):
        growth = fraction + k
        d_lower, d_upper = d_upper, upper.addcmul(square, d_lower).addcmul(growth, d_upper)
        lower, upper = upper, torch.addcmul(square * lower, growth, upper)
        reached = steps >= k
        found = (
            lower.where(reached, found[0]),
            d_lower.where(reached, found[1]),
            upper.where(reached, found[2]),
        )
    scaled, by_order, following = found
    # x K′ = order K − x K_{order+1}
    return torch.stack([by_order / scaled, order + x - 2 * following / scaled], -1)
