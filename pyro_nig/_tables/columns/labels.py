"""Read columns of labels: the true classes, the groups and other categories."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..cells import MISSING_LABELS, cell_text, clean, fold, missing_spellings
from ..errors import TableError, listed, quoted
from ..table import Table


def combine_labels(
    table: Table, positions: Sequence[int], notes: list[str]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each row's class, -1 where any of its labels is missing, and the classes' names."""
    codes = np.zeros(table.n_rows, dtype=np.int64)
    classes: list[tuple[str, ...]] = [()]
    for position in positions:
        column_codes, labels = _encode(table, position, notes)
        known = (codes >= 0) & (column_codes >= 0)
        pairs, inverse = np.unique((codes * len(labels) + column_codes)[known], return_inverse=True)
        classes = [(*classes[pair // len(labels)], labels[pair % len(labels)]) for pair in pairs]
        codes = np.full_like(codes, -1)
        codes[known] = inverse
    if not classes:
        names = [table.names[position] for position in positions]
        raise TableError(f"--truth: no row has a label in {listed(names)}")
    if n_unknown := np.count_nonzero(codes < 0):
        notes.append(f"Rows without a --truth label: {n_unknown}.")
    return codes, tuple("/".join(parts) for parts in classes)


def group_labels(table: Table, position: int, notes: list[str]) -> np.ndarray:
    """Return the name of each row's group."""
    codes, labels = _encode(table, position, notes, "--groups")
    if len(unknown := np.flatnonzero(codes < 0)):
        raise TableError(
            f"--groups: column {quoted(table.names[position])} names no group in "
            f"{len(unknown):,} of the rows, first in row {table.row_numbers[unknown[0]]}"
        )
    return np.array(labels, dtype=object)[codes]


def to_categories(table: Table, position: int, notes: list[str], flag: str) -> pd.Categorical:
    """Return a column's labels as text, with NaN for a missing one."""
    return pd.Categorical.from_codes(*_encode(table, position, notes, flag))


def _encode(
    table: Table, position: int, notes: list[str], flag: str = "--truth"
) -> tuple[np.ndarray, list[str]]:
    missing = missing_spellings(table.options.missing, MISSING_LABELS)
    cells = np.array(list(map(cell_text, table.columns[position].tolist())), dtype=object)
    raw_codes, spellings = pd.factorize(cells)
    cleaned = list(map(clean, spellings))
    labels = sorted({label for label in cleaned if fold(label) not in missing})
    # AA and Aa may be two genotypes, so labels that look alike are reported and not merged.
    alike: dict[str, list[str]] = {}
    for label in labels:
        alike.setdefault(fold(label).rstrip("."), []).append(label)
    if twins := [label for group in alike.values() if len(group) > 1 for label in group]:
        notes.append(f"These {flag} labels look alike but count as different: {listed(twins)}.")
    code_of = {label: code for code, label in enumerate(labels)}
    return np.array([code_of.get(label, -1) for label in cleaned])[raw_codes], labels
