"""The spillover matrix, from an FCS keyword or a table."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..cells import cell_text, clean
from ..columns.numeric import to_numbers, why_not_numeric
from ..errors import TableError, listed, quoted
from ..options import ReadOptions
from ..reading import read_table
from ..table import Table
from ..tube import Tube
from .channels import uncompensated_name

_WORST_CONDITION = 1e10
_WHOLE_PART, _FRACTION = re.compile(r"-?(?:0|[1-9]\d?)"), re.compile(r"\d*[1-9]|\d+[eE][-+]?\d+")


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

    def needed_for(self, dyes: Sequence[int]) -> list[int]:
        """The detectors without whose readings these dyes' signals cannot be recovered."""
        inverse = np.linalg.inv(self.matrix)[:, list(dyes)]
        return np.flatnonzero((np.abs(inverse) > 1e-12).any(axis=1)).tolist()

    def restricted(self, kept: Sequence[int]) -> "Spillover":
        rows = (tuple(self.matrix[i][j] for j in kept) for i in kept)
        return Spillover(tuple(self.detectors[i] for i in kept), tuple(rows))

    def compensate(self, observed: np.ndarray) -> np.ndarray:
        """Each dye's own signal. A missing value spoils only the dyes that depend on it."""
        inverse, missing = np.linalg.inv(self.matrix), np.isnan(observed)
        if not missing.any():
            return observed @ inverse
        known = np.where(missing, 0, observed)
        return np.where(missing @ (inverse != 0), np.nan, known @ inverse)


def match_detectors(names: Sequence[str], candidates: Sequence[str]) -> list[int | None]:
    """Which of the `candidates` each name is, as it stands or as R or FlowJo would spell it."""
    keys = list(map(_key, candidates))
    found: list[int | None] = []
    for name in names:
        fitting = [at for at, candidate in enumerate(candidates) if clean(candidate) == clean(name)]
        fitting = fitting or [at for at, key in enumerate(keys) if key and key == _key(name)]
        if len(fitting) > 1:
            choices = listed([candidates[at] for at in fitting])
            raise TableError(f"the spillover matrix's {quoted(name)} could be any of {choices}")
        found.append(fitting[0] if fitting else None)
    return found


def _key(name: str) -> str:
    """R turns punctuation into points and puts X before a digit; FlowJo turns / into _."""
    return re.sub(r"^x(?=\d)", "", re.sub(r"[\W_]+", "", uncompensated_name(name)))


def own_spillover(tube: Tube) -> Spillover | None:
    """The matrix in a file's keywords: a count n, n detectors, and n rows of n numbers."""
    size, *cells = (cell.strip() for cell in tube.spillover.rstrip(", ").split(","))
    if not cells or size == str(len(cells)):  # MACSQuant may give the names alone
        return None
    try:
        count = int(size)
        matrix = np.array(_numbers(cells[count:], count), dtype=float).reshape(count, count)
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


def _numbers(cells: Sequence[str], count: int) -> Sequence[str]:
    """A keyword's count² numbers, joined again if decimal commas have split them."""
    if not count**2 < len(cells) <= 2 * count**2:
        return cells
    if len(cells) == 2 * count**2:
        return list(map(".".join, zip(cells[::2], cells[1::2], strict=True)))
    # Written without trailing zeros, the diagonal is 1 and any other plain integer is 0.
    readings: dict[int, list[tuple[str, ...]]] = {0: [()]}  # by the number of cells that they use
    for entry in range(count**2):
        on_diagonal, longer = entry % (count + 1) == 0, dict[int, list[tuple[str, ...]]]()
        for used, starts in readings.items():
            whole, fraction = [*cells[used : used + 2], "", ""][:2]
            steps = {1: whole} if whole == str(int(on_diagonal)) else {}
            if not on_diagonal and "e" in whole.lower():
                steps[1] = whole
            if not on_diagonal and _WHOLE_PART.fullmatch(whole) and _FRACTION.fullmatch(fraction):
                steps[2] = f"{whole}.{fraction}"
            for step, number in steps.items():
                longer.setdefault(used + step, []).extend((*own, number) for own in starts[:2])
        readings = longer
    if len(complete := readings.get(len(cells), [])) > 1:
        raise TableError("its decimal commas can be read in more than one way")
    return complete[0] if complete else cells


def read_spillover(path: str | os.PathLike[str]) -> Spillover:
    """Read a table under a header of detectors. Named rows may be in any order, and be fewer."""
    table = read_table(path, ReadOptions(header=True, skip_footer=0))
    try:
        named_rows = why_not_numeric(table, 0) is not None
        positions = range(named_rows or _has_row_numbers(table), len(table.names))
        detectors = [_detector(table.names[position]) for position in positions]
        matrix = np.array([to_numbers(table, position, []) for position in positions]).T
        for row, column in np.argwhere(np.isnan(matrix))[:1]:
            place = f"row {table.row_numbers[row]}, column {quoted(detectors[column])}"
            raise TableError(f"{place} holds no number")
        if named_rows:
            rows = _rows_by_name(list(map(_detector, table.columns[0])), detectors)
            # A detector without a row has no dye of its own that spills into the others.
            square = np.eye(len(detectors)) * np.median(matrix[range(len(rows)), rows])
            square[rows] = matrix
            matrix = square
        return Spillover.checked(detectors, matrix)
    except TableError as error:
        cause = str(error).partition(". Correct it")[0]  # the flags that follow are for the data
        raise TableError(f"--spillover {os.fspath(path)}: {cause}") from error


def _detector(name: object) -> str:
    """FlowJo writes "FITC-A :: CD4", which R makes "FITC.A....CD4"."""
    return re.split(r"::|\.{4}", cell_text(name))[0].strip()


def _has_row_numbers(table: Table) -> bool:
    """R and pandas number the rows of a matrix that has no row names."""
    first = table.columns[0]
    counts = first.dtype != object and first[0] in (0, 1) and (np.diff(first) == 1).all()
    return bool(counts and len(table.names) == table.n_rows + 1)


def _rows_by_name(names: Sequence[str], detectors: Sequence[str]) -> list[int]:
    """Each row's detector. A row may be named for the dye alone: FITC for FITC-A."""
    dyes = [re.sub(r"[-_. ][AH]$", "", detector) for detector in detectors]
    rows = []
    for name, row in zip(names, match_detectors(names, detectors), strict=True):
        if row is None and (row := match_detectors([name], dyes)[0]) is None:
            raise TableError(
                f"the row {quoted(name)} is none of the columns, which are {listed(detectors)}. "
                "Name each row by its detector"
            )
        if row in rows:
            raise TableError(f"it has two rows for {quoted(detectors[row])}")
        rows.append(row)
    return rows
