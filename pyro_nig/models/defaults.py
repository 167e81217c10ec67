"""The standardisation and priors of a model that no fit has given any, and of a composed one."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._fitting import limits
from pyro_nig._fitting.censoring import chosen_scaler
from pyro_nig._fitting.priors import Priors, as_scale_matrix, per_component
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi import blocks
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.scaler import NOISE_FLOOR, Scaler
from pyro_nig.models.batch import Batch, Drawn, working_dtype
from pyro_nig.models.covariates import check_identified
from pyro_nig.models.state import ModelState, Recording

#: The most that the prior of a composed mixture's locations weighs, in rows. The locations absorb
#: an intercept, so a prior as tight as their own spread would pin the slope of an uncentred
#: covariate.
VAGUE_LOC_PRECISION, LEAST_LOC_PRECISION = 1e-4, 1e-14
#: The first priors of errors suit any down to this fraction of their outcome's variance. The
#: inverse Wishart has a heavy upper tail, so a scale that is too small does little harm.
ERROR_VARIANCE_RATIO = 1e-6


def first_state(specification: Specification, batch: Batch) -> ModelState:
    """The state that the first data give. A likelihood's does not depend on `loc` or `scale`."""
    rows = batch.pooled_sample()
    if rows.covariates is not None and batch.repeats == 1:
        check_identified(batch.covariates)
    scaler, prior = _prepare(specification, rows)
    dtype = working_dtype(rows.values)
    state = ModelState(scaler, prior, specification.start_count, dtype, fitted=False)
    if not batch.is_likelihood or specification.preset == "paper":
        return state
    # The errors lie about zero. A scale may carry the outcome's units, or be near one.
    unit = scaler.scale if batch.scale is None else scaler.scale.clamp(max=1)
    exact = replace(specification, resolution=0, censoring=False)
    errors = (rows.values - scaler.centre) * (unit / scaler.scale)
    own, (prior, *_) = exact.prepare(errors, rows.weight, rows.covariates)
    priors = specification.priors or Priors()
    if priors.scale_matrix is None:  # the errors may be far narrower than the outcome
        variances = torch.full_like(unit, ERROR_VARIANCE_RATIO)
        prior = replace(prior, scale=blocks.from_diagonal(variances, prior.block_size)[None])
    return replace(state, scaler=own, prior=_vague_location(priors, prior, scaler))


def composed_state(specification: Specification, state: ModelState) -> ModelState:
    """`state` for rows that depend on the rest of a model, such as residuals.

    What was inferred from one value of those rows goes: their rounding, ties and centre.
    """
    scaler, prior = state.scaler, state.prior
    if specification.resolution == "auto":
        prior = replace(prior, noise=prior.noise.clamp(max=NOISE_FLOOR))
    priors = specification.priors or Priors()
    if isinstance(prior, Prior) and prior.proper and priors.loc is None:
        mean = prior.mean.clone()
        mean[..., 0, :] = -scaler.centre / scaler.scale
        prior = _vague_location(priors, replace(prior, mean=mean), scaler)
    return replace(state, scaler=scaler.exact, prior=prior, composed=True)


def likelihood_state(state: ModelState, recording: Recording) -> ModelState:
    """A composed `state` whose rounding and censoring are those of an outcome."""
    prior = replace(state.prior, noise=torch.zeros_like(state.prior.noise))
    return replace(state, prior=prior, recording=recording)


def recording_of(specification: Specification, batch: Batch) -> Recording:
    scaler, prior = _prepare(specification, batch.pooled_sample())
    return Recording(scaler, prior.noise)


def check_unlimited(specification: Specification) -> None:
    """Refuse stated detection limits for rows that are not observed."""
    pairs = specification.censoring if isinstance(specification.censoring, tuple) else ()
    if any(side != "auto" and math.isfinite(side) for pair in pairs for side in pair):
        raise ValueError(
            "censoring states limits of observed values, but the mixture's data depend on other "
            "sites or parameters; pass the observed values, with loc= and scale="
        )


def learning(specification: Specification, state: ModelState, weight: float) -> Learning | None:
    """The hyperparameters that rows of this total `weight` set, if any."""
    found = specification.learning(weight, len(state.scaler.scale))
    if found.plain:
        return None
    unstated = state.composed and (specification.priors or Priors()).loc is None
    return replace(found, loc_ceiling=VAGUE_LOC_PRECISION) if unstated else found


def _prepare(specification: Specification, rows: Drawn) -> tuple[Scaler, Any]:
    scaler, (prior, *_) = specification.prepare(rows.values, rows.weight, rows.covariates)
    return chosen_scaler(scaler, prior, Chunk(rows.values, rows.weight), specification), prior


def _vague_location(priors: Priors, prior: Prior, data: Scaler) -> Prior:
    """`prior` with locations free to lie as far from zero as the `data` do."""
    if priors.loc is not None or priors.loc_precision is not None:
        return prior
    reach = 1 + (data.centre / data.scale).square().max()
    precision = prior.row_precision.clone()
    vague = (ERROR_VARIANCE_RATIO / reach).clamp(min=LEAST_LOC_PRECISION)
    precision[..., 0, 0] = precision[..., 0, 0].minimum(vague)
    return replace(prior, row_precision=precision)


def stated_state(specification: Specification, covariates: Tensor | None) -> ModelState:
    """The state that stated priors give without data. Numbers alone describe one column."""
    priors = specification.priors
    if priors is None or priors.loc is None or priors.scale_matrix is None:
        raise ValueError(
            "the mixture has no priors yet: fit it, call it once with data, or give it "
            "Priors with loc and scale_matrix"
        )
    stated = (priors.loc, priors.drift, priors.scale_matrix, specification.resolution)
    columns = max((np.shape(value)[-1] for value in stated if isinstance(value, tuple)), default=1)
    ones = torch.ones(columns, dtype=torch.float64)
    loc = per_component("loc", priors.loc, ones).reshape(-1, columns).mean(0)
    spread = as_scale_matrix(priors.scale_matrix, ones).diagonal().sqrt()
    resolution = 0 if specification.resolution == "auto" else specification.resolution
    stated_limits = limits.stated(specification.censoring, ones.unsqueeze(0))
    specification = replace(specification, resolution=resolution, censoring=False)
    # Two rows that stand for many: they set the scale, and the form that ample data would get.
    rows = torch.stack([loc - spread, loc + spread])
    if covariates is not None:  # and two that have the covariates' means and variances
        deviation, mean = torch.std_mean(covariates.detach().double(), 0, correction=0)
        covariates = torch.stack([mean - deviation, mean + deviation])
    weight = ones.new_full((2,), 100.0 * columns)
    scaler, (prior, *_) = specification.prepare(rows, weight, covariates)
    if stated_limits.isfinite().any():
        ends = ones.new_tensor([[-math.inf], [math.inf]])
        scaler = replace(scaler, limits=stated_limits.where(~stated_limits.isnan(), ends))
    dtype = working_dtype(torch.empty(0))
    return ModelState(scaler, prior, specification.start_count, dtype, fitted=False)
