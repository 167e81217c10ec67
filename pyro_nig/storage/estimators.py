"""Saving estimators, and loading them."""

import os
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._tables.cytometry.frames import prepare
from pyro_nig._tables.cytometry.preparation import Preparation
from pyro_nig.storage import archive
from pyro_nig.storage.archive import ModelFileError
from pyro_nig.storage.header import decode, encode

KINDS = ("NIGMixture", "NIGClassifier", "NIGHMM")


def _estimator_class(kind: str) -> Any:
    """The estimators import this package, so they are found by their public names."""
    if kind not in KINDS:
        raise KeyError(kind)
    return getattr(import_module("pyro_nig"), kind)


@dataclass(frozen=True)
class Saved:
    """An estimator, and what its input must go through: a preparation, and then an arcsinh."""

    estimator: Any
    arcsinh: float | None
    preparation: Preparation | None
    layer: str | None  # the matrix of an AnnData file that was fitted


def save(
    estimator: Any,
    path: str | os.PathLike[str],
    *,
    arcsinh: float | None = None,
    preparation: dict[str, Any] | None = None,
    layer: str | None = None,
) -> None:
    """Write a fitted estimator to one file, which appears whole or not at all.

    Parameters
    ----------
    estimator : NIGMixture, NIGClassifier or NIGHMM
    path : str or path
    arcsinh : float, optional
        The cofactor c, if the estimator was fitted to arcsinh(x / c). `load` then applies it.
    preparation : dict, optional
        ``frame.attrs["preparation"]``, if the estimator was fitted to a frame from `read_fcs`.
    layer : str, optional
        The matrix of an AnnData file that was fitted. ``pyro-nig predict`` then reads the same.
    """
    if getattr(estimator, "_kind", None) not in KINDS:
        raise TypeError(f"expected one of {', '.join(KINDS)}; got {type(estimator).__name__}")
    if arcsinh is not None:
        checks.check_number("arcsinh", arcsinh, positive=True)
    header, arrays = encode(estimator._snapshot())
    if layer is not None:
        header["layer"] = _layer(layer)
    header["arcsinh"] = None if arcsinh is None else float(arcsinh)
    if preparation is not None:
        header["preparation"] = _preparation(preparation, header).to_dict()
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
    NIGMixture, NIGClassifier, NIGHMM or sklearn.pipeline.Pipeline
        The fitted estimator. One that was fitted with ``--arcsinh`` or to prepared FCS events comes
        as the last step of a pipeline that repeats those steps, so that it takes raw values as the
        command does. The latter also takes the path of an FCS file.

    Raises
    ------
    ModelFileError
        A `ValueError`: the file is not a model, is damaged, or comes from a newer release.
    """
    saved = read(path, device)
    steps: list[tuple[str, Any, dict[str, Any]]] = []
    if saved.preparation and not saved.preparation.raw:
        steps.append(("preparation", _prepare, {"preparation": saved.preparation.to_dict()}))
    if saved.arcsinh is not None:
        steps.append(("arcsinh", _arcsinh, {"cofactor": saved.arcsinh}))
    if not steps:
        return saved.estimator
    from sklearn.pipeline import Pipeline  # the command needs neither
    from sklearn.preprocessing import FunctionTransformer

    transforms = [
        (name, FunctionTransformer(step, kw_args=options)) for name, step, options in steps
    ]
    return Pipeline([*transforms, ("model", saved.estimator)])


@devices.ignores_default
def read(path: str | os.PathLike[str], device: Any = None) -> Saved:
    header, arrays = archive.read(Path(path))
    place = devices.resolve(device or "cpu")
    try:
        if header["arcsinh"] is not None:
            checks.check_number("arcsinh", header["arcsinh"], positive=True)
        entry = header.get("preparation")
        preparation = None if entry is None else _preparation(entry, header)
        layer = _layer(header["layer"]) if "layer" in header else None
        kind, snapshot = _estimator_class(header["estimator"]), decode(header, arrays)
        estimator = kind(**snapshot.parameters, device=device)
        estimator._device = place
        estimator._restore(snapshot)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"missing or unknown entry {error}" if isinstance(error, KeyError) else error
        raise ModelFileError(f"{path} is damaged ({cause})") from error
    return Saved(estimator, header["arcsinh"], preparation, layer)


def _layer(name: Any) -> str:
    if not isinstance(name, str):
        raise TypeError(f"layer must be text; got {name!r}")
    return name


def _preparation(entry: dict[str, Any], header: dict[str, Any]) -> Preparation:
    preparation = Preparation.from_dict(entry)
    names = preparation.names
    if len(names) != header["n_features"] or header["feature_names"] not in (None, names):
        raise ValueError(f"the preparation is of other columns than the model's: {names}")
    return preparation


def _prepare(X: Any, preparation: dict[str, Any]) -> Any:
    steps = Preparation.from_dict(preparation)
    if not isinstance(X, Tensor):
        return prepare(X, steps)
    dtype = X.dtype if X.is_floating_point() else torch.float64
    values = prepare(X.detach().cpu().double().numpy(), steps)
    return torch.as_tensor(values, dtype=dtype, device=X.device)


def _arcsinh(X: Any, cofactor: float) -> Any:
    return (X / cofactor).asinh() if isinstance(X, Tensor) else np.arcsinh(np.divide(X, cofactor))
