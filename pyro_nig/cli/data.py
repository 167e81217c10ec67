"""The table that a command works on, and the account of it that every report gives."""

import textwrap
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from pyro_nig._tables import ReadOptions, Selection, Table, read_table, select_model_columns
from pyro_nig._tables.columns.annotations import Covariates
from pyro_nig._tables.cytometry.events import select_events
from pyro_nig._tables.cytometry.planning import Settings
from pyro_nig._tables.cytometry.preparation import Preparation
from pyro_nig._tables.cytometry.spillover import read_spillover
from pyro_nig._tables.cytometry.writing import fcs_writer
from pyro_nig.cli.console import harmless
from pyro_nig.cli.limits import MAX_COLUMNS

WIDTH = 100
LISTED_NAMES = 40
MAX_CROSSED = 25  # classes and clusters; a larger cross table is unreadable


def read(
    arguments: Namespace, source: str, model_names: Sequence[str] = (), layer: str | None = None
) -> Table:
    flags = vars(arguments)
    typed = filter(None, map(flags.get, ("columns", "exclude", "truth", "groups", "covariates")))
    takes_all = arguments.command != "predict" and not (arguments.columns or arguments.exclude)
    flags = flags | {"expected_names": (*model_names, *typed), "expected_layer": layer}
    flags["most_columns"] = MAX_COLUMNS if takes_all else None
    options = {field.name: flags[field.name] for field in fields(ReadOptions)}
    return read_table(source, ReadOptions(**options))


def settings(arguments: Namespace) -> Settings:
    """The flags that prepare an FCS file."""
    return Settings(
        raw=arguments.raw,
        compensation=arguments.compensation,
        transformed=arguments.transformed,
        spillover=None if arguments.spillover is None else read_spillover(arguments.spillover),
        cofactors=dict(arguments.cofactor or ()),
        censoring=arguments.censoring,
    )


def model_columns(
    arguments: Namespace,
    table: Table,
    names: Sequence[str] | int,
    preparation: Preparation | None,
    covariates: Covariates,
) -> Selection:
    """A table's values for a model with these columns."""
    others = {"groups": arguments.groups, "covariates": covariates}
    if preparation is None or (preparation.raw and table.tube is None):
        return select_model_columns(table, names, arguments.truth, **others)
    return select_events(table, preparation, arguments.truth, **others)


def cofactors(
    n_columns: int, arcsinh: float | None, preparation: Preparation | None
) -> list[float | None]:
    """The c of each column that is modelled as arcsinh(x / c)."""
    if arcsinh or preparation is None:
        return [arcsinh] * n_columns
    return [column.cofactor for column in preparation.columns]


def as_input(values: np.ndarray, names: Sequence[str] | None) -> Any:
    """The values as an estimator takes them: a data frame if it is to know their `names`."""
    return values if names is None else pd.DataFrame(values, columns=list(names), copy=False)


def copy_suffix(arguments: Namespace, table: Table) -> str | None:
    """The kind of file, if any, in which the input is written again with its results."""
    if not getattr(arguments, "write_fcs", False):
        return None if table.annotated is None else ".h5ad"
    if table.tube is None or arguments.out is None:
        raise ValueError("--write-fcs needs FCS files as input, and --out")
    fcs_writer()  # so that its absence is known before the fit
    return ".fcs"


def row_files(stem: str, suffix: str | None) -> list[str]:
    """The files that give one input's rows their labels."""
    return [f"{stem}.csv", stem + suffix] if suffix else [f"{stem}.csv"]


def account(selection: Selection) -> dict[str, Any]:
    return {
        "n_rows": len(selection.values),
        "columns": list(selection.columns),
        "left_out": selection.left_out,
        "notes": list(selection.notes),
    }


def by_reason(left_out: dict[str, str]) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for name, reason in left_out.items():
        names.setdefault(reason, []).append(name)
    return names


def account_text(selection: Selection) -> str:
    lines = [
        f"Columns used: {listed(selection.columns)}",
        *(
            f"Left out: {listed(names)} - {reason}"
            for reason, names in by_reason(selection.left_out).items()
        ),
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


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(names[:LISTED_NAMES])
    more = len(names) - LISTED_NAMES
    return shown if more <= 0 else f"{shown} and {more:,} more (--json lists all)"
