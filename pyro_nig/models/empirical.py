"""The hyperparameters that CAVI learns in closed form, as coordinates that SVI can learn."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pyro_nig._vi import blocks
from pyro_nig._vi.empirical_bayes import (
    LOADING_PRECISION_RANGE,
    SLOPE_PRECISION_RANGE,
    Learning,
    dof_range,
    learn_row_precision,
    precision_ranges,
)
from pyro_nig._vi.family import BasePrior
from pyro_nig._vi.multivariate import Posterior, Prior
from pyro_nig.models.supports import PackedCholesky

PREFIX = "empirical_"
#: The coordinates that the first release saved, and the bounds that they stood between.
FIRST_RELEASE = {"loc_precision": (1e-14, 0.01), "drift_precision": (1.0, 100.0)}
EDGE = 1 - 1e-12  # exactly on a bound, a gradient method could never leave it


def encode(prior: BasePrior, learning: Learning | None) -> dict[str, Tensor]:
    """Unconstrained coordinates of the hyperparameters in `learning`."""
    if learning is None or learning.plain:
        return {}
    assert isinstance(prior, Prior)
    free, size = {}, prior.block_size
    loc_precision, drift_precision, *others = prior.row_precision[0].diagonal()
    if learning.scale and (size == 1 or learning.diagonal_scale):
        free["scale"] = blocks.diagonal(prior.scale[0]).log() / 2
    elif learning.scale:
        free["scale"] = _to_factor(prior).inv(blocks.cholesky(prior.scale)[0, 0])
    if learning.dof:
        free["dof"] = _angle(prior.dof, dof_range(size))
    loc_range, drift_range = precision_ranges(len(prior.noise))
    if learning.loc_precision:
        free["loc_weight"] = _angle(loc_precision, loc_range)
    if learning.drift_precision and not prior.symmetric:
        free["drift_weight"] = _angle(drift_precision, drift_range)
    if learning.scale and prior.n_factors:
        free["loading_precision"] = _angle(others[0], LOADING_PRECISION_RANGE)
    if prior.shared_slopes is not None:
        free["shared_slopes"] = prior.shared_slopes
    elif learning.slopes and prior.n_covariates:
        free["slope_precision"] = _angle(torch.stack(others), SLOPE_PRECISION_RANGE)
    return {PREFIX + name: value for name, value in free.items()}


def decode(prior: BasePrior, coordinates: Mapping[str, Tensor]) -> Prior:
    """`prior` with the values that the coordinates give; differentiable."""
    assert isinstance(prior, Prior)
    free = {name.removeprefix(PREFIX): value.double() for name, value in coordinates.items()}
    scale, dof, size = prior.scale, prior.dof, prior.block_size
    loc_precision, drift_precision, *others = prior.row_precision[0].diagonal()
    if "scale" in free and free["scale"].shape == prior.noise.shape:
        scale = blocks.from_diagonal((2 * free["scale"]).exp(), size).unsqueeze(0)
    elif "scale" in free:
        factor = _to_factor(prior)(free["scale"])
        scale = (factor @ factor.mT)[None, None]
    if "dof" in free:
        dof = _bounded(free["dof"], dof_range(size))
    loc_range, drift_range = precision_ranges(len(prior.noise))
    ranges = {"loc_weight": loc_range, "drift_weight": drift_range, **FIRST_RELEASE}
    found = {
        name.split("_")[0]: _bounded(free[name], ranges[name]) for name in ranges if name in free
    }
    loc_precision = found.get("loc", loc_precision)
    drift_precision = found.get("drift", drift_precision)
    if "loading_precision" in free:
        others = [_bounded(free["loading_precision"], LOADING_PRECISION_RANGE)] * len(others)
    if "slope_precision" in free:
        others = list(_bounded(free["slope_precision"], SLOPE_PRECISION_RANGE))
    row_precision = torch.stack([loc_precision, drift_precision, *others]).diag().unsqueeze(0)
    slopes = free.get("shared_slopes", prior.shared_slopes)
    return replace(prior, scale=scale, dof=dof, row_precision=row_precision, shared_slopes=slopes)


def best_prior(prior: BasePrior, mixtures: Sequence[Posterior], learning: Learning) -> Prior:
    """The best shared scale and row precisions for the q(θ) of these mixtures."""
    assert isinstance(prior, Prior)
    posterior = Posterior.concatenate(mixtures)
    mean = prior.mean if prior.mean.ndim == 2 else prior.mean.repeat(len(mixtures), 1, 1)
    learned = learn_row_precision(replace(prior, mean=mean), posterior, learning)
    prior = replace(prior, row_precision=learned.row_precision)
    if not learning.scale:
        return prior
    precision = blocks.product(posterior.whitening.mT, posterior.whitening).mean(0, keepdim=True)
    if learning.diagonal_scale:
        precision = precision.tril().triu()
    return replace(prior, scale=blocks.inverse(precision))


def _bounded(angle: Tensor, bounds: tuple[float, float]) -> Tensor:
    """A sine reaches its bounds, where these values often start and end; a sigmoid does not."""
    low, high = map(math.log, bounds)
    return (low + (high - low) * (1 + angle.sin()) / 2).exp()


def _angle(value: Tensor, bounds: tuple[float, float]) -> Tensor:
    low, high = map(math.log, bounds)
    return (2 * (value.log() - low) / (high - low) - 1).clamp(-EDGE, EDGE).asin()


def _to_factor(prior: Prior) -> PackedCholesky:
    return PackedCholesky(torch.ones_like(prior.noise))
