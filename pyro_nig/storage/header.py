"""A `Snapshot` to and from the header and arrays of a model file."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyro_nig._data.labels import as_plain, from_plain
from pyro_nig._devices import HOST
from pyro_nig._fitting.priors import Priors
from pyro_nig.storage import schema
from pyro_nig.storage.snapshot import Snapshot

DTYPES = {"float32": torch.float32, "float64": torch.float64}
BY_KEY = "by_key"  # marks a mapping, whose keys JSON would turn into text

Arrays = dict[str, np.ndarray]


def encode(snapshot: Snapshot) -> tuple[dict[str, Any], Arrays]:
    names, groups, classes = snapshot.feature_names, snapshot.groups, snapshot.classes
    fit, arrays = schema.record(snapshot.state, snapshot.run)
    header = {
        "estimator": snapshot.kind,
        "parameters": {name: _plain(name, value) for name, value in snapshot.parameters.items()},
        **fit,
        "feature_names": None if names is None else names.tolist(),
        "groups": None if groups is None else as_plain(groups, "groups"),
        "arcsinh": None,
        "dtype": "float32" if snapshot.dtype == torch.float32 else "float64",
    }
    if classes is not None:
        header |= {"classes": _plain("classes_", classes), "classes_dtype": classes.dtype.str}
    if snapshot.covariates is not None:
        header["covariates"] = [
            {"name": name, "levels": None if levels is None else as_plain(levels, repr(name))}
            for name, levels in snapshot.covariates
        ]
    optional = {
        "classes/n_components": (snapshot.class_components, "<i8"),
        "rows/labels": (snapshot.labels, "<i4"),
        "rows/outliers": (snapshot.outliers, "?"),
        "rows/figures": (snapshot.row_figures, "<f8"),
        "rows/uncertain": (snapshot.uncertain, "<f8"),
        "rows/surprisals": (snapshot.row_surprisals, "<f8"),
    }
    for name, (array, dtype) in optional.items():
        if array is not None:
            arrays[name] = array.astype(dtype)
    return header, arrays | dict(snapshot.arrays)


def decode(header: dict[str, Any], arrays: Arrays) -> Snapshot:
    """The inverse of `encode`. Whatever is inconsistent raises an error."""
    state, run = schema.recall(header, arrays, HOST)
    columns, names, groups = header["n_features"], header["feature_names"], None
    if names is not None and len(names) != columns:
        raise ValueError(f"{len(names)} names for {columns} columns")
    if state.groups is not None:
        groups = from_plain(**header["groups"])
        if len(groups) != state.groups.size:
            raise ValueError("the groups' labels and weights differ in number")
    covariates = [
        (entry["name"], entry["levels"] and from_plain(**entry["levels"]))
        for entry in header.get("covariates", ())
    ]
    coded = sum(1 if levels is None else len(levels) - 1 for _, levels in covariates)
    if coded != state.prior.n_covariates:
        raise ValueError("the covariates' names and slopes differ in number")

    def optional(name: str, shape: tuple[int, ...]) -> np.ndarray | None:
        return schema.checked(arrays, name, shape) if name in arrays else None

    snapshot = Snapshot(
        kind=header["estimator"],
        parameters={name: _value(name, value) for name, value in header["parameters"].items()},
        state=state,
        run=run,
        dtype=DTYPES[header["dtype"]],
        feature_names=None if names is None else np.array(names, dtype=object),
        groups=groups,
        covariates=covariates or None,
        row_figures=optional("rows/figures", (5, state.n_clusters, columns)),
        row_surprisals=optional("rows/surprisals", (-1,)),
        uncertain=optional("rows/uncertain", (state.n_clusters,)),
        arrays=arrays,
    )
    if snapshot.kind == "NIGMixture":
        labels = _labels(arrays, state.n_clusters)
        outliers = snapshot.array("rows/outliers", labels.shape)
        return replace(snapshot, labels=labels, outliers=outliers)
    if snapshot.kind == "NIGClassifier":
        classes = np.array(header["classes"], dtype=header["classes_dtype"])
        counts = snapshot.array("classes/n_components", classes.shape).astype(np.int64)
        if counts.min() < 1 or counts.sum() != header["n_components"]:
            raise ValueError("classes/n_components does not add up to n_components")
        labels = _labels(arrays, len(classes))
        return replace(snapshot, classes=classes, class_components=counts, labels=labels)
    return snapshot


def _plain(name: str, value: Any) -> Any:
    """A parameter in JSON's types."""
    if isinstance(value, Priors):
        return {key: _plain(name, item) for key, item in asdict(value).items()}
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return None
    if isinstance(value, Mapping | pd.Series):
        return {BY_KEY: [_plain(name, pair) for pair in value.items()]}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(name, item) for item in value]
    if isinstance(value, float) and np.isinf(value) and name == "censoring":
        return None  # JSON has no infinity, and both mean that there is no limit
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"cannot save {name}: it holds a {type(value).__name__}, not a number or text")


def _value(name: str, plain: Any) -> Any:
    if not isinstance(plain, dict):
        return plain
    if name == "priors":
        return Priors(**{key: _value(key, item) for key, item in plain.items()})
    return {key: tuple(item) if isinstance(item, list) else item for key, item in plain[BY_KEY]}


def _labels(arrays: Arrays, count: int) -> np.ndarray:
    labels = schema.checked(arrays, "rows/labels", (-1,)).astype(np.int64)
    if ((labels < 0) | (labels >= count)).any():
        raise ValueError("rows/labels is out of range")
    return labels
