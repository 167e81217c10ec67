"""Estimators to and from the header and arrays of a model file."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from pyro_nig import checks
from pyro_nig.estimators.classifier import NIGClassifier
from pyro_nig.estimators.mixture import NIGMixture
from pyro_nig.infer.cavi import Run
from pyro_nig.infer.progress import Progress
from pyro_nig.models import Priors
from pyro_nig.storage import archive, layout
from pyro_nig.storage.archive import ModelFileError

ESTIMATORS: dict[str, Any] = {"NIGMixture": NIGMixture, "NIGClassifier": NIGClassifier}
DTYPES = {"float32": torch.float32, "float64": torch.float64}

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Saved:
    """An estimator, and the cofactor of the arcsinh that its input must go through."""

    estimator: Any
    arcsinh: float | None


def save(estimator: Any, path: str | os.PathLike[str], *, arcsinh: float | None = None) -> None:
    """Write a fitted estimator to one file, which appears whole or not at all.

    Parameters
    ----------
    estimator : NIGMixture or NIGClassifier
    path : str or path
    arcsinh : float, optional
        The cofactor c, if the estimator was fitted to arcsinh(x / c). `load` then applies it.
    """
    kind = next((name for name, cls in ESTIMATORS.items() if isinstance(estimator, cls)), None)
    if kind is None:
        raise TypeError(f"expected a NIGMixture or NIGClassifier; got {type(estimator).__name__}")
    check_is_fitted(estimator)
    if arcsinh is not None:
        checks.check_number("arcsinh", arcsinh, positive=True)
    run, names = estimator._run, getattr(estimator, "feature_names_in_", None)
    header = {
        "estimator": kind,
        "parameters": _parameters(estimator, ESTIMATORS[kind]),
        **layout.describe(estimator._state),
        "feature_names": None if names is None else names.tolist(),
        "arcsinh": None if arcsinh is None else float(arcsinh),
        "dtype": "float32" if estimator._dtype == torch.float32 else "float64",
        "elbo": float(run.elbo),
        "converged": bool(run.converged),
    }
    arrays = layout.to_arrays(estimator._state) | {
        "fit/elbo_trace": np.array(run.elbo_trace, "<f8"),
        "fit/history": np.array(run.history, "<f8").reshape(-1, 3),
    }
    if kind == "NIGClassifier":
        classes = estimator.classes_
        header |= {"classes": _plain("classes_", classes), "classes_dtype": classes.dtype.str}
        arrays["classes/n_components"] = estimator.n_components_.astype("<i8")
        arrays["rows/labels"] = np.searchsorted(classes, estimator.transduction_).astype("<i4")
    else:
        arrays["rows/labels"] = estimator.labels_.astype("<i4")
        arrays["rows/outliers"] = estimator.outliers_
    archive.write(Path(path), header, arrays)


def load(path: str | os.PathLike[str], *, device: Any = None) -> Any:
    """Read a model that `save` or ``pyro-nig fit --out`` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path
    device : str or torch.device, optional
        Where the model is to compute. By default it is loaded on the CPU.

    Returns
    -------
    NIGMixture, NIGClassifier or sklearn.pipeline.Pipeline
        The fitted estimator. One that was fitted with ``--arcsinh`` comes as the last step of a
        pipeline that applies the transform, so that it takes raw values as the command does.

    Raises
    ------
    ModelFileError
        A `ValueError`: the file is not a model, is damaged, or comes from a newer release.
    """
    saved = read(path, device)
    if saved.arcsinh is None:
        return saved.estimator
    transform = FunctionTransformer(_arcsinh, kw_args={"cofactor": saved.arcsinh})
    return Pipeline([("arcsinh", transform), ("model", saved.estimator)])


def read(path: str | os.PathLike[str], device: Any = None) -> Saved:
    header, arrays = archive.read(Path(path))
    place = torch.device(device or "cpu")
    try:
        if header["arcsinh"] is not None:
            checks.check_number("arcsinh", header["arcsinh"], positive=True)
        estimator = _restore(header, arrays, place)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"missing or unknown entry {error}" if isinstance(error, KeyError) else error
        raise ModelFileError(f"{path} is damaged ({cause})") from error
    return Saved(estimator.set_params(device=device), header["arcsinh"])


def _parameters(estimator: Any, cls: Any) -> dict[str, Any]:
    values = {name: getattr(estimator, name) for name in cls().get_params() if name != "device"}
    if isinstance(estimator, NIGMixture):  # set_params since the fit must not contradict it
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


def _restore(header: dict[str, Any], arrays: Arrays, device: torch.device) -> Any:
    parameters = dict(header["parameters"])
    if parameters.get("priors") is not None:
        parameters["priors"] = Priors(**parameters["priors"])
    estimator = ESTIMATORS[header["estimator"]](**parameters)
    state, count = layout.from_arrays(header, arrays, device), header["n_components"]
    estimator.n_features_in_ = header["n_features"]
    if (names := header["feature_names"]) is not None:
        if len(names) != estimator.n_features_in_:
            raise ValueError(f"{len(names)} names for {estimator.n_features_in_} columns")
        estimator.feature_names_in_ = np.array(names, dtype=object)
    if isinstance(estimator, NIGClassifier):
        _restore_classes(estimator, header, arrays)
    history = arrays["fit/history"].tolist()
    run = Run(
        n_components=count,
        elbo=float(header["elbo"]),
        elbo_trace=arrays["fit/elbo_trace"].tolist(),
        converged=bool(header["converged"]),
        history=[Progress(int(sweep), elbo, int(size)) for sweep, elbo, size in history],
    )
    estimator._adopt(state, run, DTYPES[header["dtype"]])
    if isinstance(estimator, NIGMixture):
        estimator.labels_ = _labels(arrays, count)
        estimator.outliers_ = layout.checked(arrays, "rows/outliers", estimator.labels_.shape)
    return estimator


def _restore_classes(estimator: NIGClassifier, header: dict[str, Any], arrays: Arrays) -> None:
    classes = np.array(header["classes"], dtype=header["classes_dtype"])
    counts = layout.checked(arrays, "classes/n_components", classes.shape).astype(np.int64)
    if counts.min() < 1 or counts.sum() != header["n_components"]:
        raise ValueError("classes/n_components does not add up to n_components")
    estimator.classes_, estimator.n_components_ = classes, counts
    estimator.transduction_ = classes[_labels(arrays, len(classes))]


def _labels(arrays: Arrays, count: int) -> np.ndarray:
    labels = layout.checked(arrays, "rows/labels", (-1,)).astype(np.int64)
    if ((labels < 0) | (labels >= count)).any():
        raise ValueError("rows/labels is out of range")
    return labels


def _arcsinh(X: Any, cofactor: float) -> Any:
    return (X / cofactor).asinh() if isinstance(X, Tensor) else np.arcsinh(np.divide(X, cofactor))
