"""log K of any real order: the public functions, their limits, and the choice of method."""

import math
from functools import partial

import torch
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig.special import debye, recurrence, temme, trapezoid
from pyro_nig.special.elementwise import (
    NUMBERS,
    Piece,
    in_chunks,
    is_readable,
    known_least,
    may_be_differentiated,
    piecewise,
    result_options,
    widen,
)


def log_bessel_k(order: Tensor | float, x: Tensor | float) -> Tensor:
    """The logarithm of the modified Bessel function of the second kind, log K_order(x).

    It is differentiable any number of times in both arguments, in forward and reverse mode.

    Parameters
    ----------
    order : Tensor or float
        Any real order. One integer or half-integer order for all elements is fastest.
    x : Tensor or float
        The argument, which broadcasts with `order`.

    Returns
    -------
    Tensor
        +∞ at x = 0 and −∞ at x = ∞. At x < 0 it is NaN, with a `RuntimeWarning` wherever the
        values can be read: on a CPU, and not under `torch.func`, tracing or compilation.

    Examples
    --------
    >>> log_bessel_k(1000.0, torch.tensor([1e-3, 1e4]))
    tensor([13505.4297, -9954.4238])
    """
    dtype = result_options(order, x)["dtype"]
    return (log_kve(order, x) - widen(order, x)[1]).to(dtype)


def log_bessel_kve(order: Tensor | float, x: Tensor | float) -> Tensor:
    """log K_order(x) + x, which keeps its precision at large x.

    The arguments, derivatives and limits are those of `log_bessel_k`.

    Examples
    --------
    >>> log_bessel_kve(0.5, torch.tensor([1.0, 1e30]))
    tensor([  0.2258, -34.3130])
    """
    return log_kve(order, x).to(result_options(order, x)["dtype"])


def log_kve(order: Tensor | float, x: Tensor | float) -> Tensor:
    """log K + x in the device's highest precision."""
    orders, points = widen(order, x)
    shared = float(order) if isinstance(order, NUMBERS) else _shared_order(orders)
    fixed = abs(shared) if shared is not None and (2 * shared).is_integer() else None
    least = known_least(points)
    orders, points = torch.broadcast_tensors(orders, points)
    if least > 0 and (fixed is not None or known_least(orders) > -math.inf):
        return _regular(orders, points, fixed, least)
    if is_readable(points) and (points < 0).any():
        checks.warn("the Bessel function K is not real at x < 0; its log is NaN", RuntimeWarning)
    finite = orders.abs() < math.inf
    regular = finite & (points > 0) & (points < math.inf)
    inside = _regular(orders.where(regular, 0.0), points.where(regular, 1.0), fixed)
    # −log x has the same limits as log K + x at 0 and ∞, and so has its slope.
    limit = orders.abs().where(~finite, 0.0) - points.where(~regular, 1.0).log()
    return inside.where(regular, limit)


def _shared_order(orders: Tensor) -> float | None:
    """The order of all elements, if there is one and it can be treated as a constant."""
    if may_be_differentiated(orders) or not is_readable(orders) or not orders.numel():
        return None
    least, most = orders.detach().aminmax()
    return float(least) if least == most else None


def _regular(order: Tensor, x: Tensor, fixed: float | None, least: float = 0.0) -> Tensor:
    if fixed is not None:
        return in_chunks(partial(recurrence.log_kve, fixed, least=least), x, width=8)
    # K is even in its order. Unlike abs, this reflection keeps the second derivative at 0.
    order = order.where(order >= 0, -order)
    square = order.square() + x.square()
    near, far, small = square < debye.RADIUS**2, square >= debye.FAR_RADIUS**2, x < temme.LIMIT
    short_sum = partial(debye.log_kve, terms=debye.FAR_TERMS)
    pieces = [
        Piece(near & small, temme.log_kve, (0.0, temme.LIMIT), temme.TERMS),
        Piece(near & ~small, trapezoid.log_kve, (0.0, temme.LIMIT), trapezoid.NODES),
        Piece(~near & ~far, debye.log_kve, (0.0, debye.RADIUS), debye.TERMS),
        Piece(far, short_sum, (0.0, debye.FAR_RADIUS), debye.FAR_TERMS),
    ]
    return piecewise(pieces, order, x)
