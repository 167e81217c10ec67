"""Find where a table ends, above the totals and remarks that people put below it."""

import re
from collections.abc import Sequence

from ..cells import Kind, cell_text, fold, is_blank, kind_of, parse_number
from ..options import ReadOptions
from .layout import Row, is_comment, opening, usual_width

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
