"""Realigning the factors keeps the rows' density and raises the ELBO."""

from dataclasses import replace

import pytest
import torch

from pyro_nig._vi.expansion import realign


@pytest.mark.parametrize("skew", [False, True])
def test_realigning_undoes_a_shift_and_stretch_of_the_factors(start, skew):
    loop, fit = start(n=400, d=7, max_components=1, n_factors=2, skew=skew)
    best = loop.converge(fit, tol=1e-8, max_iter=300)
    change = torch.eye(4, dtype=torch.float64)
    change[0, 2], change[2, 2], change[2, 3] = 0.5, 3.0, 1.0
    covariance = change @ best.posterior.row_covariance @ change.T
    bent = replace(best.posterior, mean=change @ best.posterior.mean, row_covariance=covariance)
    bent = loop.evaluate(best.prior, bent)
    plain = best.prior.update(bent.statistics, bent.active)
    lost, left = (
        float(best.elbo - loop.evaluate(best.prior, posterior).elbo)
        for posterior in (plain, realign(best.prior, plain, bent.statistics))
    )
    assert lost > 50
    assert left < lost / 5
