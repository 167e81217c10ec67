"""The joint posterior of a Pyro model whose mixtures are collapsed, as a density on a vector."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from pyro_nig._vi.empirical_bayes import LEAST_DRIFT_PRECISION
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer.moment_coordinates import Values, from_moments, to_moments
from pyro_nig.infer.posterior import learned
from pyro_nig.infer.randomness import PROCESS_STATE
from pyro_nig.models import CollapsedMixtureModel
from pyro_nig.models.batch import Batch
from pyro_nig.models.components import is_symmetric
from pyro_nig.models.plates import scoped

COMPONENT_SITES = ("scale", "scale_tril", "tail", "loc", "drift", "loadings")
ALL_ROWS = "the posterior needs all rows in one call of the model"


class CollapsedMixture:
    """Stands in for one fitted mixture while a larger model runs."""

    def __init__(self, guide: MeanFieldGuide) -> None:
        self.start = guide.point_estimate()
        self.model, self.collapsed = guide.model, CollapsedMixtureModel(guide.model)
        state = self.model.get_state()
        self.scaler, self.fitted_prior = state.scaler, state.prior
        self.prior, self.learned = self.fitted_prior, learned(self.model.specification)
        #: The name in the trace of each of the mixture's sites, once it has been called.
        self.names: dict[str, str] = {}
        self.n_rows = 0

    def __call__(self, batch: Batch) -> Tensor:
        if batch.data is None:
            raise ValueError("the mixture was given no data; pass the arguments of the fit")
        if batch.repeats > 1:
            raise ValueError(f"{ALL_ROWS}, but n_rows marks these as a minibatch")
        self.n_rows = batch.length
        self.names = {site: scoped(self.model.site_name(site)) for site in COMPONENT_SITES}
        return self.collapsed.observe(batch.all_rows(), self.prior)

    def components(self, values: Values) -> Values:
        """The components' sites among `values`, by their short names."""
        return {site: values[name].double() for site, name in self.names.items() if name in values}

    def loosen_prior(self, log_stretch: Tensor) -> None:
        """Stretch the prior's scale in each column, and hold the drift as loosely as a fit may.

        A learned scale came from the same rows, under one value of the model's other sites. Held
        fixed, it would pin any site that trades off against it, such as a slope in the log scale.
        """
        prior: Any = self.fitted_prior  # the univariate model learns nothing
        if self.n_hyperparameters:
            stretch = log_stretch.exp().view(*prior.scale.shape[-3:-1], 1)
            prior = replace(prior, scale=stretch * prior.scale * stretch.mT)
        if self.learned.drift_precision and not is_symmetric(prior):
            precision = prior.row_precision.clone()
            precision[..., 1, 1] = LEAST_DRIFT_PRECISION
            prior = replace(prior, row_precision=precision)
        self.prior = prior

    @property
    def n_hyperparameters(self) -> int:
        """The logs of the stretch, which have a flat prior."""
        return len(self.scaler.scale) * self.learned.scale


@contextmanager
def standing_in(
    guides: Sequence[MeanFieldGuide], stand_ins: Sequence[Callable[[Batch], Tensor]]
) -> Iterator[None]:
    """Within this block, a call of each guide's mixture runs its stand-in."""
    with PROCESS_STATE, ExitStack() as stack:
        for guide, stand_in in zip(guides, stand_ins, strict=True):
            stack.enter_context(guide.model.substituted(stand_in))
        yield


class Target:
    """The posterior of `program`'s latent sites and of its mixtures' parameters.

    `mixtures` must be standing in for as long as it is used. `start` has a few draws of each of the
    program's own latent sites. With `fixed_priors`, learned priors count as stated ones.
    """

    def __init__(
        self,
        program: Callable[[], Any],
        mixtures: Sequence[CollapsedMixture],
        start: Mapping[str, Tensor],
        fixed_priors: bool = False,
    ) -> None:
        self.program, self.mixtures = program, mixtures
        self.loosened = () if fixed_priors else mixtures
        sites = _latent_sites(program, mixtures, start)
        self.dtypes = {name: site["value"].dtype for name, site in sites.items()}
        self.transforms = {name: biject_to(site["fn"].support) for name, site in sites.items()}
        values = {name: site["value"].detach() for name, site in sites.items()}
        for mixture in mixtures:
            values |= self._renamed(mixture, to_moments(mixture.components(values)))
        free = {name: self.transforms[name].inv(value).double() for name, value in values.items()}
        self.shapes = {name: value.shape for name, value in free.items()}
        hyperparameters = [
            each.scaler.scale.new_zeros(each.n_hyperparameters) for each in self.loosened
        ]
        self.sizes = [value.numel() for value in (*free.values(), *hyperparameters)]
        self.start = torch.cat([value.flatten() for value in (*free.values(), *hyperparameters)])
        if not self._potential(self.start).isfinite():
            raise ValueError("the model's log density is not finite at the guide's values")

    def potential(self, point: Tensor) -> Tensor:
        """The negative log density; infinite where the model fails or gives NaN."""
        try:
            with pyro.validation_enabled(False):
                value = self._potential(point)
        except (ValueError, torch.linalg.LinAlgError):
            return point.sum() * 0 + math.inf
        return value.where(value.isfinite(), math.inf)

    def sites(self, points: Tensor) -> Values:
        """The value of each latent site at `points` ``(..., k)``."""
        return self._sites(points)[0]

    def _sites(self, points: Tensor) -> tuple[Values, Tensor]:
        values, log_jacobian = {}, points.new_zeros(())
        for (name, shape), part in zip(
            self.shapes.items(), points.split(self.sizes, -1), strict=False
        ):
            free = part.reshape((*points.shape[:-1], *shape)).to(self.dtypes[name])
            values[name] = (transform := self.transforms[name])(free)
            logs = transform.log_abs_det_jacobian(free, values[name])
            log_jacobian = log_jacobian + logs.double().sum()
        for mixture in self.mixtures:
            components, logs = from_moments(mixture.components(values))
            values |= self._renamed(mixture, components)
            log_jacobian = log_jacobian + logs.sum()
        return values, log_jacobian

    def _potential(self, point: Tensor) -> Tensor:
        values, log_jacobian = self._sites(point)
        hyperparameters = point.split(self.sizes)[len(values) :]
        for mixture, own in zip(self.loosened, hyperparameters, strict=True):
            mixture.loosen_prior(own)
        trace = trace_at(self.program, values)
        trace.compute_log_prob()
        return -sum((site["log_prob"].double().sum() for site in sample_sites(trace)), log_jacobian)

    def _renamed(self, mixture: CollapsedMixture, components: Values) -> Values:
        named = ((mixture.names[site], value) for site, value in components.items())
        return {name: value.to(self.dtypes[name]) for name, value in named}


def trace_at(program: Callable[[], Any], values: Mapping[str, Tensor]) -> Any:
    """One run of `program` with these values, out of sight of the caller's handlers."""
    with poutine.block():
        return poutine.trace(poutine.condition(program, dict(values))).get_trace()


def sample_sites(trace: Any) -> list[Any]:
    return [
        site
        for site in trace.nodes.values()
        if site["type"] == "sample" and not site_is_subsample(site)
    ]


def _latent_sites(
    program: Callable[[], Any], mixtures: Sequence[CollapsedMixture], start: Mapping[str, Tensor]
) -> dict[str, Any]:
    """The program's latent sites at their starting values, if they have a smooth joint density."""

    def value_of(site: Any) -> Tensor:
        name = site["name"]
        if site["fn"].support.is_discrete:
            raise ValueError(
                f"the site {name!r} is discrete, and the posterior is drawn by gradients; sum it "
                "out in the model, or draw from hybrid.joint_guide"
            )
        if name in start:
            median = start[name].median(0).values  # which can leave a support such as the simplex
            return median if site["fn"].support.check(median).all() else start[name][0]
        for mixture in mixtures:
            if (unscoped := name.rpartition("/")[2]) in mixture.start:
                return mixture.start[unscoped]
        raise ValueError(f"the guide gives no value for the site {name!r}")

    with poutine.block():
        trace = poutine.trace(InitMessenger(value_of)(program)).get_trace()
    for site in sample_sites(trace):
        for plate in site["cond_indep_stack"]:
            if plate.full_size is not None and plate.size < plate.full_size:
                raise ValueError(f"{ALL_ROWS}, but the plate {plate.name!r} draws a subsample")
    if not all(mixture.n_rows for mixture in mixtures):
        raise ValueError("the model never called one of the mixtures; check `mixtures`")
    return {site["name"]: site for site in sample_sites(trace) if not site["is_observed"]}
