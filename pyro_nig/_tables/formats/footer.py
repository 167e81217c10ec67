"""Find where a table ends, above the totals and remarks that people put below it."""

import re
from collections.abc import Sequence

from ..cells import Kind, cell_text, fold, is_blank, kind_of, parse_number
from ..options import ReadOptions
from .layout import Row, is_comment, opening, usual_width

#: The filled rows within which a table's titles and header give way to numbers.
OPENING_ROWS = 6
_TOTAL = re.compile(r"(?:(?:grand |sub)?totals?|sum|summe|gesamt|totale|mean|average|итого|合計):?")


def find_footer(
    last_rows: Sequence[Row], first_rows: Sequence[Row], options: ReadOptions
) -> tuple[int, list[str]]:
    """Count the rows at the end that are blank, totals or notes, and describe them."""
    end, notes = len(last_rows), []
    to_skip = options.skip_footer
    while end:
        row = last_rows[end - 1]
        if is_blank(row):
            pass
        elif to_skip:
            to_skip -= 1
        elif to_skip is None and _is_footer(last_rows[:end], first_rows):
            notes.append(f"Skipped {opening(row)} below the table (see --skip-footer).")
        else:
            break
        end -= 1
    return len(last_rows) - end, notes[::-1]


def starts_another_table(rows: Sequence[Row], header: Row | None) -> bool:
    """Whether the filled rows after a blank one are a table's own title and header."""
    first_data = next((i for i, row in enumerate(rows) if any(map(parse_number, row))), 0)
    if not first_data:
        return False
    *titles, names = rows[:first_data]
    words = [fold(cell_text(cell)) for cell in names if kind_of(cell) is Kind.TEXT]
    over_numbers = [
        name for name, cell in zip(names, rows[first_data], strict=False) if parse_number(cell)
    ]
    named = {fold(cell_text(name)) for name in over_numbers if kind_of(name) is Kind.TEXT}
    titled = any(not is_comment(title) for title in titles)
    if is_comment(names) or len(named) < max(1 if titled else 2, len(over_numbers) - 1):
        return False
    # The same header with no title is the same table, from files joined end to end.
    return titled or not {fold(cell_text(name)) for name in header or ()}.issuperset(words)


def another_table_note(number: int, row: Row) -> str:
    """Say that the table which starts at this row was left."""
    return (
        f"Read only the first table: another starts at row {number}, {opening(row)} "
        f"(--skip-rows {number - 1} starts there)."
    )


def _is_footer(last_rows: Sequence[Row], first_rows: Sequence[Row]) -> bool:
    row = last_rows[-1]
    cells = [fold(cell_text(cell)) for cell in row if not is_blank([cell])]
    if is_comment(row):
        return True
    if _TOTAL.fullmatch(cells[0]):
        # "Average" may be a class like any other.
        return not any(
            other != row and cells[0] in map(fold, map(cell_text, other)) for other in first_rows
        )
    if len(cells) > 1 or kind_of(cells[0]) is not Kind.TEXT:
        return False
    # A remark stands apart from the table, or reads like "Source: ..." in a row of its own.
    for above in reversed(last_rows[:-1]):
        if is_blank(above):
            return True
        if not is_blank(above[1:]) or any(map(parse_number, above)):
            break
    return re.match(r"[^\W\d][\w ]*: ", cells[0]) is not None and usual_width(first_rows) > 1
