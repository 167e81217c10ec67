"""The q(θ) that an untrained guide starts from."""

from dataclasses import replace
from typing import Any

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._fitting.clusters import with_new_groups
from pyro_nig._fitting.start import k_means_start
from pyro_nig._vi.backends.imputation import impute
from pyro_nig._vi.state import State
from pyro_nig._vi.weights import GroupWeights
from pyro_nig.guides.rows import LocalStep, stack
from pyro_nig.models.batch import Batch, Drawn
from pyro_nig.models.measurement import Measurement
from pyro_nig.models.sites import pick
from pyro_nig.models.state import ModelState

REFILLS = 2


def cold_start(own: ModelState, batch: Batch) -> Any:
    """k-means on the rows of each mixture."""
    return stack([_start(own, sample) for sample in batch.start_samples()], batch.mixtures)


def more_groups(state: State, own: ModelState, batch: Batch) -> GroupWeights:
    """The groups of `state`, and the others that the model has `stated`, fitted to the batch.

    The first groups set the prior.
    """
    stated = own.groups
    assert stated is not None
    held = state.groups or replace(stated, concentration=stated.concentration[:, :0])
    if batch.data is None or batch.groups is None:
        unseen = stated.concentration[:, held.size :]
        return replace(held, concentration=torch.cat([held.concentration, unseen], -1))
    (sample,) = batch.start_samples()
    rows = Chunk(typical_errors(own, sample), sample.weight, None, sample.groups, sample.covariates)
    found = with_new_groups(replace(state, groups=held), rows, stated.size - held.size).groups
    assert found is not None
    return found if held.size else found.learned()


def typical_errors(own: ModelState, rows: Drawn) -> Tensor:
    """The rows as the mixture sees them; if each component has a location, about the nearest."""
    if rows.loc is None and rows.scale is None:
        return rows.values.double()
    errors = Measurement.of(own, rows).errors(rows.values).values
    nearest = (errors / own.scaler.scale).square().nansum(-1).argmin(-1, keepdim=True)
    return pick(errors, nearest, 1).squeeze(-2)


def _start(own: ModelState, sample: Drawn) -> Any:
    rows = Drawn(typical_errors(own, sample), sample.weight, None, covariates=sample.covariates)
    count = own.n_components
    start = _k_means(own, rows, count)
    if sample.log_weights is not None and own.prior.exchangeable:
        # The parts come in any order, but the weights have their own.
        responsibilities = LocalStep(start, own, rows).log_joint().softmax(-1)
        agreement = (sample.log_weights.exp().mT * sample.weight) @ responsibilities
        start = start[linear_sum_assignment(agreement.cpu().numpy(), maximize=True)[1].tolist()]
    if sample.loc is None or not own.prior.exchangeable or (sample.loc == sample.loc[:, :1]).all():
        return start
    # The user's locations may already tell the components apart, and k-means would undo that.
    alike = _k_means(own, rows._replace(weight=rows.weight / count), 1)[[0] * count]
    return max(start, alike, key=lambda q: float(LocalStep(q, own, sample).bound() @ sample.weight))


def _k_means(own: ModelState, rows: Drawn, count: int) -> Any:
    scaler, prior, values, covariates = own.scaler, own.prior, rows.values, rows.covariates
    seed, missing = int(torch.randint(2**31, ())), values.isnan()
    medians = values.nanmedian(0).values
    filled = torch.where(missing, medians.where(medians.isfinite(), scaler.centre), values)
    start = k_means_start(prior, scaler, filled, rows.weight, count, seed, covariates)
    for _ in range(REFILLS if missing.any() else 0):  # a median may lie in another cluster
        filled = impute(start.expectations(prior), scaler, values, covariates=covariates)
        start = k_means_start(prior, scaler, filled, rows.weight, count, seed, covariates)
    return start
