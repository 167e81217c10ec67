"""log K of any real order: the public functions, their limits, and the choice of method."""

import math
from functools import partial

import torch
from torch import Tensor

from pyro_nig.special import debye, recurrence, temme, trapezoid
from pyro_nig.special.elementwise import (
    Piece,
    in_chunks,
    is_concrete,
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
        +∞ at x = 0 and −∞ at x = ∞. Like `torch.log`, NaN at x < 0.

    Examples
    --------
    >>> log_bessel_k(1000.0, torch.tensor([1e-3, 1e4]))
    tensor([13505.4297, -9954.4229])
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
    orders, x = widen(order, x)
    shared = float(order) if isinstance(order, int | float) else _shared_order(orders)
    orders, x = torch.broadcast_tensors(orders, x)
    if shared is not None and shared % 0.5 == 0:
        return in_chunks(partial(_at_fixed_order, abs(shared)), x, width=8)
    finite = orders.abs() < math.inf
    regular = finite & _is_regular(x)
    if is_concrete(regular) and regular.all():
        return _at_any_order(orders, x)
    inside = _at_any_order(orders.where(regular, 0.0), x.where(regular, 1.0))
    return inside.where(regular, _limit(x, regular) + orders.abs().where(~finite, 0.0))


def _shared_order(orders: Tensor) -> float | None:
    """The order of all elements, if there is one and it can be treated as a constant."""
    if may_be_differentiated(orders) or not orders.numel():
        return None
    least, most = orders.detach().aminmax()
    return float(least) if least == most else None


def _is_regular(x: Tensor) -> Tensor:
    return (x > 0) & (x < math.inf)


def _limit(x: Tensor, regular: Tensor) -> Tensor:
    """−log x has the same limits at 0 and ∞ as log K + x, and so has its slope."""
    return -x.where(~regular, 1.0).log()


def _at_fixed_order(order: float, x: Tensor) -> Tensor:
    regular = _is_regular(x)
    return recurrence.log_kve(order, x.where(regular, 1.0)).where(regular, _limit(x, regular))


def _at_any_order(order: Tensor, x: Tensor) -> Tensor:
    # K is even in its order. Unlike abs, this reflection keeps the second derivative at 0.
    order = order.where(order >= 0, -order)
    far = order.square() + x.square() >= debye.RADIUS**2
    small = x < temme.LIMIT
    pieces = [
        Piece(far, debye.log_kve, (0.0, debye.RADIUS), debye.TERMS),
        Piece(~far & small, temme.log_kve, (0.0, temme.LIMIT), temme.TERMS),
        Piece(~far & ~small, trapezoid.log_kve, (0.0, temme.LIMIT), trapezoid.NODES),
    ]
    return piecewise(pieces, order, x)
