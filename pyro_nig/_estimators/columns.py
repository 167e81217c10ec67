"""Parameters that hold a value for each column, which users may give by the columns' names."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pyro_nig._fitting import limits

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
        for column, entry in censoring.items():
            _limits(column, entry)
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
        checked = {column: _limits(column, entry) for column, entry in censoring.items()}
        stated = _placed("censoring", checked, names, count)
        options = options | {"censoring": tuple(stated.get(at, "auto") for at in range(count))}
    elif isinstance(censoring, np.bool_):
        options = options | {"censoring": bool(censoring)}
    resolution = options["resolution"]
    # Where the data have no names, a series can only be taken in its own order.
    if isinstance(resolution, Mapping) or (is_labelled(resolution) and names is not None):
        steps = _placed("resolution", resolution, names, count)
        if absent := [at for at in range(count) if at not in steps]:
            column = absent[0] if names is None else names[absent[0]]
            raise ValueError(f"resolution has no step for column {column!r}; 0 means not rounded")
        options = options | {"resolution": [steps[at] for at in range(count)]}
    return options


def _limits(column: Any, entry: Any) -> Any:
    """One column's entry of ``censoring``, checked under the name that the user gave it."""
    plain = entry.tolist() if isinstance(entry, np.ndarray | np.generic) else entry
    try:
        limits.checked([plain := False if plain is None else plain])
    except ValueError:
        raise ValueError(
            f"censoring of column {column!r} must be False, or (lower, upper) with lower < upper "
            f"and None for an open side; got {entry!r}"
        ) from None
    return plain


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
