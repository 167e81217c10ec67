"""The paper's algorithm: the global step, the local step, the ELBO and the plain loop.

Numbers in brackets are the equations of ``docs/maths.md``. Every fit runs these functions, or
their compiled copies in `backends`; set ``PYRO_NIG_BACKEND=torch`` to step through them. Missing,
rounded and censored values, covariates and factors only change a row's `Terms`.
"""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_nig._vi import blocks, normal
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.posterior import Posterior
from pyro_nig._vi.statistics import TINY, Statistics, accumulate
from pyro_nig.special import log_kve_and_ratio

if TYPE_CHECKING:
    from pyro_nig._vi.multivariate import Prior


def global_step(prior: "Prior", statistics: Statistics, active: Tensor) -> Posterior:
    """The optimal q(θ) over the `active` ``(..., G)`` components: the M-step of variational EM."""
    return complete(prior, statistics, active, *regress(prior, statistics))


def regress(prior: "Prior", statistics: Statistics) -> tuple[Tensor, Tensor, Tensor]:
    """The mean M and row covariance C of [μ; β] in (4), and the scatter V − V₀ in (5)."""
    if prior.shared_slopes is not None:  # multiplied by their pinning precision they would cancel
        statistics = statistics.less_slopes(prior.shared_slopes)
    mean, covariance, left, right = normal.regress(
        prior.mean, prior.row_precision, statistics.origin, statistics.gram, statistics.cross
    )
    if prior.shared_slopes is not None:
        mean = mean + pad(prior.shared_slopes, (0, 0, 2, 0))
    noise = statistics.inverse_mixing.unsqueeze(-1) * prior.noise
    scatter = statistics.scatter - blocks.outer(left, right, prior.block_size)
    return mean, covariance, scatter + blocks.from_diagonal(noise, prior.block_size)


def complete(
    prior: "Prior",
    statistics: Statistics,
    active: Tensor,
    mean: Tensor,
    covariance: Tensor,
    scatter: Tensor,
) -> Posterior:
    """q(Λ) in (5), q(γ) in (6) and q(π) in (7), after `regress`."""
    count = statistics.count
    tail_precision = prior.tail_precision + statistics.mixing
    return Posterior(
        concentration=(prior.concentration + count) * active,
        mean=mean,
        row_covariance=covariance,
        dof=prior.dof + count,
        scatter_tril=blocks.cholesky(prior.dof[..., None, None, None] * prior.scale + scatter),
        tail_loc=(prior.tail_precision * prior.tail_loc + count) / tail_precision,
        tail_precision=tail_precision,
        covariate_gram=statistics.gram if prior.n_covariates else None,
        stick_concentration=float(prior.concentration) if prior.stick_breaking else None,
    )


class Terms(NamedTuple):
    """The expected log joint density of each row and its u, in each component: ``(..., G, n)``.

    It is level − distance / 2u − rate · u / 2 − (order + 1) log u − order · log 2π.
    """

    distance: Tensor  # A in (8)
    rate: Tensor  # B in (8)
    level: Tensor  # L in (9)
    order: Tensor  # v = (d + 1) / 2


def row_terms(expectations: Expectations, residual: Tensor) -> Terms:
    """(8) and (9), for the ``(..., G, n, d)`` `residual` y − Eμ."""
    e, whitened = expectations, blocks.apply(expectations.whitening, residual)
    return Terms(
        distance=e.offset.unsqueeze(-1) + whitened.square().sum(-1),
        rate=e.rate.unsqueeze(-1),
        level=e.constant.unsqueeze(-1) + (whitened @ e.drift.unsqueeze(-1)).squeeze(-1),
        order=residual.new_full((), (residual.shape[-1] + 1) / 2),
    )


def local_step(
    terms: Terms, bessel: Callable[[Tensor], tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor, Tensor]:
    """ℓ in (10), whose softmax is q(z), and E[u | z] and E[1/u | z] in (11): the E-step.

    `bessel` gives log(eˣ K_v(x)) and K_(v−1)(x) / K_v(x).
    """
    # Rounding error in a difference of large squares must not leave a negative distance.
    argument = (terms.distance.clamp(min=TINY) * terms.rate).sqrt()
    spread = argument / terms.rate
    log_kve, ratio = bessel(argument)
    log_integral = log_kve - argument - terms.order * (2 * math.pi * spread).log() + math.log(2)
    return terms.level + log_integral, spread * ratio, (ratio + 2 * terms.order / argument) / spread


def elbo(log_joint: Tensor, prior: "Prior", posterior: Posterior) -> Tensor:
    """(12), which holds after a local step."""
    return log_joint.logsumexp(-2).sum(-1) - posterior.kl(prior)


def coordinate_ascent(
    prior: "Prior", statistics: Statistics, rows: Tensor
) -> Iterator[tuple[Posterior, Tensor]]:
    """q(θ) and the ELBO after each sweep over complete, standardised `rows` ``(n, d)``.

    This is the reference for `CaviLoop`, which takes the same steps over chunks of rows.
    """
    active, order = torch.ones_like(statistics.count, dtype=torch.bool), (rows.shape[-1] + 1) / 2
    while True:
        posterior = global_step(prior, statistics, active)
        expectations = posterior.expectations(prior)
        terms = row_terms(expectations, rows - expectations.loc.unsqueeze(-2))
        log_joint, *moments = local_step(terms, lambda x: log_kve_and_ratio(order, x))
        statistics = accumulate(  # (3)
            rows, expectations.loc, log_joint.softmax(-2), moments[0], moments[1], prior.block_size
        )
        yield posterior, elbo(log_joint, prior, posterior)
