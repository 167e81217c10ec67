"""The hyperparameters that CAVI learns in closed form, as coordinates that SVI can learn."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from pyro_nig.conjugate import blocks
from pyro_nig.conjugate.learning import (
    DRIFT_PRECISION_RANGE,
    LOC_PRECISION_RANGE,
    Learning,
    dof_range,
)
from pyro_nig.conjugate.multivariate import Prior
from pyro_nig.models.supports import PackedCholesky

PREFIX = "empirical_"
EDGE = 1 - 1e-12  # exactly on a bound, a gradient method could never leave it


def encode(prior: Prior, learning: Learning) -> dict[str, Tensor]:
    free, size = {}, prior.block_size
    loc_precision, drift_precision = prior.row_precision[0].diagonal()
    if learning.scale and (size == 1 or learning.diagonal_scale):
        free["scale"] = blocks.diagonal(prior.scale[0]).log() / 2
    elif learning.scale:
        free["scale"] = _to_factor(prior).inv(blocks.cholesky(prior.scale)[0, 0])
    if learning.dof:
        free["dof"] = _angle(prior.dof, dof_range(size))
    if learning.loc_precision:
        free["loc_precision"] = _angle(loc_precision, LOC_PRECISION_RANGE)
    if learning.drift_precision and not prior.symmetric:
        free["drift_precision"] = _angle(drift_precision, DRIFT_PRECISION_RANGE)
    return {PREFIX + name: value for name, value in free.items()}


def decode(prior: Prior, coordinates: Mapping[str, Tensor]) -> Prior:
    """`prior` with the values that the coordinates give; differentiable."""
    free = {name.removeprefix(PREFIX): value.double() for name, value in coordinates.items()}
    scale, dof, size = prior.scale, prior.dof, prior.block_size
    loc_precision, drift_precision = prior.row_precision[0].diagonal()
    if "scale" in free and free["scale"].shape == prior.noise.shape:
        scale = blocks.from_diagonal((2 * free["scale"]).exp(), size).unsqueeze(0)
    elif "scale" in free:
        factor = _to_factor(prior)(free["scale"])
        scale = (factor @ factor.mT)[None, None]
    if "dof" in free:
        dof = _bounded(free["dof"], dof_range(size))
    if "loc_precision" in free:
        loc_precision = _bounded(free["loc_precision"], LOC_PRECISION_RANGE)
    if "drift_precision" in free:
        drift_precision = _bounded(free["drift_precision"], DRIFT_PRECISION_RANGE)
    row_precision = torch.stack([loc_precision, drift_precision]).diag().unsqueeze(0)
    return replace(prior, scale=scale, dof=dof, row_precision=row_precision)


def _bounded(angle: Tensor, bounds: tuple[float, float]) -> Tensor:
    """A sine reaches its bounds, where these values often start and end; a sigmoid does not."""
    low, high = map(math.log, bounds)
    return (low + (high - low) * (1 + angle.sin()) / 2).exp()


def _angle(value: Tensor, bounds: tuple[float, float]) -> Tensor:
    low, high = map(math.log, bounds)
    return (2 * (value.log() - low) / (high - low) - 1).clamp(-EDGE, EDGE).asin()


def _to_factor(prior: Prior) -> PackedCholesky:
    return PackedCholesky(torch.ones_like(prior.noise))
