"""Users' arrays, tensors and data frames as checked rows."""

import warnings
from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import _check_sample_weight, validate_data
from torch import Tensor

from pyro_nig import checks
from pyro_nig.infer.rows import Chunk


def as_rows(estimator: Any, X: Any, sample_weight: Any = None, *, reset: bool) -> Chunk:
    """Check `X`, and record its columns on `estimator` if `reset`, or else compare them."""
    if isinstance(X, Tensor):
        validate_data(estimator, X, reset=reset, skip_check_array=True)
        values = X.detach()
    else:
        array = validate_data(
            estimator, X, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite=False
        )
        with warnings.catch_warnings(action="ignore"):  # read-only is fine: nothing writes
            values = torch.from_numpy(array)
    names = list(estimator.feature_names_in_) if hasattr(estimator, "feature_names_in_") else None
    checks.check_values(values, names)
    values = values.to(estimator.device or values.device)
    if sample_weight is None:
        return Chunk(values, None, names)
    weights = _check_sample_weight(
        sample_weight, values, dtype=np.float64, ensure_non_negative=True
    )
    return Chunk(values, torch.tensor(weights, device=values.device), names)


def like_input(result: Tensor, X: Any, dtype: torch.dtype) -> Any:
    """A tensor for a tensor, and otherwise an array; floats take the rows' `dtype`."""
    result = result.to(dtype) if result.is_floating_point() else result
    return result.to(X.device) if isinstance(X, Tensor) else result.cpu().numpy()
