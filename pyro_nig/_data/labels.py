"""Users' labels of groups and categories in JSON's types, for files and for other processes."""

import datetime
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

TAGGED = "tagged"  # in place of a dtype: each label is a list of its kind and its parts


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


def _timestamp_parts(time: datetime.datetime) -> list[Any]:
    return [time.isoformat(), None if time.tzinfo is None else str(time.tzinfo)]


#: By the kind's name in a file: its type, a label's parts, and the label from those parts.
_KINDS: dict[str, tuple[type, Callable[[Any], Any], Callable[..., Any]]] = {
    "tuple": (tuple, list, lambda *parts: parts),
    "interval": (pd.Interval, lambda each: [each.left, each.right, each.closed], pd.Interval),
    "timestamp": (datetime.datetime, _timestamp_parts, _timestamp),
    "date": (datetime.date, lambda each: [each.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda each: [each.isoformat()], datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda each: [str(pd.Timedelta(each))], pd.Timedelta),
    "period": (pd.Period, lambda each: [str(each.start_time), each.freqstr], pd.Period),
    "bytes": (bytes, lambda each: [each.hex()], bytes.fromhex),
    "decimal": (Decimal, lambda each: [str(each)], Decimal),
    "uuid": (UUID, lambda each: [str(each)], UUID),
    "float": (float, lambda each: [repr(each)], float),  # infinity
}


def as_list(labels: Any) -> list[Any]:
    """By way of pandas, since NumPy lists some times as integers."""
    return pd.Index(labels, tupleize_cols=False).tolist()


def as_array(labels: list[Any]) -> np.ndarray:
    return pd.Index(labels, tupleize_cols=False).to_numpy()


def as_plain(labels: np.ndarray, name: str) -> dict[str, Any]:
    """The arguments of `from_plain`. Labels that it would not give back are refused."""
    index = pd.Index(labels, tupleize_cols=False)
    try:
        parts = [_tagged(label) for label in index.tolist()]
        dtype = "object" if index.inferred_type == "string" else str(index.dtype)
        dtype = TAGGED if any(isinstance(part, list) for part in parts) else dtype
        if as_list(from_plain(parts, dtype)) != index.tolist():
            raise ValueError("they would come back changed")
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"the labels of {name} cannot be written ({error}); use text, numbers, times or tuples"
        ) from None
    return {"labels": parts, "dtype": dtype}


def from_plain(labels: list[Any], dtype: str) -> np.ndarray:
    if dtype == TAGGED:
        return as_array([_untagged(label) for label in labels])
    return pd.Index(labels).astype(dtype).to_numpy()  # format 2 holds times as text


def _tagged(label: Any) -> Any:
    if isinstance(label, np.generic):
        (label,) = as_list(np.array([label]))
    if type(label) in (str, int, bool, type(None)) or (type(label) is float and np.isfinite(label)):
        return label
    for name, (kind, parts, _) in _KINDS.items():
        if isinstance(label, kind):
            return [name, *map(_tagged, parts(label))]
    raise TypeError(f"{label!r} is a {type(label).__name__}")


def _untagged(plain: Any) -> Any:
    if not isinstance(plain, list):
        return plain
    name, *parts = plain
    return _KINDS[name][2](*map(_untagged, parts))
