"""Turn a column's cells into numbers, or name the cell that is not one."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import filterfalse

import numpy as np

from ..cells import (
    MISSING_NUMBERS,
    Kind,
    cell_text,
    is_censored,
    is_date,
    kind_of,
    missing_spellings,
    parse_number,
)
from ..errors import TableError, quoted
from ..table import Table

_CELLS_SAMPLED = 2000
_CLEAR_MAJORITY = 0.9


def detect_decimal(rows: Iterable[Sequence[object]], delimiter: str | None) -> str | None:
    """Find the decimal mark that some rows of a file suggest, or ``None`` if it is unclear."""
    cells = [cell for row in rows for cell in row[:_CELLS_SAMPLED] if isinstance(cell, str)]
    numbers = [(cell, number) for cell in cells if (number := parse_number(cell))]
    if votes := Counter(mark for _, number in numbers if (mark := number.proven_mark)):
        mark, count = votes.most_common(1)[0]
        return mark if count >= _CLEAR_MAJORITY * votes.total() else None
    if delimiter == ",":
        return "."
    # Spreadsheets separate with semicolons where the comma is the decimal mark.
    usual, other = (",", ".") if delimiter == ";" else (".", ",")
    return None if any(other in cell for cell, _ in numbers) else usual


def why_not_numeric(table: Table, position: int) -> str | None:
    """Say what a column holds, unless it is meant as numbers, perhaps with bad cells."""
    column = table.columns[position]
    if column.dtype != object:
        return None
    missing = missing_spellings(table.options.missing, MISSING_NUMBERS)
    # A sample settles a long column unless it is nearly empty.
    for cells in (column[:: max(1, len(column) // _CELLS_SAMPLED)], column):
        found: dict[Kind, list[object]] = {kind: [] for kind in Kind}
        for cell in cells:
            found[kind_of(cell, missing)].append(cell)
        numbers, texts = found[Kind.NUMBER], found[Kind.TEXT]
        if len(numbers) + len(texts) >= 20:
            break
    # Bounds alone, or among ranges such as "18-65", are the labels of classes.
    bounds = list(filter(is_censored, numbers))
    numbers = list(filterfalse(is_censored, numbers)) if bounds else numbers
    if bounds and not numbers and all(map(is_censored, filter(parse_number, set(column)))):
        return "text" if texts else f"only bounds, such as {quoted(bounds[0])}"
    if not numbers and bounds:  # the sample missed the few measured values
        numbers = bounds
    # Many different numbers beside one much-repeated word, such as "<LOD", are measurements.
    if len(numbers) >= len(texts) or len(set(numbers)) > len(set(map(cell_text, texts))):
        return None
    if 2 * sum(map(is_date, texts)) > len(texts):
        return "dates or times"
    return f"mostly text, such as {quoted(texts[0])}" if numbers else "text"


def to_numbers(table: Table, position: int, notes: list[str]) -> np.ndarray:
    """Return a column as finite numbers and NaN, adding to `notes` what was assumed."""
    values, sides = to_censored_numbers(table, position, notes)
    if sides is not None:
        raise _bad_cells(table, position, np.flatnonzero(sides).tolist(), "is not an exact number")
    return values


def to_censored_numbers(
    table: Table, position: int, notes: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """As `to_numbers`, but a censored cell gives its bound.

    If there is such a cell, the second array has -1 for ``<0.5``, 1 for ``>100`` and else 0.
    """
    column = table.columns[position]
    values, sides = (
        _parse_cells(table, position, notes) if column.dtype == object else (column, None)
    )
    for code in filter(None, map(parse_number, table.options.missing)):
        if code.unit or code.side:
            continue
        comma_first = code.point is None or (table.decimal == "," and code.comma is not None)
        is_code = values == (code.comma if comma_first else code.point)
        values = np.where(is_code, np.nan, values)
    infinite = np.flatnonzero(np.isinf(values))
    if len(infinite):
        raise _bad_cells(table, position, infinite.tolist(), "is infinite")
    if sides is not None:
        sides[np.isnan(values)] = 0
    return values, sides if sides is not None and sides.any() else None


def _parse_cells(table: Table, position: int, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    column, name = table.columns[position], quoted(table.names[position])
    missing = missing_spellings(table.options.missing, MISSING_NUMBERS)
    points: list[float | None] = []
    commas: list[float | None] = []
    units: list[str | None] = []
    sides, bad = np.zeros(len(column), np.int8), []
    for row, cell in enumerate(column):
        number = None if cell in table.options.missing else parse_number(cell)
        if number is None and kind_of(cell, missing) is Kind.TEXT:
            bad.append(row)
        point, comma, unit, sides[row] = number or (None, None, None, 0)
        points.append(point)
        commas.append(comma)
        units.append(unit)
    if bad:
        raise _bad_cells(table, position, bad, "is not a number")

    unit_counts = Counter(unit for unit in units if unit is not None)
    usual_unit = max(unit_counts, key=unit_counts.__getitem__, default="")
    if len(unit_counts) > 1:
        odd = [row for row, unit in enumerate(units) if unit not in (None, usual_unit)]
        raise _bad_cells(table, position, odd, "is not in the unit of the other cells")
    if usual_unit:
        notes.append(f"Column {name}: read the numbers without their {usual_unit} sign.")
    readings = {".": np.array(points, dtype=float), ",": np.array(commas, dtype=float)}
    return _choose_reading(table, position, readings, notes), sides


def _choose_reading(
    table: Table, position: int, readings: dict[str, np.ndarray], notes: list[str]
) -> np.ndarray:
    """Choose between the column's values with a decimal point and with a decimal comma."""
    column, name = table.columns[position], quoted(table.names[position])
    point, comma = readings["."], readings[","]
    proofs = {".": np.isnan(comma) & ~np.isnan(point), ",": np.isnan(point) & ~np.isnan(comma)}
    lead = int(proofs["."].sum()) - int(proofs[","].sum())
    mark = table.options.decimal or ("." if lead > 0 else "," if lead < 0 else table.decimal)
    other = "." if mark == "," else ","

    ambiguous = np.flatnonzero((point < comma) | (point > comma))
    if len(ambiguous):
        first = ambiguous[0]
        cell = column[first]
        grouped = other in cell
        # A single "3,6" must not turn a column of "3.333" into thousands.
        supported = mark is not None and (
            mark == table.decimal
            or not grouped
            or any(other in str(proof) for proof in column[proofs[mark]])
        )
        if not supported:
            raise TableError(
                f"row {table.row_numbers[first]}, column {name}: {quoted(cell)} could mean "
                f"{cell_text(point[first])} or {cell_text(comma[first])}. "
                "Say which with --decimal point or --decimal comma"
            )
        if grouped and not table.options.decimal:
            value = cell_text((comma if mark == "," else point)[first])
            notes.append(f"Column {name}: read {quoted(cell)} as {value} (see --decimal).")
    if proofs[other].any():
        word = "comma" if mark == "," else "point"
        problem = f"is not a number with a decimal {word} (see --decimal)"
        raise _bad_cells(table, position, np.flatnonzero(proofs[other]).tolist(), problem)
    return readings[mark or "."]


def _bad_cells(table: Table, position: int, rows: list[int], problem: str) -> TableError:
    cell = quoted(cell_text(table.columns[position][rows[0]]))
    others = ""
    if len(rows) > 1:
        others = f" ({len(rows)} such cells; the next is in row {table.row_numbers[rows[1]]})"
    return TableError(
        f"row {table.row_numbers[rows[0]]}, column {quoted(table.names[position])}: "
        f"{cell} {problem}{others}. Correct it, mark it as a missing value with "
        f"--missing={cell}, or choose other columns with --columns"
    )
