"""The mixture with its assignments and mixing variables integrated out."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyro
import torch
from pyro.distributions import Distribution, constraints
from pyro.poutine.enum_messenger import EnumMessenger
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig._fitting.priors import Priors
from pyro_nig._vi import blocks
from pyro_nig._vi.multivariate import Prior
from pyro_nig.models import defaults
from pyro_nig.models.batch import Batch
from pyro_nig.models.components import is_symmetric
from pyro_nig.models.measurement import Measurement
from pyro_nig.models.mixture import NIGMixtureModel
from pyro_nig.models.observations import MarginalRow
from pyro_nig.models.plates import active_handlers, follows_other_sites, is_plated
from pyro_nig.models.program import draw_parameters, shared_slopes_site
from pyro_nig.models.sites import MATRIX_SITES, SITES, WEIGHT_SITES, Sites
from pyro_nig.models.state import AnyPrior, ModelState
from pyro_nig.models.stateful import PICKLE_FORMAT, is_versioned
from pyro_nig.models.supports import Presented
from pyro_nig.models.weights import as_log_weights

RANDOM_PRIORS = (
    "the mixture has not been fitted, so it takes its default priors from its data, but these "
    "depend on other sites or parameters. Pass the observed values with loc= and scale=, state "
    "Priors(loc=..., scale_matrix=...), or fit the model by HybridSVI first"
)


class CollapsedMixtureModel:
    """`model` with continuous sites only, for autoguides and NUTS, and with priors of any form.

    It follows the components and priors that `model` has when it is called, so a fit by CAVI
    chooses them. Start from that fit with ``init_to_value(values=guide.point_estimate())``. An
    unfitted model takes default priors from its observed data, and refuses residuals.

    Parameters
    ----------
    model : NIGMixtureModel
    priors : dict, optional
        Replacements for the priors of ``weights``, ``tail``, ``loc``, ``drift`` and either
        ``scale`` (diagonal matrices) or ``scale_tril``, in the data's units. Each is a
        distribution, a fixed tensor, or a function of no arguments that returns either. Functions
        may sample sites of their own, and but for that of ``weights`` run in the plate over
        components. A scalar distribution applies to each column. A tensor for ``weights`` may hold
        a vector for each row. In a call with `groups`, ``group_weights`` takes its place, and a
        function for it runs in the plate over groups. A factor scale has ``loadings`` beside
        ``scale``, and a prior for ``scale_tril`` replaces both. Covariates add ``slopes`` or
        ``shared_slopes``.
    """

    __module__ = "pyro_nig.models"  # the name that pickles hold
    #: The data from which this program gave an unfitted model its priors.
    _first_data: Tensor | None = None

    def __init__(self, model: NIGMixtureModel, priors: Mapping[str, Any] | None = None) -> None:
        if not isinstance(model, NIGMixtureModel):
            raise TypeError(f"model must be a NIGMixtureModel; got {type(model).__name__}")
        self.model, self.priors = model, dict(priors or {})
        for site, prior in self.priors.items():
            checks.check_choice("a key of priors", site, SITES)
            if not (callable(prior) or isinstance(prior, Tensor)):
                raise TypeError(
                    f"the prior of {site!r} must be a Pyro distribution, a tensor or a function; "
                    f"got {type(prior).__name__}"
                )
        if "scale" in self.priors and "scale_tril" in self.priors:
            raise ValueError("give a prior for 'scale' or for 'scale_tril', not for both")

    def __call__(
        self,
        data: Tensor | None = None,
        *,
        loc: Tensor | float | None = None,
        scale: Tensor | float | None = None,
        n_rows: int | None = None,
        subsample_size: int | None = None,
        sample_weight: Tensor | None = None,
        weights: Tensor | None = None,
        logits: Tensor | None = None,
        groups: Tensor | None = None,
        covariates: Tensor | None = None,
    ) -> Tensor:
        """Observe `data`, or draw new rows.

        Parameters
        ----------
        data, loc, scale, n_rows, subsample_size, sample_weight, weights, logits, groups, covariates
            As for `NIGMixtureModel.forward`.

        Returns
        -------
        Tensor of shape (n, d)
            `data`, its minibatch, or the rows drawn.
        """
        given = n_rows, subsample_size, sample_weight, weights, logits, groups, covariates
        return self.observe(Batch.of(self.model.n_components, data, loc, scale, *given))

    def observe(self, batch: Batch, prior: AnyPrior | None = None) -> Tensor:
        """Run the sites on a batch, with `prior` in place of the model's if it is given.

        :meta private:
        """
        priors = dict(self.priors)
        if "weights" in priors and batch.groups is not None:
            raise ValueError("with groups the site is 'group_weights'; give the prior that name")
        if "weights" in priors and batch.log_weights is None:
            priors["weights"] = stated = _resolved(priors["weights"])
            if _is_by_row(stated, batch, computed=stated is not self.priors["weights"]):
                batch = replace(batch, weights=stated)
        sites, state = self._prepare(batch)

        def draw(site: str, distribution: Any) -> Tensor:
            if site not in priors:
                return sites.sample(site, distribution)
            return _draw_replaced(sites, site, distribution, _resolved(priors[site]))

        state = replace(state, prior=self._conjugate_prior(prior or state.prior))
        slopes = shared_slopes_site(sites, state, draw)
        shared, components = draw_parameters(sites, state, batch, draw, slopes)
        with sites.rows(batch) as rows:
            distribution = MarginalRow(rows.own(shared), components, Measurement.of(state, rows))
            return pyro.sample(
                sites.name("obs"), Presented(distribution, sites.dtype), obs=rows.values
            )

    def __getstate__(self) -> dict[str, Any]:
        return {"format": PICKLE_FORMAT, "attributes": {"model": self.model, "priors": self.priors}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state["attributes"] if is_versioned(state) else state)

    def _prepare(self, batch: Batch) -> tuple[Sites, ModelState]:
        """Make sure that no prior stems from one random value of the data."""
        model, data, first = self.model, batch.data, self._first_data
        if data is None or (model.has_state and model.get_state().fitted):
            return model.prepare(batch)
        if not model.has_state:
            self._first_data = data.detach().clone()
        changed = (
            first is not None
            and (first.shape, first.device, batch.repeats) == (data.shape, data.device, 1)
            and not first.nan_to_num().equal(data.nan_to_num().to(first.dtype))
            and follows_other_sites()
        )
        if (batch.has_gradient or changed) and not self._states_priors():
            if batch.has_gradient:
                raise ValueError(RANDOM_PRIORS)
            checks.warn(f"{RANDOM_PRIORS}. Until then, each call has priors of its own")
            model.start(defaults.first_state(model.specification, batch), batch)
            self._first_data, changed = data.clone(), False
        return model.prepare(batch, composed=changed)

    def _states_priors(self) -> bool:
        """Whether the priors of the location and the scale are free of the data."""
        specification = self.model.specification
        stated = specification.priors or Priors()
        return specification.preset == "paper" or (
            (stated.loc is not None or "loc" in self.priors)
            and (stated.scale_matrix is not None or bool({"scale", "scale_tril"} & {*self.priors}))
        )

    def _conjugate_prior(self, prior: AnyPrior) -> AnyPrior:
        """The model's prior, in the form that has the sites being replaced."""
        columns = len(prior.noise)
        if "scale_tril" in self.priors and columns == 1:
            raise ValueError("with one column the scale's site is 'scale', not 'scale_tril'")
        if "scale_tril" in self.priors and isinstance(prior, Prior) and prior.n_factors:
            prior = prior.with_factors(0)
        if "loadings" in self.priors and not prior.n_factors:
            raise ValueError(
                "the site 'loadings' needs covariance_type='factor', and no prior for 'scale_tril'"
            )
        own = ("slopes" if prior.shared_slopes is None else "shared_slopes") * bool(
            prior.n_covariates
        )
        for site in {"slopes", "shared_slopes"} & self.priors.keys() - {own}:
            found = f"its site is {own!r}" if own else "it has no covariates"
            raise ValueError(f"there is a prior for {site!r}, but not in this mixture: {found}")
        if not isinstance(prior, Prior):
            return prior
        if "drift" in self.priors and is_symmetric(prior):
            prior = replace(prior, row_precision=prior.row_precision.clamp(max=1e6))
        if "scale" in self.priors or "scale_tril" in self.priors:
            size = 1 if "scale" in self.priors else columns
            prior = replace(prior, scale=blocks.resize(prior.scale, size))
        return prior


def _resolved(prior: Any) -> Any:
    return prior if isinstance(prior, Distribution | Tensor) else prior()


def _is_by_row(weights: Any, batch: Batch, computed: bool) -> bool:
    """Whether a stated prior of the weights holds a vector for each row."""
    shape = weights.shape if isinstance(weights, Tensor) else weights.shape()
    if math.prod(shape[-2:-1]) == 1:
        return False
    if not isinstance(weights, Tensor):
        raise ValueError(
            f"the prior of 'weights' has shape {tuple(shape)}, but the site has "
            f"{tuple(shape[-1:])}; draw a vector for each row in a plate of your own, and pass "
            "them as weights=..."
        )
    # Under Predictive(parallel=True), MCMC's draws lie along the axis that rows would have.
    draws = computed and len(shape) == 2 and is_plated(shape[:-1])
    if draws and shape[0] == batch.length:
        raise ValueError(
            f"weights of shape {tuple(shape)} could be one for each row or for each draw; pass "
            "them as weights=..., or take another number of draws"
        )
    return not draws


def _draw_replaced(sites: Sites, site: str, distribution: Any, prior: Any) -> Tensor:
    if isinstance(prior, Tensor):
        shape = _joint_shape(site, prior.shape, distribution)
        if site in WEIGHT_SITES:
            as_log_weights(prior.expand(shape))  # refuses what is no set of weights
        return sites.fix(site, prior.expand(shape), distribution.event_dim)
    shape = _joint_shape(site, prior.shape(), distribution)
    if prior.event_dim < distribution.event_dim and site not in (*WEIGHT_SITES, "scale_tril"):
        lacking = distribution.event_dim - prior.event_dim
        prior = prior.expand(shape[: len(shape) - prior.event_dim]).to_event(lacking)
    if prior.event_shape != distribution.event_shape:
        raise ValueError(
            f"the prior of {site!r} must have event shape {tuple(distribution.event_shape)}; "
            f"got {tuple(prior.event_shape)}"
        )
    if site not in ("loc", "drift", *MATRIX_SITES) and _is_unbounded(prior.support):
        raise ValueError(
            f"the prior of {site!r} allows negative values, which the site cannot take"
        )
    return pyro.sample(sites.name(site), prior).double()


def _is_unbounded(support: Any) -> bool:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return isinstance(support, type(constraints.real))


def _joint_shape(site: str, given: torch.Size, distribution: Any) -> torch.Size:
    """The site's shape with the prior's further axes, if those are plates or enumerations."""
    needed = distribution.shape()
    with suppress(RuntimeError):
        joint = torch.broadcast_shapes(given, needed)
        further = joint[: -1 - distribution.event_dim]
        if joint[-len(needed) :] == needed and (
            is_plated(further) or active_handlers(EnumMessenger)
        ):
            return joint
    raise ValueError(
        f"the prior of {site!r} has shape {tuple(given)}, but the site has {tuple(needed)}"
    )
