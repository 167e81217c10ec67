"""K at one integer or half-integer order, by upward recurrence. Nothing here reads the data."""

import math
from typing import Any

import torch
from torch import Tensor

from pyro_nig.special import debye
from pyro_nig.special.elementwise import Split, is_recorded, split
from pyro_nig.special.low_orders import scaled_difference, scaled_k

# Above this x, a half-integer order cannot overflow in float64 and needs no scaling.
_MODERATE = 1e-6
_ROOT_HALF_PI = math.sqrt(math.pi / 2)


def _lowest_pair(order: float, x: Split) -> tuple[float, Tensor, Tensor]:
    """The order from which the recurrence starts, 1 or 3/2, and `_raise_order` there."""
    if order % 1:
        return 1.5, torch.full_like(x.low, _ROOT_HALF_PI), _ROOT_HALF_PI * (x.low + x.inverse_high)
    lower, upper = scaled_k(slice(0, 2), x).unbind()
    return 1.0, lower, upper


def _raise_order(order: float, x: Split) -> tuple[Tensor, Tensor]:
    """min(x, 1)ⁿ max(x, 1)^½ eˣ Kₙ(x) at n = order − 1 and n = order, for order ≥ 1."""
    reached, lower, upper = _lowest_pair(order, x)
    square = x.low.square()
    for step in range(int(order - reached)):
        growth = 2 * (reached + step)
        lower, upper = upper, torch.addcmul(square * lower, x.inverse_high, upper, value=growth)
    return lower, upper


def _unscale(order: float, scaled: Tensor, x: Split) -> Tensor:
    return scaled.log().addcmul(x.log, x.small * (0.5 - order) - 0.5)


def log_kve(order: float, x: Tensor, least: float = 0.0) -> Tensor:
    """log K_v(x) + x for an integer or half-integer v ≥ 0.

    `least` is a lower bound of x. A high one saves the work that only small arguments need.
    """
    if order == 0.5:
        return math.log(_ROOT_HALF_PI) - x.log() / 2
    if order >= debye.RADIUS:
        return debye.log_kve(x.new_full((), order), x)
    if least >= (_MODERATE if order % 1 and x.dtype == torch.float64 else 1):
        parts = Split(x.new_zeros(()), x.new_ones(()), x.reciprocal(), x.log(), any_small=False)
    else:
        parts = split(x)
    if order <= 1:
        return _unscale(order, scaled_k(slice(int(order), int(order) + 1), parts)[0], parts)
    return _unscale(order, _raise_order(order, parts)[1], parts)


def excess_slope(order: float, x: Tensor) -> Tensor:
    """x (1 − K_{v−1} / K_v), which is v more than the derivative of `log_kve` in log x.

    The difference of the two functions has a recurrence of its own, so nothing cancels at large x.
    """
    if order == 0.5:
        return torch.zeros_like(x)
    if order >= debye.RADIUS:
        return debye.slopes(x.new_full((), order), x)[..., 1] + order
    parts = split(x)
    reached, lower, upper = _lowest_pair(order, parts)
    difference = lower if order % 1 else scaled_difference(parts, lower, upper)
    if order == 0:
        return -difference / lower
    square = parts.low.square()
    for step in range(int(order - reached)):
        growth = 2 * (reached + step)
        difference = growth * upper - parts.low * difference
        lower, upper = upper, torch.addcmul(square * lower, parts.inverse_high, upper, value=growth)
    return parts.low * (difference / upper)


def log_kve_and_ratio(order: float, x: Tensor) -> tuple[Tensor, Tensor]:
    """log K_v(x) + x and K_{v−1}(x) / K_v(x) for an integer or half-integer v ≥ ½ and x > 0."""
    if order < 0.5 or order % 0.5:
        raise ValueError(f"order must be one of 1/2, 1, 3/2, …; got {order}")
    if order == 0.5:
        return log_kve(order, x), torch.ones_like(x)
    if is_recorded(x):
        return _LogKveAndRatio.apply(order, x)
    if order - 1 >= debye.RADIUS:
        return log_kve(order, x), debye.ratio(x.new_full((), order), x)
    parts = split(x)
    lower, upper = _raise_order(order, parts)
    return _unscale(order, upper, parts), parts.low * (lower / upper)


class _LogKveAndRatio(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, order: float, x: Tensor) -> tuple[Tensor, Tensor]:
        value, ratio = log_kve_and_ratio(order, x)
        ctx.order = order
        ctx.save_for_backward(x, ratio)
        return value, ratio

    @staticmethod
    def backward(ctx: Any, of_value: Tensor, of_ratio: Tensor) -> tuple[None, Tensor]:
        (x, ratio), order = ctx.saved_tensors, ctx.order
        excess = excess_slope(order, x)
        by_log_x = (2 * order - 1) * ratio - excess * (1 + ratio)  # the ratio's Riccati equation
        return None, (of_value * (excess - order) + of_ratio * by_log_x) / x
