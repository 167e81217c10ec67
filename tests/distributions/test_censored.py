import numpy as np
import pytest
import torch
from scipy import integrate, stats

from pyro_nig.distributions import NIG

TRUTH = stats.norminvgauss(2.0, 0.8, 1.0, 3.0)
X = TRUTH.rvs(600, random_state=0)
STEPS = 1e-3 * np.eye(4)


def test_every_kind_of_censoring_reaches_the_maximum():
    exact = X[(X > 1) & (X < 3) | (X > 4) & (X < 7)]
    below, within, above = (X <= 1).sum(), ((X >= 3) & (X <= 4)).sum(), (X >= 7).sum()
    data = stats.CensoredData(
        exact, left=[1.0] * below, right=[7.0] * above, interval=[[3.0, 4.0]] * within
    )

    def log_likelihood(point):
        loc, scale, tail, skew = point
        peer = stats.norminvgauss(np.hypot(tail, skew), skew, loc, scale)
        masses = [
            integrate.fixed_quad(peer.pdf, *ends, n=200)[0] for ends in [(-60, 1), (3, 4), (7, 150)]
        ]
        return peer.logpdf(exact).sum() + np.log(masses) @ [below, within, above]

    fit, errors = NIG.fit(data, standard_errors=True)
    point = np.array([getattr(fit, name).item() for name in errors])

    def derivative(function):
        return lambda at: np.array([function(at + h) - function(at - h) for h in STEPS]) / 2e-3

    assert abs(derivative(log_likelihood)(point)).max() < 1e-3
    hessian = derivative(derivative(log_likelihood))(point)
    expected = np.linalg.inv(-hessian).diagonal() ** 0.5
    assert torch.stack(list(errors.values())).numpy() == pytest.approx(expected, rel=0.01)


def test_a_detection_limit_does_not_bias_the_upper_quantiles():
    limit = TRUTH.ppf(0.6)
    fit = NIG.fit(stats.CensoredData.left_censored(np.maximum(X, limit), limit > X))
    assert fit.cdf(limit).item() == pytest.approx((limit > X).mean(), abs=0.005)
    assert fit.icdf(0.95).item() == pytest.approx(np.quantile(X, 0.95), rel=0.05)


def test_binned_values_fit_as_their_exact_ones_do():
    low = np.floor(X * 2) / 2
    with torch.inference_mode():
        binned = NIG.fit(stats.CensoredData.interval_censored(low, low + 0.5), skew=0.8)
    exact = NIG.fit(stats.CensoredData(X), skew=0.8)
    assert exact.loc == NIG.fit(X, skew=0.8).loc
    assert torch.distributions.kl_divergence(exact, binned) < 2e-4


@pytest.mark.parametrize(
    ("data", "weights", "message"),
    [
        (stats.CensoredData(left=X), None, "no maximum"),
        (stats.CensoredData([2.0], left=[3.0] * 5, right=[1.0] * 5), None, "no maximum"),
        (stats.CensoredData(left=[0.0] * 9, right=[1.0] * 9), None, "says too little"),
        (stats.CensoredData(X), np.ones(len(X)), "takes no weights"),
    ],
)
def test_refusals(data, weights, message):
    with pytest.raises(ValueError, match=message):
        NIG.fit(data, weights)
