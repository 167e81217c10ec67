"""The flags that settle what a file leaves ambiguous."""

import math
from dataclasses import dataclass

from .errors import TableError

WHITESPACE = " "
DELIMITER_NAMES = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": WHITESPACE}
_DELIMITER_SPELLINGS = {**DELIMITER_NAMES, "\\t": "\t", "whitespace": WHITESPACE}
_DECIMAL_SPELLINGS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file. ``None`` means detect; all fields but the last three are flags.

    Parameters
    ----------
    encoding : str, optional
        A Python codec name, such as ``cp1251``.
    delimiter : str, optional
        One character, or ``comma``, ``semicolon``, ``tab``, ``pipe`` or ``space`` (any run of
        spaces and tabs).
    decimal : str, optional
        The decimal mark: ``point`` or ``comma``, or the character itself.
    header : bool, optional
        Whether the table starts with column names (``--header`` or ``--no-header``).
    skip_rows, skip_footer : int, optional
        Exactly how many rows stand above the table, and how many filled rows below it.
    sheet : str, optional
        A workbook's sheet, by name or by position from 1.
    dataset : int, optional
        Which of an FCS file's data sets to read, from 1.
    layer : str, optional
        The entry of an AnnData file's ``layers`` or ``obsm`` to read in place of ``X``, or ``raw``.
    missing : tuple of str
        Spellings of a missing value, besides the usual ones.
    arcsinh : float, optional
        A cofactor c: each selected value x becomes arcsinh(x / c).
    expected_names : tuple of str
        Column names that will be asked for. Their spelling tells the code page of a text file.
    expected_layer : str, optional
        The default for `layer`, if the file is AnnData: the one that a model was fitted to.
    most_columns : int, optional
        A text file that plainly has more columns of measurements is refused before it is parsed.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    skip_footer: int | None = None
    sheet: str | None = None
    dataset: int | None = None
    layer: str | None = None
    missing: tuple[str, ...] = ()
    arcsinh: float | None = None
    expected_names: tuple[str, ...] = ()
    expected_layer: str | None = None
    most_columns: int | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise TableError(
                    f"--encoding {self.encoding!r} is unknown; try utf-8, utf-16 or cp1252"
                ) from None
        if self.delimiter is not None:
            delimiter = _DELIMITER_SPELLINGS.get(self.delimiter.lower(), self.delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
                raise TableError(
                    "--delimiter must be one ASCII character other than a quote, or one of "
                    f"{', '.join(DELIMITER_NAMES)}; got {self.delimiter!r}"
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal is not None:
            if self.decimal.lower() not in _DECIMAL_SPELLINGS:
                raise TableError(f"--decimal must be point or comma; got {self.decimal!r}")
            object.__setattr__(self, "decimal", _DECIMAL_SPELLINGS[self.decimal.lower()])
        for flag, count in (("--skip-rows", self.skip_rows), ("--skip-footer", self.skip_footer)):
            if count is not None and count < 0:
                raise TableError(f"{flag} cannot be negative; got {count}")
        if self.dataset is not None and self.dataset < 1:
            raise TableError(f"--dataset counts from 1; got {self.dataset}")
        if self.arcsinh is not None and not 0 < self.arcsinh < math.inf:
            raise TableError(f"--arcsinh needs a positive, finite cofactor; got {self.arcsinh}")
        missing = (self.missing,) if isinstance(self.missing, str) else tuple(self.missing or ())
        object.__setattr__(self, "missing", missing)
