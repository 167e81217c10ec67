import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from pyro_nig import NIGMixture

NOISE = {
    "gauss": lambda rng, z: z,
    "t3": lambda rng, z: z / np.sqrt(rng.chisquare(3, (len(z), 1)) / 3),
    "nig": lambda rng, z: np.sqrt(u := rng.wald(1, 1.5, (len(z), 1))) * z + 0.7 * (u - 1),
    "lognormal": lambda rng, z: 1.6 * np.expm1(z / 2),
}


@pytest.fixture(scope="session")
def clusters():
    """Make rows and labels of k clusters, each with its own axes, ten units apart."""

    def make(shape="nig", seed=0, n=600, d=3, k=3):
        rng = np.random.default_rng(seed)
        labels, rows = np.arange(n) % k, NOISE[shape](rng, rng.normal(size=(n, d)))
        for index in range(k):
            axes = np.linalg.qr(rng.normal(size=(d, d)))[0] * rng.uniform(0.6, 1.2, d)
            rows[labels == index] = rows[labels == index] @ axes.T
            rows[labels == index, index % d] += 10 * (1 + index // d)
        return rows, labels

    return make


@pytest.fixture(scope="session")
def recovers():
    """Fit, and check the number of clusters and their agreement with the truth."""

    def check(X, truth, at_least=0.95, **options):
        model = NIGMixture(**{"random_state": 0, **options}).fit(X)
        assert model.n_components_ == len(set(truth))
        assert adjusted_rand_score(truth, model.labels_) >= at_least
        return model

    return check
