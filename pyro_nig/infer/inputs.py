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
