"""Mixture weights that the user's model supplies, one vector a row."""

import math
from typing import Any

import torch
from torch import Tensor

from pyro_nig.models.laws import TINY

SUM_TOLERANCE = 1e-3


def as_log_weights(weights: Any, logits: Any) -> Tensor | None:
    """Normalised float64 logs ``(..., G)``. A weight of zero is `TINY`, so all are finite."""
    if weights is None and logits is None:
        return None
    if weights is not None and logits is not None:
        raise ValueError("give weights or logits, not both")
    name, given = ("weights", weights) if logits is None else ("logits", logits)
    if not isinstance(given, Tensor) or given.is_complex() or not given.ndim:
        raise ValueError(f"{name} must be a real tensor of shape (rows, components); got {given!r}")
    wide = given.double()
    if logits is not None:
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


def check_shape(shape: torch.Size, n_rows: int, n_components: int) -> None:
    if shape[-1] != n_components or shape[-2:-1].numel() not in (1, n_rows):
        raise ValueError(
            f"the weights have shape {tuple(shape)}, but {n_rows} rows and {n_components} "
            f"components need {(n_rows, n_components)}, or {(n_components,)} for all rows alike"
        )
