"""The form that every file format is read into."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .cells import cell_text, clean, fold
from .options import ReadOptions
from .tube import Tube

_ROWS_PER_CHUNK = 10_000


@dataclass(eq=False, repr=False, kw_only=True)
class Table:
    """The rows of a file, before any column is chosen.

    Callers need only `names` and `n_rows`; the rest serves this package.

    Attributes
    ----------
    header : list of str or None
        The header's cells as written, if there is a header.
    columns : list of ndarray
        Numeric arrays where the reader found only numbers, else object arrays of cells.
    row_numbers : sequence of int
        Where each row stands in the file, counted from 1 as a spreadsheet shows it.
    decimal : str or None
        The decimal mark that the file as a whole suggests.
    notes : list of str
        What the reader detected, skipped or assumed.
    set_aside : dict
        Columns that the format itself marks as no measurement, by position, with the reason.
    categorical : set of int
        The columns that the format declares to be categories, even if their labels are numbers.
    aliases : dict
        Second names by position, such as the marker on an FCS channel.
    matrix : ndarray or None
        The array that `columns` are views of, which saves a copy if all are chosen.
    original_rows : callable or None
        Yields the rows as written, where `columns` no longer hold their spelling.
    output_encoding : str
        The encoding that writes the text back unchanged.
    origin : os.stat_result or None
        Identifies the input file, so that it is never overwritten.
    tube : Tube or None
        What an FCS file says about its channels.
    annotated : AnnData or None
        All of an ``.h5ad`` file, to be written back with the results.
    layer : str or None
        The matrix of an ``.h5ad`` file that was read.
    keywords : dict
        All of an FCS file's keywords, to be written back with the results.
    """

    header: list[str] | None
    columns: list[np.ndarray]
    row_numbers: np.ndarray | range
    options: ReadOptions
    decimal: str | None = "."
    notes: list[str] = field(default_factory=list)
    set_aside: dict[int, str] = field(default_factory=dict)
    categorical: set[int] = field(default_factory=set)
    aliases: dict[int, str] = field(default_factory=dict)
    matrix: np.ndarray | None = None
    original_rows: Callable[[], Iterator[list[str]]] | None = None
    output_encoding: str = "utf-8"
    origin: os.stat_result | None = None
    tube: Tube | None = None
    annotated: Any = None
    layer: str | None = None
    keywords: dict[str, str] = field(default_factory=dict)

    @property
    def n_rows(self) -> int:
        """The number of data rows."""
        return len(self.row_numbers)

    @cached_property
    def names(self) -> list[str]:
        """The column names, trimmed. A column without one is V1, V2, ... by position, as in R."""
        header = self.header or [""] * len(self.columns)
        return [clean(name) or f"V{position}" for position, name in enumerate(header, 1)]

    def text_rows(self) -> Iterator[list[str]]:
        """Yield each row's cells as text."""
        return self.original_rows() if self.original_rows else rows_as_text(self.columns)


def free_names(existing: Iterable[str], wanted: Iterable[str]) -> list[str]:
    """The `wanted` names, with a suffix such as ``_2`` on each one that is taken."""
    taken = set(map(fold, existing))
    names = []
    for name in wanted:
        free, suffix = name, 1
        while fold(free) in taken:
            suffix += 1
            free = f"{name}_{suffix}"
        taken.add(fold(free))
        names.append(free)
    return names


def rows_as_text(columns: Sequence[np.ndarray]) -> Iterator[list[str]]:
    """Yield the rows of equally long columns as text, converting a chunk at a time."""
    for start in range(0, len(columns[0]), _ROWS_PER_CHUNK):
        chunks = [column[start : start + _ROWS_PER_CHUNK] for column in columns]
        yield from map(list, zip(*map(_column_text, chunks), strict=True))


def _column_text(column: np.ndarray) -> Iterator[str]:
    # As a Python float, a single-precision 0.1 would print as 0.10000000149011612.
    narrow = column.dtype.kind == "f" and column.dtype.itemsize < 8
    return map(cell_text, column if narrow else column.tolist())


def object_column(cells: Sequence[object]) -> np.ndarray:
    """Hold cells in a one-dimensional array, even if they are themselves lists."""
    return np.fromiter(cells, dtype=object, count=len(cells))
