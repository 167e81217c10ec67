"""The rows' optimal factors given q(θ), under the mixture's own weights or given ones.

`log_weights` ``(..., n, G)`` stand in for E log π wherever they are not None.
"""

import math
from dataclasses import replace
from typing import Any

import pyro
import torch
from pyro.distributions import Categorical, MultivariateNormal
from pyro.poutine.enum_messenger import EnumMessenger
from torch import Tensor

from pyro_nig._vi import blocks
from pyro_nig._vi.backends.local import Assignment
from pyro_nig._vi.backends.low_rank import Factors
from pyro_nig._vi.family import BasePosterior
from pyro_nig._vi.multivariate import Posterior
from pyro_nig._vi.statistics import Statistics
from pyro_nig._vi.weights import GroupWeights
from pyro_nig.distributions import GeneralizedInverseGaussian
from pyro_nig.models.batch import Drawn
from pyro_nig.models.component_steps import ComponentSteps, log_densities
from pyro_nig.models.components import Components, factor_part
from pyro_nig.models.conjugate_families import TINY
from pyro_nig.models.measurement import Measurement
from pyro_nig.models.missing import HiddenCells
from pyro_nig.models.plates import Layout, active_handlers
from pyro_nig.models.sites import Sites, pick
from pyro_nig.models.state import ModelState


def unstack(posterior: BasePosterior) -> list[Any]:
    """The q(θ) of each mixture in an outer plate, or the only one."""
    axes = posterior.concentration.ndim - 1
    if not axes:
        return [posterior]
    flat = posterior.map(lambda value: value.flatten(0, axes - 1))
    return [flat[index] for index in range(len(flat.concentration))]


def stack(posteriors: list[BasePosterior], shape: tuple[int, ...]) -> Any:
    first, *others = posteriors
    if not shape:
        return first
    return first.map(lambda *values: torch.stack(values).unflatten(0, shape), *others)


class LocalStep:
    """The local step of one mixture, whose q(θ) is `posterior`, on m `rows`."""

    def __init__(self, posterior: BasePosterior, own: ModelState, rows: Drawn) -> None:
        self.rows, self.measurement = rows, Measurement.of(own, rows)
        # The weights are added afterwards. Where rows have their own, q(π) must get no gradient,
        # not even rounding error, which Adam would magnify.
        even = replace(posterior, concentration=torch.ones_like(posterior.concentration))
        expectations = even.expectations(replace(own.prior, noise=0 * own.prior.noise))
        log_weights = posterior.log_weights if rows.log_weights is None else rows.log_weights
        self.log_weights = (log_weights - even.log_weights).expand(len(rows.values), -1)
        (self.errors,) = self.measurement.errors(rows.values).split(Layout((), rows.shape))
        self.components = ComponentSteps(expectations, own.scaler, self.errors)
        self.log_outlier = torch.full_like(self.errors.log_jacobian, -math.inf)
        if rate := own.prior.outlier_rate:
            self.log_outlier = math.log(rate) + self.measurement.log_outlier(self.errors)

    def log_joint(self) -> Tensor:
        """``(m, G)``: the responsibilities' logs, but for a constant in each row."""
        return self.components.log_densities() + self.log_weights

    def bound(self) -> Tensor:
        """Each row's term of the ELBO."""
        log_mixture = self.log_joint().logsumexp(-1)
        return torch.maximum(log_mixture, self.log_outlier) + self.errors.log_jacobian

    def factors(self) -> list[Tensor]:
        """q(z) ``(m, G + 1)``, an outlier last; and the rate and distance of q(u | z).

        A factor scale adds the level, the slope and the covariance's root of q(f | u, z).
        """
        steps, each = self.components.steps(slice(None)), []
        for own, step in steps:
            rate = self.components.apart.rate[own].unsqueeze(-1).expand_as(step.distance)
            if step.conditional is not None:
                rate = rate - step.conditional.spent_rate
            each.append([rate, step.distance])
            if self.errors.sides is not None:
                each[-1] = _matched(step, rate, self.errors.sides.any(-1))
            if isinstance(factors := step.conditional, Factors):
                root = blocks.cholesky(factors.covariance).expand(*factors.level.shape, -1)
                each[-1] += [factors.level, factors.slope.expand_as(factors.level), root]
        parts = (torch.cat(part)[:, 0].transpose(0, 1) for part in zip(*each, strict=True))
        return [self._assignment(slice(None), log_densities(steps)), *parts]

    def statistics(self, n_groups: int = 0) -> Statistics:
        """The statistics for the global step; with `n_groups`, each group's counts too."""
        members = []

        def weigh(at: slice, log_density: Tensor) -> Tensor:
            members.append(self._assignment(at, log_density)[:, :-1] * self.rows.weight[at, None])
            return members[-1]

        sums = self.components.statistics(weigh)
        if self.rows.groups is None or not n_groups:
            return sums
        counts = sums.count.new_zeros(len(sums.count), n_groups)
        return replace(sums, by_group=counts.index_add(1, self.rows.groups, torch.cat(members).T))

    def _assignment(self, at: slice, log_density: Tensor) -> Tensor:
        log_joint = log_density + self.log_weights[at]
        outlying = (self.log_outlier[at] > log_joint.logsumexp(-1)).unsqueeze(-1)
        return torch.cat([log_joint.softmax(-1) * ~outlying, outlying], -1)


def _matched(step: Assignment, rate: Tensor, censored: Tensor) -> list[Tensor]:
    """The rate and distance of q(u | z), which is no GIG for a `censored` row.

    It is replaced there by the inverse Gaussian that has its E[u] and E[1/u].
    """
    excess = step.inverse_mixing - 1 / step.mixing
    shape = excess.maximum(1e-12 * step.inverse_mixing).reciprocal()
    return [
        rate.where(~censored, shape / step.mixing.square()),
        step.distance.where(~censored, shape),
    ]


def under_groups(rows: Drawn, groups: GroupWeights | None, posterior: BasePosterior) -> Drawn:
    """The rows with E log of their groups' weights, if they have groups."""
    if rows.groups is None or groups is None:
        return rows
    return rows._replace(log_weights=rows.own(groups.expected_logs(posterior.concentration).T))


def local_steps(
    posterior: BasePosterior, own: ModelState, rows: Drawn
) -> tuple[Layout, list[LocalStep]]:
    """One for each mixture in the outer plates."""
    layout = Layout(posterior.concentration.shape[:-1], rows.shape)
    each = zip(unstack(posterior), rows.split(layout), strict=True)
    return layout, [LocalStep(one, own, its_rows) for one, its_rows in each]


class _OptimalCategorical(Categorical):
    """q(z) at its optimum, where the score function would add noise to the gradient and no more.

    Its draws so count as reparameterised, which `TraceMeanField_ELBO` requires of every site.
    """

    has_rsample = True

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.sample(torch.Size(sample_shape))


def draw_local(
    sites: Sites, posterior: BasePosterior, own: ModelState, components: Components, rows: Drawn
) -> None:
    """q(z), q(u | z), q(f | u, z) and q(hidden cells | f, u, z), from CAVI's own local step."""
    prior, (layout, steps) = own.prior, local_steps(posterior, own, rows)
    each = zip(*(step.factors() for step in steps), strict=True)
    responsibilities, rate, distance, *of_factors = map(layout.join, each)
    assignment = _draw_assignment(
        sites, responsibilities if prior.outlier_rate else responsibilities[..., :-1]
    )

    count, measurement = rate.shape[-1], Measurement.of(own, rows)
    errors = measurement.errors(rows.values)
    outlying, index = assignment == count, assignment.clamp(max=count - 1)
    rate, distance = (pick(value, index.unsqueeze(-1), 0).squeeze(-1) for value in (rate, distance))
    variance: Any = 1.0
    if not isinstance(posterior, Posterior):  # the site holds the univariate model's u / δ²
        variance = pick(components.scale_tril[..., 0, 0, 0], index, 0).square()
    order = rate.new_full((), -(int(rows.values.shape[-1]) + 1) / 2)
    if (hidden := errors.hidden) is not None:
        order = order + hidden.sum(-1, dtype=order.dtype) / 2
    if errors.sides is not None:
        order = torch.where(errors.sides.any(-1), -0.5, order)
    rate, distance = rate * variance, distance / variance
    if prior.outlier_rate:  # the model's own distribution
        order = torch.where(outlying, -0.5, order)
        rate, distance = (torch.where(outlying, 1.0, value) for value in (rate, distance))
    mixing = sites.sample("mixing", GeneralizedInverseGaussian(order, rate, distance, False))
    scores = None
    if of_factors:
        level, slope, root = (
            pick(value, index.unsqueeze(-1), event_dim).squeeze(-1 - event_dim)
            for value, event_dim in zip(of_factors, (1, 1, 2), strict=True)
        )
        scores = sites.sample("factors", _factor_distribution(level, slope, root, mixing, outlying))

    if hidden is not None:
        scaler, whitening = sites.scaler, posterior.expectations(prior).whitening
        whitening = pick(whitening / scaler.scale.view(-1, 1, whitening.shape[-1]), index, 3)
        loc, drift = pick(posterior.mean[..., :2, :], index, 2).unbind(-2)
        if (regressors := measurement.covariates if scores is None else scores) is not None:
            loc = loc + factor_part(regressors, posterior.mean[..., 2:, :], index)
        mixing = mixing * variance
        mean = scaler.restore(loc + drift * mixing.unsqueeze(-1))
        cells = HiddenCells(mean, whitening, mixing, outlying, measurement.given(assignment))
        cells.draw(sites, rows.values, in_guide=True)


def _factor_distribution(
    level: Tensor, slope: Tensor, root: Tensor, mixing: Tensor, outlying: Tensor
) -> Any:
    """N(level + u · slope, u · root rootᵀ), or the model's own for an `outlying` row."""
    mixing, outlying = mixing.unsqueeze(-1), outlying.unsqueeze(-1)
    root = torch.where(outlying.unsqueeze(-1), torch.diag(root.new_ones(root.shape[-1])), root)
    mean = torch.where(outlying, 0, level + mixing * slope)
    root = root * mixing.sqrt().unsqueeze(-1)
    return MultivariateNormal(mean, scale_tril=root, validate_args=False)


def _draw_assignment(sites: Sites, responsibilities: Tensor) -> Tensor:
    name, logits = sites.name("assignment"), responsibilities.clamp(min=TINY).log().to(sites.dtype)
    if active_handlers(EnumMessenger):
        return pyro.sample(name, Categorical(logits=logits), infer={"enumerate": "parallel"})
    return pyro.sample(name, _OptimalCategorical(logits=logits.detach()))
