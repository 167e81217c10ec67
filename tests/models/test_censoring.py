"""Values that are known only to lie beyond a detection limit."""

import numpy as np
import pytest
import torch
from pyro.infer import Predictive, TraceEnum_ELBO
from scipy import stats

from pyro_nig.models import CollapsedMixtureModel, NIGMixtureModel, Priors
from pyro_nig.models.censored import PositiveMultivariateNormal
from tests.mixtures import (
    assert_centred_on,
    hybrid,
    log_likelihood,
    new_cavi,
    particles,
    two_clusters,
    with_missing,
)


def stepped(columns, missing=False, **options):
    data = two_clusters(columns)
    data = data.clamp(*data.quantile(data.new_tensor([0.15, 0.7]), 0))
    cavi, data = new_cavi(2, **options), with_missing(data) if missing else data
    for _ in range(30):
        cavi.step(data)
    return cavi, data


@pytest.mark.parametrize(
    ("columns", "form", "missing"), [(1, "full", False), (2, "diag", True), (2, "full", True)]
)
def test_pyros_elbo_is_cavis(columns, form, missing):
    cavi, data = stepped(columns, missing, covariance_type=form)
    assert "censored" in Predictive(cavi.guide, num_samples=1)(data)
    loss = cavi.evaluate_loss(data)
    assert_centred_on(particles(cavi, data, 600), -loss, precision=0.15)
    enumerated = TraceEnum_ELBO(40, max_plate_nesting=1, vectorize_particles=True)
    estimate = enumerated.differentiable_loss(cavi.model, cavi.guide, data.float())
    assert estimate.item() == pytest.approx(loss, abs=1.2)
    gradients = torch.autograd.grad(estimate, list(cavi.guide.parameters()))
    assert all(each.isfinite().all() for each in gradients)


def test_a_censored_value_has_the_probability_of_its_range():
    cavi, data = stepped(1, resolution=1e-6)
    scaler, point = cavi.guide.get_state().scaler, cavi.guide.point_estimate()
    lower, upper = scaler.censoring_bounds[:, 0]
    errors = cavi.guide.distribution.affine(torch.ones(1, dtype=torch.float64))
    y, loc = torch.stack([data.min(), data.max()])[:, None], data.new_tensor([[3.0], [-2.0]])
    collapsed = CollapsedMixtureModel(cavi.model)
    found = log_likelihood(collapsed, point, y).exp()
    np.testing.assert_allclose(found, [errors.cdf(lower), 1 - errors.cdf(upper)], 1e-3)
    collapsed(data, loc=0.0)
    found = log_likelihood(collapsed, point, y, loc=loc, scale=1.1).exp()
    expected = [errors.cdf((lower - 3) / 1.1), 1 - errors.cdf((upper + 2) / 1.1)]
    np.testing.assert_allclose(found, expected, 1e-3)


def test_the_errors_of_a_censored_outcome_are_found_and_draws_keep_its_limit():
    x = torch.randn(800, 1, dtype=torch.float64)
    y, cavi = (x + torch.randn_like(x)).clamp(min=0), new_cavi(1, skew=False)
    svi = hybrid(cavi, step_size=1)
    for _ in range(25):
        svi.step(y, loc=x)
    errors = cavi.guide.distribution
    assert [errors.mean.item(), errors.stddev.item()] == pytest.approx([0, 1], abs=0.12)
    draws = Predictive(cavi.model, guide=cavi.guide, num_samples=3)(loc=x)["obs"]
    assert draws.min() == 0
    assert (draws == 0).double().mean() == pytest.approx(0.5, abs=0.05)


def test_stated_limits_bound_prior_draws_and_are_refused_for_residuals():
    model = NIGMixtureModel(1, priors=Priors(loc=0, scale_matrix=1), censoring=[(None, 0.5)])
    assert Predictive(model, num_samples=10)(n_rows=50)["obs"].max() == 0.5
    with pytest.raises(ValueError, match="pass the observed values"):
        model(torch.randn(20, 1, requires_grad=True))


@pytest.mark.parametrize("centre", [1.0, -5.0, -60.0])
def test_a_truncated_normal_is_drawn_and_scored_far_into_its_tail(centre):
    mean, variance = torch.tensor([2 * centre]).double(), torch.full((1, 1, 1), 4.0).double()
    reference = stats.truncnorm(-centre, np.inf, 2 * centre, 2)
    for as_drawn in (False, True):
        distribution = PositiveMultivariateNormal(mean, variance, as_drawn)
        draws = distribution.rsample((1000,))
        np.testing.assert_allclose(
            distribution.log_prob(draws), reference.logpdf(draws[:, 0]), 1e-7
        )
        assert stats.kstest(draws[:, 0], reference.cdf).pvalue > 0.001
