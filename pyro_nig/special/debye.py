"""Debye's uniform expansion (DLMF 10.41.4), for a large order, a large argument or both."""

import math

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from pyro_nig.special.elementwise import constant, split
from pyro_nig.special.polynomials import polynomials, with_derivatives

#: From this hypot(order, x) on, `TERMS` terms reach double precision.
RADIUS = 20.0
TERMS = 18
#: The same for a shorter sum.
FAR_RADIUS = 80.0
FAR_TERMS = 9


def _coefficients() -> Tensor:
    """Row k holds (−1)ᵏ U_k(p) / pᵏ as a polynomial in p², by the recurrence DLMF 10.41.9."""
    table = np.zeros((TERMS, TERMS))
    u, p = Polynomial([1.0]), Polynomial([0.0, 1.0])
    for k in range(TERMS):
        table[k, : k + 1] = (-1) ** k * u.coef[k::2]
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return constant(table)


_COEFFICIENTS = _coefficients()
_WITH_DERIVATIVES = with_derivatives(_COEFFICIENTS)


def _log_amplitude(order: Tensor, radius: Tensor, count: int = TERMS) -> Tensor:
    inverse = radius.reciprocal()
    *terms, total = polynomials(_COEFFICIENTS[:count, :count], (order * inverse).square()).unbind()
    for term in reversed(terms):
        total = term.addcmul(total, inverse)
    return (total * (math.pi / 2 * inverse).sqrt()).log()


def _saddle(order: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """hypot(order, x), its excess over x, and the saddle point asinh(order / x)."""
    radius = torch.hypot(order, x)
    excess = order * (order / (radius + x))
    # Arranged so that no quotient overflows as x → 0.
    parts = split(x)
    peak = ((order + excess + (parts.low - 1)) * parts.inverse_high).log1p()
    return radius, excess, peak - parts.small * parts.log


def log_kve(order: Tensor, x: Tensor, terms: int = TERMS) -> Tensor:
    """log K + x, for order ≥ 0."""
    radius, excess, peak = _saddle(order, x)
    return order * peak - excess + _log_amplitude(order, radius, terms)


def slopes(order: Tensor, x: Tensor, terms: int = TERMS) -> Tensor:
    """The derivatives of `log_kve` in the order and in log x, along a new last axis."""
    radius, excess, peak = _saddle(order, x)
    inverse = radius.reciprocal()
    square, complement = (order * inverse).square(), (x * inverse).square()
    values, derivatives = polynomials(_WITH_DERIVATIVES[:, :terms, :terms], square).unbind()
    # Horner's rule for the series, and for its derivatives in 1 / radius and in p².
    total = by_inverse = by_square = torch.zeros_like(radius)
    for value, derivative in zip(values.unbind()[::-1], derivatives.unbind()[::-1], strict=True):
        by_inverse = total.addcmul(by_inverse, inverse)
        total, by_square = value.addcmul(total, inverse), derivative.addcmul(by_square, inverse)
    by_log_radius, by_square = -0.5 - inverse * by_inverse / total, 2 * by_square / total
    by_order = peak + order * inverse * inverse * by_log_radius.addcmul(complement, by_square)
    return torch.stack([by_order, complement * (by_log_radius - square * by_square) - excess], -1)


def ratio(order: Tensor, x: Tensor) -> Tensor:
    """K_{order−1} / K_order, with the two large exponents subtracted on paper."""
    below = order - 1
    radius, radius_below = torch.hypot(order, x), torch.hypot(below, x)
    step = (order + below) / (radius + radius_below)
    exponent = step - below * ((1 + step) / (below + radius_below)).log1p()
    amplitudes = _log_amplitude(below, radius_below) - _log_amplitude(order, radius)
    return x / (order + radius) * (exponent + amplitudes).exp()
