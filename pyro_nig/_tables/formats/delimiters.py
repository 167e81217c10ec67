"""Split text into rows of cells, and find the delimiter that does it best."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from ..cells import is_blank, parse_number
from ..errors import TableError, quoted
from ..options import DELIMITER_NAMES, WHITESPACE, ReadOptions
from .layout import is_comment, usual_width

# Splits nothing, for a file of one column.
ONE_COLUMN = "\x1f"
LONGEST_CELL = 2**31 - 1
_LINES_SAMPLED, _CELLS_SAMPLED = 200, 1000
_BYTES_SAMPLED = 100_000
_NUMBER_WITH_COMMAS = re.compile(r"[-+−]?[\d.]+(?:,[\d.]+(?:[eE][-+]?\d+)?)?")


@dataclass(frozen=True)
class Dialect:
    """How cells are separated. `padded` skips the spaces between a delimiter and a quote."""

    delimiter: str
    padded: bool = False

    def reader(self, lines: Iterable[bytes]) -> Iterator[list[str]]:
        """Split lines of UTF-8 into rows."""
        text: Iterable[str] = map(bytes.decode, lines)
        if self.delimiter == WHITESPACE:
            text = (line.replace("\t", " ").strip(" \r\n") + "\n" for line in text)
        skip_spaces = self.padded or self.delimiter == WHITESPACE
        return _long_cells(csv.reader(text, delimiter=self.delimiter, skipinitialspace=skip_spaces))

    def rows(self, data: bytes) -> Iterator[list[str]]:
        """Split a file into rows."""
        return self.reader(io.BytesIO(data))


def _long_cells(reader: Iterator[list[str]]) -> Iterator[list[str]]:
    """Raise the csv module's limit on a cell, which is global, only while a row is split."""
    while True:
        usual = csv.field_size_limit(LONGEST_CELL)
        try:
            row = next(reader, None)
        finally:
            csv.field_size_limit(usual)
        if row is None:
            return
        yield row


def detect_dialect(data: bytes, options: ReadOptions) -> Dialect:
    """Choose the delimiter that yields even rows with the most numbers in them."""
    skipped = min(options.skip_rows or 0, len(data))
    lines = list(islice(io.BytesIO(data), skipped, skipped + _LINES_SAMPLED))
    lines = lines[: max(10, _BYTES_SAMPLED // max(map(len, lines), default=1))]
    sample = b"".join(lines)

    def dialect(delimiter: str) -> Dialect:
        pattern = re.escape(delimiter.encode()) + rb' +"'
        outside_quotes = re.sub(rb'"[^"]*"', b'"', sample)
        return Dialect(delimiter, re.search(pattern, outside_quotes) is not None)

    if options.delimiter:
        return dialect(options.delimiter)
    if declared := re.match(rb'"?sep=([ -~\t])"?\s*\n', data, re.IGNORECASE):
        return dialect(declared[1].decode())
    if _is_one_column_with_commas(sample.decode().splitlines(), options):
        return Dialect(ONE_COLUMN)
    scores = {each: _score(each, lines) for each in map(dialect, DELIMITER_NAMES.values())}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > 0 else Dialect(ONE_COLUMN)


def _score(dialect: Dialect, lines: list[bytes]) -> float:
    try:
        rows = [row for row in dialect.reader(lines) if not is_blank(row) and not is_comment(row)]
    except csv.Error:
        return 0.0
    width = usual_width(rows)
    if width < 2:
        return 0.0
    even = [row for row in rows if len(row) == width]
    if dialect.delimiter == "," and all(map(_is_spaced_decimals, even)):
        return 0.0
    digits = sum(
        len(cell.strip()) for row in even for cell in row[:_CELLS_SAMPLED] if parse_number(cell)
    )
    score = (1.0 + digits) * len(even) / len(rows)
    if len(rows[0]) == width:
        score *= 2
    # Spaces also occur inside the cells of every other kind of file.
    return score * 0.4 if dialect.delimiter == WHITESPACE else score


def _is_spaced_decimals(row: list[str]) -> bool:
    """Whether commas cut this row out of numbers such as ``0,25 1,5``."""
    words = ",".join(row).split()
    return len(words) > 1 and all("," in w and _NUMBER_WITH_COMMAS.fullmatch(w) for w in words)


def _is_one_column_with_commas(lines: list[str], options: ReadOptions) -> bool:
    """Tell one column of numbers such as 3,6 from two columns of integers."""
    lines = [line.strip() for line in lines if not is_comment([line])]
    numbers = [line for line in lines if _NUMBER_WITH_COMMAS.fullmatch(line) and parse_number(line)]
    example = next((line for line in numbers if "," in line), None)
    if example is None:
        return False
    start = lines.index(numbers[0])
    above = [line for line in lines[:start] if line]
    others = [line for line in lines if line and line not in numbers]
    if any("," in re.sub(r'"[^"]*"', "", line) for line in others):
        return False
    if options.decimal:
        return options.decimal == ","
    # One line that stands apart from the rows may be a title, and then says nothing of columns.
    title_only = len(above) == 1 and not lines[start - 1] and all(lines[start : start + 2])
    if above and not title_only:
        return True
    # Whole numbers have no comma, and an integer is not written as 08.
    if above or any("," not in line or re.search(r",0\d", line) for line in numbers):
        raise TableError(
            f"{quoted(example)} could be one number or two. "
            "Say which with --decimal comma or --delimiter comma"
        )
    return False
