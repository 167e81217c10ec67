import os

import pyro
import pytest
import torch
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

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
# The variables reach the workers, their subprocesses and the libraries that are not yet loaded.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
threadpool_limits(1)
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def fresh_pyro_state():
    pyro.clear_param_store()
    pyro.set_rng_seed(0)


@pytest.fixture(scope="session")
def public_data():
    """Load (X, labels) by name. A set that is neither shipped nor installed skips the test."""

    def load(name):
        try:
            return datasets.load(name)
        except FileNotFoundError as error:
            pytest.skip(str(error))

    return load
