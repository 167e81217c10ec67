import numpy as np
import pytest
import torch

from pyro_nig._data.source import Chunk
from pyro_nig._fitting import driver
from pyro_nig._fitting.specification import Specification


@pytest.fixture(scope="session")
def start():
    """Make skewed rows, and return a loop on them with its first fit."""

    def make(seed=0, n=40, d=2, **options):
        rng = np.random.default_rng(seed)
        mixing = rng.wald(1, rng.uniform(0.3, 5), (n, 1))
        centres = rng.normal(0, rng.uniform(0, 5), (3, d))[rng.integers(3, size=n)]
        values = centres + mixing * rng.normal(size=d) + np.sqrt(mixing) * rng.normal(size=(n, d))
        rows, specification = Chunk(torch.tensor(values)), Specification(**options)
        state = driver.initial_state(specification, rows, rng)
        loop = driver.make_loop(specification, rows, state.scaler)
        return loop, loop.evaluate(state.prior, state.posterior)

    return make
