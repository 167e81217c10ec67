"""log K of any real order: the public functions, their limits, and the choice of method."""

import math
import operator
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig.special import debye, recurrence, temme, trapezoid
from pyro_nig.special.elementwise import (
    NUMBERS,
    Piece,
    in_chunks,
    is_readable,
    is_recorded,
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

    References
    ----------
    N. M. Temme (1975). On the numerical evaluation of the modified Bessel function of the third
    kind. Journal of Computational Physics 19, 324-337.

    NIST Digital Library of Mathematical Functions, sections 10.31, 10.32 and 10.41.

    Examples
    --------
    >>> log_bessel_k(1000.0, torch.tensor([1e-3, 1e4]))
    tensor([13505.4297, -9954.4238])
    """
    return _log_k(order, x, scaled=False).to(result_options(order, x)["dtype"])


def log_bessel_kve(order: Tensor | float, x: Tensor | float) -> Tensor:
    """log K_order(x) + x, which keeps its precision at large x.

    Parameters
    ----------
    order : Tensor or float
        Any real order.
    x : Tensor or float
        The argument, which broadcasts with `order`.

    Returns
    -------
    Tensor
        With the derivatives and the limits of `log_bessel_k`.

    Examples
    --------
    >>> log_bessel_kve(0.5, torch.tensor([1.0, 1e30]))
    tensor([  0.2258, -34.3130])
    """
    return log_kve(order, x).to(result_options(order, x)["dtype"])


def log_kve(order: Tensor | float, x: Tensor | float) -> Tensor:
    """log K + x in the device's highest precision."""
    return _log_k(order, x, scaled=True)


def _log_k(order: Any, x: Any, scaled: bool) -> Tensor:
    if not is_recorded(*(value for value in (order, x) if isinstance(value, Tensor))):
        return _value(order, x, scaled)
    if not isinstance(order, Tensor) and not isinstance(order, NUMBERS):
        order = widen(order, x)[0]
    return LogBesselK.apply(order, x if isinstance(x, Tensor) else widen(order, x)[1], scaled)


class LogBesselK(torch.autograd.Function):
    """log K, or log K + x if `scaled`, with analytic derivatives in the order and the argument.

    Only the inputs are saved. The derivatives are plain torch, so they have derivatives too.
    """

    @staticmethod
    def forward(ctx: Any, order: Tensor | float, x: Tensor, scaled: bool) -> Tensor:
        is_tensor = isinstance(order, Tensor)
        ctx.scaled, ctx.order = scaled, None if is_tensor else order
        ctx.save_for_backward(order if is_tensor else None, x)
        return _value(order, x, scaled)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        (order, x), (wants_order, wants_x, _) = ctx.saved_tensors, ctx.needs_input_grad
        given = _Arguments.of(ctx.order if order is None else order, x, vary_order=wants_order)
        by_order, by_log_x = _slopes(given)
        by_x = None
        if wants_x:
            by_x = gradient * by_log_x / given.points
            by_x = (by_x if ctx.scaled else by_x - gradient).to(x.device)
        return (gradient * by_order).to(order.device) if wants_order else None, by_x, None


class _Arguments(NamedTuple):
    """The orders and the points, broadcast and widened, and what is known about them."""

    orders: Tensor
    points: Tensor
    #: The one integer or half-integer order of all elements, if there is one.
    fixed: float | None
    #: A lower bound of the regular points.
    least: float
    #: Where the order is finite and the point is finite and positive; None for everywhere.
    regular: Tensor | None

    @classmethod
    def of(cls, order: Tensor | float, x: Tensor | float, vary_order: bool = False) -> Self:
        orders, points = widen(order, x)
        shared = float(order) if isinstance(order, NUMBERS) else _shared_order(orders)
        fixed = None
        if shared is not None and (2 * shared).is_integer() and not vary_order:
            # `index` makes a constant of a symbolic order, on which torch 2.6 cannot branch.
            fixed = operator.index(int(2 * abs(shared))) / 2
        least = known_least(points)
        orders, points = torch.broadcast_tensors(orders, points)
        if least > 0 and (fixed is not None or known_least(orders) > -math.inf):
            return cls(orders, points, fixed, least, None)
        regular = (orders.abs() < math.inf) & (points > 0) & (points < math.inf)
        return cls(orders, points, fixed, 0.0, regular)

    def harmless(self) -> tuple[Tensor, Tensor]:
        """The orders and the points, with stand-ins where they are not regular."""
        if self.regular is None:
            return self.orders, self.points
        return self.orders.where(self.regular, 0.0), self.points.where(self.regular, 1.0)


def _value(order: Tensor | float, x: Tensor | float, scaled: bool) -> Tensor:
    orders, points, fixed, least, regular = given = _Arguments.of(order, x)
    safe_orders, safe_points = given.harmless()
    if fixed is None:
        value = _by_method("log_kve", safe_orders, safe_points)
    else:
        value = in_chunks(partial(recurrence.log_kve, fixed, least=least), safe_points, width=8)
    if regular is not None:
        if is_readable(points) and (points < 0).any():
            message = "the Bessel function K is not real at x < 0; its log is NaN"
            checks.warn(message, RuntimeWarning)
        # −log x has the same limits as log K + x at 0 and ∞, and so has its slope.
        size = orders.abs()
        limit = size.where(~(size < math.inf), 0.0) - points.where(~regular, 1.0).log()
        value = value.where(regular, limit)
    return value if scaled else value - points


def _slopes(given: _Arguments) -> tuple[Tensor, Tensor]:
    """The derivatives of log K + x in the order, unless that is fixed, and in log x."""
    orders, points = given.harmless()
    if given.fixed is None:
        by_order, by_log_x = _by_method("slopes", orders, points, each=(2,)).unbind(-1)
        by_order = by_order.where(orders >= 0, -by_order)
    else:
        excess = in_chunks(partial(recurrence.excess_slope, given.fixed), points, width=8)
        by_order, by_log_x = points.new_zeros(()), excess - given.fixed
    if given.regular is None:
        return by_order, by_log_x
    return by_order.where(given.regular, 0.0), by_log_x.where(given.regular, -1.0)


def _shared_order(orders: Tensor) -> float | None:
    """The order of all elements, if there is one and it can be treated as a constant."""
    if may_be_differentiated(orders) or not is_readable(orders) or not orders.numel():
        return None
    least, most = orders.detach().aminmax()
    return float(least) if least == most else None


def _by_method(name: str, order: Tensor, x: Tensor, each: tuple[int, ...] = ()) -> Tensor:
    """Apply to each element the function `name` of the method that suits it, at |order|."""
    # K is even in its order. Unlike abs, this reflection keeps the second derivative at 0.
    order = order.where(order >= 0, -order)
    square = order.square() + x.square()
    near, far, small = square < debye.RADIUS**2, square >= debye.FAR_RADIUS**2, x < temme.LIMIT
    series, rule, expansion = (getattr(method, name) for method in (temme, trapezoid, debye))
    pieces = [
        Piece(near & small, series, (0.0, temme.LIMIT), temme.TERMS),
        Piece(near & ~small, rule, (0.0, temme.LIMIT), trapezoid.NODES),
        Piece(~near & ~far, expansion, (0.0, debye.RADIUS), debye.TERMS),
        Piece(
            far, partial(expansion, terms=debye.FAR_TERMS), (0.0, debye.FAR_RADIUS), debye.FAR_TERMS
        ),
    ]
    return piecewise(pieces, order, x, each=each)
