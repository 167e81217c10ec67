import numpy as np
import pytest
import torch

from tests.simulated import Simulated


@pytest.fixture
def cuda():
    with Simulated("cuda") as mode:
        yield mode


@pytest.fixture(params=["cuda", "mps"])
def gpu(request):
    with Simulated(request.param) as mode:
        yield mode


@pytest.fixture(scope="session")
def table():
    """Two skewed clusters in float32, the first with two thirds of the rows."""

    def make(rows=150, columns=3, missing=0.0, apart=7.0):
        rng = np.random.default_rng(0)
        mixing = rng.wald(1, 3, (rows, 1))
        values = np.sqrt(mixing) * rng.normal(size=(rows, columns)) + mixing
        values[::3] -= apart
        values[:, 1:][rng.random((rows, columns - 1)) < missing] = np.nan
        return torch.from_numpy(values).float()

    return make
