import numpy as np
import pytest

from pyro_nig import NIGMixture


@pytest.fixture(scope="package")
def X():
    """Two skewed clusters of 250 and 150 rows, in columns of very different units."""
    rng = np.random.default_rng(0)
    mixing = rng.wald(1, 1.5, (400, 1))
    rows = mixing * [1.5, 0.5, 0] + np.sqrt(mixing) * rng.normal(size=(400, 3))
    rows[:, 1] += 0.8 * rows[:, 2]
    rows[250:] += [-9, 9, 3]
    rows = rows * [1, 100, 0.01] + [0, 5000, 1]
    rows.flags.writeable = False
    return rows


@pytest.fixture(scope="package")
def model(X):
    return NIGMixture(3, random_state=0).fit(X)
