"""The rows that a fit works on: one table in memory, or several files kept on disk."""

import os
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyro_nig._tables import Selection, Table, TableError, select_columns
from pyro_nig._tables.columns.annotations import find_categories
from pyro_nig._tables.columns.selection import EARLIER_RESULTS, GROUPS, TRUTH
from pyro_nig._tables.cytometry.planning import Settings, choose_channels, plan
from pyro_nig._tables.cytometry.preparation import Preparation
from pyro_nig._tables.errors import too_wide
from pyro_nig.cli import censoring, data, limits
from pyro_nig.cli.arguments import Limits

SAMPLED_ROWS, SAMPLED_CELLS, ROWS_A_CLUSTER = 100_000, 5_000_000, 200


@dataclass(frozen=True)
class Part:
    """One file of several: where its values are kept, and which of the study's rows they are."""

    source: str
    name: str
    #: Maps them afresh each time, so that only one file at once counts towards memory.
    values: Callable[[], np.ndarray]
    rows: slice
    row_numbers: np.ndarray | range
    copy_suffix: str | None


@dataclass(frozen=True)
class Study:
    """With several files, `selection` has no values, but has the labels of every row."""

    selection: Selection
    n_rows: int
    #: The columns' names for the model, or None where they were made up.
    names: Sequence[str] | None
    preparation: Preparation | None
    origins: list[os.stat_result | None]
    #: The c of each column that is modelled as arcsinh(x / c).
    cofactors: Sequence[float | None]
    layer: str | None
    #: The columns of labels that were left out, to tabulate against the clusters.
    categories: pd.DataFrame
    #: The estimator's parameter of this name.
    censoring: Any = "auto"
    table: Table | None = None
    parts: Sequence[Part] = ()

    @property
    def rows(self) -> Any:
        """All rows, as `fit` takes them."""
        if self.parts:
            return lambda: map(self.rows_of, self.parts)
        return data.as_input(self.selection.values, self.names)

    def rows_of(self, part: Part) -> Any:
        return data.as_input(part.values(), self.names)

    def blocks(self) -> Iterator[np.ndarray]:
        """The values, a file at a time."""
        yield from (part.values() for part in self.parts) if self.parts else [self.selection.values]

    def sample(self, labels: np.ndarray) -> tuple[Any, np.ndarray]:
        """Evenly spaced rows of each cluster, however rare, and a mask of which they are."""
        size = min(SAMPLED_ROWS, SAMPLED_CELLS // len(self.selection.columns))
        step, chosen = -(-len(labels) // size), np.zeros(len(labels), bool)
        for label in range(labels.max() + 1):
            members = np.flatnonzero(labels == label)
            chosen[members[:: max(1, min(step, len(members) // ROWS_A_CLUSTER))]] = True
        pieces = [part.values()[chosen[part.rows]] for part in self.parts]
        values = np.concatenate(pieces) if pieces else self.selection.values[chosen]
        return data.as_input(values, self.names), chosen


def of_one_file(arguments: Namespace, source: str) -> Study:
    table, settings = data.read(arguments, source), data.settings(arguments)
    selection = choose_columns(arguments, table, settings)
    stated, preparation = censoring.stated_limits(arguments, table, selection), None
    if table.tube:
        preparation, notes = plan(table, selection.positions, settings)
        preparation = without_limits(preparation, stated)
        if not settings.raw:
            events = data.model_columns(
                arguments, table, preparation.names, preparation, covariate_kinds(selection)
            )
            selection = replace(events, left_out=selection.left_out, notes=(*events.notes, *notes))
    study = Study(
        selection,
        table.n_rows,
        model_names(table, selection),
        preparation,
        [table.origin],
        data.cofactors(len(selection.columns), arguments.arcsinh, preparation),
        table.layer,
        left_out_categories(table, selection),
        table=table,
    )
    return with_censoring(arguments, study, stated)


def without_limits(preparation: Preparation, stated: Mapping[int, Limits]) -> Preparation:
    """Without the detectors' limits in the columns that ``--limits`` says have none."""
    columns = (
        replace(column, low=None, high=None) if stated.get(index) is False else column
        for index, column in enumerate(preparation.columns)
    )
    return replace(preparation, columns=tuple(columns))


def with_censoring(arguments: Namespace, study: Study, stated: Mapping[int, Limits]) -> Study:
    parameter, notes = censoring.for_fit(
        stated if arguments.censoring else None, study.selection, study.cofactors, study.blocks
    )
    selection = replace(study.selection, notes=(*study.selection.notes, *notes))
    return replace(study, selection=selection, censoring=parameter)


def covariate_kinds(selection: Selection) -> dict[str, bool] | None:
    """Whether each covariate is categorical, so that every file's are read alike."""
    if selection.covariates is None:
        return None
    return {name: dtype.kind != "f" for name, dtype in selection.covariates.dtypes.items()}


def left_out_categories(table: Table, selection: Selection, fewest: int = 2) -> pd.DataFrame:
    """An FCS file's other channels are no categories, and groups have a table of their own."""
    shown = {
        name: reason
        for name, reason in selection.left_out.items()
        if table.tube is None and reason not in (TRUTH, GROUPS, EARLIER_RESULTS)
    }
    return find_categories(table, shown, fewest)


def choose_columns(arguments: Namespace, table: Table, settings: Settings) -> Selection:
    asked = arguments.columns, arguments.truth
    options = {"groups": arguments.groups, "exclude": arguments.exclude}
    options["covariates"] = arguments.covariates
    if table.tube:
        return choose_channels(table, settings, *asked, **options)
    if settings.spillover or settings.cofactors or settings.transformed or settings.compensation:
        raise TableError(
            "--spillover, --compensation, --cofactor and --transformed are for FCS files; any "
            "table takes --arcsinh"
        )
    selection = select_columns(table, *asked, **options)
    if len(selection.columns) > limits.MAX_COLUMNS:
        raise too_wide(len(selection.columns), limits.MAX_COLUMNS)
    return selection


def model_names(table: Table, selection: Selection) -> Sequence[str] | None:
    # Made-up names would only stop the model from predicting a file that has real ones.
    nameless = table.header is None and list(selection.columns) == table.names
    return None if nameless else selection.columns
