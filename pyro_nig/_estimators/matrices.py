"""One array, list, tensor or data frame as a floating-point tensor, or else a clear error."""

import datetime
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from pyro_nig import _devices as devices
from pyro_nig._checks import column_name

FLOATS = (np.dtype(np.float32), np.dtype(np.float64), torch.float32, torch.float64)
_TEXT = (str, bytes)
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def as_matrix(X: Any) -> Tensor:
    """The ``(n, d)`` values, with NaN for missing ones. Float32 and float64 are not copied."""
    if sparse.issparse(X) or (isinstance(X, Tensor) and X.layout != torch.strided):
        raise TypeError("X is sparse, but dense data is required: use X.toarray() or X.to_dense()")
    if isinstance(X, Tensor):
        _check_shape(tuple(X.shape))
        if X.is_complex():
            raise ValueError(f"Complex data not supported: X has dtype {X.dtype}")
        narrow = X.is_floating_point() and X.dtype != torch.float64
        return X.detach().to(torch.float32 if narrow else devices.widest(X.device))
    array = _frame_values(X) if is_frame(X) else _array_values(X)
    if array.dtype not in FLOATS or not array.flags.aligned or not _plain_strides(array):
        narrow = array.dtype.kind == "f" and array.itemsize <= 4
        array = np.array(array, np.float32 if narrow else np.float64, order="C")
    return shared_tensor(array)


def shared_tensor(array: np.ndarray) -> Tensor:
    """A tensor on the array's memory, which may be read-only because nothing here writes."""
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings(action="ignore"):
        return torch.from_numpy(array)


def is_frame(X: Any) -> bool:
    return hasattr(X, "columns") and hasattr(X, "shape")


def header(X: Any) -> pd.DataFrame:
    """A frame's columns as pandas holds them, since scikit-learn misses other kinds' names."""
    return X if isinstance(X, pd.DataFrame) else pd.DataFrame(columns=frame_names(X), dtype=float)


def frame_names(X: Any) -> list[Any]:
    return list(getattr(X, "column_names", X.columns))


def _plain_strides(array: np.ndarray) -> bool:
    return all(stride >= 0 and not stride % array.itemsize for stride in array.strides)


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) == 1:
        raise ValueError(
            f"X must be 2D, of shape (rows, columns); got a 1D array of shape {shape}. Reshape "
            "your data with X.reshape(-1, 1) for one column, or X.reshape(1, -1) for one row"
        )
    if len(shape) != 2:
        raise ValueError(f"X must be 2D, of shape (rows, columns); got shape {shape}")
    if not shape[1]:
        raise ValueError(
            f"X is empty: 0 feature(s) (shape={shape}) while a minimum of 1 is required."
        )


def _array_values(X: Any) -> np.ndarray:
    if isinstance(X, list | tuple) and X and isinstance(X[0], Tensor):
        X = [row.detach().cpu() if isinstance(row, Tensor) else row for row in X]
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(
            f"X must be 2D, but its rows differ in length or shape ({error})"
        ) from None
    if not array.ndim and array.dtype.kind in "OSU":
        kind = "text; read a file into an array first" if isinstance(X, _TEXT) else type(X).__name__
        raise ValueError(f"X must be an array, tensor or data frame of numbers; got {kind}")
    _check_shape(array.shape)
    if array.dtype.kind in "SU" and not isinstance(X, np.ndarray):
        array = np.array(X, dtype=object)  # one word would turn every column into text
    if array.dtype.kind not in "biuf":
        array = _stacked(list(array.T), None)
    return np.where(np.ma.getmask(X), np.nan, array) if np.ma.is_masked(X) else array


def _frame_values(X: Any) -> np.ndarray:
    _check_shape(tuple(X.shape))
    if not isinstance(X, pd.DataFrame):  # Polars, Arrow and their like
        names = frame_names(X)
        return _stacked([np.asarray(X[name]) for name in names], names)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in X.dtypes):
        return X.to_numpy()
    named = all(isinstance(name, str) for name in X.columns)
    return _stacked([np.asarray(cells) for _, cells in X.items()], X.columns if named else None)


def _stacked(columns: list[np.ndarray], names: Sequence[str] | None) -> np.ndarray:
    numbers = [as_numbers(cells, column_name(index, names)) for index, cells in enumerate(columns)]
    return np.stack(numbers, 1)


def as_numbers(cells: np.ndarray, name: str) -> np.ndarray:
    """One column as floats. Text is refused even where it spells a number."""
    if cells.dtype.kind in "biuf":
        return cells if cells.dtype.kind == "f" else cells.astype(np.float64)
    if cells.dtype.kind == "O":
        cells = np.where(pd.isna(cells), np.nan, cells)
    kinds = set(map(type, cells))
    if any(issubclass(kind, _TEXT) for kind in kinds):
        row = _clearest_text(cells)
        raise ValueError(
            f"{name} holds text, not numbers ({str(cells[row])[:40]!r} at row {row}); "
            "convert it or leave it out"
        )
    if any(issubclass(kind, (*_TIMES, pd.Period)) for kind in kinds):
        raise ValueError(f"{name} holds dates or times; convert them to numbers or leave it out")
    if any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
        raise ValueError(f"Complex data not supported: {name} holds complex numbers")
    try:
        return cells.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        fault = TypeError if isinstance(error, TypeError) else ValueError
        raise fault(f"{name} holds something other than numbers: {error}") from None


def _clearest_text(cells: np.ndarray) -> int:
    """The first row whose text spells no number, or else the first with any text."""
    text = np.array([isinstance(cell, _TEXT) for cell in cells])
    words = pd.isna(pd.to_numeric(np.where(text, cells.astype(object), 0), errors="coerce"))
    return int((words if words.any() else text).argmax())
