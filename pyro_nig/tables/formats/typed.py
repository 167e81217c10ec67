"""Read the formats that declare their columns and types: Parquet, .npy and FCS."""

import io
import warnings
from pathlib import Path

import numpy as np

from ..errors import TableError, import_extra
from ..options import ReadOptions
from ..table import Table, object_column


def read_parquet(source: Path | bytes, options: ReadOptions) -> Table:
    """Read a Parquet file with pyarrow."""
    parquet = import_extra("pyarrow.parquet", "parquet", "Parquet")
    arrow = import_extra("pyarrow", "parquet", "Parquet")
    columns = []
    try:
        with _open(source) as stream:
            data = parquet.ParquetFile(stream).read()
        for column in data.columns:
            # Nulls would turn integers into floats, and round the long ones.
            whole = arrow.types.is_integer(column.type) and not column.null_count
            if whole or arrow.types.is_floating(column.type):
                columns.append(column.to_numpy())
            elif arrow.types.is_decimal(column.type) or arrow.types.is_temporal(column.type):
                # As text they keep every digit, nanoseconds included.
                columns.append(object_column(column.cast(arrow.string()).to_pylist()))
            else:
                columns.append(object_column(column.to_pylist()))
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise TableError(f"the Parquet file is damaged or cut short ({error})") from error
    table = Table(
        header=data.column_names, columns=columns, row_numbers=_count(len(data)), options=options
    )
    for position, field in enumerate(data.schema):
        if arrow.types.is_temporal(field.type):
            table.set_aside[position] = "dates or times"
        elif arrow.types.is_nested(field.type):
            table.set_aside[position] = "lists or records"
    return table


def read_npy(source: Path | bytes, options: ReadOptions) -> Table:
    """Map a NumPy array into memory. A pickle is never loaded."""
    try:
        if isinstance(source, Path):
            # Copy-on-write: the file stays as it is, and the array is writable, as torch wants.
            array = np.load(source, mmap_mode="c", allow_pickle=False)
        else:
            array = np.load(io.BytesIO(source), allow_pickle=False)
    except Exception as error:  # a damaged header can raise almost anything in NumPy's parser
        raise TableError(
            "the .npy file is damaged, or holds Python objects, which are unsafe to load; "
            f"save a numeric array ({error})"
        ) from error
    fields = array.dtype.names
    if array.ndim not in ((1,) if fields else (1, 2)):
        raise TableError(f"the array has shape {array.shape}; a table has rows and columns")
    matrix = None if fields else array[:, None] if array.ndim == 1 else array
    columns = [array[name] for name in fields] if matrix is None else list(matrix.T)
    if any(column.dtype.kind == "c" or column.ndim > 1 for column in columns):
        raise TableError(f"the array holds {array.dtype}; each cell must be one real number")
    return Table(
        header=list(fields) if fields else None,
        columns=[column if column.dtype.kind in "iuf" else _cells(column) for column in columns],
        row_numbers=_count(len(array)),
        options=options,
        matrix=matrix,
    )


def read_fcs(source: Path | bytes, options: ReadOptions) -> Table:
    """Read flow-cytometry events with FlowIO, undoing the instrument's gain and log scale."""
    flowio = import_extra("flowio", "fcs", "FCS")
    try:
        with _open(source) as stream, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            data = flowio.FlowData(stream)
            events = data.as_array()
    except Exception as error:  # FlowIO lets the errors of its parsing steps through
        raise TableError(f"the FCS file is damaged or not supported ({error})") from error
    if len(events) != data.event_count:
        raise TableError(f"the FCS file declares {data.event_count} events but has {len(events)}")
    return Table(
        header=list(data.pnn_labels),
        columns=list(events.T),
        row_numbers=_count(len(events)),
        options=options,
        notes=[str(warning.message) for warning in caught],
        set_aside={} if data.time_index is None else {data.time_index: "acquisition time"},
        aliases=dict(enumerate(data.pns_labels)),
        matrix=events,
    )


def _open(source: Path | bytes) -> io.BufferedIOBase:
    return source.open("rb") if isinstance(source, Path) else io.BytesIO(source)


def _count(n_rows: int) -> range:
    return range(1, n_rows + 1)


def _cells(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind == "S":
        return np.char.decode(column, "utf-8", "replace").astype(object)
    return column.astype(str).astype(object)
