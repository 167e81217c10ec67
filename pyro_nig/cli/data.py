"""The table that a command works on, and the account of it that every report gives."""

import textwrap
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from pyro_nig.cli.console import harmless
from pyro_nig.tables import ReadOptions, Selection, Table, read_table

WIDTH = 100
LISTED_NAMES = 40
MAX_CROSSED = 25  # classes and clusters; a larger cross table is unreadable


def read(arguments: Namespace, model_names: Sequence[str] = ()) -> Table:
    flags = vars(arguments)
    typed = filter(None, map(flags.get, ("columns", "truth")))
    flags = flags | {"expected_names": (*model_names, *typed)}
    options = {field.name: flags[field.name] for field in fields(ReadOptions)}
    return read_table(arguments.file, ReadOptions(**options))


def as_input(selection: Selection, names: Sequence[str] | None) -> Any:
    """The values as an estimator takes them: a data frame if it is to know their `names`."""
    if names is None:
        return selection.values
    return pd.DataFrame(selection.values, columns=list(names), copy=False)


def account(selection: Selection) -> dict[str, Any]:
    return {
        "n_rows": len(selection.values),
        "columns": list(selection.columns),
        "left_out": selection.left_out,
        "notes": list(selection.notes),
    }


def account_text(selection: Selection) -> str:
    by_reason: dict[str, list[str]] = {}
    for name, reason in selection.left_out.items():
        by_reason.setdefault(reason, []).append(name)
    lines = [
        f"Columns used: {_listed(selection.columns)}",
        *(f"Left out: {_listed(names)} - {reason}" for reason, names in by_reason.items()),
        *(f"Note: {note}" for note in selection.notes[:LISTED_NAMES]),
    ]
    if len(selection.notes) > LISTED_NAMES:
        lines.append(f"Note: --json has {len(selection.notes) - LISTED_NAMES:,} more notes.")
    return "\n".join(
        textwrap.fill(harmless(line), WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for line in lines
    )


def rand_index(selection: Selection, labels: np.ndarray) -> float:
    """The adjusted Rand index against ``--truth``, over the rows whose class is known."""
    from sklearn.metrics import adjusted_rand_score  # slow to import, and a bad file comes first

    assert selection.truth is not None
    known = selection.truth >= 0
    return float(adjusted_rand_score(selection.truth[known], labels[known]))


def agreement(selection: Selection, labels: np.ndarray) -> dict[str, float]:
    return {} if selection.truth is None else {"ari": rand_index(selection, labels)}


def agreement_text(selection: Selection, labels: np.ndarray) -> Iterable[str]:
    """The index, and a table of classes against clusters; nothing without ``--truth``."""
    if selection.truth is None:
        return
    yield f"Adjusted Rand index against --truth: {rand_index(selection, labels):.3f}"
    known = selection.truth >= 0
    if max(len(selection.truth_classes), len(np.unique(labels))) <= MAX_CROSSED:
        table = pd.crosstab(selection.truth[known], labels[known])
        table.index = [harmless(selection.truth_classes[code]) for code in table.index]
        table.columns = [harmless(str(label)) for label in table.columns]
        yield table.rename_axis(columns="truth \\ found").to_string()


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(names[:LISTED_NAMES])
    more = len(names) - LISTED_NAMES
    return shown if more <= 0 else f"{shown} and {more:,} more (--json lists all)"
