"""Columns that go with the modelled ones: covariates, and categories to tabulate."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..cells import cell_text
from ..errors import TableError, quoted
from ..table import Table
from .labels import to_categories
from .names import NameIndex, split_names
from .numeric import to_numbers, why_not_numeric
from .roles import CLASS_CODES, GROUP_CODES, role_by_values

#: The text of ``--covariates``, or for each of a model's covariates whether it is categorical.
Covariates = str | Mapping[str, bool] | None

MOST_LEVELS, MOST_TABULATED = 25, 12
_MOST_NUMERIC_LEVELS, _CELLS_SAMPLED = 10, 500
_AS_CATEGORY = re.compile(r"C\((.+)\)")  # as in the formulas of patsy and statsmodels


def find_covariates(
    table: Table, index: NameIndex, covariates: Covariates
) -> dict[int, tuple[str, bool]]:
    """Each covariate's name, and whether it is categorical, by its position."""
    if covariates is None:
        return {}
    if not isinstance(covariates, str):
        asker = "the model's covariates"
        return {index.find(name, asker): (name, kind) for name, kind in covariates.items()}
    typed = [covariates] if index.matches(covariates) else split_names(covariates)
    marked = [not index.matches(name) and _AS_CATEGORY.fullmatch(name) for name in typed]
    names = [match[1] if match else name for name, match in zip(typed, marked, strict=True)]
    return {
        at: (table.names[at], bool(match) or _holds_labels(table, at))
        for at, match in zip(index.find_typed(names, "--covariates"), marked, strict=True)
    }


def read_covariates(
    table: Table, covariates: Mapping[int, tuple[str, bool]], notes: list[str]
) -> pd.DataFrame:
    """The covariates as floats, or as text where they are categorical."""
    columns: dict[str, np.ndarray] = {}
    for at, (name, categorical) in covariates.items():
        if categorical:
            labels = to_categories(table, at, notes, "--covariates")
            columns[name] = np.asarray(labels, dtype=object)
        else:
            columns[name] = to_numbers(table, at, notes).astype(float)
        if len(absent := np.flatnonzero(pd.isna(columns[name]))):
            raise TableError(
                f"the covariate {quoted(name)} has no value in {len(absent):,} of the rows, first "
                f"in row {table.row_numbers[absent[0]]}. Fill it in, or remove those rows"
            )
    kinds = (
        f"{name} ({'categories' if kind else 'numbers'})" for name, kind in covariates.values()
    )
    notes.append(f"Covariates: {', '.join(kinds)}.")
    return pd.DataFrame(columns)


def find_categories(table: Table, left_out: Mapping[str, str], fewest: int = 2) -> pd.DataFrame:
    """The columns that were left out and hold a few labels, to tabulate against the clusters."""
    found: dict[str, pd.Categorical] = {}
    candidates = [at for at, name in enumerate(table.names) if name in left_out]
    for at in sorted(candidates, key=lambda at: table.columns[at].dtype != object):
        if len(found) == MOST_TABULATED:
            break
        name, column = table.names[at], table.columns[at]
        sample = column[:: max(1, len(column) // _CELLS_SAMPLED)].tolist()
        if len(set(map(cell_text, sample))) > 2 * MOST_LEVELS:
            continue
        is_text = column.dtype == object or left_out[name] in (CLASS_CODES, GROUP_CODES)
        if not is_text and (column != np.floor(column))[~np.isnan(column)].any():
            continue
        labels = to_categories(table, at, [], "")
        most = min(MOST_LEVELS if is_text else _MOST_NUMERIC_LEVELS, len(column) // 2)
        if fewest <= len(labels.categories) <= most:
            found[name] = labels
    return pd.DataFrame(found, index=range(table.n_rows))


def _holds_labels(table: Table, position: int) -> bool:
    if position in table.categorical or why_not_numeric(table, position):
        return True
    values = to_numbers(table, position, [])
    role = role_by_values(table.names[position], values, nameless_first=False)
    return role in (CLASS_CODES, GROUP_CODES)
