"""Rows that come as arrays or data frames."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_nig.models.batch import check_cells, check_table


def as_table(data: Any, names: list[str] | None = None) -> Tensor:
    """`data` in float64. Given the fit's column `names`, a data frame is put in their order."""
    if names is not None and hasattr(data, "columns"):
        if absent := [name for name in names if name not in list(data.columns)]:
            raise ValueError(f"the data lack the column {absent[0]!r}, which the fit had")
        data = data[names]
    if not isinstance(data, Tensor):
        try:
            array = np.asarray(data)
            data = torch.from_numpy(array.astype(complex if np.iscomplexobj(array) else float))
        except (TypeError, ValueError) as error:
            raise ValueError(f"data must hold numbers only: {error}") from None
    check_table(data)
    check_cells(data)
    return data.detach().double()


def as_covariates(given: Any, shape: tuple[int, int]) -> Tensor:
    if hasattr(given, "columns") and shape[1] > 1:
        raise ValueError(
            "covariates are taken by position here, so a data frame could be misread; pass an "
            "array with the columns of covariate_names_"
        )
    values = given if isinstance(given, Tensor) else np.asarray(given)
    values = as_table(values[:, None] if values.ndim == 1 else values)
    if values.shape != shape:
        raise ValueError(f"covariates must have shape {shape}; got {tuple(values.shape)}")
    if values.isnan().any():
        raise ValueError("covariates must not have missing values")
    return values
