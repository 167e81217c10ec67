"""Read CSV, TSV and whitespace tables.

The first and last rows are studied in Python; pandas' C parser reads the bulk between them.
"""

import csv
import io
import re
from collections.abc import Iterator
from itertools import compress, filterfalse, islice
from typing import Any

import numpy as np
import pandas as pd

from ..cells import cell_text, is_blank, parse_number
from ..columns.numeric import detect_decimal
from ..errors import TableError, too_wide
from ..options import WHITESPACE, ReadOptions
from ..table import Table, object_column
from .decoding import decode
from .delimiters import ONE_COLUMN, Dialect, detect_dialect
from .footer import OPENING_ROWS, another_table_note, find_footer, starts_another_table
from .layout import NO_ROWS, Layout, find_layout, is_comment, opening

_FIRST_ROWS = 500
_FIRST_BYTES = 200_000
_LAST_LINES = 50
_ROWS_FOR_WIDTH = 8
# Other spellings only send their column down the slower path of `numeric`.
_COMMON_MISSING = ["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "?"]
# Before version 3.1, pandas rounds the last digits unless it is asked not to.
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}
_BLANK_THEN_WORDS = re.compile(rb'\n(?:[ \t\r,;|"]*+\n)++(?=[^\n]*[A-Za-z\x80-\xff])')
_UNCLOSED_QUOTE = 'a quote (") is never closed. Correct it, or check --delimiter'


def read_delimited(raw: bytes, options: ReadOptions) -> Table:
    """Read the bytes of a text file."""
    text, encoding_note, output_encoding = decode(raw, options.encoding, options.expected_names)
    if not text.strip(" \t\r\n,;"):
        raise TableError("the file is empty")
    data = text.encode(errors="replace")
    del text
    try:
        table = _read_utf8(data, options)
    except csv.Error as error:
        raise TableError(
            f"the text cannot be split ({error}): perhaps {_UNCLOSED_QUOTE}"
        ) from error
    table.output_encoding = output_encoding
    if encoding_note:
        table.notes.insert(0, encoding_note)
    return table


def _read_utf8(data: bytes, options: ReadOptions) -> Table:
    dialect = detect_dialect(data, options)
    if options.most_columns:
        _check_width(data, dialect, options.most_columns)
    rows, offsets = _first_rows(data, dialect, options.skip_rows or 0)
    layout = find_layout(rows, options)
    sample = rows[layout.start :]
    body = data[offsets[layout.start] :]
    if options.skip_footer is None:
        body = _first_table(body, dialect, layout)
    body, footer_notes = _without_footer(body, dialect, sample, options)
    if not body.strip():
        raise TableError("--skip-footer leaves no rows" if options.skip_footer else NO_ROWS)
    decimal = options.decimal or detect_decimal(sample, dialect.delimiter)
    columns = _parse(body, dialect, layout, decimal)
    keep = _check_rows(body, dialect, layout, columns)

    notes = layout.notes + footer_notes
    if decimal == "," and not options.decimal and any("," in "".join(row) for row in sample):
        notes.append("Read commas as decimal marks (see --decimal).")
    if not keep.all():
        notes.append(f"Blank or comment rows skipped: {np.count_nonzero(~keep)}.")
    if repeats := _repeated_headers(layout.header, columns):
        keep[repeats] = False
        notes.append(f"Repeats of the header skipped: {len(repeats)}.")
    if not keep.all():
        columns = [column[keep] for column in columns]

    def original_rows() -> Iterator[list[str]]:
        width = len(table.columns)
        for row in compress(dialect.rows(body), keep):
            yield row if len(row) == width else (row + [""] * width)[:width]

    table = Table(
        header=layout.header,
        columns=columns,
        row_numbers=layout.start + 1 + np.flatnonzero(keep),
        options=options,
        decimal=decimal,
        notes=notes,
        original_rows=original_rows,
    )
    return table


def _check_width(data: bytes, dialect: Dialect, limit: int) -> None:
    """Count the columns whose early rows hold different numbers, not all whole."""

    def measured(cells: tuple[str, ...]) -> bool:
        numbers = list(islice(filter(None, map(parse_number, set(cells))), 2))
        return len(numbers) == 2 and any(mark in "".join(cells[1:]) for mark in ".,")

    rows = [row for row in islice(dialect.rows(data), _ROWS_FOR_WIDTH) if len(row) > limit]
    count = sum(map(measured, zip(*rows, strict=False)))
    if count > limit:
        raise too_wide(count, limit)


def _first_rows(data: bytes, dialect: Dialect, skipped: int) -> tuple[list[list[str]], list[int]]:
    """Return the first rows, and the offset at which each of them and the next one starts."""
    stream = io.BytesIO(data)
    rows: list[list[str]] = []
    offsets = [0]
    # Skipped lines may hold anything, such as a lone quote, so they are not split.
    while len(rows) < skipped and stream.readline():
        rows.append([])
        offsets.append(stream.tell())
    n_filled = 0
    for row in dialect.reader(stream):
        rows.append(row)
        offsets.append(stream.tell())
        n_filled += not is_blank(row)
        if n_filled >= _FIRST_ROWS or (n_filled >= 30 and offsets[-1] > _FIRST_BYTES):
            break
    return rows, offsets


def _first_table(body: bytes, dialect: Dialect, layout: Layout) -> bytes:
    """Cut the text where another table starts, and note that in `layout`."""
    stream = io.BytesIO(body)
    for blank in _BLANK_THEN_WORDS.finditer(body):
        stream.seek(blank.end())
        rows = filterfalse(is_blank, dialect.reader(islice(stream, 3 * OPENING_ROWS)))
        first = next(rows, [])
        if any(map(parse_number, first)):
            continue
        opens = starts_another_table([first, *islice(rows, OPENING_ROWS - 1)], layout.header)
        if opens and body.count(b'"', 0, blank.end()) % 2 == 0:
            number = layout.start + body.count(b"\n", 0, blank.end()) + 1
            layout.notes.append(another_table_note(number, first))
            return body[: blank.start() + 1]
    return body


def _without_footer(
    body: bytes, dialect: Dialect, sample: list[list[str]], options: ReadOptions
) -> tuple[bytes, list[str]]:
    n_lines = min(_LAST_LINES + 2 * (options.skip_footer or 0), len(body))
    body = body.rstrip(b"\r\n")
    lines = body.rsplit(b"\n", n_lines)[-n_lines:]
    # A line with an odd quote ends a cell of several lines, which belongs to the table.
    odd = [index for index, line in enumerate(lines) if line.count(b'"') % 2]
    if odd and options.skip_footer is None:
        lines = lines[odd[-1] + 1 :]
    rows = [next(dialect.reader([line]), []) for line in lines]
    count, notes = find_footer(rows, sample, options)
    length = sum(len(line) + 1 for line in lines[len(lines) - count :])
    return body[: max(0, len(body) - length)].rstrip(b"\r\n") + b"\n", notes


def _parse(body: bytes, dialect: Dialect, layout: Layout, decimal: str | None) -> list[np.ndarray]:
    def read(width: int) -> pd.DataFrame:
        return pd.read_csv(
            # pandas takes its width from the first row, so it is given a full one.
            io.BytesIO(dialect.delimiter.join(["0"] * width).encode() + b"\n" + body),
            sep=r"\s+" if dialect.delimiter == WHITESPACE else dialect.delimiter,
            engine="c",
            header=None,
            skipinitialspace=dialect.padded,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=_COMMON_MISSING,
            # With no clear mark only integers are converted here, and `numeric` decides the rest.
            decimal=decimal or ONE_COLUMN,
            low_memory=False,
            **_EXACT,
        ).iloc[1:, : layout.width]

    try:
        frame = read(layout.width)
    except pd.errors.ParserError:
        widest, last = layout.width, layout.start
        for last, row in enumerate(dialect.rows(body), layout.start + 1):
            if not is_blank(row[layout.width :]) and not is_comment(row):
                raise _ragged(row, last, layout.width) from None
            widest = max(widest, len(row))
        try:
            frame = read(widest)
        except pd.errors.ParserError as error:
            raise TableError(f"row {last}: {_UNCLOSED_QUOTE}") from error
    return [_as_array(column) for _, column in frame.items()]


def _as_array(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "iuf":
        return column.to_numpy()
    cells = column.to_numpy(dtype=object, na_value="")
    if pd.api.types.infer_dtype(cells) == "string":
        return cells
    return object_column(list(map(cell_text, cells)))


def _check_rows(
    body: bytes, dialect: Dialect, layout: Layout, columns: list[np.ndarray]
) -> np.ndarray:
    """Refuse short rows, which pandas pads silently, and mark the rows that hold data."""
    needed = layout.width
    while needed > 1 and is_blank((layout.header or [""] * needed)[needed - 1 : needed]):
        if not _is_vacant(columns[needed - 1]).all():
            break
        needed -= 1
    suspect = _is_vacant(columns[needed - 1])
    if columns[0].dtype == object and (b"\n#" in body or body.startswith(b"#")):
        suspect |= np.array([cell.startswith("# ") for cell in columns[0]])
    keep = np.ones(len(suspect), dtype=bool)
    if not suspect.any():
        return keep
    if body.count(b"\n") == len(suspect):
        rows = dialect.reader(compress(io.BytesIO(body), suspect))
    else:
        rows = compress(dialect.rows(body), suspect)
    for index, row in zip(np.flatnonzero(suspect), rows, strict=False):
        if not "".join(row).strip() or (is_comment(row) and (len(row) != needed or needed == 1)):
            keep[index] = False
        elif len(row) < needed:
            raise _ragged(row, layout.start + 1 + int(index), needed)
    return keep


def _repeated_headers(header: list[str] | None, columns: list[np.ndarray]) -> list[int]:
    """Find the rows where the header comes again, as it does in files joined end to end."""
    named = [pair for pair in zip(header or (), columns, strict=False) if pair[0].strip()]
    if not named or any(column.dtype != object for _, column in named):
        return []
    rows = list(range(len(columns[0])))
    for name, column in named:
        rows = [row for row in rows if column[row].strip('\ufeff" ') == name.strip()]
    return rows


def _is_vacant(column: np.ndarray) -> np.ndarray:
    if column.dtype == object:
        return np.array([not cell.strip() for cell in column], dtype=bool)
    return np.isnan(column)


def _ragged(row: list[str], number: int, width: int) -> TableError:
    cells = "1 cell" if len(row) == 1 else f"{len(row)} cells"
    return TableError(
        f"row {number} ({opening(row)}) has {cells} where the table has {width}. "
        "Correct the row, or check --delimiter, --skip-rows and --skip-footer"
    )
