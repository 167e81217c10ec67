"""Apply a preparation to a table: find its channels by marker, and give their values."""

from collections.abc import Sequence

import numpy as np

from ..columns.annotations import Covariates
from ..columns.names import NameIndex
from ..columns.numeric import to_numbers
from ..columns.selection import Names, Selection, select_derived
from ..errors import TableError, listed, quoted
from ..table import Table
from .channels import marker_of, name_by_marker, named_as_compensated
from .preparation import Column, Preparation
from .state import Compensation, check_scale, choose_compensation


def select_events(
    table: Table,
    preparation: Preparation,
    truth: Names = None,
    *,
    groups: str | None = None,
    covariates: Covariates = None,
) -> Selection:
    """The prepared values of the model's columns, with a note on each step."""
    positions, match_notes = find_channels(table, preparation)

    def derive(notes: list[str]) -> np.ndarray:
        notes += match_notes
        readings = [to_numbers(table, position, []) for position in positions]
        if preparation.raw:
            return np.stack(readings, axis=1, dtype=np.float64)
        check_scale(table, positions, preparation)
        compensation = choose_compensation(table, positions, preparation)
        notes.append(compensation.note)
        values = compensated(table, positions, compensation)
        columns = preparation.columns
        notes += _transform_notes(columns) + _limit_notes(columns, readings)
        prepared = [
            column.transformed(column.censored(*pair))
            for column, *pair in zip(columns, readings, values, strict=True)
        ]
        # Instruments store no more than single precision. Rounding to it here keeps a column's
        # end the same number whether a study is held in single precision or a tube in double.
        return np.stack(prepared, axis=1, dtype=np.float32).astype(np.float64)

    return select_derived(table, positions, derive, truth, groups, covariates)


def find_channels(table: Table, preparation: Preparation) -> tuple[list[int], list[str]]:
    """Where the model's columns are in a table, and what had to be assumed to find them."""
    if table.tube and not preparation.raw:
        name_by_marker(table)
    index, columns = NameIndex(table), preparation.columns
    if table.header is None:
        if len(table.names) != len(columns):
            raise TableError(
                f"the model has {len(columns)} columns and the rows have {len(table.names)}, "
                "and they cannot be matched by name"
            )
        table.names = preparation.names
        return list(range(len(columns))), ["Matched the columns to the model's by position."]
    channels = table.tube.channels if table.tube else ()
    markers = list(map(marker_of, channels)) or [""] * len(table.names)
    positions, assumed = [], []
    for column in columns:
        on_detector = index.matches(column.detector)
        named = index.matches(column.name)
        if column.marker and table.tube:
            # A name may be a detector's, so the marker itself has to be on the channel.
            stained = [at for at, own in enumerate(markers) if index.alike(own, column.marker)]
            stained = stained or [at for at in index.matches(column.marker) if not markers[at]]
            named = [at for at in named if at in stained]
            if not any(named_as_compensated(channels[at].detector) for at in named):
                # Which of a detector's readings has the plain name can differ between tubes.
                same = [at for at in on_detector if index.alike(channels[at].marker, column.marker)]
                named = same or [at for at in stained if at in on_detector] or named or stained
        if not named and len(on_detector) == 1:
            if found := markers[on_detector[0]]:
                raise TableError(
                    f"the markers differ: {quoted(column.marker)} is needed, and this tube has "
                    f"{quoted(found)} on {column.detector}"
                )
            named = on_detector
            assumed += [f"{column.marker} on {column.detector}"] if table.tube else []
        if len(named) != 1:
            raise TableError(
                f"the markers differ: {'more than one' if named else 'no'} channel is "
                f"{quoted(column.name)}. The file has {listed(table.names, 30)}"
            )
        positions += named
    index.require_distinct(positions, "the model")
    note = f"The file names no marker on some channels; assumed {', '.join(assumed)}."
    return positions, [note] if assumed else []


def compensated(
    table: Table, positions: Sequence[int], compensation: Compensation
) -> list[np.ndarray]:
    """The columns at `positions`, with the spillover undone."""
    values = {at: to_numbers(table, at, []) for at in {*positions, *compensation.sources}}
    if compensation.spillover:
        observed = np.stack([values[at] for at in compensation.sources], axis=1, dtype=np.float64)
        signals = compensation.spillover.compensate(observed).T
        values |= dict(zip(compensation.sources, signals, strict=True))
    return [values[at] for at in positions]


def _transform_notes(columns: Sequence[Column]) -> list[str]:
    names: dict[float | None, list[str]] = {}
    for column in columns:
        names.setdefault(column.cofactor, []).append(column.name)
    return [
        f"Transformed by arcsinh(x / {cofactor:g}): "
        f"{'every column' if len(names) == 1 else ', '.join(some)} (see --cofactor)."
        for cofactor, some in names.items()
        if cofactor
    ]


def _limit_notes(columns: Sequence[Column], readings: Sequence[np.ndarray]) -> list[str]:
    counts = describe_limits(columns, readings)
    note = f"Events at a detector's limit count as censored: {counts} (see --no-censoring)."
    return [note] if counts else []


def describe_limits(columns: Sequence[Column], readings: Sequence[np.ndarray]) -> str:
    """Count the events at each column's limits, as in "CD4 12 low and 3 high; CD8 5 high"."""
    parts = []
    for column, values in zip(columns, readings, strict=True):
        counts = {
            "low": np.count_nonzero(values <= column.low.reading) if column.low else 0,
            "high": np.count_nonzero(values >= column.high.reading) if column.high else 0,
        }
        if ends := [f"{count:,} {side}" for side, count in counts.items() if count]:
            parts.append(f"{column.name} {' and '.join(ends)}")
    return "; ".join(parts)
