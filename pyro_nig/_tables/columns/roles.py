"""Recognise the columns of numbers that are not measurements."""

import re
from collections.abc import Sequence

import numpy as np

_ROW_NAMES = re.compile(r"unnamed: 0(?:\.\d+)?|\.\.\.1|__index_level_\d+__|row[._ ]?names?")
_IDENTIFIER_WORDS = {"id", "uid", "uuid"}
_COUNTER_NAMES = {"index", "idx", "#", "row", "rownum", "obs", "nr"}
# These also name measurements (NO is a gas), so their values must be distinct as well.
_SERIAL_WORDS = {"no", "nr", "number", "index", "case", "subject", "patient", "sample", "event"}
_GROUP_WORDS = {"patient", "subject", "donor", "participant", "mouse", "animal", "sample", "batch"}
_GROUP_WORDS |= {"plate", "well", "tube", "file", "run", "site", "cohort", "replicate", "visit"}
_NUMBERING_WORDS = {"no", "nr", "num", "number", "#", "index", "idx", "code"}
_CLOCK = re.compile(
    r"(?:(?:elapsed|acquisition|acq|event) )?(?:time|timestamp|time stamp|elapsed|seconds|hdr t)"
    r"(?: (?:in )?(?:s|ms|us|μs|sec|secs|seconds|min|minutes|h|hours))?"
)
CLOCK = "a clock: it rises from row to row"
GROUP_CODES, CLASS_CODES = "codes of groups (see --groups)", "class codes (see --truth)"
_DATE_WORDS = {"date", "datetime", "timestamp"}
_POSTAL_WORDS = {"zip", "zipcode", "postcode", "postal", "plz", "phone"}
_LABEL_WORDS = {"class", "label", "target", "species", "cluster", "group", "category"}
_RESULT = re.compile(r"(cluster|probability|outlier_score)(?:_\d+)?")
_MISSING_CODES = (-9, -99, -999, -9999, -99999, 999, 9999, 99999)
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


def earlier_results(names: Sequence[str]) -> list[int]:
    """The positions of the columns that an earlier ``--out`` or ``predict`` added."""
    stems = [match and match[1] for match in map(_RESULT.fullmatch, names)]
    return [
        position
        for start in range(len(names))
        if stems[start : start + 3] == ["cluster", "probability", "outlier_score"]
        for position in range(start, start + 3)
    ]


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
        return CLOCK if _is_clock(words, known) else None
    if counter := _counter(known):
        return counter
    if _are_compact_dates(known):
        return "dates or times"
    if words[0] in _POSTAL_WORDS and words[-1] in _POSTAL_WORDS | {"code", "number"}:
        return "identifiers"
    if _is_clock(words, known):
        return CLOCK
    n_distinct = len(np.unique(known))
    distinct = n_distinct == len(values)
    if distinct and nameless_first:
        return "row names"
    if distinct and low in (0, 1) and _ENOUGH_ROWS <= n_distinct == high - low + 1:
        return "row numbers in another order"
    serial = distinct and words[-1] in _SERIAL_WORDS and n_distinct >= _ENOUGH_ROWS
    if serial or named_as_identifier(name) or " ".join(words) in _COUNTER_NAMES:
        return "identifiers"
    numbered = [word for word in words if word not in _NUMBERING_WORDS]
    if (
        numbered in (["event"], ["cell"], ["row"])
        and _keeps_rising(known)
        and 2 * n_distinct > len(known)
    ):
        return "row numbers"
    if (
        len(numbered) == 1
        and numbered[0] in _GROUP_WORDS
        and _SHORTEST_COUNT * n_distinct <= len(known)
    ):
        return GROUP_CODES
    if words[-1] in _LABEL_WORDS and n_distinct <= min(_MOST_CODES, len(known) / 2):
        return CLASS_CODES
    return None


def comes_in_runs(values: np.ndarray) -> bool:
    """Whether a few integers each fill one long run of rows, as the codes of batches do."""
    starts = np.flatnonzero(values[1:] != values[:-1]) + 1
    if not 0 < len(starts) < min(_MOST_CODES, len(values) // _ENOUGH_ROWS):
        return False
    codes = values[np.r_[0, starts]]
    return len(set(codes)) == len(codes) and bool((codes == np.floor(codes)).all())


def is_two_valued(values: np.ndarray) -> bool:
    """Whether a column looks like a yes-or-no label, which would dominate the clusters."""
    known = values[~np.isnan(values)]
    return len(known) >= _ENOUGH_ROWS and bool(np.isin(known, (known.min(), known.max())).all())


def missing_code(values: np.ndarray) -> int | None:
    """A value such as -999 that stands far from all others, and so may mean "missing"."""
    known = values[~np.isnan(values)].astype(float, copy=False)
    if len(known) < _ENOUGH_ROWS:
        return None
    for code in {float(known.min()), float(known.max())}.intersection(_MISSING_CODES):
        others = known[known != code]
        if len(others) and np.ptp(others) and _stands_apart(code, others):
            return int(code)
    return None


def _is_clock(words: list[str], values: np.ndarray) -> bool:
    return _CLOCK.fullmatch(" ".join(words)) is not None and _keeps_rising(values)


def _keeps_rising(values: np.ndarray) -> bool:
    """Whether values seldom fall: only where one recording ends and the next begins."""
    falls, rises = (np.count_nonzero(f(values[1:], values[:-1])) for f in (np.less, np.greater))
    return bool(rises >= _SHORTEST_COUNT and _ENOUGH_ROWS * falls <= rises)


def _stands_apart(code: float, others: np.ndarray) -> bool:
    return bool(code < 0 <= others.min() or np.abs(others - code).min() > np.ptp(others))


def _are_compact_dates(values: np.ndarray) -> bool:
    """Whether every value reads as a date such as 20240131."""
    if len(values) < _SHORTEST_COUNT or not 1900_00_00 < values.min() < values.max() < 2100_00_00:
        return False
    month, day = np.divmod(values % 10_000, 100)
    return bool(((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())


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
