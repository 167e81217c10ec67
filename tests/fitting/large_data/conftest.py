import pytest

from pyro_nig import NIGMixture
from tests.fitting.large_data.cases import LARGE, clusters


@pytest.fixture(scope="package")
def large():
    return clusters(LARGE)[0]


@pytest.fixture(scope="package")
def in_memory(large):
    return NIGMixture(3, random_state=0).fit(large)
