"""Checks of options and data, with errors that name the cause."""

import inspect
import math
import warnings
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

#: Far above real use; beyond them one fit's matrices would exhaust a machine's memory.
MAX_COLUMNS = 20_000
MAX_FULL_COLUMNS = 1_000
MAX_COMPONENTS = 500

NO_WEIGHT = "every sample weight is zero; at least one must be above zero"

_INTERNAL = ("pyro_nig", "torch")  # torch's decorators come between our own frames


def plain(value: Any) -> Any:
    """Python's own scalar for one of NumPy's."""
    return value.item() if isinstance(value, np.generic) else value


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not (isinstance(value, str | bool | np.bool_) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_count(name: str, value: Any, low: int = 1, high: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        bounds = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise ValueError(f"{name} must be an integer {bounds}; got {value!r}")


def check_number(name: str, value: Any, positive: bool = False) -> None:
    """Require a finite number that is at least zero, or above it if `positive`."""
    real = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or value < 0 or (positive and value == 0):
        bound = "above 0" if positive else "of at least 0"
        raise ValueError(f"{name} must be a finite number {bound}; got {value!r}")


def check_level(level: Any) -> None:
    check_number("level", level, positive=True)
    if level >= 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}")


def check_values(values: Tensor, names: Sequence[str] | None = None, first_row: int = 0) -> None:
    """Refuse infinite cells. NaN stands for a missing value and is allowed."""
    if values.is_meta or not values.numel():
        return
    for start in range(0, len(values), step := max(1, 2**20 // values.shape[1])):
        infinite = values[start : start + step].isinf()
        if infinite.any():
            row, column = torch.nonzero(infinite)[0].tolist()
            raise ValueError(
                f"{column_name(column, names)} holds infinity at row {first_row + start + row}; "
                "correct it, or mark it as missing with NaN"
            )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called this package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in _INTERNAL:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def column_name(index: int, names: Sequence[str] | None) -> str:
    return f"column {index}" if names is None else f"column {str(names[index])!r}"
