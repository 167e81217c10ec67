"""Choose the columns to model, and record why the others are left out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import TableError, listed, quoted
from ..table import Table
from .annotations import Covariates, find_covariates, read_covariates
from .labels import combine_labels, group_labels
from .names import NameIndex
from .numeric import to_censored_numbers, why_not_numeric
from .roles import (
    CLOCK,
    comes_in_runs,
    earlier_results,
    is_two_valued,
    missing_code,
    named_as_identifier,
    named_as_row_names,
    role_by_values,
)

Names = str | Sequence[str] | None

TRUTH, GROUPS = "the true classes (--truth)", "the groups (--groups)"
EARLIER_RESULTS = "the results of an earlier run"
_FEWEST_ROWS_IN_A_TOTAL = 5


class Bounds(NamedTuple):
    """The highest c of a column's cells ``<c`` and the lowest of its ``>c``, and their counts."""

    lower: float = -np.inf
    upper: float = np.inf
    n_below: int = 0
    n_above: int = 0

    def joined(self, other: "Bounds") -> "Bounds":
        return Bounds(
            max(self.lower, other.lower),
            min(self.upper, other.upper),
            self.n_below + other.n_below,
            self.n_above + other.n_above,
        )


@dataclass(frozen=True, eq=False)
class Selection:
    """The numbers to model, and an account of how they were chosen.

    Attributes
    ----------
    values : ndarray of shape (n_rows, n_columns)
        Finite float64 values and NaN, one row for each row of the table. A ``.npy`` file of
        float32 or float64 that is used whole and unchanged stays memory-mapped in its own type.
    columns : tuple of str
        The names of the columns used, as the file spells them.
    left_out : dict
        The reason for each other column, by name, in the file's order.
    truth : ndarray of shape (n_rows,) or None
        An index into `truth_classes` for each row, or -1 where a label is missing.
    truth_classes : tuple of str
        The classes; labels from several columns are joined by "/".
    notes : tuple of str
        Sentences on what was detected, skipped or assumed, from reading the file onwards.
    positions : tuple of int
        Where the columns used stand in the table.
    groups : ndarray of shape (n_rows,) or None
        The name of each row's group.
    covariates : DataFrame or None
        Floats, and text for the categorical ones.
    bounds : dict
        What the censored cells say, by index into `columns` and before any arcsinh. In `values`
        such a cell is its bound.
    """

    values: np.ndarray
    columns: tuple[str, ...]
    left_out: dict[str, str]
    truth: np.ndarray | None
    truth_classes: tuple[str, ...]
    notes: tuple[str, ...]
    positions: tuple[int, ...]
    groups: np.ndarray | None
    covariates: pd.DataFrame | None
    bounds: dict[int, Bounds]


def select_columns(
    table: Table,
    columns: Names = None,
    truth: Names = None,
    *,
    groups: str | None = None,
    covariates: Covariates = None,
    exclude: Names = None,
) -> Selection:
    """Choose the columns to fit.

    Parameters
    ----------
    table : Table
        From `read_table`.
    columns : str or sequence of str, optional
        The text of ``--columns``, such as ``"A,B"``, or a list of names. By default, every
        column of measurements.
    truth : str or sequence of str, optional
        The text of ``--truth``. Each combination of these columns' labels is one class.
    groups : str, optional
        The column that names each row's group.
    covariates : str or mapping, optional
        The text of ``--covariates``, or a model's covariates and whether each is categorical.
    exclude : str or sequence of str, optional
        Columns to leave out, whatever `columns` says.

    Raises
    ------
    TableError
        For an unknown name, a bad cell in a column that is used, or no column to use.
    """
    choice = _Choice(table, truth, groups, covariates)
    excluded = [] if exclude is None else choice.index.find_typed(exclude, "--exclude")
    choice.reasons = dict.fromkeys(excluded, "in --exclude") | choice.reasons
    if columns is None:
        kept = sorted(set(range(len(table.names))).difference(excluded))
        choice.index.require_distinct(kept, "the header")
        choice.take_measurements()
    else:
        named = choice.index.find_typed(columns, "--columns")
        choice.take([at for at in named if at not in excluded], "not in --columns")
        if not choice.used:
            raise TableError("--exclude leaves none of --columns")
        for position, values in choice.used.items():
            if np.isnan(values).all():
                raise TableError(f"--columns: column {quoted(table.names[position])} is empty")
    _refuse_unlabelled_total(table, list(choice.used.values()))
    return choice.finish()


def select_model_columns(
    table: Table,
    columns: Sequence[str] | int,
    truth: Names = None,
    *,
    groups: str | None = None,
    covariates: Covariates = None,
) -> Selection:
    """Choose the columns that a fitted model needs, in the model's order.

    A file without a header, or a model without names, is matched by position if the number of
    columns agrees. A column may be empty or constant here.

    Parameters
    ----------
    table : Table
        From `read_table`.
    columns : sequence of str, or int
        The model's saved column names, or their number if it has none.
    truth, groups, covariates : optional
        As in `select_columns`.

    Raises
    ------
    TableError
        If a column of the model is absent or has a bad cell.
    """
    choice = _Choice(table, truth, groups, covariates)
    asker = "the model's columns"
    if isinstance(columns, int):
        choice.take_by_position(columns)
    elif table.header is None and not all(map(choice.index.matches, columns)):
        choice.take_by_position(len(columns))
    else:
        positions = [choice.index.find(name, asker) for name in columns]
        choice.index.require_distinct(positions, "the model")
        choice.take(positions, "not in the model")
    return choice.finish()


def select_derived(
    table: Table,
    positions: Sequence[int],
    derive: Callable[[list[str]], np.ndarray],
    truth: Names = None,
    groups: str | None = None,
    covariates: Covariates = None,
) -> Selection:
    """Choose the columns at `positions`, with the values that `derive` gives and adds notes on."""
    choice = _Choice(table, truth, groups, covariates)
    choice.take(positions, "not in the model")
    values = derive(choice.notes)
    choice.used = dict(zip(positions, values.T, strict=True))
    return choice.finish(values)


class _Choice:
    """A selection in the making, with columns known by position."""

    def __init__(
        self, table: Table, truth: Names, groups: str | None, covariates: Covariates
    ) -> None:
        self.table = table
        self.index = NameIndex(table)
        self.notes = list(table.notes)
        self.truth = [] if truth is None else self.index.find_typed(truth, "--truth")
        self.used: dict[int, np.ndarray] = {}
        self.groups = [] if groups is None else self.index.find_typed(groups, "--groups")
        if len(self.groups) > 1:
            raise TableError("--groups takes one column")
        self.sides: dict[int, np.ndarray | None] = {}
        self.covariates = find_covariates(table, self.index, covariates)
        self.reasons = dict.fromkeys(self.covariates, "a covariate (--covariates)")
        self.reasons |= dict.fromkeys(self.groups, GROUPS)
        self.reasons |= dict.fromkeys(self.truth, TRUTH)

    def undecided(self) -> list[int]:
        decided = self.used.keys() | self.reasons.keys()
        return [position for position in range(len(self.table.names)) if position not in decided]

    def take(self, positions: Sequence[int], reason_for_others: str) -> None:
        for position in positions:
            name = quoted(self.table.names[position])
            for flag in ("truth", "groups", "covariates"):
                if position in getattr(self, flag):
                    raise TableError(f"column {name} cannot be both modelled and the --{flag}")
            try:
                self.used[position], self.sides[position] = to_censored_numbers(
                    self.table, position, self.notes
                )
            except TableError:
                if why_not_numeric(self.table, position) != "text":
                    raise
                raise TableError(
                    f"column {name} is categorical, and only numeric columns can be modelled. "
                    "Left out, it is tabulated against the clusters; --truth, --groups and "
                    "--covariates also take it"
                ) from None
        self.reasons |= dict.fromkeys(self.undecided(), reason_for_others)

    def take_measurements(self) -> None:
        for position in earlier_results(self.table.names):
            self.reasons.setdefault(position, EARLIER_RESULTS)
        for position in self.undecided():
            if reason := self._take_if_measurement(position):
                self.reasons[position] = reason
        if not self.used:  # alone in a file, rising times are measurements that were sorted
            for position in [at for at, reason in self.reasons.items() if reason == CLOCK]:
                del self.reasons[position]
                self.take([position], "")
        if not self.used:
            found = [f"{quoted(name)}: {reason}" for name, reason in self._left_out().items()]
            raise TableError(
                f"found no numeric column to use ({'; '.join(found[:12])}). "
                "Name the columns with --columns, or check --delimiter and --skip-rows"
            )

    def take_by_position(self, count: int) -> None:
        if len(self.undecided()) == count:
            self.take(self.undecided(), "")
        else:
            self.take_measurements()
        names = [self.table.names[position] for position in self.used]
        if len(names) != count:
            raise TableError(
                f"the model has {count} columns and the file has {len(names)} ({listed(names)}), "
                "and they cannot be matched by name"
            )
        self.notes.append("Matched the file's columns to the model's by position.")

    def finish(self, values: np.ndarray | None = None) -> Selection:
        values = self._stack() if values is None else values
        names = [self.table.names[position] for position in self.used]
        for name, column in zip(names, self.used.values(), strict=True):
            if len(absent := np.flatnonzero(np.isnan(column))):
                self.notes.append(
                    f"Column {quoted(name)}: {len(absent)} of {len(column)} values missing, "
                    f"first in row {self.table.row_numbers[absent[0]]}."
                )
            if code := missing_code(column):
                self.notes.append(
                    f"Column {quoted(name)} holds {code}, apart from its other values. If that "
                    f"marks a missing value, say so with --missing={code}."
                )
        if cofactor := self.table.options.arcsinh:
            values = np.arcsinh(np.divide(values, cofactor, dtype=np.float64))
            self.notes.append(f"Values are arcsinh(x / {cofactor:g}).")
        truth, classes = (
            combine_labels(self.table, self.truth, self.notes) if self.truth else (None, ())
        )
        groups = group_labels(self.table, self.groups[0], self.notes) if self.groups else None
        covariates = None
        if self.covariates:
            covariates = read_covariates(self.table, self.covariates, self.notes)
        return Selection(
            values=values,
            columns=tuple(names),
            left_out=self._left_out(),
            truth=truth,
            truth_classes=classes,
            notes=tuple(self.notes),
            positions=tuple(self.used),
            groups=groups,
            covariates=covariates,
            bounds=self._bounds(),
        )

    def _bounds(self) -> dict[int, Bounds]:
        bounds = {}
        for column, (position, values) in enumerate(self.used.items()):
            if (sides := self.sides[position]) is not None:
                below, above = values[sides < 0].tolist(), values[sides > 0].tolist()
                ends = max(below, default=-np.inf), min(above, default=np.inf)
                bounds[column] = Bounds(*ends, len(below), len(above))
        return bounds

    def _take_if_measurement(self, position: int) -> str | None:
        """Use a column, or return the reason not to."""
        table, name = self.table, self.table.names[position]
        nameless_first = position == 0 and table.header is not None and not table.header[0].strip()
        if position in table.set_aside:
            return table.set_aside[position]
        if named_as_row_names(name):
            return "row names"
        if reason := why_not_numeric(table, position):
            return "row names" if nameless_first and reason == "text" else reason
        notes: list[str] = []
        try:
            values, sides = to_censored_numbers(table, position, notes)
        except TableError:
            if named_as_identifier(name):  # 17a is a fine identifier
                return "identifiers"
            raise
        if reason := role_by_values(name, values, nameless_first=nameless_first):
            return reason
        self.used[position], self.sides[position] = values, sides
        self.notes += notes
        if is_two_valued(values):
            self.notes.append(
                f"Column {quoted(name)} has only two values. If it is a label, name it in --truth "
                "or leave it out with --exclude."
            )
        elif comes_in_runs(values):
            self.notes.append(
                f"Column {quoted(name)} holds a few integers in runs. If they are codes of "
                "samples or batches, name it in --groups or --exclude."
            )
        return None

    def _left_out(self) -> dict[str, str]:
        return {self.table.names[position]: why for position, why in sorted(self.reasons.items())}

    def _stack(self) -> np.ndarray:
        table, matrix = self.table, self.table.matrix
        whole = list(self.used) == list(range(len(table.columns))) and not table.options.missing
        if whole and matrix is not None and matrix.dtype in (np.float32, np.float64):
            return matrix
        return np.stack(list(self.used.values()), axis=1, dtype=np.float64)


def _refuse_unlabelled_total(table: Table, columns: list[np.ndarray]) -> None:
    """Refuse a last row that sums the others: it would be a far outlier in every column."""
    if table.options.skip_footer is not None or table.n_rows <= _FEWEST_ROWS_IN_A_TOTAL:
        return
    for column in columns:
        values = np.abs(column[:-1].astype(float))
        with np.errstate(over="ignore", invalid="ignore"):
            total = np.nansum(column[:-1], dtype=float)
            is_total = np.isclose(column[-1], total, rtol=1e-9, atol=0)
        if not is_total or abs(total) / 2 <= np.nanmax(values, initial=0):
            return
    raise TableError(
        f"row {table.row_numbers[-1]} is the sum of the rows above it. "
        "Leave it out with --skip-footer 1, or keep it with --skip-footer 0"
    )
