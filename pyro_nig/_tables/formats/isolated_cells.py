"""Take isolated cells out of an .xlsx workbook, whose reader allocates all the space up to them."""

import io
import re
import zipfile
import zlib

import numpy as np

_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
_DIMENSION = re.compile(rb'<(?:\w+:)?dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')
_FILLED_CELL = re.compile(
    rb'<((?:\w+:)?c) (?:[^>]*? )?r="([A-Z]{1,3})(\d{1,7})"[^>]*(?<!/)>.*?</\1>', re.DOTALL
)
_HARMLESS_AREA, _AREA_A_CELL = 10**6, 10
_EMPTY_RUN = 100  # empty rows or columns that separate an isolated cell from the table


def without_strays(data: bytes) -> tuple[bytes, list[str]]:
    """Return the workbook without the cells that lie far from each sheet's table, and notes."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as book:
            sheets = filter(_SHEET.fullmatch, book.namelist())
            trimmed = {name: found for name in sheets if (found := _trim(book.read(name)))}
            if not trimmed:
                return data, []
            copy = io.BytesIO()
            with zipfile.ZipFile(copy, "w") as target:
                for name in dict.fromkeys(book.namelist()):
                    target.writestr(name, trimmed[name][0] if name in trimmed else book.read(name))
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        return data, []  # another kind of workbook, or damage that its reader will name
    isolated = [cell for _, cells in trimmed.values() for cell in cells]
    note = f"Cells skipped far from a sheet's table: {len(isolated):,}, first at {isolated[0]}."
    return copy.getvalue(), [note]


def _trim(sheet: bytes) -> tuple[bytes, list[str]] | None:
    allowed = _HARMLESS_AREA + _AREA_A_CELL * sheet.count(b"</c>")
    declared = _DIMENSION.search(sheet)
    if declared and _column_number(declared[1]) * int(declared[2]) <= allowed:
        return None
    places = ((int(cell[3]), _column_number(cell[2])) for cell in _FILLED_CELL.finditer(sheet))
    rows, columns = np.fromiter(places, np.dtype((np.int64, 2))).T
    if not len(rows) or rows.max() * columns.max() <= allowed:
        return None
    last_row, last_column = _end_of_table(rows), _end_of_table(columns)
    isolated = []

    def kept(cell: re.Match[bytes]) -> bytes:
        if int(cell[3]) <= last_row and _column_number(cell[2]) <= last_column:
            return cell[0]
        isolated.append((cell[2] + cell[3]).decode())
        return b""

    sheet = _DIMENSION.sub(lambda tag: tag[0].split(b":" + tag[1] + tag[2])[0] + b'"', sheet)
    sheet = _FILLED_CELL.sub(kept, sheet)
    return (sheet, isolated) if isolated else None


def _end_of_table(places: np.ndarray) -> int:
    """The last place before a long empty run beyond which few of the cells lie."""
    few = min(len(places) // 2, max(10, len(places) // 10))
    places = np.sort(places)[-few - 1 :]
    jumps = np.flatnonzero(np.diff(places) > _EMPTY_RUN)
    return int(places[jumps[0] if len(jumps) else -1])


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
