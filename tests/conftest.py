import pyro
import pytest
import torch
from hypothesis import HealthCheck, settings

from benchmarks import datasets

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The tests run in parallel processes, where spinning thread pools slow each other down.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def fresh_pyro_state():
    pyro.clear_param_store()
    pyro.set_rng_seed(0)


@pytest.fixture(scope="session")
def public_data():
    """Load (X, labels) by name. Sets that may not be redistributed skip when they are absent."""

    def load(name):
        try:
            return datasets.load(name)
        except FileNotFoundError as error:
            pytest.skip(str(error))

    return load
