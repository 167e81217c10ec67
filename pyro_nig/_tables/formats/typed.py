"""Read the formats that declare their columns and types: Parquet and .npy."""

import io
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ..errors import TableError, import_extra
from ..options import ReadOptions
from ..table import Table, object_column


def read_parquet(source: Path | bytes, options: ReadOptions) -> Table:
    """Read a Parquet file with pyarrow."""
    parquet = import_extra("pyarrow.parquet", "parquet", "Parquet")
    arrow = import_extra("pyarrow", "parquet", "Parquet")
    try:
        with _open(source) as stream:
            data = parquet.ParquetFile(stream, page_checksum_verification=True).read()
        index, periods = _pandas_roles(data.schema)
        columns = [
            _periods(column, periods[name]) if name in periods else _arrow_cells(column, arrow)
            for name, column in zip(data.column_names, data.columns, strict=True)
        ]
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise TableError(f"the Parquet file is damaged or cut short ({error})") from error
    table = Table(
        header=data.column_names, columns=columns, row_numbers=_count(len(data)), options=options
    )
    for position, field in enumerate(data.schema):
        if arrow.types.is_temporal(field.type) or field.name in periods:
            table.set_aside[position] = "dates or times"
        elif field.name in index:
            table.set_aside[position] = "row names"
        elif arrow.types.is_nested(getattr(field.type, "storage_type", field.type)):
            table.set_aside[position] = "lists or records"
        elif arrow.types.is_dictionary(field.type):
            table.categorical.add(position)
    return table


def _pandas_roles(schema: Any) -> tuple[list[Any], dict[str, str]]:
    """The columns that were a data frame's index, and the type of each that held periods."""
    described = schema.pandas_metadata or {}
    types = {
        column.get("field_name"): str(column.get("numpy_type"))
        for column in described.get("columns", ())
    }
    periods = {name: kind for name, kind in types.items() if kind.startswith("period[")}
    return described.get("index_columns", []), periods


def _periods(column: Any, dtype: str) -> np.ndarray:
    """Parquet holds a period as a count of steps since 1970."""
    steps = column.cast("int64").fill_null(pd.NaT.value).to_numpy()
    periods = pd.arrays.PeriodArray(steps, dtype=pd.api.types.pandas_dtype(dtype))
    return object_column([None if period is pd.NaT else str(period) for period in periods])


def _arrow_cells(column: Any, arrow: ModuleType) -> np.ndarray:
    # Nulls would turn integers into floats, and round the long ones.
    whole = arrow.types.is_integer(column.type) and not column.null_count
    if whole or arrow.types.is_floating(column.type):
        return column.to_numpy()
    if arrow.types.is_decimal(column.type) or arrow.types.is_temporal(column.type):
        # As text they keep every digit, nanoseconds included.
        column = column.cast(arrow.string())
    try:
        return object_column(column.to_pylist())
    except (OverflowError, ValueError):  # a nested date that Python cannot hold
        cells = (column.slice(row, 1).combine_chunks() for row in range(len(column)))
        return object_column([" ".join(cell.to_string().split()) for cell in cells])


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


def _open(source: Path | bytes) -> io.BufferedIOBase:
    return source.open("rb") if isinstance(source, Path) else io.BytesIO(source)


def _count(n_rows: int) -> range:
    return range(1, n_rows + 1)


def _cells(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind == "S":
        return np.char.decode(column, "utf-8", "replace").astype(object)
    return column.astype(str).astype(object)
