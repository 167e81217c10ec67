from dataclasses import replace
from itertools import islice

import pytest
import torch

from pyro_nig._data.source import Chunk
from pyro_nig._vi import cavi
from pyro_nig._vi.empirical_bayes import PLAIN
from pyro_nig._vi.scaler import Scaler


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"covariance_type": "diag"}])
def test_the_loop_takes_the_steps_of_the_plain_algorithm(start, options):
    loop, fit = start(n=120, max_components=2, **options)
    rows = loop.scaler.standardise(loop.rows.values)
    loop = replace(loop, rows=Chunk(rows), scaler=Scaler.identity(rows), learning=PLAIN)
    for posterior, elbo in islice(cavi.coordinate_ascent(fit.prior, fit.statistics, rows), 5):
        fit = loop.sweep(fit.prior, fit.statistics, fit.active)
        torch.testing.assert_close((fit.elbo, fit.posterior.mean), (elbo, posterior.mean))
