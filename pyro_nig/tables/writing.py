"""Write the input's rows with results beside them, as a CSV that is safe to open."""

import csv
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pyro_nig.atomic import replacing

from .cells import fold
from .errors import TableError
from .table import Table, rows_as_text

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
    columns = [np.asarray(values) for values in results.values()]
    for name, column in zip(results, columns, strict=True):
        if column.shape != (table.n_rows,):
            raise ValueError(f"result {name!r} has shape {column.shape}, not ({table.n_rows},)")
    new_names = _free_names(table.names, results)
    header = [*(table.header or table.names), *new_names.values()]
    try:
        if table.origin and path.exists() and os.path.samestat(path.stat(), table.origin):
            raise TableError(f"{path} is the input file; choose another place with --out")
        _replace_file(path, header, _safe_rows(table, columns), table.output_encoding)
    except OSError as error:
        raise TableError(f"cannot write {path}: {error.strerror or error}") from error
    return new_names


def _free_names(existing: Iterable[str], wanted: Iterable[str]) -> dict[str, str]:
    taken = set(map(fold, existing))
    names = {}
    for name in wanted:
        free, suffix = name, 1
        while fold(free) in taken:
            suffix += 1
            free = f"{name}_{suffix}"
        taken.add(fold(free))
        names[name] = free
    return names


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


def _replace_file(path: Path, header: list[str], rows: Iterable[list[str]], encoding: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path, "t", encoding=encoding, errors="backslashreplace", newline="") as stream:
        writer = csv.writer(stream, delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
        writer.writerow(map(spreadsheet_safe, header))
        writer.writerows(rows)
