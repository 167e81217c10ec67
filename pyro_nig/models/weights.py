"""Mixture weights that differ between rows: the user's own, or those of each row's group."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from pyro.distributions import Beta, Dirichlet
from torch import Tensor

from pyro_nig._vi.weights import GroupWeights
from pyro_nig.models.conjugate_families import TINY

SUM_TOLERANCE = 1e-3
MOST_GROUPS = 10**6  # a larger index is a label, such as a date
INDICES = (torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64)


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


def check_groups(groups: Any, rows: tuple[int, ...]) -> None:
    """Require an index for each row of data of shape `rows`."""
    if not isinstance(groups, Tensor) or groups.dtype not in INDICES:
        found = groups.dtype if isinstance(groups, Tensor) else type(groups).__name__
        raise ValueError(f"groups must be a tensor of integers from 0; got {found}")
    if groups.shape != rows[-2:][:1]:
        raise ValueError(
            f"groups needs one index for each row of the data, which have shape {rows}; "
            f"got shape {tuple(groups.shape)}"
        )
    if groups.min() < 0 or groups.max() >= MOST_GROUPS:
        raise ValueError(
            f"groups must number the groups from 0, and below {MOST_GROUPS:,}; "
            "torch.unique(labels, return_inverse=True) does that"
        )


def draw_group_weights(
    plate: Callable[[str, int], Any],
    draw: Callable[..., Tensor],
    groups: GroupWeights,
    pooled: Tensor,
) -> Tensor:
    """Each group's log weights of the components, ``(..., groups, G)``.

    Where a cluster has several components, all groups divide it alike: each component but the
    last takes a fraction of what those before it left, by the `pooled` concentrations.
    """
    owned, concentration = groups.membership, groups.concentration[groups.firsts].T
    with plate("groups", len(concentration)):
        logs = draw("group_weights", Dirichlet(concentration)).log()[..., owned.argmax(0)]
    later = (owned.T @ owned).triu(1)
    if not (breaking := later.any(-1)).any():
        return logs
    own, later = torch.diag(torch.ones_like(pooled))[breaking], later[breaking]
    with plate("divisions", len(later)):
        fractions = draw("splits", Beta(own @ pooled, later @ pooled))
    return logs + (fractions.log() @ own + (-fractions).log1p() @ later).unsqueeze(-2)


def mean_group_weights(groups: GroupWeights, pooled: Tensor) -> dict[str, Tensor]:
    """The means of the sites of `draw_group_weights`."""
    means: dict[str, Tensor] = {}
    draw_group_weights(
        lambda *_: nullcontext(),
        lambda site, distribution: means.setdefault(site, distribution.mean),
        groups,
        pooled,
    )
    return means
