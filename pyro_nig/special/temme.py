"""Temme's series (J. Comput. Phys. 19, 1975), for a small argument and a moderate order."""

import math

import numpy as np
import torch
from torch import Tensor

from pyro_nig.special import debye
from pyro_nig.special.elementwise import constant, is_readable
from pyro_nig.special.polynomials import polynomials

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


_RECIPROCAL_GAMMA = _reciprocal_gamma(22)
_SINHC = constant([[1 / math.factorial(2 * k + 1) for k in range(8)]])


def _sinhc(x: Tensor) -> Tensor:
    """sinh(x) / x, with the right derivatives at 0."""
    small = x.abs() < 0.5
    large = x.where(~small, 1.0)
    return polynomials(_SINHC, x.square())[0].where(small, large.sinh() / large)


def _first_pair(fraction: Tensor, log_half: Tensor, square: Tensor) -> tuple[Tensor, Tensor]:
    """K_μ and (x/2) K_{μ+1} for μ = `fraction` in [−½, ½], given log(x/2) and (x/2)²."""
    even, odd = polynomials(_RECIPROCAL_GAMMA, fraction.square()).unbind()
    over_gamma_up, over_gamma_down = even + fraction * odd, even - fraction * odd
    exponent = -fraction * log_half
    f = -(odd * exponent.cosh() + even * log_half * _sinhc(exponent))
    f = f / (over_gamma_up * over_gamma_down)
    p, q = exponent.exp() / (2 * over_gamma_up), (-exponent).exp() / (2 * over_gamma_down)
    lower, upper = f, p
    # Temme's f, p and q, each with its factor (x/2)²ᵏ / k! taken in.
    for k in range(1, TERMS):
        down, up = k - fraction, fraction + k
        factor = square / (down * up * k)
        f, p, q = (p + q).add(f, alpha=k) * factor, p * up * factor, q * down * factor
        lower, upper = lower + f, upper + p.sub(f, alpha=k)
    return lower, upper


def log_kve(order: Tensor, x: Tensor) -> Tensor:
    """log K + x, for 0 ≤ order ≤ `debye.RADIUS`."""
    steps = order.detach().round()
    fraction, log_half, square = order - steps, x.log() - math.log(2), x.square() / 4
    # The recurrence runs on (x/2)ᵏ K_{μ+k}, which cannot overflow.
    lower, upper = _first_pair(fraction, log_half, square)
    scaled = lower.lerp(upper, steps.clamp(max=1))
    most = steps.max() if is_readable(steps) and steps.numel() else debye.RADIUS
    for k in range(1, int(most)):
        lower, upper = upper, torch.addcmul(square * lower, fraction + k, upper)
        scaled = scaled.lerp(upper, (steps - k).clamp(0, 1))
    return scaled.log() - steps * log_half + x
