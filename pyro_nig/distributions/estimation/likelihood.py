"""The log-likelihood of many series at once, with its gradient and Hessian in closed form.

The parameters are loc, log scale, log tail and u₀, in the notation of `distributions.hyperbolic`.
With L = log cosh u and h(t) = log(exp(eᵗ) K₁(eᵗ)), one value adds
log(α / π scale) + F, where F = h(log α + L) − L − tail (cosh(u − u₀) − 1).
"""

from functools import cache

import numpy as np
import scipy

from pyro_nig.distributions.estimation.observations import Array

# h is tabulated between these ends. Beyond them it is a straight line to every digit.
_FIRST, _LAST, _PER_UNIT = -40, 40, 128
# Values at a time, so that the temporaries stay in the cache.
_CHUNK = 2**13
_SYMMETRIC = np.array([[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]])


@cache
def _spline() -> Array:
    """A cubic for each cell. It costs a fifth of the Bessel functions K₀ and K₁ themselves."""
    t = np.arange(_FIRST * _PER_UNIT, _LAST * _PER_UNIT + 2) / _PER_UNIT
    k0, k1 = scipy.special.k0e(w := np.exp(t)), scipy.special.k1e(w)
    # For large w the exact slope cancels, and its expansion is exact to rounding.
    series = -1 / 2 - (3 / 8 - (3 / 8 - 63 / 128 / w) / w) / w
    slopes = np.where(w < 2e3, w * (1 - k0 / k1) - 1, series) / _PER_UNIT
    values = np.log(k1)
    rise, start, end = np.diff(values), slopes[:-1], slopes[1:]
    return np.stack([values[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise])


def _log_bessel(t: Array) -> tuple[Array, Array, Array]:
    """h and its first two derivatives."""
    position = (t - _FIRST) * _PER_UNIT
    inside = position.clip(0, (_LAST - _FIRST) * _PER_UNIT)
    cell = inside.astype(np.intp)
    s = inside - cell
    constant, linear, square, cube = (row.take(cell, mode="clip") for row in _spline())
    cube *= s
    half_bend = square + 3 * cube
    value = constant + linear * (position - cell) + s * s * (square + cube)
    return value, (linear + s * (square + half_bend)) * _PER_UNIT, half_bend * (2 * _PER_UNIT**2)


def _sums(x: Array, weights: Array, parameters: Array) -> Array:
    """The weighted sums of every product of a multiplier and a term; both are listed below."""
    loc, log_scale, log_tail, centre = parameters[..., None]
    tail = np.exp(log_tail)
    z = (x - loc) * np.exp(-log_scale)
    cosh, size = np.sqrt(1 + z * z), abs(z)
    sech, log_cosh = 1 / cosh, np.log(cosh)
    tanh = z * sech
    growth = (z + size + 1 / (cosh + size)) * np.exp(-centre)  # exp(u − u₀), with no cancellation
    common = (growth - 1) / growth * (tail / 2)
    h, slope, bend = _log_bessel(log_cosh + (log_tail + np.log(np.cosh(centre))))

    multipliers, terms = np.empty((8, *z.shape)), np.empty((9, *z.shape))
    terms[0], terms[1], terms[2] = h - log_cosh, slope, bend
    mixed = np.multiply(bend, tanh, out=terms[3])
    excess = np.multiply(common, growth - 1, out=terms[4])  # tail (cosh(u − u₀) − 1)
    pull = np.multiply(common, growth + 1, out=terms[5])  # tail sinh(u − u₀)
    slope -= 1
    np.subtract(slope * tanh, pull, out=terms[6])  # ∂F/∂u
    np.subtract(mixed * tanh + slope * sech * sech, excess + tail, out=terms[7])  # ∂²F/∂u²
    multipliers[0], terms[8] = weights, 1
    # 1, sech, tanh, sech², sech tanh, tanh², sech³, sech² tanh
    for row, source, multiplier in zip(
        range(1, 8), (0, 0, 1, 1, 2, 3, 3), (sech, tanh, sech, tanh, tanh, sech, tanh), strict=True
    ):
        np.multiply(multipliers[source], multiplier, out=multipliers[row])
    return multipliers.swapaxes(0, 1) @ terms.transpose(1, 2, 0)


def evaluate(x: Array, weights: Array, parameters: Array) -> tuple[Array, Array, Array]:
    """The value (B,), gradient (B, 4) and Hessian (B, 4, 4) of B series at parameters (4, B)."""
    count, length = x.shape
    rows = max(1, _CHUNK // length)
    sums = np.zeros((count, 8, 9))
    for first in range(0, count, rows):
        for start in range(0, length, _CHUNK):
            part = np.s_[first : first + rows, start : start + _CHUNK]
            sums[part[0]] += _sums(x[part], weights[part], parameters[:, part[0]])
    front, slope, bend, mixed, excess, pull, first_u, second_u, total = sums.T
    _, log_scale, log_tail, centre = parameters
    log_alpha, lean = log_tail + np.log(np.cosh(centre)), np.tanh(centre)
    inverse, by_alpha = np.exp(-log_scale), total[0] + slope[0]
    stiffness = excess + np.exp(log_tail) * total  # tail cosh(u − u₀)
    value = total[0] * (log_alpha - log_scale - np.log(np.pi)) + front[0] - excess[0]
    # u falls at the rate sech / scale with loc, and at the rate tanh with log scale.
    gradient = [
        -inverse * first_u[1],
        -first_u[2] - total[0],
        by_alpha - excess[0],
        by_alpha * lean + pull[0],
    ]
    with_tail, with_centre = pull - mixed, -lean * mixed - stiffness
    upper = [
        inverse**2 * (second_u[3] - first_u[7]),
        inverse * (second_u[4] + first_u[6]),
        inverse * with_tail[1],
        inverse * with_centre[1],
        second_u[5] + first_u[7],
        with_tail[2],
        with_centre[2],
        bend[0] - excess[0],
        bend[0] * lean + pull[0],
        bend[0] * lean**2 + by_alpha / np.cosh(centre) ** 2 - stiffness[0],
    ]
    return value, np.array(gradient).T, np.array(upper).T[:, _SYMMETRIC]
