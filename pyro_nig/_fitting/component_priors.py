"""The fit when each component has a prior of its own, which fixes their number and their order.

No component may be added, dropped or moved, so there is no search over counts: the best of
several starts is run to convergence.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._fitting import partitions, start
from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.options import Options
from pyro_nig._vi.multivariate import Prior, prior_outlier_rate
from pyro_nig._vi.state import State

TRIAL_ROWS, TRIAL_CYCLES = 4096, 8


def run(
    loop: CaviLoop,
    sample: Chunk,
    priors: Sequence[Prior],
    chooses_skew: bool,
    options: Options,
    rng: np.random.Generator,
    warm: State | None = None,
) -> Fit:
    """The converged fit, under the best of `priors`: one for each form of scale matrix."""
    count = _count(priors[0])
    if options.n_components not in (None, count):
        raise ValueError(
            f"n_components={options.n_components}, but the priors have a loc or a "
            f"weight_concentration for each of {count} components; leave n_components out, or "
            "give all components one prior"
        )
    if warm is None:
        forms = [prior.with_outlier_rate(prior_outlier_rate(loop.weight)) for prior in priors]
        forms += [prior.toggled() for prior in forms if chooses_skew]
        trial = replace(loop, rows=sample.sample(TRIAL_ROWS, rng))
        best = max(_trials(trial, forms, options.n_init, rng), key=lambda fit: trial.evidence(fit))
        fit = loop.evaluate(best.prior, best.posterior)
    else:
        fit = loop.evaluate(warm.prior, warm.posterior)
    if not fit.summary.outlying:
        fit = loop.evaluate(fit.prior.with_outlier_rate(0.0), fit.posterior)
    return loop.converge(fit, options.tolerance(loop.weight, fit.parameters), options.max_iter)


def _count(prior: Prior) -> int:
    return len(prior.concentration if isinstance(prior.concentration, Tensor) else prior.mean)


def _trials(
    loop: CaviLoop, priors: Sequence[Prior], n_init: int, rng: np.random.Generator
) -> Iterator[Fit]:
    """A short run of the first prior from each partition, and of the others from the best one."""
    sample = loop.rows
    assert isinstance(sample, Chunk)
    rows = start.clipped(loop.scaler.observe(sample.values)[0].nan_to_num(0.0))
    covariates = sample.covariates
    covariates = None if covariates is None else loop.scaler.standardise_covariates(covariates)

    def short_run(prior: Prior, members: Tensor) -> Fit:
        suited, statistics = start.partition_statistics(prior, rows, members, covariates=covariates)
        active = torch.ones_like(statistics.count, dtype=torch.bool)
        fit = loop.sweep(suited, statistics, active)
        for _ in range(TRIAL_CYCLES):
            *_, fit = loop.cycle(fit, active)
        return fit

    each = _partitions(priors[0], rows, sample.row_weights, start.TRIES * n_init, rng)
    best = max((short_run(priors[0], members) for members in each), key=lambda fit: fit.elbo.item())
    yield best
    expectations = best.posterior.expectations(best.prior)
    found = sample.assign(expectations, loop.scaler, sample.has_missing)
    members = found.responsibilities * sample.row_weights * ~found.outlying
    yield from (short_run(prior, members) for prior in priors[1:])


def _partitions(
    prior: Prior, rows: Tensor, weights: Tensor, tries: int, rng: np.random.Generator
) -> Tensor:
    """Distinct ``(G, n)`` weights of the rows: by k-means, and by the nearest prior location."""
    count = _count(prior)
    slots = torch.arange(count, device=rows.device).unsqueeze(-1)
    found = [
        start.matched(prior, rows, (labels == slots) * weights)
        for labels in partitions.k_means(rows, weights, [count] * tries, rng)
    ]
    if prior.mean.ndim == 3:
        found.append((torch.cdist(rows, prior.mean[:, 0]).argmin(-1) == slots) * weights)
    return torch.stack(found).unique(dim=0)
