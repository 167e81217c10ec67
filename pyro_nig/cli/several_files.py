"""Several files as one study: each is checked against the first, and kept on disk."""

import os
import tempfile
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from pyro_nig._tables import Selection, Table, TableError, select_model_columns
from pyro_nig._tables.columns.annotations import MOST_LEVELS
from pyro_nig._tables.columns.selection import Bounds
from pyro_nig._tables.cytometry.planning import plan, plan_alike
from pyro_nig._tables.cytometry.preparation import Preparation
from pyro_nig.cli import censoring, console, data
from pyro_nig.cli.arguments import Limits
from pyro_nig.cli.study import (
    Part,
    Study,
    choose_columns,
    covariate_kinds,
    left_out_categories,
    model_names,
    of_one_file,
    with_censoring,
    without_limits,
)

NAMED_FAULTS = 5


@contextmanager
def opened(arguments: Namespace) -> Iterator[Study]:
    """Read and check every file. Their values stay on disk until the block ends."""
    if len(arguments.files) == 1:
        yield of_one_file(arguments, arguments.files[0])
        return
    with tempfile.TemporaryFile() as store:  # it vanishes even if the process is killed
        yield _of_several_files(arguments, store)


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
        with naming(source):
            selection = data.model_columns(
                arguments, table, names or len(first.columns), preparation, covariate_kinds(first)
            )
            suffix = data.copy_suffix(arguments, table)
        values = np.ascontiguousarray(selection.values, np.float32 if single else np.float64)
        mapped = partial(np.memmap, store, values.dtype, "c", store.tell(), values.shape)
        store.write(values.data)
        store.flush()
        rows = slice(start, start := start + table.n_rows)
        parts.append(Part(source, name, mapped, rows, table.row_numbers, suffix))
        selections.append(replace(selection, values=first.values))
        categories.append(left_out_categories(table, first, fewest=1))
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
    return with_censoring(arguments, study, stated)


def _check_files(
    arguments: Namespace,
) -> tuple[Selection, Sequence[str] | None, Preparation | None, dict[int, Limits]]:
    """Check every file against the first, and find the preparation that they can share."""
    settings, (source, *others) = data.settings(arguments), arguments.files
    table = data.read(arguments, source)
    with naming(source):
        first = choose_columns(arguments, table, settings)
        preparation = plan(table, first.positions, settings)[0] if table.tube else None
        stated = censoring.stated_limits(arguments, table, first)
    names, faults = model_names(table, first), []
    for other in console.progress(others, "checking"):
        try:
            table = data.read(arguments, other, names or ())
            with naming(other):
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
    return first, names, preparation and without_limits(preparation, stated), stated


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
def naming(source: str) -> Iterator[None]:
    """Put a file's name before the errors and warnings that it causes."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except TableError as error:
        raise TableError(f"{source}: {error}") from error
    for each in caught:
        warnings.warn(f"{source}: {each.message}", each.category, stacklevel=1)
