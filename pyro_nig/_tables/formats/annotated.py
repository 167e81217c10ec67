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
    layer = options.layer or options.expected_layer or "X"
    try:
        names, matrix = _matrix(data, layer)
    except TableError as error:
        if layer == options.expected_layer:
            raise TableError(f"the model was fitted with --layer {layer}, and {error}") from error
        raise
    notes = [f"Read {layer} of the AnnData file (see --layer)."]
    if layer == "X" and len(names) > _MANY_VARIABLES and "X_pca" in data.obsm:
        notes.append("--layer X_pca would cluster the principal components that the file holds.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a suffix that is taken, which it then passes over
        unique = list(anndata.utils.make_index_unique(pd.Index(names, dtype=object)))
    if renamed := [new for old, new in zip(names, unique, strict=True) if old != new]:
        notes.append(f"Variables that repeat an earlier one's name are called {listed(renamed)}.")
    obs = data.obs
    index, *annotations = free_names(unique, [obs.index.name or "obs_names", *obs.columns])
    first = 1 + len(names)
    return Table(
        header=[index, *unique, *annotations],
        columns=[_column(obs.index), *matrix.T, *(_column(column) for _, column in obs.items())],
        row_numbers=range(1, len(obs) + 1),
        options=options,
        notes=notes,
        set_aside={0: "row names"}
        | dict.fromkeys(range(first, first + len(annotations)), "an annotation (obs)"),
        categorical={at for at, dtype in enumerate(obs.dtypes, first) if dtype == "category"},
        annotated=data,
        layer=layer,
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
    # anndata reads nullable strings, but by default will not write them back.
    with (
        anndata.settings.override(allow_write_nullable_strings=True),
        replacing(path, "b+") as stream,
        h5py.File(stream, "w") as file,
    ):
        anndata.io.write_elem(file, "/", data)


def _matrix(data: Any, layer: str) -> tuple[list[str], np.ndarray]:
    choices = [*filter(None, data.layers), *data.obsm, *[".raw"] * (data.raw is not None)]
    choices += ["X"] * (data.X is not None)
    names = list(map(str, data.var_names))
    if layer == "X":
        matrix = data.X
    elif layer in data.layers:
        matrix = data.layers[layer]
    elif (matrix := data.obsm.get(layer)) is not None and len(matrix.shape) == 2:
        numbered = (f"{layer}{number}" for number in range(1, matrix.shape[1] + 1))
        names = list(map(str, getattr(matrix, "columns", numbered)))
    elif layer in ("raw", ".raw", "raw.X") and data.raw is not None:
        matrix, names = data.raw.X, list(map(str, data.raw.var_names))
    advice = f"Choose with --layer from: {listed(choices) or 'none in this file'}"
    if matrix is None:
        raise TableError(f"the file has no matrix {quoted(layer)}. {advice}")
    if hasattr(matrix, "toarray"):
        if matrix.shape[0] * matrix.shape[1] > _MOST_DENSE_CELLS:
            raise TableError(
                f"the sparse matrix of {matrix.shape[0]:,} by {matrix.shape[1]:,} is too large to "
                f"make dense; cluster its principal components. {advice}"
            )
        try:  # `toarray` trusts the indices, and writes wherever they point
            matrix.check_format(full_check=True)
            if (np.diff(matrix.indptr) < 0).any():  # SciPy skips this if the last one is zero
                raise ValueError("the index pointers fall")
        except ValueError as error:
            raise TableError(f"the sparse matrix {quoted(layer)} is damaged ({error})") from error
        matrix = matrix.toarray()
    matrix = np.asarray(matrix)
    if matrix.ndim != 2 or matrix.dtype.kind not in "iuf":
        raise TableError(f"{quoted(layer)} is not a matrix of numbers. {advice}")
    if matrix.shape != (data.n_obs, len(names)):  # anndata does not check `.raw`
        raise TableError(f"the matrix {quoted(layer)} is damaged: its shape is {matrix.shape}")
    return names, matrix


def _column(values: Any) -> np.ndarray:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf":
        return values.to_numpy()
    return object_column([None if pd.isna(cell) else cell for cell in values.tolist()])
