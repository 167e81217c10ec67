"""What both fits do with their arguments and their results."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pyro_nig.distributions.names import aligned, labels_of

Array = NDArray[Any]

#: The logarithms of the tails between which a fit stays. Beyond the upper one a NIG is normal to
#: eight digits, and the lower one is still a number in float32.
LOG_TAILS = (-69.0, 18.4)
# Beyond this many spreads from the median, a square may overflow.
_FARTHEST = 1e100


def as_array(value: Any, name: str) -> Array:
    """Float64 on the host, with NaN for whatever pandas or a masked array marks as missing."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        value = (value if value.is_complex() else value.double()).numpy()
    try:
        is_pandas = hasattr(value, "isna")
        dtypes = list(value.dtypes) if hasattr(value, "columns") else [getattr(value, "dtype", 0)]
        if odd := [dtype for dtype in dtypes if getattr(dtype, "kind", "f") in "cmM"]:
            raise TypeError(f"it has the dtype {odd[0]}")
        if is_pandas:
            return value.to_numpy(dtype=float, na_value=np.nan)
        return (
            np.ma.filled(value.astype(float), np.nan)
            if np.ma.isMA(value)
            else np.asarray(value, float)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers alone: {error}") from None


def as_weights(weights: Any, data: Any) -> Array:
    labelled = all(hasattr(value, "isna") and hasattr(value, "index") for value in (weights, data))
    if labelled and not weights.index.equals(data.index):
        raise ValueError(
            "weights and the data have different indexes; align them, or pass an array"
        )
    if hasattr(weights, "columns") and hasattr(data, "columns"):
        weights = aligned(weights, labels_of(data), "weights")
    array = as_array(weights, "weights")
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError("weights must be finite and at least 0")
    return array


def as_fixed(value: Any, name: str, shape: tuple[int, ...]) -> Array:
    array, positive = as_array(value, name), name in ("scale", "tail")
    if not np.isfinite(array).all() or (positive and (array <= 0).any()):
        raise ValueError(f"a fixed {name} must be finite{' and above 0' * positive}; got {value!r}")
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"a fixed {name} must have shape {shape}; got {array.shape}") from None


def check_series(x: Array, weights: Array, least: int, describe: Callable[[Any], str]) -> None:
    """Refuse a row of `x` that cannot be fitted. `describe` names it, given its number."""
    used = weights > 0
    if (infinite := np.isinf(x) & used).any():
        series, position = np.argwhere(infinite)[0]
        raise ValueError(
            f"{describe(series)} holds infinity at position {position}; "
            "correct it, or mark it as missing with NaN"
        )
    if ((counts := used.sum(-1)) < least).any():
        raise ValueError(
            f"{describe(counts.argmin())} has too few values: the fit needs {least} that are not "
            f"missing and have weight, and got {counts.min()}"
        )
    same = x.min(-1, where=used, initial=np.inf) == x.max(-1, where=used, initial=-np.inf)
    if same.any():
        raise ValueError(f"{describe(same.argmax())} is constant, so it has no scale to fit")


def standardise(x: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Each row less its median, over half its interquartile range; and those two."""
    order = np.argsort(x)
    totals = np.take_along_axis(weights, order, -1).cumsum(-1)
    ranks = np.stack([(totals < q * totals[:, -1:]).sum(-1) for q in (0.25, 0.5, 0.75)], -1)
    low, median, high = np.take_along_axis(x, np.take_along_axis(order, ranks, -1), -1).T
    with np.errstate(over="ignore", invalid="ignore"):
        deviations = np.where(weights > 0, x - median[:, None], 0.0)
        mean_deviation = (weights * abs(deviations)).sum(-1) / totals[:, -1]
        spread = np.where(high > low, (high - low) / 2, mean_deviation)
        z = deviations / spread[:, None]
    if not (abs(z) < _FARTHEST).all():
        raise ValueError(f"a value is over {_FARTHEST:g} spreads from the median; correct it")
    return z, median, spread


def variances(information: Array, jacobian: Array) -> Array:
    """The diagonal of J I⁻¹ Jᵀ. A direction without curvature gives a huge variance."""
    curvatures, directions = np.linalg.eigh(information)
    least = 1e-16 * abs(curvatures).max(-1, keepdims=True, initial=1e-100)
    return ((jacobian @ directions) ** 2 / np.maximum(curvatures, least)[..., None, :]).sum(-1)


def like_data(results: Mapping[str, Any], data: Any) -> dict[str, Tensor]:
    """Tensors on the data's device, in their dtype if that is a floating one."""
    if isinstance(data, Tensor):
        dtype = data.dtype if data.is_floating_point() else torch.get_default_dtype()
        # Half precision cannot hold the parameters near the normal limit.
        dtype, device = torch.promote_types(dtype, torch.float32), data.device
    else:
        single = getattr(data, "values", data)
        dtype = torch.float32 if getattr(single, "dtype", None) == np.float32 else torch.float64
        device = torch.device("cpu")
    return {name: torch.tensor(v, dtype=dtype, device=device) for name, v in results.items()}
