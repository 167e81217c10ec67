"""Read Excel and OpenDocument workbooks with python-calamine."""

import io
from itertools import filterfalse, islice
from typing import Any

import numpy as np

from ..cells import fold, is_blank, parse_number
from ..columns.numeric import detect_decimal
from ..errors import TableError, import_extra, listed, quoted
from ..options import ReadOptions
from ..table import Table, object_column
from .footer import OPENING_ROWS, another_table_note, find_footer, starts_another_table
from .isolated_cells import without_strays
from .layout import NO_ROWS, Layout, Row, find_layout

_FIRST_ROWS = 500


def read_excel(data: bytes, options: ReadOptions) -> Table:
    """Read one sheet of a workbook."""
    calamine = import_extra("python_calamine", "excel", "Excel")
    data, stray_notes = without_strays(data)
    try:
        workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        name, rows = _choose_sheet(workbook, calamine, options.sheet)
    except calamine.CalamineError as error:
        raise TableError(
            f"the file is not a readable workbook: it may be damaged, protected by a password or "
            f"another kind of archive ({error})"
        ) from error
    if all(map(is_blank, rows)):
        raise TableError(f"sheet {quoted(name)} is empty")
    table = _to_table(rows, options)
    table.notes += stray_notes
    if options.sheet is None and len(workbook.sheet_names) > 1:
        table.notes.insert(0, f"Read sheet {quoted(name)} (see --sheet).")
    return table


def _choose_sheet(workbook: Any, calamine: Any, wanted: str | None) -> tuple[str, list[Row]]:
    def rows_of(name: str) -> list[Row]:
        # The empty margin is kept so that row numbers are those the user sees.
        return workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)

    names = workbook.sheet_names
    if wanted is not None:
        by_position = {str(position): name for position, name in enumerate(names, 1)}
        name = (by_position | {fold(name): name for name in names}).get(fold(str(wanted)))
        if name is None:
            raise TableError(f"--sheet {quoted(wanted)} is not one of the sheets: {listed(names)}")
        return name, rows_of(name)
    visible = {
        sheet.name: rows_of(sheet.name)
        for sheet in workbook.sheets_metadata
        if sheet.visible == calamine.SheetVisibleEnum.Visible
        and sheet.typ == calamine.SheetTypeEnum.WorkSheet
    }
    n_numeric = {
        name: sum(any(map(parse_number, row)) for row in rows[:_FIRST_ROWS])
        for name, rows in visible.items()
    }
    tables = [name for name, count in n_numeric.items() if count > 1]
    if len(tables) > 1 or not visible:
        raise TableError(f"choose one of the sheets with --sheet: {listed(tables or names)}")
    return max(visible.items(), key=lambda item: (n_numeric[item[0]], len(item[1])))


def _to_table(rows: list[Row], options: ReadOptions) -> Table:
    top = next(index for index, row in enumerate(rows) if not is_blank(row))
    first_rows = rows[: max(top, options.skip_rows or 0) + _FIRST_ROWS]
    layout = find_layout(first_rows, options)
    sample = first_rows[layout.start :]
    if options.skip_footer is None:
        rows = _first_table(rows, layout)
    footer, footer_notes = find_footer(rows[layout.start :], sample, options)
    kept = [index for index in range(layout.start, len(rows) - footer) if not is_blank(rows[index])]
    if not kept:
        raise TableError(NO_ROWS)
    return Table(
        header=layout.header,
        columns=[_as_array(cells) for cells in zip(*(rows[index] for index in kept), strict=True)],
        row_numbers=np.array(kept) + 1,
        options=options,
        decimal=options.decimal or detect_decimal(sample, None),
        notes=layout.notes + footer_notes,
    )


def _first_table(rows: list[Row], layout: Layout) -> list[Row]:
    """Cut the rows where another table starts, and note that in `layout`."""
    for index in range(layout.start + 2, len(rows)):
        if is_blank(rows[index - 1]) and not is_blank(rows[index]):
            filled = filterfalse(is_blank, rows[index : index + 3 * OPENING_ROWS])
            if starts_another_table(list(islice(filled, OPENING_ROWS)), layout.header):
                layout.notes.append(another_table_note(index + 1, rows[index]))
                return rows[:index]
    return rows


def _as_array(cells: Row) -> np.ndarray:
    if all(type(cell) is float or cell == "" for cell in cells):
        return np.array([np.nan if cell == "" else cell for cell in cells], dtype=float)
    return object_column(cells)
