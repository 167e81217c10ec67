"""The rows that a fit works on: one table in memory, or several files kept on disk."""

import os
import tempfile
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from pyro_nig._tables import Selection, Table, TableError, select_columns, select_model_columns
from pyro_nig._tables.columns.annotations import MOST_LEVELS, find_categories
from pyro_nig._tables.columns.selection import EARLIER_RESULTS, GROUPS, TRUTH, Bounds
from pyro_nig._tables.cytometry.planning import Settings, choose_channels, plan, plan_alike
from pyro_nig._tables.cytometry.preparation import Preparation
from pyro_nig._tables.errors import too_wide
from pyro_nig.cli import censoring, console, data, limits
from pyro_nig.cli.arguments import Limits

SAMPLED_ROWS, SAMPLED_CELLS, ROWS_A_CLUSTER = 100_000, 5_000_000, 200
NAMED_FAULTS = 5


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


@contextmanager
def opened(arguments: Namespace) -> Iterator[Study]:
    """Read and check every file. Their values stay on disk until the block ends."""
    if len(arguments.files) == 1:
        yield of_one_file(arguments, arguments.files[0])
        return
    with tempfile.TemporaryFile() as store:  # it vanishes even if the process is killed
        yield _of_several_files(arguments, store)


def of_one_file(arguments: Namespace, source: str) -> Study:
    table, settings = data.read(arguments, source), data.settings(arguments)
    selection = _chosen(arguments, table, settings)
    stated, preparation = censoring.stated_limits(arguments, table, selection), None
    if table.tube:
        preparation, notes = plan(table, selection.positions, settings)
        preparation = _uncensored(preparation, stated)
        if not settings.raw:
            events = data.model_columns(
                arguments, table, preparation.names, preparation, _covariates(selection)
            )
            selection = replace(events, left_out=selection.left_out, notes=(*events.notes, *notes))
    study = Study(
        selection,
        table.n_rows,
        _model_names(table, selection),
        preparation,
        [table.origin],
        data.cofactors(len(selection.columns), arguments.arcsinh, preparation),
        table.layer,
        _categories(table, selection),
        table=table,
    )
    return _with_censoring(arguments, study, stated)


def _uncensored(preparation: Preparation, stated: Mapping[int, Limits]) -> Preparation:
    """Without the detectors' limits in the columns that ``--limits`` says have none."""
    columns = (
        replace(column, low=None, high=None) if stated.get(index) is False else column
        for index, column in enumerate(preparation.columns)
    )
    return replace(preparation, columns=tuple(columns))


def _with_censoring(arguments: Namespace, study: Study, stated: Mapping[int, Limits]) -> Study:
    parameter, notes = censoring.for_fit(
        stated if arguments.censoring else None, study.selection, study.cofactors, study.blocks
    )
    selection = replace(study.selection, notes=(*study.selection.notes, *notes))
    return replace(study, selection=selection, censoring=parameter)


def _covariates(selection: Selection) -> dict[str, bool] | None:
    """Whether each covariate is categorical, so that every file's are read alike."""
    if selection.covariates is None:
        return None
    return {name: dtype.kind != "f" for name, dtype in selection.covariates.dtypes.items()}


def _categories(table: Table, selection: Selection, fewest: int = 2) -> pd.DataFrame:
    """An FCS file's other channels are no categories, and groups have a table of their own."""
    shown = {
        name: reason
        for name, reason in selection.left_out.items()
        if table.tube is None and reason not in (TRUTH, GROUPS, EARLIER_RESULTS)
    }
    return find_categories(table, shown, fewest)


def _chosen(arguments: Namespace, table: Table, settings: Settings) -> Selection:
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


def _model_names(table: Table, selection: Selection) -> Sequence[str] | None:
    # Made-up names would only stop the model from predicting a file that has real ones.
    nameless = table.header is None and list(selection.columns) == table.names
    return None if nameless else selection.columns


def _of_several_files(arguments: Namespace, store: IO[bytes]) -> Study:
    sources = arguments.files
    origins = _distinct_files(sources)
    first, names, preparation, stated = _check_files(arguments)
    # Prepared events are rounded to single precision already.
    single = preparation and not preparation.raw and not arguments.arcsinh
    start = 0
    parts: list[Part] = []
    selections, categories, layer = [], [], None
    for source, name in console.progress(_group_names(sources).items(), "preparing"):
        table = data.read(arguments, source, names or ())
        with _naming(source):
            selection = data.model_columns(
                arguments, table, names or len(first.columns), preparation, _covariates(first)
            )
            suffix = data.copy_suffix(arguments, table)
        values = np.ascontiguousarray(selection.values, np.float32 if single else np.float64)
        mapped = partial(np.memmap, store, values.dtype, "c", store.tell(), values.shape)
        store.write(values.data)
        store.flush()
        rows = slice(start, start := start + table.n_rows)
        parts.append(Part(source, name, mapped, rows, table.row_numbers, suffix))
        selections.append(replace(selection, values=first.values))
        categories.append(_categories(table, first, fewest=1))
        layer = layer or table.layer
    study = Study(
        _joined(first, parts, selections),
        start,
        names,
        preparation,
        origins,
        data.cofactors(len(first.columns), arguments.arcsinh, preparation),
        layer,
        _joined_categories(categories),
        parts=parts,
    )
    return _with_censoring(arguments, study, stated)


def _check_files(
    arguments: Namespace,
) -> tuple[Selection, Sequence[str] | None, Preparation | None, dict[int, Limits]]:
    """Check every file against the first, and find the preparation that they can share."""
    settings, (source, *others) = data.settings(arguments), arguments.files
    table = data.read(arguments, source)
    with _naming(source):
        first = _chosen(arguments, table, settings)
        preparation = plan(table, first.positions, settings)[0] if table.tube else None
        stated = censoring.stated_limits(arguments, table, first)
    names, faults = _model_names(table, first), []
    for other in console.progress(others, "checking"):
        try:
            table = data.read(arguments, other, names or ())
            with _naming(other):
                if (table.tube is None) != (preparation is None):
                    raise TableError(f"only one of this file and {source} is an FCS file")
                if preparation is None:
                    select_model_columns(table, names or len(first.columns))
                    continue
                own = plan_alike(table, preparation, settings)
                preparation = preparation.shared_with(own)
                if arguments.columns is None and not settings.raw:
                    _refuse_further_stains(table, [*own.names, *first.left_out])
        except TableError as error:
            faults.append(str(error))
    if faults:
        more = len(faults) - NAMED_FAULTS
        raise TableError("; ".join(faults[:NAMED_FAULTS]) + f"; and {more} more files" * (more > 0))
    first = replace(first, values=first.values[:0].copy())
    return first, names, preparation and _uncensored(preparation, stated), stated


def _refuse_further_stains(table: Table, known: list[str]) -> None:
    stained = [name for at, name in enumerate(table.names) if at not in table.set_aside]
    if further := [name for name in stained if name not in known]:
        raise TableError(
            f"the markers differ: the first file lacks {', '.join(further)}. "
            "Name the shared ones with --columns"
        )


def _joined(first: Selection, parts: list[Part], selections: list[Selection]) -> Selection:
    seen = Counter(note for selection in selections for note in set(selection.notes))
    notes = [f"Read {len(parts)} files, and matched their columns by name."]
    notes += [note for note in selections[0].notes if seen[note] == len(parts)]
    left_out = dict(first.left_out)
    for part, selection in zip(parts, selections, strict=True):
        notes += [f"{part.name}: {note}" for note in selection.notes if seen[note] < len(parts)]
        left_out = left_out | selection.left_out | left_out
    classes = sorted({name for selection in selections for name in selection.truth_classes})
    truth = None
    if first.truth is not None:  # the code -1 picks the -1 at the end
        codes = (np.array([*map(classes.index, own.truth_classes), -1]) for own in selections)
        truth = np.concatenate([new[own.truth] for new, own in zip(codes, selections, strict=True)])
    if first.groups is None:
        names = np.array([part.name for part in parts], dtype=object)
        groups = names.repeat([len(part.row_numbers) for part in parts])
    else:
        groups = np.concatenate([own.groups for own in selections if own.groups is not None])
    covariates = None
    if first.covariates is not None:
        covariates = pd.concat([own.covariates for own in selections], ignore_index=True)
    bounds: dict[int, Bounds] = {}
    for column, own in (item for selection in selections for item in selection.bounds.items()):
        bounds[column] = own.joined(bounds.get(column, Bounds()))
    return replace(
        first,
        left_out=left_out,
        notes=tuple(notes),
        truth=truth,
        truth_classes=tuple(classes),
        groups=groups,
        covariates=covariates,
        bounds=bounds,
    )


def _joined_categories(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Those that every file has, with a few labels in all."""
    joined = {
        name: pd.api.types.union_categoricals([frame[name] for frame in frames], True)
        for name in frames[0]
        if all(name in frame for frame in frames)
    }
    few = {name: own for name, own in joined.items() if 1 < len(own.categories) <= MOST_LEVELS}
    return pd.DataFrame(few, index=range(sum(map(len, frames))))


def _distinct_files(sources: Sequence[str]) -> list[os.stat_result | None]:
    seen: dict[tuple[int, int], os.stat_result | None] = {}
    for source in sources:
        if source == "-" or (os.path.exists(source) and not os.path.isfile(source)):
            raise TableError(
                f"{source}: each of several inputs must be a file, as it is read twice"
            )
        origin = os.stat(source)
        if (origin.st_dev, origin.st_ino) in seen:
            raise TableError(f"{source} is given twice")
        seen[origin.st_dev, origin.st_ino] = origin
    return list(seen.values())


def _group_names(sources: Sequence[str]) -> dict[str, str]:
    """Each file's path below the folder that holds them all."""
    paths = [Path(os.path.abspath(source)) for source in sources]
    shared = os.path.commonpath([path.parent for path in paths])
    return {
        source: path.relative_to(shared).as_posix()
        for source, path in zip(sources, paths, strict=True)
    }


@contextmanager
def _naming(source: str) -> Iterator[None]:
    try:
        yield
    except TableError as error:
        raise TableError(f"{source}: {error}") from error
