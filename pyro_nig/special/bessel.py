"""log K of any real order."""

import torch
from torch import Tensor
from torch.distributions.utils import broadcast_all


def log_bessel_kve(order: Tensor | float, x: Tensor | float) -> Tensor:
    """Return log K_order(x) + x."""
    order, x = (value.unsqueeze(-1) for value in broadcast_all(order, x))
    with torch.no_grad():
        peak = torch.asinh(order.abs() / x)
        reach = torch.acosh(1 + 45 / torch.hypot(order, x)) + 1 / (1 + order.abs()).sqrt() * (
            peak > 1
        )
        low = (peak - 6 * reach).clamp(min=0)
        step = (peak + reach - low) / 200
        t = low + step * (torch.arange(200, dtype=x.dtype, device=x.device) + 0.5)
    terms = torch.logaddexp(order * t, -order * t) - 2 * x * torch.sinh(t / 2) ** 2
    return (terms + torch.log(step / 2)).logsumexp(-1)


def log_bessel_k(order: Tensor | float, x: Tensor | float) -> Tensor:
    """Return log K_order(x)."""
    return log_bessel_kve(order, x) - x
