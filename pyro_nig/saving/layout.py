"""The arrays of the file format, and how the fit's records map onto them.

The names on the left are promised for ever. Those on the right are free to change.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from pyro_nig.conjugate.multivariate import Posterior, Prior
from pyro_nig.conjugate.units import Units
from pyro_nig.conjugate.univariate import UnivariatePosterior, UnivariatePrior
from pyro_nig.fitting.state import State


class Entry(NamedTuple):
    field: str
    #: One letter or digit an axis: G components, d columns, B blocks of size p. None for a
    #: number that the record holds outside a tensor.
    axes: str | None
    positive: bool = False


_UNITS = {"centre": Entry("centre", "d"), "scale": Entry("scale", "d", True)}
_PRIOR = {
    "weight_concentration": Entry("concentration", None, True),
    "mean": Entry("mean", "2d"),
    "row_precision": Entry("row_precision", "122"),
    "noise_variance": Entry("noise", "d"),
    "outlier_rate": Entry("outlier_rate", None),
}
_POSTERIOR = {
    "weight_concentration": Entry("concentration", "G", True),
    "mean": Entry("mean", "G2d"),
    "row_covariance": Entry("row_covariance", "G22"),
}
_TAIL_PRIOR = {
    "tail_loc": Entry("tail_loc", None),
    "tail_precision": Entry("tail_precision", None, True),
}
_TAIL_POSTERIOR = {
    "tail_loc": Entry("tail_loc", "G"),
    "tail_precision": Entry("tail_precision", "G", True),
}
_WISHART_PRIOR = {
    "dof": Entry("dof", "1", True),
    "scale_matrix": Entry("scale", "1Bpp"),
    "proper": Entry("proper", None),
}
_WISHART_POSTERIOR = {"dof": Entry("dof", "G", True), "scatter_tril": Entry("scatter_tril", "GBpp")}

#: For each model, the record and the entries under each prefix.
MODELS: dict[str, dict[str, tuple[type, dict[str, Entry]]]] = {
    "multivariate": {
        "units": (Units, _UNITS),
        "prior": (Prior, _PRIOR | _TAIL_PRIOR | _WISHART_PRIOR),
        "posterior": (Posterior, _POSTERIOR | _TAIL_POSTERIOR | _WISHART_POSTERIOR),
    },
    "univariate": {
        "units": (Units, _UNITS),
        "prior": (UnivariatePrior, _PRIOR | {"mixing_gram": Entry("mixing_gram", "122")}),
        "posterior": (
            UnivariatePosterior,
            _POSTERIOR | {"mixing_gram": Entry("mixing_gram", "G22")},
        ),
    },
}


def describe(state: State) -> dict[str, Any]:
    """The header's account of the arrays' shapes."""
    columns = len(state.units.scale)
    return {
        "model": "univariate" if isinstance(state.prior, UnivariatePrior) else "multivariate",
        "covariance_type": "full" if state.prior.block_size == columns else "diag",
        "n_features": columns,
        "n_components": len(state.posterior.concentration),
    }


def to_arrays(state: State) -> dict[str, np.ndarray]:
    arrays = {}
    for prefix, (_, entries) in MODELS[describe(state)["model"]].items():
        for name, entry in entries.items():
            value = getattr(getattr(state, prefix), entry.field)
            value = value if entry.axes is None else value.detach().cpu().numpy()
            arrays[f"{prefix}/{name}"] = np.array(value, dtype="<f8", order="C")
    return arrays


def from_arrays(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], device: Any) -> State:
    columns = header["n_features"]
    block = {"full": columns, "diag": 1}[header["covariance_type"]]
    sizes = {"G": header["n_components"], "d": columns, "B": columns // block, "p": block}
    records = {}
    for prefix, (record, entries) in MODELS[header["model"]].items():
        values: dict[str, Any] = {}
        for name, entry in entries.items():
            shape = tuple(sizes.get(axis) or int(axis) for axis in entry.axes or "")
            array = checked(arrays, f"{prefix}/{name}", shape).astype(np.float64)
            if entry.positive and (array <= 0).any():
                raise ValueError(f"{prefix}/{name} is not positive")
            values[entry.field] = torch.tensor(array, device=device) if shape else array.item()
        if "proper" in values:
            values["proper"] = bool(values["proper"])
        records[prefix] = record(**values)
    return State(**records)


def checked(arrays: Mapping[str, np.ndarray], name: str, shape: tuple[int, ...]) -> np.ndarray:
    """The array, which must be finite and of this shape; −1 stands for any length."""
    array = arrays[name]
    if array.ndim != len(shape) or any(
        wanted not in (-1, found) for wanted, found in zip(shape, array.shape, strict=True)
    ):
        raise ValueError(f"{name} has shape {array.shape}, not {shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite")
    return array
