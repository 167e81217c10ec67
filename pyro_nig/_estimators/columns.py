"""Parameters that hold a value for each column, which users may give by the columns' names."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

LISTED_NAMES = 20


def is_labelled(value: Any) -> bool:
    return isinstance(value, Mapping | pd.Series)


def position(column: Any, names: Sequence[str] | None, count: int) -> int:
    """Where a column stands, from its name or its position."""
    if isinstance(column, str) and names is not None and column in names:
        return list(names).index(column)
    if (
        isinstance(column, Integral)
        and not isinstance(column, bool)
        and -count <= int(column) < count
    ):
        return int(column) % count
    if names is None:
        raise ValueError(
            f"no column {column!r}; the {count:,} columns have no names, only positions"
        )
    more = ", ..." * (count > LISTED_NAMES)
    raise ValueError(
        f"no column {column!r}; the columns are {', '.join(names[:LISTED_NAMES])}{more}"
    )


def check_by_column(options: dict[str, Any]) -> dict[str, Any]:
    """The `options` as far as they can be checked before the columns are known."""
    options = dict(options)
    if is_labelled(resolution := options["resolution"]):
        options["resolution"] = [step for _, step in resolution.items()]
    if is_labelled(censoring := options.pop("censoring", "auto")):
        for column, limits in censoring.items():
            _limits(column, limits)
    elif not (isinstance(censoring, str | bool | np.bool_) and censoring in ("auto", False)):
        raise ValueError(
            "censoring must be 'auto', False, or a dict from a column's name or position to its "
            f"(lower, upper) limits; got {censoring!r}"
        )
    return options


def by_position(options: dict[str, Any], names: Sequence[str] | None, count: int) -> dict[str, Any]:
    """The `options`, with each value that names its columns put in the columns' order."""
    if options["priors"] is not None:
        options = options | {"priors": options["priors"].for_columns(names)}
    if is_labelled(censoring := options.get("censoring", "auto")):
        checked = {column: _limits(column, limits) for column, limits in censoring.items()}
        stated = _placed("censoring", checked, names, count)
        options = options | {"censoring": tuple(stated.get(at, "auto") for at in range(count))}
    elif censoring == "auto":
        options = {name: value for name, value in options.items() if name != "censoring"}
    resolution = options["resolution"]
    # Where the data have no names, a series can only be taken in its own order.
    if isinstance(resolution, Mapping) or (is_labelled(resolution) and names is not None):
        steps = _placed("resolution", resolution, names, count)
        if absent := [at for at in range(count) if at not in steps]:
            column = absent[0] if names is None else names[absent[0]]
            raise ValueError(f"resolution has no step for column {column!r}; 0 means not rounded")
        options = options | {"resolution": [steps[at] for at in range(count)]}
    return options


def _limits(column: Any, limits: Any) -> Any:
    """One column's entry of ``censoring``, as "auto" or a pair with infinity for an open side."""
    if limits is None or limits is False or limits is np.False_:
        return -math.inf, math.inf
    if isinstance(limits, str) and limits == "auto":
        return limits
    pair = list(limits) if isinstance(limits, list | tuple | np.ndarray) else []
    if len(pair) == 2:
        pair = [-math.inf if pair[0] is None else pair[0], math.inf if pair[1] is None else pair[1]]
        numbers = [float(end) if isinstance(end, Real) else math.nan for end in pair]
        lower, upper = (
            unstated if isinstance(end, str) and end == "auto" else number
            for end, number, unstated in zip(pair, numbers, (-math.inf, math.inf), strict=True)
        )
        if lower < upper:
            return tuple(end if isinstance(end, str) else float(end) for end in pair)
    raise ValueError(
        f"censoring of column {column!r} must be False, or (lower, upper) with lower < upper and "
        f"None for an open side; got {limits!r}"
    )


def _placed(name: str, values: Any, names: Sequence[str] | None, count: int) -> dict[int, Any]:
    placed: dict[int, Any] = {}
    for column, value in values.items():
        try:
            at = position(column, names, count)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        if at in placed:
            raise ValueError(f"{name} names column {column!r} twice")
        placed[at] = value
    return placed
