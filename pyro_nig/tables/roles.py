"""Recognise the columns of numbers that are not measurements."""

import re

import numpy as np

_ROW_NAMES = re.compile(r"unnamed: 0(?:\.\d+)?|\.\.\.1|__index_level_\d+__|row[._ ]?names?")
_IDENTIFIER_WORDS = {"id", "uid", "uuid"}
_COUNTER_NAMES = {"index", "idx", "#", "row", "rownum", "obs", "nr"}
# These also name measurements (NO is a gas), so their values must be distinct as well.
_SERIAL_WORDS = {"no", "nr", "number", "index", "case", "subject", "patient", "sample", "event"}
_DATE_WORDS = {"date", "datetime", "timestamp"}
_LABEL_WORDS = {"class", "label", "target", "species", "cluster", "group", "category"}
_SHORTEST_COUNT = 5
_ENOUGH_ROWS = 20
_MOST_CODES = 30


def _words(name: str) -> list[str]:
    """Split sample_id, SampleID and "Sample id" alike."""
    return re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()) or [""]


def named_as_row_names(name: str) -> bool:
    """Whether a name is one that R or pandas gives to a saved index."""
    return _ROW_NAMES.fullmatch(name.lower()) is not None


def named_as_identifier(name: str) -> bool:
    """Whether a name is like id, sample_id or "ID number"."""
    words = _words(name)
    return words[-1] in _IDENTIFIER_WORDS or words[0] in _IDENTIFIER_WORDS


def role_by_values(name: str, values: np.ndarray, *, nameless_first: bool) -> str | None:
    """Say why a numeric column is no measurement, or return ``None`` if it may be one."""
    known = values[~np.isnan(values)]
    if not len(known):
        return "empty"
    low, high = known.min(), known.max()
    if low == high and len(known) > 1:
        return "the same value in every row"
    words = _words(name)
    if words[-1] in _DATE_WORDS and low > 10_000:
        return "dates or times"
    if not (known == np.floor(known)).all():
        return None
    if counter := _counter(known):
        return counter
    n_distinct = len(np.unique(known))
    distinct = n_distinct == len(values)
    if distinct and nameless_first:
        return "row names"
    if distinct and low in (0, 1) and _ENOUGH_ROWS <= n_distinct == high - low + 1:
        return "row numbers in another order"
    serial = distinct and words[-1] in _SERIAL_WORDS and n_distinct >= _ENOUGH_ROWS
    if serial or named_as_identifier(name) or " ".join(words) in _COUNTER_NAMES:
        return "identifiers"
    if words[-1] in _LABEL_WORDS and n_distinct <= min(_MOST_CODES, len(known) / 2):
        return "class codes (see --truth)"
    return None


def is_two_valued(values: np.ndarray) -> bool:
    """Whether a column looks like a yes-or-no label, which would dominate the clusters."""
    known = values[~np.isnan(values)]
    return len(known) >= _ENOUGH_ROWS and bool(np.isin(known, (known.min(), known.max())).all())


def _counter(values: np.ndarray) -> str | None:
    if len(values) < _SHORTEST_COUNT:
        return None
    restarts = values[1:][np.diff(values.astype(float)) != 1]
    if not len(restarts):
        return "row numbers"
    long_runs = _SHORTEST_COUNT * (len(restarts) + 1) <= len(values)
    if long_runs and values[0] in (0, 1) and (restarts == values[0]).all():
        return "row numbers that restart within groups"
    return None
