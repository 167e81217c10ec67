"""The sample statements of the mixture: its parameters, then each row's latents and value."""

from typing import Any

import pyro
import torch
from pyro.distributions import Categorical, Normal
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _compat
from pyro_nig.models.batch import Batch
from pyro_nig.models.components import (
    Components,
    Draw,
    as_posterior,
    draw_components,
    is_symmetric,
    weight_distribution,
)
from pyro_nig.models.measurement import Measurement
from pyro_nig.models.observations import (
    ConditionalRow,
    factor_distribution,
    mixing_distribution,
)
from pyro_nig.models.plates import active_handlers, is_plated, is_supplied
from pyro_nig.models.sites import HIDDEN_SITES, SITES, Sites
from pyro_nig.models.state import ModelState
from pyro_nig.models.supports import Presented
from pyro_nig.models.weights import draw_group_weights

SLOPE_DEVIATION = 100.0  # of a shared slope's prior, with columns and covariates standardised


def generate(sites: Sites, state: ModelState, batch: Batch) -> Tensor:
    """Run every site of `NIGMixtureModel`, and return the rows."""
    slopes = shared_slopes_site(sites, state)
    shared, components = draw_parameters(sites, state, batch, sites.sample, slopes)
    with sites.rows(batch) as rows:
        measurement = Measurement.of(state, rows)
        logits = measurement.log_weights(rows.own(shared)).to(sites.dtype)
        loadings = components.loadings
        hidden = ["mixing"] if loadings is None else ["mixing", "factors"]
        assignment, enumerated = _draw_assignment(sites, logits, hidden)
        mixing = sites.sample("mixing", mixing_distribution(components, assignment))
        scores = None
        if loadings is not None:
            scores = sites.sample("factors", factor_distribution(loadings, mixing))
        row = ConditionalRow(components, measurement, assignment, mixing, scores)
        values = pyro.sample(sites.name("obs"), Presented(row, sites.dtype), obs=rows.values)
        # No other site depends on the hidden cells, so leaving theirs out integrates them exactly.
        integrated = enumerated and not any(map(is_supplied, map(sites.name, HIDDEN_SITES)))
        observed = rows.values is not None or is_supplied(sites.name("obs"))
        if observed and not integrated and measurement.may_hide(values):
            row.hidden_cells().draw(sites, values, in_guide=False)
        return values


def draw_parameters(
    sites: Sites, state: ModelState, batch: Batch, draw: Draw, shared_slopes: Tensor | None
) -> tuple[Any, Components]:
    """The log weights of all rows or of each group, if the batch has none; the components."""
    _warn_of_prior_draws(sites, state, batch)
    prior, family = state.prior, as_posterior(state.prior, state.n_components)

    def draw_or_fix(site: str, distribution: Any) -> Tensor:
        if distribution is None:
            return sites.fix(site, torch.zeros_like(family.mean[:, 1]), event_dim=1)
        return draw(site, distribution)

    weights = by_group = None
    if batch.groups is not None:
        assert state.groups is not None
        by_group = draw_group_weights(sites.plate, draw, state.groups, family.concentration)
    elif batch.log_weights is None:
        weights = draw("weights", weight_distribution(family))
    proper = getattr(prior, "proper", True)
    with sites.plate("components", state.n_components):
        components = draw_components(
            family,
            sites.scaler,
            draw_or_fix,
            symmetric=is_symmetric(prior),
            proper=proper,
            shared_slopes=shared_slopes,
        )
    if weights is None:
        return by_group, components
    # Predictive(parallel=True) hands over MCMC's draws without the axis of the rows.
    if weights.ndim > 1 and weights.shape[-2] > 1:
        draws = weights.shape[:-1]
        if not (is_plated(draws) or draws == components.tail.shape[:-1]):
            raise ValueError(
                f"the site 'weights' has shape {tuple(family.concentration.shape)}, but was "
                f"given {tuple(weights.shape)}; pass a vector for each row as weights=..."
            )
        weights = weights.unsqueeze(-2)
    return weights.log(), components


def shared_slopes_site(sites: Sites, state: ModelState, draw: Draw | None = None) -> Tensor | None:
    """Any slopes that the components share, as ``(..., 1, m, d)`` on the standardised scale.

    CAVI has a point estimate of them and no prior. So the site is fixed there, unless it is to be
    drawn, from a vague prior.
    """
    if (fitted := state.prior.shared_slopes) is None:
        return None
    assert state.scaler.covariate_scale is not None
    unit = state.scaler.scale / state.scaler.covariate_scale.unsqueeze(-1)
    if draw is None:
        slopes = sites.fix("shared_slopes", fitted[0] * unit, event_dim=2)
    else:
        slopes = draw("shared_slopes", Normal(0 * unit, SLOPE_DEVIATION * unit).to_event(2))
    return (slopes if slopes.shape[-3:-2] == (1,) else slopes.unsqueeze(-3)) / unit


def _warn_of_prior_draws(sites: Sites, state: ModelState, batch: Batch) -> None:
    """Warn if a fitted mixture predicts with parameters that nothing supplies."""
    # Predictive masks the model, and first runs it without its draws to learn the shapes.
    masked = any(handler.mask is False for handler in active_handlers(MaskMessenger))
    predicts = bool(active_handlers(ConditionMessenger)) if masked else batch.data is None
    if state.fitted and predicts and not any(is_supplied(sites.name(site)) for site in SITES):
        checks.warn(
            "a fitted mixture is being drawn from its prior, because its guide was left out. Give "
            "Predictive the mixture's MeanFieldGuide, or after HybridSVI its joint_guide"
        )


def _draw_assignment(sites: Sites, logits: Tensor, hidden: list[str]) -> tuple[Tensor, bool]:
    """z, and whether it is enumerated. Pyro would then draw a u for each z, and not notice."""
    with pyro.poutine.trace() as tracer:
        assignment = pyro.sample(sites.name("assignment"), Categorical(logits=logits))
    (site,) = tracer.trace.nodes.values()
    enumerated = _compat.is_enumerated(site)
    for name in map(sites.name, hidden):
        if enumerated and not is_supplied(name):
            raise ValueError(
                f"the assignments cannot be summed out while {name!r} has no value. For NUTS, use "
                "CollapsedMixtureModel; for infer_discrete, condition or replay that site too, or "
                "take the assignments from MeanFieldGuide"
            )
    return assignment, enumerated
