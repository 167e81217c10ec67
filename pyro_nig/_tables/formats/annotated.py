"""AnnData's .h5ad files, as scanpy writes and reads them."""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_nig._atomic import replacing

from ..errors import TableError, import_extra, listed, quoted
from ..options import ReadOptions
from ..table import Table, free_names, object_column

_MOST_DENSE_CELLS = 2**28
_MANY_VARIABLES = 200


def read_h5ad(source: Path | bytes, options: ReadOptions) -> Table:
    """Read the cells' names, one matrix, and the annotations of ``obs``."""
    anndata = import_extra("anndata", "anndata", ".h5ad")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of old layouts, and names that repeat
            data = anndata.read_h5ad(source if isinstance(source, Path) else io.BytesIO(source))
    except MemoryError:
        raise
    except Exception as error:  # h5py and anndata report damage in many ways
        raise TableError(f"the HDF5 file is damaged, or is not AnnData ({error})") from error
    names, matrix = _matrix(data, options.layer)
    notes = [f"Read {options.layer or 'X'} of the AnnData file (see --layer)."]
    if options.layer is None and len(names) > _MANY_VARIABLES and "X_pca" in data.obsm:
        notes.append("--layer X_pca would cluster the principal components that the file holds.")
    obs = data.obs
    index, *annotations = free_names(names, [obs.index.name or "obs_names", *obs.columns])
    first = 1 + len(names)
    return Table(
        header=[index, *names, *annotations],
        columns=[_column(obs.index), *matrix.T, *(_column(column) for _, column in obs.items())],
        row_numbers=range(1, len(obs) + 1),
        options=options,
        notes=notes,
        set_aside={0: "row names"}
        | dict.fromkeys(range(first, first + len(annotations)), "an annotation (obs)"),
        annotated=data,
    )


def write_h5ad(path: Path, table: Table, results: Mapping[str, np.ndarray]) -> None:
    """Write the AnnData that `table` came from, with `results` in ``obs``; labels come first."""
    anndata, h5py = (import_extra(name, "anndata", ".h5ad") for name in ("anndata", "h5py"))
    data = table.annotated
    labels, *others = results.values()
    classes, codes = np.unique(labels, return_inverse=True)
    # scanpy colours and groups by categories of text.
    categories = pd.Categorical.from_codes(codes, pd.Index(list(map(str, classes)), dtype=object))
    names = free_names(data.obs.columns, results)
    data.obs = data.obs.assign(**dict(zip(names, [categories, *others], strict=True)))
    with replacing(path, "b+") as stream, h5py.File(stream, "w") as file:
        anndata.io.write_elem(file, "/", data)


def _matrix(data: Any, layer: str | None) -> tuple[list[str], np.ndarray]:
    choices = [*filter(None, data.layers), *data.obsm]
    names = list(map(str, data.var_names))
    if layer in (None, "X"):
        matrix = data.X
    elif layer in data.layers:
        matrix = data.layers[layer]
    elif (matrix := data.obsm.get(layer)) is not None and len(matrix.shape) == 2:
        numbered = (f"{layer}{number}" for number in range(1, matrix.shape[1] + 1))
        names = list(map(str, getattr(matrix, "columns", numbered)))
    advice = f"Choose with --layer from: {listed(choices) or 'none in this file'}"
    if matrix is None:
        raise TableError(f"the file has no matrix {quoted(layer or 'X')}. {advice}")
    if hasattr(matrix, "toarray"):
        if matrix.shape[0] * matrix.shape[1] > _MOST_DENSE_CELLS:
            raise TableError(
                f"the sparse matrix of {matrix.shape[0]:,} by {matrix.shape[1]:,} is too large to "
                f"make dense; cluster its principal components. {advice}"
            )
        matrix = matrix.toarray()
    matrix = np.asarray(matrix)
    if matrix.ndim != 2 or matrix.dtype.kind not in "iuf":
        raise TableError(f"{quoted(layer or 'X')} is not a matrix of numbers. {advice}")
    return names, matrix


def _column(values: Any) -> np.ndarray:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf":
        return values.to_numpy()
    return object_column([None if pd.isna(cell) else cell for cell in values.tolist()])
