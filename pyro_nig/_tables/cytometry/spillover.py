"""The spillover matrix, from an FCS keyword or a table."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..columns.numeric import to_numbers, why_not_numeric
from ..errors import TableError, listed
from ..options import ReadOptions
from ..reading import read_table
from ..tube import Tube

_WORST_CONDITION = 1e10


@dataclass(frozen=True)
class Spillover:
    """Row i holds the signal of detector i's dye in each of the `detectors`."""

    detectors: tuple[str, ...]
    matrix: tuple[tuple[float, ...], ...]

    @classmethod
    def checked(cls, detectors: Sequence[str], values: object) -> "Spillover":
        matrix, count = np.array(values, dtype=float), len(detectors)
        if not count or matrix.shape != (count, count) or not np.isfinite(matrix).all():
            raise TableError(f"it needs {count} rows of {count} numbers, for {listed(detectors)}")
        if len(set(detectors)) < count:
            raise TableError("it names a detector twice")
        if np.allclose(matrix.diagonal(), 100):
            matrix /= 100
        if np.linalg.cond(matrix) > _WORST_CONDITION:
            raise TableError("it is singular")
        return cls(tuple(map(str, detectors)), tuple(map(tuple, matrix.tolist())))

    @property
    def is_identity(self) -> bool:
        return np.array_equal(self.matrix, np.eye(len(self.detectors)))

    def compensate(self, observed: np.ndarray) -> np.ndarray:
        """Each dye's own signal. A missing value spoils only the dyes that depend on it."""
        inverse, gaps = np.linalg.inv(self.matrix), np.isnan(observed)
        if not gaps.any():
            return observed @ inverse
        return np.where(gaps @ (inverse != 0), np.nan, np.where(gaps, 0, observed) @ inverse)


def own_spillover(tube: Tube) -> Spillover | None:
    """The matrix in a file's keywords: a count n, n detectors, and n rows of n numbers."""
    size, *cells = (cell.strip() for cell in tube.spillover.rstrip(", ").split(","))
    if not cells:
        return None
    try:
        count = int(size)
        matrix = np.array(cells[count:], dtype=float).reshape(count, count)
        # Some instruments give the detectors by number.
        known = {str(number): channel.detector for number, channel in enumerate(tube.channels, 1)}
        known |= {channel.detector: channel.detector for channel in tube.channels}
        return Spillover.checked([known.get(name, name) for name in cells[:count]], matrix)
    except ValueError as error:
        cause = error if isinstance(error, TableError) else "it is not a square of numbers"
        raise TableError(
            f"the file's spillover matrix cannot be used: {cause}. "
            "Give one with --spillover, or use --no-compensation"
        ) from error


def read_spillover(path: str | os.PathLike[str]) -> Spillover:
    """Read a square table under a header of detectors, whose rows may be named as well."""
    table = read_table(path, ReadOptions(header=True, skip_footer=0))

    def detector(name: object) -> str:  # FlowJo writes "FITC-A :: CD4"
        return str(name).partition(" :: ")[0].strip()

    try:
        named_rows = why_not_numeric(table, 0) is not None
        positions = range(named_rows, len(table.names))
        detectors = [detector(table.names[position]) for position in positions]
        matrix = np.array([to_numbers(table, position, []) for position in positions]).T
        rows = list(map(detector, table.columns[0]))
        if named_rows and sorted(rows) == sorted(detectors):
            matrix = matrix[list(map(rows.index, detectors))]
        return Spillover.checked(detectors, matrix)
    except TableError as error:
        raise TableError(f"--spillover {os.fspath(path)}: {error}") from error
