"""Write the input's rows with results beside them, as a CSV that is safe to open."""

import codecs
import csv
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import ArrayLike

from pyro_nig._atomic import replacing

from .errors import TableError
from .options import ReadOptions
from .table import Table, free_names, rows_as_text

# Spreadsheets skip leading blanks, and some take the full-width signs too.
_FORMULA = re.compile(r"[\t\r\n]|[\s\x00-\x1f\ufeff\u200b]*[-=+@－＝＋＠]")
_HARMLESS = re.compile(
    r" *(?:-+|[-+][$€£]?[.,]?[0-9][0-9.,'’ \xa0\u202f]*(?:[eE][-+]?[0-9]+)?[%€]?) *"
)


def spreadsheet_safe(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run. Signed numbers stay as they are.

    Examples
    --------
    >>> spreadsheet_safe("=1+1"), spreadsheet_safe("-1.5")
    ("'=1+1", '-1.5')
    """
    return "'" + text if _FORMULA.match(text) and not _HARMLESS.fullmatch(text) else text


def write_table(
    path: str | os.PathLike[str], table: Table, results: Mapping[str, ArrayLike]
) -> dict[str, str]:
    """Write every row and column of `table`, followed by the columns of `results`.

    The file appears whole or not at all. Cells keep their text, except as in `spreadsheet_safe`.

    Parameters
    ----------
    path : str or path
        Tab-separated if it ends in ``.tsv``, else comma-separated. Its folder is created.
    table : Table
        From `read_table`.
    results : mapping of str to array-like of shape (n_rows,)
        The new columns. NaN is written as an empty cell.

    Returns
    -------
    dict
        The header that each result got: ``cluster_2`` if the input has a ``cluster``.

    Raises
    ------
    TableError
        If `path` is the input file or cannot be written.
    """
    path = Path(path)
    try:
        refuse_input(path, table.origin)
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as stream:
            return write_rows(
                stream, table, results, "\t" if path.suffix.lower() == ".tsv" else ","
            )
    except OSError as error:
        raise TableError(f"cannot write {path}: {error.strerror or error}") from error


def write_columns(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """As `write_table`, for results that stand alone."""
    arrays = list(columns.values())
    rows = range(len(arrays[0]))
    table = Table(header=list(columns), columns=arrays, row_numbers=rows, options=ReadOptions())
    write_table(path, table, {})


def write_rows(
    stream: IO[bytes], table: Table, results: Mapping[str, ArrayLike], delimiter: str = ","
) -> dict[str, str]:
    """As `write_table`, to an open binary stream."""
    columns = [np.asarray(values) for values in results.values()]
    for name, column in zip(results, columns, strict=True):
        if column.shape != (table.n_rows,):
            raise ValueError(f"result {name!r} has shape {column.shape}, not ({table.n_rows},)")
    new_names = dict(zip(results, free_names(table.names, results), strict=True))
    text = codecs.getwriter(table.output_encoding)(stream, "backslashreplace")
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerow(map(spreadsheet_safe, [*(table.header or table.names), *new_names.values()]))
    writer.writerows(_safe_rows(table, columns))
    return new_names


def refuse_input(path: Path, *origins: os.stat_result | None) -> None:
    """Raise `TableError` if `path` is one of these input files, under any name or link."""
    if path.exists() and any(os.path.samestat(path.stat(), each) for each in origins if each):
        raise TableError(f"{path} is the input file; choose another place with --out")


def _safe_rows(table: Table, results: list[np.ndarray]) -> Iterator[list[str]]:
    # A column of finite numbers holds no formula, which spares most cells the check.
    unsafe = [
        position
        for position, column in enumerate([*table.columns, *results])
        if column.dtype.kind not in "iuf" or np.isinf(column).any()
    ]
    rows = table.text_rows()
    if results:
        rows = (row + new for row, new in zip(rows, rows_as_text(results), strict=True))
    for row in rows:
        for position in unsafe:
            row[position] = spreadsheet_safe(row[position])
        yield row
