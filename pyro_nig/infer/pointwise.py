"""The log-likelihood of each row under each draw of a mixture's parameters."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from pyro_nig._data.source import Chunk
from pyro_nig._vi.backends import local
from pyro_nig._vi.multivariate import Parameters
from pyro_nig._vi.state import State

BATCH_CELLS = 2**18  # of responsibilities


def memberships(state: State, draws: Parameters, rows: Chunk) -> Iterator[local.Memberships]:
    """The exact local step for batches of `draws`, which are in the data's units."""
    scaler = state.scaler.without_ties if state.scaler.by_component else state.scaler.exact
    rate = state.prior.outlier_rate
    draws = draws.transformed(-scaler.centre / scaler.scale, 1 / scaler.scale)
    n_draws, count = draws.tail.shape
    step = max(1, BATCH_CELLS // (count * len(rows.values)))
    for start in range(0, n_draws, step):
        exact = draws[start : start + step].expectations()
        exact = replace(exact, constant=exact.constant + math.log1p(-rate), outlier_rate=rate)
        yield local.assign(
            exact, scaler, rows.values.cpu(), rows.has_missing, covariates=rows.covariates
        )


def log_likelihood(state: State, draws: Parameters, rows: Chunk) -> torch.Tensor:
    """``(draws, rows)``, under the mixture together with its outlier density."""
    found = memberships(state, draws, rows)
    return torch.cat([each.log_mixture.logaddexp(each.log_outlier) for each in found])
