"""K at one integer or half-integer order, by upward recurrence. Nothing here reads the data."""

import math

import torch
from torch import Tensor

from pyro_nig.special import debye
from pyro_nig.special.elementwise import Split, split
from pyro_nig.special.low_orders import scaled_k

# Above this x, a half-integer order cannot overflow in float64 and needs no scaling.
_MODERATE = 1e-6
_ROOT_HALF_PI = math.sqrt(math.pi / 2)


def _climb(order: float, x: Split) -> tuple[Tensor, Tensor]:
    """min(x, 1)ⁿ max(x, 1)^½ eˣ Kₙ(x) at n = order − 1 and n = order, for order ≥ 1."""
    if order % 1:
        reached = 1.5
        lower, upper = (
            torch.full_like(x.low, _ROOT_HALF_PI),
            _ROOT_HALF_PI * (x.low + x.inverse_high),
        )
    else:
        reached = 1.0
        lower, upper = scaled_k(slice(0, 2), x).unbind()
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
    return _unscale(order, _climb(order, parts)[1], parts)


def log_kve_and_ratio(order: float, x: Tensor) -> tuple[Tensor, Tensor]:
    """log K_v(x) + x and K_{v−1}(x) / K_v(x) for an integer or half-integer v ≥ ½ and x > 0."""
    if order < 0.5 or order % 0.5:
        raise ValueError(f"order must be one of 1/2, 1, 3/2, …; got {order}")
    if order == 0.5:
        return log_kve(order, x), torch.ones_like(x)
    if order - 1 >= debye.RADIUS:
        return log_kve(order, x), debye.ratio(x.new_full((), order), x)
    parts = split(x)
    lower, upper = _climb(order, parts)
    return _unscale(order, upper, parts), parts.low * (lower / upper)
