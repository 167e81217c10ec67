"""The steps from a tube's channels to a model's columns, as a model file keeps them."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from .spillover import Spillover

COMPENSATIONS = ("file", "given", "none")


@dataclass(frozen=True)
class Limit:
    """An event whose detector reads `reading` or beyond is put at `end`, and none passes `end`.

    `end` is on the compensated scale, before the arcsinh.
    """

    reading: float
    end: float


@dataclass(frozen=True)
class Column:
    """One of the model's columns: the channel that it came from, and what is done to it."""

    name: str
    detector: str
    marker: str
    cofactor: float | None = None
    low: Limit | None = None
    high: Limit | None = None

    def censored(self, readings: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Tie the events at a limit again, after compensation has spread them."""
        if self.low:
            values = np.where(readings <= self.low.reading, self.low.end, values.clip(self.low.end))
        if self.high:
            end = self.high.end
            values = np.where(readings >= self.high.reading, end, values.clip(max=end))
        return values

    def transformed(self, values: np.ndarray) -> np.ndarray:
        return np.arcsinh(values / self.cofactor) if self.cofactor else values


@dataclass(frozen=True)
class Appearance:
    """What the events of the fit looked like before they were prepared.

    Attributes
    ----------
    stains : tuple of int
        The model's columns that are dyes or metals.
    small_events : float
        The proportion of events whose stains were all as small as transformed values are.
    transformed : bool
        They had been transformed already.
    needed_matrix : bool
        A spillover matrix was applied to them.
    seemed_compensated : bool
        It was applied although their values showed none of its spillover.
    """

    stains: tuple[int, ...]
    small_events: float
    transformed: bool = False
    needed_matrix: bool = False
    seemed_compensated: bool = False

    def shared_with(self, other: "Appearance") -> "Appearance":
        return replace(
            self,
            small_events=max(self.small_events, other.small_events),
            needed_matrix=self.needed_matrix and other.needed_matrix,
            seemed_compensated=self.seemed_compensated or other.seemed_compensated,
        )


@dataclass(frozen=True)
class Preparation:
    """What is done to each event, whatever the other events are.

    Attributes
    ----------
    columns : tuple of Column
    compensation : {"file", "given", "none"}
        With "file" each FCS file's own matrix is used, and `spillover` for input without one.
    spillover : Spillover or None
    raw : bool
        The values stay as they are read, and only the markers are checked.
    appearance : Appearance or None
        New events are checked against it. A model of release 0.2 has none.
    """

    columns: tuple[Column, ...]
    compensation: str = "none"
    spillover: Spillover | None = None
    raw: bool = False
    appearance: Appearance | None = None

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def shared_with(self, other: "Preparation") -> "Preparation":
        """The preparation of a study: the narrower limits, and a matrix only if it is common."""
        columns = tuple(
            replace(
                own,
                low=_narrowest(max, (own.low, theirs.low)),
                high=_narrowest(min, (own.high, theirs.high)),
            )
            for own, theirs in zip(self.columns, other.columns, strict=True)
        )
        spillover = self.spillover if self.spillover == other.spillover else None
        appearance = self.appearance and self.appearance.shared_with(
            other.appearance or self.appearance
        )
        return replace(self, columns=columns, spillover=spillover, appearance=appearance)

    def to_dict(self) -> dict[str, Any]:
        return _with_lists(asdict(self))

    @classmethod
    def from_dict(cls, entry: dict[str, Any]) -> "Preparation":
        """Undo `to_dict`. A bad entry raises a `LookupError`, `TypeError` or `ValueError`."""
        compensation, matrix = entry["compensation"], entry["spillover"]
        if compensation not in COMPENSATIONS or (compensation == "given" and not matrix):
            raise ValueError(f"the compensation is {compensation!r}")
        spillover = Spillover.checked(matrix["detectors"], matrix["matrix"]) if matrix else None
        columns = tuple(map(_column, entry["columns"]))
        appearance = _appearance(entry.get("appearance"), len(columns))
        return cls(columns, compensation, spillover, bool(entry["raw"]), appearance)


def _narrowest(inner: Any, limits: Sequence[Limit | None]) -> Limit | None:
    found = [limit for limit in limits if limit]
    if not found:
        return None
    return Limit(inner(each.reading for each in found), inner(each.end for each in found))


def _column(entry: dict[str, Any]) -> Column:
    cofactor = entry["cofactor"]
    low, high = (Limit(**entry[side]) if entry[side] else None for side in ("low", "high"))
    numbers = [number for limit in (low, high) if limit for number in (limit.reading, limit.end)]
    if not all(map(math.isfinite, numbers)) or not (cofactor is None or 0 < cofactor < math.inf):
        raise ValueError(f"the preparation of {entry['name']!r} has a bad cofactor or limit")
    name, detector, marker = (str(entry[key]) for key in ("name", "detector", "marker"))
    return Column(name, detector, marker, cofactor, low, high)


def _appearance(entry: dict[str, Any] | None, n_columns: int) -> Appearance | None:
    if entry is None:
        return None
    appearance = replace(Appearance(**entry), stains=tuple(map(int, entry["stains"])))
    if not 0 <= appearance.small_events <= 1 or not set(appearance.stains) <= {*range(n_columns)}:
        raise ValueError("the preparation's description of the events is out of range")
    return appearance


def _with_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_lists(item) for key, item in value.items()}
    return list(map(_with_lists, value)) if isinstance(value, tuple) else value
