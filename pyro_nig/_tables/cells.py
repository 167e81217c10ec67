"""What one cell says: a number in any usual spelling, a missing value, a date or text."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

# "None" or "-" can be a class, so labels have fewer spellings of missing than numbers do.
MISSING_LABELS = frozenset({"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "?"}) | {
    # A spreadsheet's errors, in English, German, French and Spanish.
    *("#div/0!", "#value!", "#ref!", "#name?", "#num!", "#spill!", "#calc!", "#error!"),
    *("#wert!", "#bezug!", "#zahl!", "#valeur!", "#nombre!", "#nom?", "#n/d"),
    *("#¡div/0!", "#¡valor!", "#¡ref!", "#¡num!", "#¿nombre?", "err:502", "err:503"),
}
MISSING_NUMBERS = MISSING_LABELS | {
    *("-nan", "none", "nil", "missing", "\\n", "(null)", "#null!", "#nv", "n.a"),
    *(".", "..", "...", "-", "--", "---", "–", "—"),
}

_LONGEST_NUMBER = 1000
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\u200b\u200e\u200f\u2060\ufeff]")
_CURRENCY = "[$€£¥₹₩₽]"
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+−–])?(?:(?P<prefix>{_CURRENCY}) ?(?P<inner_sign>[-−])?)?"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,'’ ]*[0-9])?\.?)(?:[eED](?P<exponent>[-+−]?[0-9]+))?"
    rf"(?: ?(?P<suffix>%|{_CURRENCY}))?(?(open)\)|(?P<last_sign>[-−])?)"
)
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_INEQUALITY = re.compile(r"(?:(?P<below>[<≤⩽])|[>≥⩾])=? ?(?P<limit>[^<>≤≥⩽⩾]+)")
_INFINITY = re.compile(r"[-+−]?(?:inf|infinity|∞|1\.#inf)", re.IGNORECASE)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d{{4}}-\d\d|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}"
    rf"|{_MONTH}[- ](?:\d\d?,? )?\d{{2,4}})(?:[T ].*)?|\d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m)?",
    re.IGNORECASE,
)


def _digits_pattern(decimal: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<group>[{group}'’ ])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    return re.compile(rf"(?P<whole>\d*|{thousands}{lakhs})(?:[{decimal}](?P<fraction>\d*))?")


_WITH_POINT = _digits_pattern(".", ",")
_WITH_COMMA = _digits_pattern(",", ".")
_WITHOUT_GROUPS = str.maketrans("", "", ".,'’ ")


class Number(NamedTuple):
    """A cell's value under each decimal mark; ``None`` where that mark cannot explain it.

    `side` is -1 for a value that is censored from below, as ``<0.5`` is, and 1 for ``>100``.
    """

    point: float | None
    comma: float | None
    unit: str = ""
    side: int = 0

    @property
    def proven_mark(self) -> str | None:
        """The decimal mark, if only one can explain the cell."""
        return "," if self.point is None else "." if self.comma is None else None


class Kind(Enum):
    """What a cell holds."""

    EMPTY = auto()
    MISSING = auto()
    NUMBER = auto()
    TEXT = auto()


def clean(text: str) -> str:
    """Drop invisible marks and extra spaces, and compose accents."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def fold(text: str) -> str:
    """Reduce text to a form that ignores letter case, letter width and extra spaces."""
    return unicodedata.normalize("NFKC", clean(text)).casefold()


def cell_text(cell: object) -> str:
    """Spell a cell of a typed file as a spreadsheet would show it."""
    if isinstance(cell, float | np.floating):
        return "" if cell != cell else str(cell).removesuffix(".0")
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    return "" if cell is None else str(cell)


def parse_number(cell: object) -> Number | None:
    """Read a cell as a number, or return ``None`` if it is not one."""
    if not isinstance(cell, str):
        if isinstance(cell, int | float) and not isinstance(cell, bool) and cell == cell:
            return Number(float(cell), float(cell))
        return None
    text = cell.strip()
    if len(text) > _LONGEST_NUMBER:
        return None
    # Most cells are plain, and only three decimals could be a group of thousands.
    if _PLAIN.fullmatch(text) and text[-4:-3] != ".":
        value = float(text)
        return Number(value, None if "." in text else value)
    if not text.isascii():
        # Compatibility forms would turn the superscript in 10² into a digit.
        text = "".join(
            char if unicodedata.category(char) == "No" else unicodedata.normalize("NFKC", char)
            for char in clean(text)
        )
    if match := _NUMBER.fullmatch(text):
        return _spelled_number(match)
    if _INFINITY.fullmatch(text):
        value = -np.inf if text[0] in "-−" else np.inf
        return Number(value, value)
    if (match := _INEQUALITY.fullmatch(text)) and (limit := parse_number(match["limit"])):
        return limit._replace(side=-1 if match["below"] else 1)
    return None


def is_censored(cell: object) -> bool:
    """Whether a cell gives only a bound on its value, as ``<0.5`` does."""
    number = parse_number(cell)
    return number is not None and number.side != 0


def _spelled_number(match: re.Match[str]) -> Number | None:
    signs = [sign for sign in match.group("open", "sign", "inner_sign", "last_sign") if sign]
    if len(signs) > 1:
        return None
    sign = "-" if signs and signs != ["+"] else ""
    exponent = (match["exponent"] or "0").replace("−", "-")

    def value(pattern: re.Pattern[str]) -> float | None:
        parts = pattern.fullmatch(match["digits"])
        if parts is None or (match["exponent"] and parts["group"]):
            return None
        whole = parts["whole"].translate(_WITHOUT_GROUPS)
        return float(f"{sign}{whole}.{parts['fraction'] or ''}e{exponent}")

    point, comma = value(_WITH_POINT), value(_WITH_COMMA)
    if point is None and comma is None:
        return None
    return Number(point, comma, match["prefix"] or match["suffix"] or "")


def missing_spellings(extra: Iterable[str], usual: frozenset[str]) -> frozenset[str]:
    """Add the user's spellings of a missing value to the usual ones."""
    return usual | set(map(fold, extra))


def kind_of(cell: object, missing: frozenset[str] = MISSING_NUMBERS) -> Kind:
    """Say what a cell holds."""
    if parse_number(cell):
        return Kind.NUMBER
    text = fold(cell_text(cell))
    if not text:
        return Kind.EMPTY
    return Kind.MISSING if text in missing else Kind.TEXT


def is_blank(cells: Iterable[object]) -> bool:
    """Whether nothing at all is written in these cells."""
    return not any(cell_text(cell).strip() for cell in cells)


def is_date(cell: object) -> bool:
    """Whether a cell is a date, a time of day or a duration."""
    if isinstance(cell, str):
        return _DATE.fullmatch(cell.strip()) is not None
    return isinstance(cell, datetime.date | datetime.time | datetime.timedelta)
