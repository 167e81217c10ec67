"""K at integer and half-integer orders, by upward recurrence."""

import math
from typing import Any

import torch
from torch import Tensor


class _ScaledK01(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> tuple[Tensor, Tensor]:
        k0 = torch.special.scaled_modified_bessel_k0(x)
        k1 = torch.special.scaled_modified_bessel_k1(x)
        ctx.save_for_backward(x, k0, k1)
        return k0, k1

    @staticmethod
    def backward(ctx: Any, g0: Tensor, g1: Tensor) -> Tensor:
        x, k0, k1 = ctx.saved_tensors
        return (g0 - g1) * (k0 - k1) - g1 * k1 / x


def log_kve_and_ratio(order: float, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return log K_v(x) + x and K_{v-1}(x) / K_v(x) for an integer or half-integer v >= 1/2."""
    if order % 1:
        reached, log_kve, ratio = 0.5, 0.5 * (math.log(math.pi / 2) - x.log()), torch.ones_like(x)
    else:
        k0, k1 = _ScaledK01.apply(x)
        reached, log_kve, ratio = 1.0, k1.log(), k0 / k1
    while reached < order:
        ratio = 1 / (ratio + 2 * reached / x)
        log_kve = log_kve - ratio.log()
        reached += 1
    return log_kve, ratio
