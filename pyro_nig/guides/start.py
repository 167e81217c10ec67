"""The q(θ) that an untrained guide starts from."""

from dataclasses import replace
from typing import Any

import torch
from scipy.optimize import linear_sum_assignment

from pyro_nig._data.source import Chunk
from pyro_nig._fitting.clusters import with_new_groups
from pyro_nig._fitting.start import k_means_start
from pyro_nig._vi.backends.imputation import impute
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.state import State
from pyro_nig._vi.weights import GroupWeights
from pyro_nig.guides.rows import LocalStep, stack
from pyro_nig.models.batch import Batch, Drawn
from pyro_nig.models.state import ModelState

REFILLS = 2


def cold_start(own: ModelState, batch: Batch) -> State:
    """k-means on the rows of each mixture."""
    scaler, prior = own.scaler, own.prior
    starts = [_start(prior, scaler, sample, own.n_components) for sample in batch.start_samples()]
    return State(scaler, prior, stack(starts, batch.mixtures))


def more_groups(state: State, stated: GroupWeights, batch: Batch) -> GroupWeights:
    """The groups of `state`, and the others that the model has `stated`, fitted to the batch.

    The first groups set the prior.
    """
    held = state.groups or replace(stated, concentration=stated.concentration[:, :0])
    if batch.data is None or batch.groups is None:
        unseen = stated.concentration[:, held.size :]
        return replace(held, concentration=torch.cat([held.concentration, unseen], -1))
    ((values, weight, _, groups),) = batch.start_samples()
    assert values is not None
    rows = Chunk(values.double(), weight, None, groups)
    found = with_new_groups(replace(state, groups=held), rows, stated.size - held.size).groups
    assert found is not None
    return found if held.size else found.learned()


def _start(prior: Any, scaler: Scaler, sample: Drawn, count: int) -> Any:
    values, weight, log_weights, _ = sample
    assert values is not None
    seed, missing = int(torch.randint(2**31, ())), values.isnan()
    medians = values.double().nanmedian(0).values
    filled = torch.where(missing, medians.where(medians.isfinite(), scaler.centre), values)
    start = k_means_start(prior, scaler, filled, weight, count, seed)
    for _ in range(REFILLS if missing.any() else 0):  # a median may lie in another cluster
        filled = impute(start.expectations(prior), scaler, values.double())
        start = k_means_start(prior, scaler, filled, weight, count, seed)
    if log_weights is None:
        return start
    # The parts come in any order, but the weights have their own.
    responsibilities = LocalStep(start, prior, scaler, values, None).factors()[0][:, :-1]
    agreement = (log_weights.exp().mT * weight) @ responsibilities
    return start[linear_sum_assignment(agreement.cpu().numpy(), maximize=True)[1].tolist()]
