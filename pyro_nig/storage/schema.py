"""The arrays of the file format, and how the fit's records map onto them.

The names on the left are promised for ever. Those on the right are free to change.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from pyro_nig._vi.multivariate import Posterior, Prior
from pyro_nig._vi.progress import Progress
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.state import BACKGROUND, AlternativeCount, Run, State
from pyro_nig._vi.univariate import UnivariatePosterior, UnivariatePrior
from pyro_nig._vi.weights import GroupWeights


class Entry(NamedTuple):
    field: str
    #: One letter or digit an axis: G components, d columns, B blocks of size p, k rows of means,
    #: m covariates, and * for any length. A number, which has no axes, is held outside a tensor.
    axes: str
    positive: bool = False
    #: If the array is absent, the field has its default, which is None or false.
    optional: bool = False
    #: It may have a further leading axis, for a value that each component has of its own.
    by_component: bool = False


_SCALER = {
    "centre": Entry("centre", "d"),
    "scale": Entry("scale", "d", True),
    "piles": Entry("point_masses", "4*d", optional=True),
    "gaps": Entry("missing_rate", "d", optional=True),
    "rounding": Entry("rounding", "d", optional=True),
    "covariate_centre": Entry("covariate_centre", "m", optional=True),
    "covariate_scale": Entry("covariate_scale", "m", True, optional=True),
    "limits": Entry("limits", "2d", optional=True),
    "bounds": Entry("bounds", "2d", optional=True),
    "by_component": Entry("by_component", "", optional=True),
}
_PRIOR = {
    "weight_concentration": Entry("concentration", "", True, by_component=True),
    "mean": Entry("mean", "kd", by_component=True),
    "row_precision": Entry("row_precision", "1kk"),
    "noise_variance": Entry("noise", "d"),
    "outlier_rate": Entry("outlier_rate", ""),
}
_POSTERIOR = {
    "weight_concentration": Entry("concentration", "G", True),
    "mean": Entry("mean", "Gkd"),
    "row_covariance": Entry("row_covariance", "Gkk"),
}
_OPTIONAL_PRIOR = {
    "n_covariates": Entry("n_covariates", "", optional=True),
    "shared_slopes": Entry("shared_slopes", "1md", optional=True),
    "stick_breaking": Entry("stick_breaking", "", optional=True),
}
_OPTIONAL_POSTERIOR = {
    "covariate_gram": Entry("covariate_gram", "Gkk", optional=True),
    "stick_concentration": Entry("stick_concentration", "", True, optional=True),
}
_NOT_FLOATS = {"proper": bool, "by_component": bool, "stick_breaking": bool, "n_covariates": int}
_OPEN_ENDED = ("units/limits", "units/bounds")  # infinite where a column has no limit
_TAIL_PRIOR = {
    "tail_loc": Entry("tail_loc", ""),
    "tail_precision": Entry("tail_precision", "", True),
}
_TAIL_POSTERIOR = {
    "tail_loc": Entry("tail_loc", "G"),
    "tail_precision": Entry("tail_precision", "G", True),
}
_WISHART_PRIOR = {
    "dof": Entry("dof", "1", True),
    "scale_matrix": Entry("scale", "1Bpp"),
    "proper": Entry("proper", ""),
}
_WISHART_POSTERIOR = {"dof": Entry("dof", "G", True), "scatter_tril": Entry("scatter_tril", "GBpp")}

#: For each model, the record and the entries under each prefix.
MODELS: dict[str, dict[str, tuple[type, dict[str, Entry]]]] = {
    "multivariate": {
        "scaler": (Scaler, _SCALER),
        "prior": (Prior, _PRIOR | _TAIL_PRIOR | _WISHART_PRIOR | _OPTIONAL_PRIOR),
        "posterior": (
            Posterior,
            _POSTERIOR | _TAIL_POSTERIOR | _WISHART_POSTERIOR | _OPTIONAL_POSTERIOR,
        ),
    },
    "univariate": {
        "scaler": (Scaler, _SCALER),
        "prior": (UnivariatePrior, _PRIOR | {"mixing_gram": Entry("mixing_gram", "122")}),
        "posterior": (
            UnivariatePosterior,
            _POSTERIOR | {"mixing_gram": Entry("mixing_gram", "G22")},
        ),
    },
}


def _array_name(prefix: str, name: str) -> str:
    return f"{'units' if prefix == 'scaler' else prefix}/{name}"


def describe(state: State) -> dict[str, Any]:
    """The header's account of the arrays' shapes."""
    columns = len(state.scaler.scale)
    form = "full" if state.prior.block_size == columns else "diag"
    return {
        "model": "univariate" if isinstance(state.prior, UnivariatePrior) else "multivariate",
        "covariance_type": "factor" if state.prior.n_factors else form,
        "n_factors": state.prior.n_factors,
        "n_features": columns,
        "n_components": len(state.posterior.concentration),
    }


def to_arrays(state: State) -> dict[str, np.ndarray]:
    arrays = {}
    for prefix, (_, entries) in MODELS[describe(state)["model"]].items():
        for name, entry in entries.items():
            value = getattr(getattr(state, prefix), entry.field)
            if isinstance(value, torch.Tensor):
                value = value.numpy(force=True)
            elif entry.optional and not value:
                continue
            arrays[_array_name(prefix, name)] = np.array(value, dtype="<f8", order="C")
    if (groups := state.groups) is not None:
        for name, value in {"prior": groups.prior, "concentration": groups.concentration}.items():
            arrays[f"groups/{name}"] = np.array(value.numpy(force=True), dtype="<f8", order="C")
    return arrays | {"posterior/clusters": np.array(state.owners, "<i8")}


def record(state: State, run: Run) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header entries and arrays of a fit."""
    header = describe(state) | {"elbo": float(run.elbo), "converged": bool(run.converged)}
    header["warnings"] = list(run.warnings)
    return header, to_arrays(state) | {
        "fit/elbo_trace": np.array(run.elbo_trace, "<f8"),
        "fit/history": np.array(run.history, "<f8").reshape(-1, 3),
        "fit/rivals": np.array(run.rivals, "<f8").reshape(-1, 3),
    }


def recall(
    header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], device: Any
) -> tuple[State, Run]:
    """The inverse of `record`. What an older format lacks is left at its default."""
    state, history = from_arrays(header, arrays, device), arrays["fit/history"].tolist()
    rivals = checked(arrays, "fit/rivals", (-1, 3)).tolist() if "fit/rivals" in arrays else []
    return state, Run(
        n_components=state.n_clusters,
        elbo=float(header["elbo"]),
        elbo_trace=arrays["fit/elbo_trace"].tolist(),
        converged=bool(header["converged"]),
        history=[Progress(int(sweep), elbo, int(size)) for sweep, elbo, size in history],
        rivals=[
            AlternativeCount(int(count), margin, bool(chosen)) for count, margin, chosen in rivals
        ],
        warnings=tuple(map(str, header.get("warnings", ()))),
    )


def from_arrays(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], device: Any) -> State:
    columns = header["n_features"]
    block = {"full": columns, "diag": 1, "factor": 1}[header["covariance_type"]]
    if (header["covariance_type"] == "factor") != (header.get("n_factors", 0) > 0):
        raise ValueError("n_factors contradicts covariance_type")
    sizes = {"G": header["n_components"], "d": columns, "B": columns // block, "p": block}
    covariates = len(arrays.get("units/covariate_centre", ()))
    sizes |= {"k": 2 + header.get("n_factors", 0) + covariates, "m": covariates, "*": -1}
    records = {}
    for prefix, (record, entries) in MODELS[header["model"]].items():
        named = {_array_name(prefix, name): entry for name, entry in entries.items()}
        records[prefix] = record(
            **{
                entry.field: _field(arrays, name, entry, sizes, device)
                for name, entry in named.items()
                if name in arrays or not entry.optional
            }
        )
    state = State(**records)
    scales = len(arrays.get("units/covariate_scale", ()))
    if {scales, state.prior.n_covariates, state.posterior.n_covariates} != {covariates}:
        raise ValueError("the arrays disagree on the number of covariates")
    return _with_clusters_and_groups(state, arrays)


def _field(
    arrays: Mapping[str, np.ndarray], name: str, entry: Entry, sizes: dict[str, int], device: Any
) -> Any:
    axes = "G" * (entry.by_component and arrays[name].ndim > len(entry.axes)) + entry.axes
    shape = tuple(sizes[axis] if axis in sizes else int(axis) for axis in axes)
    array = checked(arrays, name, shape).astype(np.float64)
    if entry.positive and (array <= 0).any():
        raise ValueError(f"{name} is not positive")
    if name in _OPEN_ENDED and (array[0] > array[1]).any():
        raise ValueError(f"{name} has a lower end above an upper one")
    if not shape:
        return _NOT_FLOATS.get(entry.field, float)(array.item())
    return torch.tensor(array, device=device)


def _with_clusters_and_groups(state: State, arrays: Mapping[str, np.ndarray]) -> State:
    like, count = state.scaler.scale, len(state.owners)
    if "posterior/clusters" in arrays:
        owners = checked(arrays, "posterior/clusters", (count,)).astype(np.int64).tolist()
        state = replace(state, clusters=tuple(owners))
        if not state.n_clusters or set(owners) - {BACKGROUND} != set(range(state.n_clusters)):
            raise ValueError("posterior/clusters does not number the clusters from 0")
    if "groups/prior" in arrays:
        prior = checked(arrays, "groups/prior", (count,))
        concentration = checked(arrays, "groups/concentration", (count, -1))
        if min(prior.min(), concentration.min()) <= 0:
            raise ValueError("the groups' concentrations are not positive")
        owners = torch.tensor(state.owners, device=like.device)
        groups = GroupWeights(owners, like.new_tensor(prior), like.new_tensor(concentration))
        state = replace(state, groups=groups)
    return state


def checked(arrays: Mapping[str, np.ndarray], name: str, shape: tuple[int, ...]) -> np.ndarray:
    """The array, which must be finite and of this shape; −1 stands for any length."""
    array = arrays[name]
    if array.ndim != len(shape) or any(
        wanted not in (-1, found) for wanted, found in zip(shape, array.shape, strict=True)
    ):
        raise ValueError(f"{name} has shape {array.shape}, not {shape}")
    if (np.isnan(array) if name in _OPEN_ENDED else ~np.isfinite(array)).any():
        raise ValueError(f"{name} is not finite")
    return array
