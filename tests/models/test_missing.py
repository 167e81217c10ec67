"""Missing cells in the Pyro programs."""

import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO, TraceEnum_ELBO, TraceMeanField_ELBO

from pyro_nig._vi.backends.imputation import impute
from pyro_nig.models import CollapsedMixtureModel
from tests.mixtures import assert_centred_on, hybrid, log_likelihood, particles, with_missing

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*set aside")


def test_pyros_elbo_is_cavis(fitted, form):
    cavi, data = fitted(form)
    data = with_missing(data)
    assert_centred_on(particles(cavi, data, 500), -cavi.evaluate_loss(data), precision=0.3)
    assert hybrid(cavi).evaluate_loss(data) == pytest.approx(cavi.evaluate_loss(data))


@pytest.mark.parametrize("kind", [TraceEnum_ELBO, TraceMeanField_ELBO])
def test_stock_losses_agree_in_single_precision(fitted, kind):
    cavi, data = fitted("outlier")
    data, loss = with_missing(data), kind(300, max_plate_nesting=1, vectorize_particles=True)
    found = loss.loss(cavi.model, cavi.guide, data.float())
    assert found == pytest.approx(cavi.evaluate_loss(data), abs=0.8)


def test_the_collapsed_density_is_the_margin_of_the_observed_cells(fitted):
    cavi, data = fitted("d5")
    data, mixture = with_missing(data)[:12], cavi.guide.distribution
    found = log_likelihood(CollapsedMixtureModel(cavi.model), cavi.guide.point_estimate(), data)
    for row, density in zip(data, found, strict=True):
        seen = row.isfinite().nonzero()[:, 0]
        expected = mixture.marginal(seen).log_prob(row[seen]) if len(seen) else 0
        assert float(density) == pytest.approx(float(expected), abs=1e-9)


@pytest.mark.parametrize("name", ["d5", "factor"])
def test_the_guide_imputes_as_the_closed_form_does(fitted, name):
    cavi, data = fitted(name)
    data, state = with_missing(data), cavi.guide.get_state()
    draws = Predictive(cavi.model, guide=cavi.guide, num_samples=500, parallel=True)(data)[
        "missing"
    ]
    expected = impute(state.posterior.expectations(state.prior), state.scaler, data)
    assert ((draws.mean(0) - expected).abs() < 4.5 * draws.std(0) / 500**0.5)[data.isnan()].all()


@pytest.mark.parametrize("name", ["outlier", "diagonal", "factor", "univariate"])
def test_gradients_are_finite_and_a_missing_cell_has_none(fitted, name):
    cavi, data = fitted(name)
    data = with_missing(data).requires_grad_()
    point = {key: value.requires_grad_() for key, value in cavi.guide.point_estimate().items()}
    values = [
        TraceEnum_ELBO(max_plate_nesting=1).differentiable_loss(cavi.model, cavi.guide, data),
        log_likelihood(CollapsedMixtureModel(cavi.model), point, data).sum(),
    ]
    with hybrid(cavi)._closed_form():
        values.append(poutine.trace(cavi.model).get_trace(data).log_prob_sum())
    for value in values:
        inputs = [data, *point.values(), *cavi.guide.parameters()]
        gradients = torch.autograd.grad(value, inputs, materialize_grads=True)
        assert all(gradient.isfinite().all() for gradient in gradients)
        assert gradients[0].ne(0).equal(data.isfinite())


def test_svi_starts_cold_on_minibatches_with_missing(new_cavi, two_clusters):
    cavi, data = new_cavi(2), with_missing(two_clusters())
    svi = SVI(cavi.model, cavi.guide, pyro.optim.Adam({"lr": 0.03}), Trace_ELBO())
    svi.evaluate_loss(data)
    before = cavi.evaluate_loss(data)
    for _ in range(15):
        svi.step(data, subsample_size=40)
    assert cavi.evaluate_loss(data) < before - 1
    data[:, 1] = torch.nan
    with pytest.raises(ValueError, match="column 1 has only missing values"):
        new_cavi(2).guide(data)
