"""Checks of the argument ``covariates``."""

from typing import Any

import torch
from torch import Tensor

COLLINEAR = 1e-6  # of a covariate's norm: no more is left of it by those before it


def check_covariates(covariates: Any, data: Tensor | None) -> None:
    """Require a finite table with a row for each row of the `data`."""
    if not isinstance(covariates, Tensor) or covariates.is_complex():
        raise ValueError(f"covariates must be a real tensor; got {type(covariates).__name__}")
    shape = tuple(map(int, covariates.shape))
    if len(shape) != 2 or 0 in shape or (data is not None and shape[0] != data.shape[-2]):
        rows = "rows" if data is None else int(data.shape[-2])
        hint = "; for one covariate, pass covariates[:, None]" * (len(shape) == 1)
        raise ValueError(f"covariates has shape {shape}, but needs ({rows}, covariates){hint}")
    if data is not None and covariates.device != data.device:
        raise ValueError(f"covariates is on {covariates.device}, but the data are on {data.device}")
    if not covariates.is_meta and (wrong := (~covariates.isfinite()).any(0)).any():
        raise ValueError(f"column {int(wrong.nonzero()[0])} of covariates is missing or infinite")


def check_identified(covariates: Tensor) -> None:
    """Refuse a covariate whose slopes the rows of a fit cannot determine."""
    values = covariates.detach().cpu().double()
    if (constant := values.amax(0) == values.amin(0)).any():
        raise ValueError(
            f"column {int(constant.nonzero()[0])} of covariates is constant; leave it out, as each "
            "component has its own intercept"
        )
    centred = values - values.mean(0)
    left = torch.linalg.qr(centred / centred.norm(dim=0), mode="r").R.diagonal().abs()
    if (collinear := left < COLLINEAR).any():
        raise ValueError(
            f"column {int(collinear.nonzero()[0])} of covariates is collinear with those before "
            "it; leave it out"
        )


def check_fitted_count(fitted: int, covariates: Tensor | None) -> None:
    if fitted != (given := 0 if covariates is None else int(covariates.shape[-1])):
        raise ValueError(f"the mixture has {fitted} covariates, but the call gives {given}")
