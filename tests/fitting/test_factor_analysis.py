"""The start of a factor scale, and the choice of its rank."""

import numpy as np
import pytest
import torch

from pyro_nig import NIGMixture
from pyro_nig._fitting import factor_analysis
from tests.mixtures import factor_rows


@pytest.mark.parametrize("most", [1, 5, 32])
def test_the_peak_of_a_merit_is_found_without_trying_every_count(most):
    for peak in range(1, most + 3):
        tried = set()

        def merit(count, peak=peak, tried=tried):
            tried.add(count)
            return -abs(count - peak)

        assert factor_analysis.best_count(merit, most) == min(peak, most)
        assert tried <= set(range(1, most + 1))
        assert len(tried) <= 14


def test_a_start_has_each_parts_own_axes_and_an_empty_part_none():
    X, labels, loadings = factor_rows(rows=600)
    members = torch.tensor(labels == np.arange(3)[:, None]).double()
    start = factor_analysis.Start(torch.tensor(X), members, torch.zeros(X.shape[1]).double(), 3)
    for axes, own in zip(start.axes.numpy(), loadings, strict=False):
        explained = own @ np.linalg.pinv(axes) @ axes
        assert (explained**2).sum() > 0.97 * (own**2).sum()
    assert not start.axes[2].any()


@pytest.mark.parametrize("factors", [1, 3, 6])
def test_the_number_of_factors_is_found(factors):
    X, labels, _ = factor_rows(columns=80, factors=factors, seed=factors)
    model = NIGMixture(random_state=0).fit(X)
    assert (model.covariance_type_, model.n_factors_) == ("factor", factors)
    assert len(set(zip(model.labels_, labels, strict=True))) == model.n_components_ == 2
