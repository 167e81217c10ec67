"""Open a file or standard input, and hand it to the reader of its format."""

import contextlib
import os
import re
import stat
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from .cells import is_blank
from .errors import TableError
from .formats import compression
from .formats.annotated import read_h5ad
from .formats.delimited import read_delimited
from .formats.excel import read_excel
from .formats.fcs import read_fcs
from .formats.layout import NO_ROWS
from .formats.typed import read_npy, read_parquet
from .options import ReadOptions
from .table import Table

_SIGNATURE_BYTES = 16
_SIGNATURES = {
    "Excel": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1[\x00-\x08\x0e-\x1f]",
    ".npy": rb"\x93NUMPY",
    "FCS": rb"FCS\d\.\d    ",
    ".h5ad": rb"\x89HDF\r\n",
    **compression.SIGNATURES,
}
_TYPED_READERS = {"Parquet": read_parquet, ".npy": read_npy, "FCS": read_fcs, ".h5ad": read_h5ad}
_OPTIONS_OF_ONE_KIND = {"sheet": "Excel", "dataset": "FCS", "layer": ".h5ad"}
_MOST_WRAPPINGS = 3
_LAYOUT_OPTIONS = ("header", "skip_rows", "skip_footer")


def read_table(source: str | os.PathLike[str], options: ReadOptions | None = None) -> Table:
    """Read a table in any supported format, which is told by its content and not by its name.

    Parameters
    ----------
    source : str or path
        A file, or ``"-"`` for standard input.
    options : ReadOptions, optional
        Overrides what would be detected.

    Returns
    -------
    Table
        At least one row and one column. The cells are checked when columns are selected.

    Raises
    ------
    TableError
        If the file cannot be opened, holds no table or is ambiguous. The message starts with
        the file's name.
    """
    name = "standard input" if source == "-" else os.fspath(source)
    try:
        content, origin = _standard_input() if source == "-" else _open_file(Path(source))
        table = _read_content(content, options or ReadOptions())
        _drop_margins(table)
    except TableError as error:
        raise TableError(f"{name}: {error}") from error
    except OSError as error:
        raise TableError(f"{name}: {error.strerror or error}") from error
    table.origin = origin
    return table


def _standard_input() -> tuple[bytes, os.stat_result | None]:
    if sys.stdin is None or sys.stdin.isatty():
        raise TableError("nothing is piped in; pipe a table to the command, or name a file")
    origin = None
    with contextlib.suppress(OSError):  # a replaced stream has no descriptor
        origin = os.fstat(sys.stdin.fileno())
    return sys.stdin.buffer.read(), origin


def _open_file(path: Path) -> tuple[Path | bytes, os.stat_result]:
    origin = path.stat()
    if stat.S_ISDIR(origin.st_mode):
        raise TableError("this is a directory; name one file")
    # A pipe can be read only once.
    return (path if stat.S_ISREG(origin.st_mode) else path.read_bytes()), origin


def _read_content(content: Path | bytes, options: ReadOptions) -> Table:
    kind, content = _unwrapped(content)
    for option, owner in _OPTIONS_OF_ONE_KIND.items():
        if getattr(options, option) is not None and kind != owner:
            raise TableError(f"--{option} is for {owner} files, and this is a {kind} file")
    if kind in _TYPED_READERS:
        for option in _LAYOUT_OPTIONS:
            if getattr(options, option):
                raise TableError(f"--{option.replace('_', '-')} does not apply to {kind} files")
        return _TYPED_READERS[kind](content, replace(options, skip_footer=0))
    data = content.read_bytes() if isinstance(content, Path) else content
    return read_excel(data, options) if kind == "Excel" else read_delimited(data, options)


def _unwrapped(content: Path | bytes) -> tuple[str, Path | bytes]:
    """Tell a file's format, unpacking it first if it is compressed."""
    limit = 0
    for _ in range(_MOST_WRAPPINGS + 1):
        if isinstance(content, Path):
            with content.open("rb") as stream:
                start = stream.read(_SIGNATURE_BYTES)
        else:
            start = content[:_SIGNATURE_BYTES]
        kind = next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, start)), "text")
        if kind not in compression.SIGNATURES:
            return kind, content
        content = content.read_bytes() if isinstance(content, Path) else content
        if kind == "zip" and compression.is_workbook(content):
            return "Excel", content
        limit = limit or compression.size_limit(len(content))
        content = compression.unpack(content, kind, limit)
    raise TableError(f"the file is compressed more than {_MOST_WRAPPINGS} times over")


def _drop_margins(table: Table) -> None:
    """Drop the nameless empty columns that trailing delimiters leave, and refuse an empty table."""
    if not table.columns or not table.n_rows:
        raise TableError(NO_ROWS if table.header else "the table has no rows or no columns")
    while table.matrix is None and len(table.columns) > 1:
        last = table.columns[-1]
        if table.header and table.header[-1].strip():
            break
        if not (is_blank(last) if last.dtype == object else np.isnan(last).all()):
            break
        if table.header is None and not is_blank(row[-1] for row in table.text_rows()):
            break
        table.columns.pop()
        table.header = table.header and table.header[:-1]
