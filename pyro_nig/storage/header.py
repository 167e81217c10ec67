"""Estimators to and from the header and arrays of a model file."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted

from pyro_nig._data.groups import as_plain, from_plain
from pyro_nig._devices import HOST
from pyro_nig._fitting.priors import Priors
from pyro_nig.storage import schema

DTYPES = {"float32": torch.float32, "float64": torch.float64}

Arrays = dict[str, np.ndarray]


def describe(estimator: Any) -> tuple[dict[str, Any], Arrays]:
    check_is_fitted(estimator)
    names, groups = (getattr(estimator, name, None) for name in ("feature_names_in_", "groups_"))
    fit, arrays = schema.record(estimator._state, estimator._run)
    header = {
        "estimator": estimator._kind,
        "parameters": _parameters(estimator),
        **fit,
        "feature_names": None if names is None else names.tolist(),
        "groups": None if groups is None else as_plain(groups),
        "arcsinh": None,
        "dtype": "float32" if estimator._dtype == torch.float32 else "float64",
    }
    if estimator._kind == "NIGClassifier":
        classes = estimator.classes_
        header |= {"classes": _plain("classes_", classes), "classes_dtype": classes.dtype.str}
        arrays["classes/n_components"] = estimator.n_components_.astype("<i8")
        arrays["rows/labels"] = np.searchsorted(classes, estimator.transduction_).astype("<i4")
    else:
        arrays["rows/labels"] = estimator.labels_.astype("<i4")
        arrays["rows/outliers"] = estimator.outliers_
        if getattr(estimator, "_row_figures", None) is not None:
            arrays["rows/figures"] = estimator._row_figures.astype("<f8")
    return header, arrays


def _parameters(estimator: Any) -> dict[str, Any]:
    values = {
        name: getattr(estimator, name) for name in estimator._saved_parameters() if name != "device"
    }
    if estimator._kind == "NIGMixture":  # set_params since the fit must not contradict it
        values |= estimator._views.model_options | {"max_components": values["max_components"]}
    if isinstance(values["random_state"], np.random.RandomState | np.random.Generator):
        values["random_state"] = None
    return {name: _plain(name, value) for name, value in values.items()}


def _plain(name: str, value: Any) -> Any:
    """The value in JSON's types."""
    if isinstance(value, Priors):
        return {key: _plain(name, item) for key, item in asdict(value).items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(name, item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"cannot save {name}: it holds a {type(value).__name__}, not a number or text")


def parameters(header: dict[str, Any]) -> dict[str, Any]:
    """The constructor's arguments."""
    values = dict(header["parameters"])
    if values.get("priors") is not None:
        values["priors"] = Priors(**values["priors"])
    return values


def restore(estimator: Any, header: dict[str, Any], arrays: Arrays, device: torch.device) -> None:
    """Give `estimator` the fit that `describe` recorded."""
    state, run = schema.recall(header, arrays, HOST)
    estimator._device = device
    estimator.n_features_in_ = header["n_features"]
    if (names := header["feature_names"]) is not None:
        if len(names) != estimator.n_features_in_:
            raise ValueError(f"{len(names)} names for {estimator.n_features_in_} columns")
        estimator.feature_names_in_ = np.array(names, dtype=object)
    if estimator._kind == "NIGClassifier":
        _restore_classes(estimator, header, arrays)
    if state.groups is not None:
        labels = from_plain(header["groups"]["labels"], header["groups"]["dtype"])
        if len(labels) != state.groups.size:
            raise ValueError("the groups' labels and weights differ in number")
        estimator.groups_ = labels
    estimator._adopt(state, run, DTYPES[header["dtype"]])
    if estimator._kind == "NIGMixture":
        estimator.labels_ = _labels(arrays, run.n_components)
        estimator.outliers_ = schema.checked(arrays, "rows/outliers", estimator.labels_.shape)
        if "rows/figures" in arrays:
            shape = (5, *estimator.means_.shape)
            estimator._row_figures = schema.checked(arrays, "rows/figures", shape)


def _restore_classes(estimator: Any, header: dict[str, Any], arrays: Arrays) -> None:
    classes = np.array(header["classes"], dtype=header["classes_dtype"])
    counts = schema.checked(arrays, "classes/n_components", classes.shape).astype(np.int64)
    if counts.min() < 1 or counts.sum() != header["n_components"]:
        raise ValueError("classes/n_components does not add up to n_components")
    estimator.classes_, estimator.n_components_ = classes, counts
    estimator.transduction_ = classes[_labels(arrays, len(classes))]


def _labels(arrays: Arrays, count: int) -> np.ndarray:
    labels = schema.checked(arrays, "rows/labels", (-1,)).astype(np.int64)
    if ((labels < 0) | (labels >= count)).any():
        raise ValueError("rows/labels is out of range")
    return labels
