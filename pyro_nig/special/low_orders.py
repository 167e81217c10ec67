"""K₀ and K₁, vectorised and differentiable; torch's own are scalar loops without a gradient."""

import math

import numpy as np
import torch
from torch import Tensor

from pyro_nig.special.elementwise import Split, constant, split
from pyro_nig.special.polynomials import polynomials

DEGREE = 9

# For x ≥ 1, √x eˣ K is P(1/x) / Q(1/x). The rows are P₀, Q₀, P₁ and Q₁, as printed by
# `python -m tests.reference.rationals`.
_RATIONALS = [
    [
        1.2533141373155003, 23.761828699773602, 172.09381829740428, 613.0291867282251,
        1154.2497942738373, 1150.727517409223, 577.197386849814, 129.2116973450922,
        9.942855344191145, 0.12151444381399977,
    ],
    [
        1.0, 19.08419625599178, 139.6262126611116, 505.3111846328652,
        975.5901363440896, 1012.8800987351497, 543.6631115196411, 137.1306194119418,
        13.342140662172344, 0.3080970376994397,
    ],
    [
        1.2533141373155003, 23.479142662347606, 169.0841533878627, 605.9863355736451,
        1172.186232510038, 1244.405248233118, 705.9996979880987, 197.95191986498378,
        23.03246966274315, 0.713018234069519,
    ],
    [
        1.0, 18.358645431175038, 128.14233092790838, 437.5026318127328,
        784.4842070453976, 739.2100611974712, 347.231337330519, 71.8614078368343,
        4.9859858033883455, 0.04905172723861655,
    ],
]  # fmt: skip


def _coefficients() -> Tensor:
    """A, B, P and Q for each order, where xⁿ Kₙ = A(x²) + B(x²) log x (DLMF 10.31.1)."""
    k = np.arange(DEGREE + 1)
    bessel_i = 1 / np.cumprod(np.maximum(4.0 * k**2, 1))
    digamma = np.cumsum(np.append(math.log(2) - np.euler_gamma, 1 / k[1:]))
    a, b = digamma * bessel_i, -bessel_i
    # x K₁ = −x K₀′
    return constant(
        np.array([[a, b, *_RATIONALS[:2]], [-2 * k * a - b, -2 * k * b, *_RATIONALS[2:]]])
    )


def _difference() -> Tensor:
    """The numerator and the denominator of x (P₁ / Q₁ − P₀ / Q₀), subtracted on paper."""
    p0, q0, p1, q1 = _RATIONALS
    return constant(
        np.stack([np.roll(np.convolve(p1, q0) - np.convolve(p0, q1), -1), np.convolve(q0, q1)])
    )


_COEFFICIENTS, _DIFFERENCE = _coefficients(), _difference()


def large_scaled_k(orders: slice, inverse: Tensor) -> Tensor:
    """`scaled_k` where every x is at least 1, from 1 / x."""
    return torch.div(*polynomials(_COEFFICIENTS[orders, 2:], inverse).unbind(1))


def scaled_k(orders: slice, x: Split) -> Tensor:
    """min(x, 1)ⁿ max(x, 1)^½ eˣ Kₙ(x) for the chosen n of (0, 1), along a new first axis."""
    if not x.any_small:
        return large_scaled_k(orders, x.inverse_high)
    values = polynomials(_COEFFICIENTS[orders], x.low.square() * x.inverse_high)
    regular, logarithmic, numerator, denominator = values.unbind(1)
    series = regular.addcmul(logarithmic, x.log * x.small) * x.low.exp()
    return (numerator / denominator).lerp(series, x.small)


def scaled_difference(x: Split, k0: Tensor, k1: Tensor) -> Tensor:
    """max(x, 1) (k1 − min(x, 1) k0) for the results of `scaled_k`, free of cancellation."""
    large = torch.div(*polynomials(_DIFFERENCE, x.inverse_high).unbind())
    return large.lerp(k1 - x.low * k0, x.small)


def k1e(x: Tensor) -> Tensor:
    """eˣ K₁(x)."""
    parts = split(x)
    return scaled_k(slice(1, 2), parts)[0] * parts.inverse_high.sqrt() / parts.low
