"""Debye's uniform expansion (DLMF 10.41.4), for a large order, a large argument or both."""

import math

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from pyro_nig.special.elementwise import constant, split
from pyro_nig.special.polynomials import polynomials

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


def _log_amplitude(order: Tensor, radius: Tensor, count: int = TERMS) -> Tensor:
    inverse = radius.reciprocal()
    *terms, total = polynomials(_COEFFICIENTS[:count, :count], (order * inverse).square()).unbind()
    for term in reversed(terms):
        total = term.addcmul(total, inverse)
    return (total * (math.pi / 2 * inverse).sqrt()).log()


def log_kve(order: Tensor, x: Tensor, terms: int = TERMS) -> Tensor:
    """log K + x, for order ≥ 0."""
    radius = torch.hypot(order, x)
    excess = order * (order / (radius + x))
    # asinh(order / x), arranged so that no quotient overflows as x → 0.
    parts = split(x)
    peak = ((order + excess + (parts.low - 1)) * parts.inverse_high).log1p()
    peak = peak - parts.small * parts.log
    return order * peak - excess + _log_amplitude(order, radius, terms)


def ratio(order: Tensor, x: Tensor) -> Tensor:
    """K_{order−1} / K_order, with the two large exponents subtracted on paper."""
    below = order - 1
    radius, radius_below = torch.hypot(order, x), torch.hypot(below, x)
    gap = (order + below) / (radius + radius_below)
    exponent = gap - below * ((1 + gap) / (below + radius_below)).log1p()
    amplitudes = _log_amplitude(below, radius_below) - _log_amplitude(order, radius)
    return x / (order + radius) * (exponent + amplitudes).exp()
