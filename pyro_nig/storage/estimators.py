"""Saving estimators, and loading them."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from torch import Tensor

from pyro_nig import checks
from pyro_nig.estimators import persistence
from pyro_nig.estimators.classifier import NIGClassifier
from pyro_nig.estimators.mixture import NIGMixture
from pyro_nig.saving import archive
from pyro_nig.saving.archive import ModelFileError

ESTIMATORS: dict[str, Any] = {"NIGMixture": NIGMixture, "NIGClassifier": NIGClassifier}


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
    if not isinstance(estimator, NIGMixture | NIGClassifier):
        raise TypeError(f"expected a NIGMixture or NIGClassifier; got {type(estimator).__name__}")
    if arcsinh is not None:
        checks.check_number("arcsinh", arcsinh, positive=True)
    header, arrays = persistence.describe(estimator)
    header["arcsinh"] = None if arcsinh is None else float(arcsinh)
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
        estimator = ESTIMATORS[header["estimator"]](**persistence.parameters(header))
        persistence.restore(estimator, header, arrays, place)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"missing or unknown entry {error}" if isinstance(error, KeyError) else error
        raise ModelFileError(f"{path} is damaged ({cause})") from error
    return Saved(estimator.set_params(device=device), header["arcsinh"])


def _arcsinh(X: Any, cofactor: float) -> Any:
    return (X / cofactor).asinh() if isinstance(X, Tensor) else np.arcsinh(np.divide(X, cofactor))
