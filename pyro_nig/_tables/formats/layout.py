"""Find where a table starts, among the titles, comments and units that people put above it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from ..cells import (
    MISSING_NUMBERS,
    Kind,
    cell_text,
    fold,
    is_blank,
    is_censored,
    kind_of,
    missing_spellings,
    parse_number,
)
from ..errors import TableError, quoted
from ..options import ReadOptions

Row = Sequence[object]

NO_ROWS = "the file has a header but no data rows"
_UNIT = r"(?:[kmcdnμup]?(?:m|g|l|s|mol|v|a|w|j|n|pa|hz|u)|min|mins|sec|h|hr|d|yr|in|ft|lbs?|oz)"
_RULE = re.compile(r":?(?:[-–—]{3,}|=+):?|:-+:?|-+:")
_UNITS = re.compile(
    rf"\(.*\)|\[.*\]|:?[-–—=]+:?|%|°[cf]?|[$€£]|{_UNIT}\^?[23]?(?:/{_UNIT}\^?[23]?)*"
    r"|(?:second|minute|hour|day|year|count|unit|degree)s?|deg|pp[mb]|usd|eur|gbp|a\.?u\.?"
)


@dataclass
class Layout:
    """Where a table starts: its header, the index of its first data row, and its width."""

    header: list[str] | None
    start: int
    width: int
    notes: list[str] = field(default_factory=list)


def is_comment(row: Row) -> bool:
    """Whether a row is a comment, a code fence or Excel's ``sep=`` line."""
    first = cell_text(row[0]).lstrip().lower() if row else ""
    if first.startswith("#"):
        # A row may well start with a colour, a "#1" or a spreadsheet's "#N/A".
        spaced = first[1:2] in (" ", "#")
        return spaced or {Kind.NUMBER, Kind.MISSING}.isdisjoint(map(kind_of, row))
    return first.startswith(("```", "sep="))


def usual_width(rows: Sequence[Row]) -> int:
    """Return the most common length of the rows that hold numbers."""
    overall = Counter(map(len, rows))
    numeric = Counter(len(row) for row in rows if any(map(parse_number, row)))
    return max(overall, key=lambda width: (numeric[width], overall[width]), default=0)


def find_layout(rows: Sequence[Row], options: ReadOptions) -> Layout:
    """Find the header and the first data row among the first rows of a file."""
    top = _Top(rows, options)
    stacked = None if options.header is False else top.stacked_header()
    header_at = None if options.header is False or stacked else top.find_header()
    if stacked:
        header_at, layout = stacked
    elif header_at is None:
        layout = Layout(None, top.first_row_without_header(), top.width)
        if options.header is None:
            layout.notes.append("Found no header: the columns are V1, V2, ... (see --header).")
    else:
        header = top.names_in(header_at)
        layout = Layout(header, header_at + 1, len(header))
        if top.holds_units(layout.start):
            layout.start += 1
            layout.notes.append(f"Skipped row {layout.start}, which holds units.")
    first = layout.start if header_at is None else header_at
    if above := [index for index in top.filled if index < first]:
        layout.notes.insert(
            0,
            f"Skipped what stands above row {first + 1}, "
            f"starting {opening(rows[above[0]])} (see --skip-rows).",
        )
    return layout


def opening(row: Row) -> str:
    """Quote the start of a row for a message."""
    return quoted(" ".join(filter(None, map(cell_text, row[:8]))))


class _Top:
    """The first rows of a file, with the kind of each cell and the columns that hold numbers."""

    def __init__(self, rows: Sequence[Row], options: ReadOptions) -> None:
        self.rows, self.options = rows, options
        self.filled = [i for i in range(options.skip_rows or 0, len(rows)) if not is_blank(rows[i])]
        if not self.filled:
            cause = "--skip-rows leaves no rows" if options.skip_rows else "the file is empty"
            raise TableError(cause)
        self.plain = [i for i in self.filled if not is_comment(rows[i])] or self.filled
        self.width = usual_width([rows[i] for i in self.plain])
        missing = missing_spellings(options.missing, MISSING_NUMBERS)
        self.kinds = {i: [kind_of(cell, missing) for cell in rows[i]] for i in self.filled}
        self._read_bounds_as_names()
        data = [
            self.kinds[i]
            for i in self.plain
            if len(rows[i]) == self.width and Kind.NUMBER in self.kinds[i]
        ]
        by_column = [Counter(column) for column in zip(*data, strict=True)]
        self.numeric = [
            j for j, count in enumerate(by_column) if count[Kind.NUMBER] >= max(1, count[Kind.TEXT])
        ]
        self.n_used = sum(count[Kind.EMPTY] < len(data) for count in by_column)
        self.first_data = next((i for i in self.plain if self._is_clearly_data(i)), len(rows))

    def _read_bounds_as_names(self) -> None:
        """In a first row such as ``region,<18,18-65,>65`` the bounds are names, not values."""
        first = next((i for i in self.plain if self._n_filled(i) > 1), self.plain[0])
        bounds = [j for j, cell in enumerate(self.rows[first]) if is_censored(cell)]
        if len(bounds) == self.kinds[first].count(Kind.NUMBER):
            below = [self.rows[i] for i in self.plain if i > first]
            if not any(is_censored(row[j]) for j in bounds for row in below if j < len(row)):
                for j in bounds:
                    self.kinds[first][j] = Kind.TEXT

    def find_header(self) -> int | None:
        """Return the index of the row of names, if there is one."""
        if self.options.skip_rows is not None:
            first = self.filled[0]
            return first if self.options.header or self._is_header_or_data(first) else None
        if not self.numeric:
            return next(i for i in self.plain if len(self.rows[i]) >= self.width - 1)
        above = [i for i in self.filled if i < self.first_data]
        named = [i for i in above if i in self.plain and self._could_be_names(i)]
        named = [i for i in named if not (i - 1 in named and self.holds_units(i))]
        if named:
            return self._best_of(named)
        # NumPy writes the header as a comment.
        if above and above[-1] not in self.plain and self._is_commented_header(above[-1]):
            return above[-1]
        first = self.first_row_without_header()
        if first - 1 in self.plain and self._n_filled(first - 1) > 1:
            raise TableError(
                f"row {first} ({opening(self.rows[first - 1])}) does not name the {self.width} "
                f"columns below it. If it is a title, use --skip-rows {first}; otherwise correct "
                "it or check --delimiter"
            )
        return first if self.options.header or self._is_header_or_data(first) else None

    def first_row_without_header(self) -> int:
        """Return the index of the first row that is not a title."""
        if self.options.skip_rows is not None:
            return self.filled[0]
        return next((i for i in self.plain if not self._is_title(i)), self.plain[0])

    def names_in(self, index: int) -> list[str]:
        """Return a header's cells, one for each column."""
        names = self._uncommented(index)
        below = [self.rows[i] for i in self.plain if i > index and len(self.rows[i]) == self.width]
        one_short = len(names) == self.width - 1 and index + 1 in self.kinds
        if one_short and not is_blank(row[-1] for row in below):
            # R leaves the row names' column out of the header.
            first = [cell_text(row[0]) for row in below]
            if len(set(first)) == len(first) and not any(
                parse_number(cell) and not cell.strip().isdigit() for cell in first
            ):
                return ["", *names]
        return names

    def holds_units(self, index: int) -> bool:
        """Whether a row holds only units, or a rule drawn under the header."""
        if index not in self.kinds or index >= self.first_data:
            return False
        row, kinds = self.rows[index], self.kinds[index]
        if Kind.NUMBER in kinds:
            return False
        cells = [fold(cell_text(cell)) for cell in row]
        # A rule, or dashes for "no unit", which stand over numbers alone.
        dashes = all(cell in ("-", "–", "—", "") for cell in cells) and "" in cells
        if dashes or all(_RULE.fullmatch(cell) for cell in cells if cell):
            # Dashes that come again among the numbers are missing values.
            below = (self.rows[i] for i in self.plain if i >= self.first_data)
            return not any(cell in other for other in below for cell in set(row) if cell)
        # "NA" is not nanoamperes, nor "n/a" newtons per ampere.
        words = [j for j in self.numeric if j < len(row) and kinds[j] is Kind.TEXT]
        return 2 * sum(bool(_UNITS.fullmatch(cells[j])) for j in words) > len(words)

    def stacked_header(self) -> tuple[int, Layout] | None:
        """Find a header of several levels as pandas writes it, and the index of its first row."""
        end = stop = self.first_data
        # The index's name has a row to itself; rows of missing values may follow it.
        while self._is_bare(stop - 1):
            stop -= 1
        start = stop
        while start - 1 in self.plain and self._is_level(start - 1):
            start -= 1
        if stop == end or stop - start < 2 or any(map(self.holds_units, range(start, stop))):
            return None
        if self.options.skip_rows is not None and start != self.filled[0]:
            return None
        levels = [list(map(cell_text, row[1:])) for row in self.rows[start:stop]]
        telling = [level for level in levels if len(set(level)) > 1] or levels[:1]
        names = [cell_text(self.rows[stop][0]), *map(" ".join, zip(*telling, strict=True))]
        note = f"Read rows {start + 1} to {stop + 1} as one header."
        return start, Layout(names, stop + 1, self.width, [note])

    def _is_bare(self, index: int) -> bool:
        """Whether only a row's first cell is filled, with text."""
        kinds = self.kinds.get(index, [Kind.EMPTY])
        return kinds[0] is Kind.TEXT and self._n_filled(index) == 1 < self.width

    def _is_level(self, index: int) -> bool:
        kinds = self.kinds[index]
        return len(kinds) == self.width and set(kinds[1:]) == {Kind.TEXT}

    def _numeric_kinds(self, index: int) -> Counter[Kind]:
        kinds = self.kinds[index]
        return Counter(kinds[j] for j in self.numeric if j < len(kinds))

    def _n_filled(self, index: int) -> int:
        return len(self.kinds[index]) - self.kinds[index].count(Kind.EMPTY)

    def _n_named(self, index: int) -> int:
        names = self.names_in(index)
        # The first column is not counted: it has no name where it holds row names.
        return sum(not is_blank(names[j : j + 1]) for j in self.numeric if j)

    def _is_setting(self, index: int) -> bool:
        return cell_text(self.rows[index][0]).rstrip().endswith((":", "="))

    def _is_clearly_data(self, index: int) -> bool:
        kinds = self._numeric_kinds(index)
        full = len(self.rows[index]) >= self.width and 2 * self._n_filled(index) > self.n_used
        return full and kinds[Kind.NUMBER] > kinds[Kind.TEXT] == 0 and not self._is_setting(index)

    def _is_title(self, index: int) -> bool:
        kinds = self.kinds[index]
        if index >= self.first_data or Kind.TEXT not in kinds:
            return False
        if len(kinds) != self.width or self._is_setting(index):
            return Kind.NUMBER not in kinds or kinds[0] is Kind.TEXT
        return self._n_filled(index) == 1 < self.n_used

    def _could_be_names(self, index: int) -> bool:
        kinds = self.kinds[index]
        if len(kinds) == self.width - 1 and len(self.names_in(index)) == self.width:
            kinds = [Kind.EMPTY, *kinds]
        if Kind.TEXT not in kinds and "Na" not in self.rows[index]:  # sodium
            return False
        if self._is_setting(index) or any(kind is not Kind.EMPTY for kind in kinds[self.width :]):
            return False
        padded = kinds + [Kind.EMPTY] * (self.width - len(kinds))
        over = Counter(padded[j] for j in self.numeric if j or kinds[0] is not Kind.EMPTY)
        all_missing = not over[Kind.TEXT] and "Na" not in self.rows[index]
        return not all_missing and not over[Kind.NUMBER] and 2 * over[Kind.EMPTY] < over.total()

    def _best_of(self, named: list[int]) -> int:
        n_named = {i: self._n_named(i) for i in named}
        fullest = [i for i in named if n_named[i] == max(n_named.values())]
        last = fullest[-1]
        if last - 1 in fullest:
            raise TableError(
                f"row {last} ({opening(self.rows[last - 1])}) and row {last + 1} "
                f"({opening(self.rows[last])}) could each be the header. "
                f"Say which with --skip-rows {last - 1} or --skip-rows {last}"
            )
        return last

    def _uncommented(self, index: int) -> list[str]:
        names = list(map(cell_text, self.rows[index]))
        if names[0] == "#" and len(names) > self.width:
            return names[1:]
        return [names[0].removeprefix("# "), *names[1:]]

    def _is_commented_header(self, index: int) -> bool:
        names = self._uncommented(index)
        remark = ":" in names[0] or names[0].startswith(("```", "sep="))
        return len(names) == self.width and not remark

    def _is_header_or_data(self, index: int) -> bool:
        """Decide whether the table's first row is a header, or refuse to guess."""
        kinds = self._numeric_kinds(index)
        if not kinds[Kind.NUMBER]:
            return not self.numeric or kinds[Kind.TEXT] > 0 or self._could_be_names(index)
        below = [i for i in self.plain if i > index]
        steps = self._whole_numbers(index)
        if steps and len(steps) > 1 and below:
            # pandas names the columns of an array 0, 1, 2, ...
            if steps == list(range(len(steps))) and not any(map(self._whole_numbers, below[:5])):
                return True
            is_series = _is_series(steps) and not any(
                _is_series(self._whole_numbers(i)) for i in below[:5]
            )
        else:
            is_series = False
        if kinds[Kind.TEXT] or is_series:
            raise TableError(
                f"row {index + 1} ({opening(self.rows[index])}) could be column names or data. "
                "Say which with --header or --no-header"
            )
        return False

    def _whole_numbers(self, index: int) -> list[int]:
        cells = [cell_text(cell).strip() for cell in self.rows[index]]
        cells = [cells[j] for j in self.numeric if j < len(cells) and cells[j]]
        whole = all(cell.isdecimal() and len(cell) < 20 for cell in cells)
        return list(map(int, cells)) if whole else []


def _is_series(numbers: list[int]) -> bool:
    """Whether numbers rise in even steps, as years or wavelengths in a header do."""
    steps = {after - before for before, after in pairwise(numbers)}
    years = all(1900 <= number <= 2100 for number in numbers)
    return len(steps) == 1 and min(steps) > 0 and (len(numbers) > 2 or years)
