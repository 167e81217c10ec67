"""The mixture with its assignments and mixing variables integrated out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pyro
import torch
from pyro.distributions import Distribution, constraints
from torch import Tensor

from pyro_nig import checks
from pyro_nig.conjugate import blocks
from pyro_nig.conjugate.multivariate import Prior
from pyro_nig.models.batch import Batch
from pyro_nig.models.components import is_symmetric
from pyro_nig.models.mixture import NIGMixtureModel
from pyro_nig.models.observations import MarginalRow
from pyro_nig.models.sites import Sites
from pyro_nig.models.supports import Presented

SITES = ("weights", "scale_tril", "scale", "tail", "loc", "drift")


class CollapsedMixtureModel:
    """`model` with continuous sites only, for autoguides and NUTS, and with priors of any form.

    It follows the components, units and priors that `model` has when it is called, so a fit by
    CAVI chooses them. Start from that fit with ``init_to_value(values=guide.point_estimate())``.

    Parameters
    ----------
    model : NIGMixtureModel
    priors : dict, optional
        Replacements for the priors of ``weights``, ``tail``, ``loc``, ``drift`` and either
        ``scale`` (diagonal matrices) or ``scale_tril``, in the data's units. Each is a
        distribution, a fixed tensor, or a function of no arguments that returns either. Functions
        may sample sites of their own, and but for that of ``weights`` run in the plate over
        components. A scalar distribution applies to each column.
    """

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
        n_rows: int | None = None,
        subsample_size: int | None = None,
        sample_weight: Tensor | None = None,
    ) -> Tensor:
        """Observe or draw rows, as `NIGMixtureModel.forward` does."""
        batch = Batch(data, n_rows, subsample_size, sample_weight)
        sites = self.model._sites(batch)
        weights, components = self.model._draw_parameters(
            sites, lambda site, law: self._draw(sites, site, law), self._conjugate_prior()
        )
        law = Presented(MarginalRow(weights, components, self.model._contamination), sites.dtype)
        with sites.rows(batch) as (rows, _):
            return pyro.sample(sites.name("obs"), law, obs=rows)

    def _conjugate_prior(self) -> Any:
        """The model's prior, in the form that has the sites being replaced."""
        prior = self.model._prior
        columns = len(prior.noise)
        if "scale_tril" in self.priors and columns == 1:
            raise ValueError("with one column the scale's site is 'scale', not 'scale_tril'")
        if not isinstance(prior, Prior):
            return prior
        if "drift" in self.priors and is_symmetric(prior):
            prior = replace(prior, row_precision=prior.row_precision.clamp(max=1e6))
        if "scale" in self.priors or "scale_tril" in self.priors:
            size = 1 if "scale" in self.priors else columns
            prior = replace(prior, scale=blocks.resize(prior.scale, size))
        return prior

    def _draw(self, sites: Sites, site: str, law: Any) -> Tensor:
        if site not in self.priors:
            return sites.sample(site, law)
        prior = self.priors[site]
        if not isinstance(prior, Distribution | Tensor):
            prior = prior()
        if isinstance(prior, Tensor):
            shape = _joint_shape(site, prior.shape, law.shape())
            return sites.fix(site, prior.expand(shape), law.event_dim)
        shape = _joint_shape(site, prior.shape(), law.shape())
        if prior.event_dim < law.event_dim == 1 and site != "weights":
            prior = prior.expand(shape).to_event(1)
        if prior.event_shape != law.event_shape:
            raise ValueError(
                f"the prior of {site!r} must have event shape {tuple(law.event_shape)}; "
                f"got {tuple(prior.event_shape)}"
            )
        if site not in ("loc", "drift") and _is_unbounded(prior.support):
            raise ValueError(
                f"the prior of {site!r} allows negative values, which the site cannot take"
            )
        return pyro.sample(sites.name(site), prior).double()


def _is_unbounded(support: Any) -> bool:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return isinstance(support, type(constraints.real))


def _joint_shape(site: str, given: torch.Size, needed: torch.Size) -> torch.Size:
    try:
        return torch.broadcast_shapes(given, needed)
    except RuntimeError:
        raise ValueError(
            f"the prior of {site!r} has shape {tuple(given)}, but the site has {tuple(needed)}"
        ) from None
