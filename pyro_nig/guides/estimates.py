"""What a fit says without a draw: central values of its sites, and responsibilities."""

import torch
from torch import Tensor

from pyro_nig._fitting.clusters import ownership
from pyro_nig._vi import blocks
from pyro_nig._vi.multivariate import Parameters
from pyro_nig._vi.state import State
from pyro_nig.guides.rows import local_steps, under_groups
from pyro_nig.models.batch import Batch, check_cells, working_dtype
from pyro_nig.models.components import is_symmetric
from pyro_nig.models.covariates import check_fitted_count
from pyro_nig.models.state import ModelState, check_data
from pyro_nig.models.weights import mean_group_weights


def posterior_mean(state: State) -> Parameters:
    """In the data's units, with any covariates standardised."""
    return state.posterior.point().transformed(state.scaler.centre, state.scaler.scale)


def site_values(state: State) -> dict[str, Tensor]:
    """A central value for each global site."""
    point = posterior_mean(state)
    values = {site: value for site, value in vars(point).items() if value is not None}
    values["scale_tril"] = blocks.to_dense(point.dense().scale_tril)
    values["scale"] = point.scale_tril.norm(dim=-1).flatten(-2)
    if point.weights.ndim > 1:  # in an outer plate, the site keeps a place for the plate over rows
        values["weights"] = point.weights.unsqueeze(-2)
    if is_symmetric(state.prior):
        values["drift"] = torch.zeros_like(point.drift)
    if point.slopes is not None and state.scaler.covariate_scale is not None:
        values["slopes"] = point.slopes / state.scaler.covariate_scale.unsqueeze(-1)
    if state.prior.shared_slopes is not None:
        values["shared_slopes"] = values.pop("slopes").flatten(0, -3)[0]
    if state.groups is not None:
        values |= mean_group_weights(state.groups, state.posterior.concentration)
    return values


def responsibilities(state: State, own: ModelState, batch: Batch, by_cluster: bool) -> Tensor:
    """q(z) for rows that have no part in the fit."""
    data = batch.data
    check_fitted_count(own.prior.n_covariates, batch.covariates)
    check_data(own.scaler, data)
    check_cells(data)
    batch.check_components(own.n_components)
    if batch.n_groups > (known := 0 if state.groups is None else state.groups.size):
        raise ValueError(f"groups holds {batch.n_groups - 1}, but the fit has {known} groups")
    rows = under_groups(batch.rows, state.groups, state.posterior)
    layout, steps = local_steps(state.posterior, own, rows)
    log_joint = layout.join([step.log_joint() for step in steps])
    if by_cluster and state.clusters is not None:
        owned = ownership(state).log()
        log_joint = (log_joint.unsqueeze(-2) + owned).logsumexp(-1)
    return log_joint.softmax(-1).to(working_dtype(data))
