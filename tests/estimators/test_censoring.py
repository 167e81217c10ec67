"""What a fit says of columns that are censored or rounded."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from pyro_nig import NIGMixture
from pyro_nig._estimators.censoring import CensoredMoments


@pytest.mark.parametrize("form", ["full", "diag", "factor"])
def test_recorded_moments_are_those_of_clipped_draws(X, form):
    model = NIGMixture(n_components=2, covariance_type=form, skew=True, random_state=0).fit(X)
    limits = np.array([[-np.inf, 5020, 0.995], [np.inf, 6100, 1.035]])
    moments = CensoredMoments(model._state, torch.tensor(limits))
    draws, labels = model.sample(400_000)
    found = moments.by_column()
    for cluster in range(2):
        own = draws[labels == cluster].clip(*limits)
        std = own.std(0)
        assert_allclose((found["mean"][cluster] - own.mean(0)) / std, 0, atol=0.01)
        assert_allclose(found["skewness"][cluster, 1:], stats.skew(own)[1:], atol=0.05)
        assert_allclose(found["kurtosis"][cluster, 1:], stats.kurtosis(own)[1:], 0.05, 0.1)
        error = moments.covariances()[cluster].numpy() - np.cov(own.T)
        assert_allclose(error / np.outer(std, std), 0, atol=0.02)
