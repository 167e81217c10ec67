"""Mixture weights that the user's model supplies, one vector a row."""

import math
from typing import Any

import torch
from torch import Tensor

from pyro_nig.models.laws import TINY

SUM_TOLERANCE = 1e-3


def as_log_weights(given: Tensor, logits: bool = False) -> Tensor:
    """Normalised float64 logs ``(..., G)``. A weight of zero is `TINY`, so all are finite."""
    wide = given.double()
    if logits:
        logs = wide.log_softmax(-1)
        if not logs.is_meta and logs.isnan().any():
            raise ValueError("logits must not hold NaN or +inf, and each row needs a finite one")
        return logs.masked_fill(logs.isneginf(), math.log(TINY))
    precision = torch.finfo(given.dtype if given.is_floating_point() else wide.dtype)
    summed = (wide.sum(-1) - 1).abs() <= max(SUM_TOLERANCE, precision.eps)
    if not wide.is_meta and not (summed.all() and (wide >= 0).all()):
        raise ValueError(
            "weights must be at least 0 and sum to 1 over the components, on their last axis; "
            "to count a row several times, use sample_weight"
        )
    # The gradient 1 / weight of a smaller one would overflow in the caller's dtype.
    wide = wide.where(wide > precision.tiny**0.5, wide.detach())
    return wide.clamp(min=TINY).log().log_softmax(-1)


def check_shape(name: str, given: Any, needed: tuple[int, ...]) -> None:
    """Require `needed`, ``(..., n, G)``, but for axes that broadcast."""
    if not isinstance(given, Tensor) or given.is_complex():
        raise ValueError(f"{name} must be a real tensor; got {type(given).__name__}")
    shape = tuple(map(int, given.shape))
    others = zip(shape[-3::-1], needed[-3::-1], strict=False)
    if (
        shape[-1:] != needed[-1:]
        or shape[-2:-1] not in ((), (1,), needed[-2:-1])
        or any(1 not in sizes and sizes[0] != sizes[1] for sizes in others)
    ):
        raise ValueError(
            f"{name} has shape {shape}, but the rows and components need {needed}, or "
            f"{needed[-1:]} for all rows alike"
        )
