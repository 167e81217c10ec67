"""Pyro's own ELBO of the two programs, from their sample sites, against the closed form."""

import pyro
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO, TraceEnum_ELBO, TraceMeanField_ELBO

from tests.mixtures import assert_centred_on, particles

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*set aside")


def loss(kind, count):
    return kind(count, max_plate_nesting=1, vectorize_particles=True)


def gradients(cavi, data, kind, repeats=16):
    rows = []
    for _ in range(repeats):
        value = loss(kind, 10).differentiable_loss(cavi.model, cavi.guide, data)
        parts = torch.autograd.grad(value, list(cavi.guide.parameters()))
        rows.append(torch.cat([part.flatten() for part in parts]))
    rows = torch.stack(rows)
    return rows.mean(0), rows.std(0) / repeats**0.5


def test_elbo_at_the_optimum(fitted, form):
    cavi, data = fitted(form)
    assert (cavi.model.get_state().prior.outlier_rate > 0) == ("outlier" in form)
    assert (cavi.model.get_state().scaler.point_masses is not None) == ("censored" in form)
    assert_centred_on(particles(cavi, data), -cavi.evaluate_loss(data), precision=0.2)


def test_elbo_away_from_the_optimum(cold):
    cavi, data = cold
    cavi.guide(data)
    for parameter in cavi.guide.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    assert_centred_on(particles(cavi, data), -cavi.evaluate_loss(data), precision=1.0)


@pytest.mark.parametrize("kind", [Trace_ELBO, TraceEnum_ELBO, TraceMeanField_ELBO])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["symmetric", "outlier", "outlier factor"])
def test_stock_losses_agree(fitted, name, dtype, kind):
    cavi, data = fitted(name)
    estimate = loss(kind, 300).loss(cavi.model, cavi.guide, data.to(dtype))
    assert estimate == pytest.approx(cavi.evaluate_loss(data), abs=0.8)


def test_minibatches_and_weights_count_as_repeated_rows(fitted):
    cavi, data = fitted()
    weight = torch.arange(len(data)) % 3 + 1
    exact = -cavi.evaluate_loss(data.repeat_interleave(weight, 0))
    assert_centred_on(particles(cavi, data, sample_weight=weight), exact, precision=0.5)
    exact = -cavi.evaluate_loss(data.repeat(3, 1))
    assert_centred_on(particles(cavi, data, n_rows=3 * len(data)), exact, precision=0.5)


def test_subsampling_is_unbiased(fitted):
    cavi, data = fitted()
    draws = torch.stack([particles(cavi, data, 2, subsample_size=30).mean() for _ in range(30)])
    assert_centred_on(draws, -cavi.evaluate_loss(data), precision=4.0)


@pytest.mark.parametrize("name", ["d2", "symmetric", "outlier", "censored", "factor", "one factor"])
def test_gradient_vanishes_at_the_fixed_point(fitted, name):
    mean, error = gradients(*fitted(name), TraceEnum_ELBO)
    assert error.median() < 1
    assert (mean.abs() < 5 * error + 1e-6).all()


@pytest.mark.parametrize(
    ("kind", "columns", "preset"),
    [(Trace_ELBO, 2, "auto"), (TraceEnum_ELBO, 2, "auto"), (TraceEnum_ELBO, 1, "paper")],
)
def test_gradient_is_that_of_the_closed_form(new_cavi, two_clusters, kind, columns, preset):
    cavi, data = new_cavi(2, preset=preset), two_clusters(columns)
    cavi.guide(data)
    expected = []
    for parameter in cavi.guide.parameters():
        for entry in parameter.data.view(-1):
            entry += 1e-5
            above = cavi.evaluate_loss(data)
            entry -= 2e-5
            expected.append((above - cavi.evaluate_loss(data)) / 2e-5)
            entry += 1e-5
    mean, error = gradients(cavi, data, kind)
    assert (mean.abs() > 10 * error).any()
    assert ((mean - torch.tensor(expected)).abs() < 5 * error + 1e-4).all()


def test_svi_does_not_improve_on_the_fixed_point(fitted):
    cavi, data = fitted()
    best = cavi.evaluate_loss(data)
    svi = SVI(cavi.model, cavi.guide, pyro.optim.Adam({"lr": 0.003}), loss(TraceEnum_ELBO, 4))
    for _ in range(20):
        svi.step(data)
        assert best < cavi.evaluate_loss(data) < best + 0.5


def test_stock_svi_trains_from_cold(cold, form):
    cavi, data = cold
    kind = Trace_ELBO if len(form) % 2 else TraceEnum_ELBO
    svi = SVI(cavi.model, cavi.guide, pyro.optim.Adam({"lr": 0.03}), loss(kind, 4))
    svi.evaluate_loss(data)
    before = cavi.evaluate_loss(data)
    for _ in range(8):
        svi.step(data)
    assert cavi.evaluate_loss(data) < before - 1
