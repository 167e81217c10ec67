"""Weights that the caller gives, one vector a row."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO, TraceEnum_ELBO

from pyro_nig.infer import HybridSVI
from pyro_nig.models import CollapsedMixtureModel
from tests.mixtures import assert_centred_on, hybrid, log_likelihood, particles, with_missing


def some_logits(rows=60, count=2):
    return 3 * torch.randn(rows, count, dtype=torch.float64)


def test_the_closed_form_is_pyros_elbo(fitted, form):
    (cavi, data), logits = fitted(form), some_logits()
    data = with_missing(data) if len(form) % 2 else data
    exact = -hybrid(cavi).evaluate_loss(data, logits=logits)
    assert_centred_on(particles(cavi, data, 300, logits=logits), exact, precision=0.6)


@pytest.mark.parametrize("name", ["rounded", "outlier"])
def test_pyros_gradient_vanishes_at_the_closed_form_fixed_point(fitted, name):
    cavi, data = fitted(name)
    data, logits = with_missing(data), some_logits().requires_grad_()
    svi = hybrid(cavi, step_size=1)
    losses = [svi.step(data, logits=logits.detach()) for _ in range(60)]
    assert (torch.tensor(losses).diff() < 1e-4).all()
    loss = TraceEnum_ELBO(20, max_plate_nesting=1, vectorize_particles=True)
    wanted = [cavi.guide.get_parameter(key) for key in ("centre", "log_dof", "error", "log_scale")]
    draws = []
    for _ in range(10):
        value = loss.differentiable_loss(cavi.model, cavi.guide, data, logits=logits)
        draws.append(torch.cat([g.flatten() for g in torch.autograd.grad(value, wanted)]))
    draws = torch.stack(draws)
    assert draws.std(0).median() < 2
    assert (draws.mean(0).abs() < 5 * draws.std(0) / 10**0.5 + 0.05).all()


@pytest.mark.parametrize("route", ["weights", "logits", "prior", "function"])
def test_each_row_of_the_collapsed_model_has_its_own_weights(fitted, route):
    (cavi, data), logits = fitted("d2"), some_logits()
    weights, point = logits.softmax(-1), cavi.guide.point_estimate()
    priors = {"prior": {"weights": weights}, "function": {"weights": lambda: weights}}.get(route)
    given = {"weights": {"weights": weights}, "logits": {"logits": logits + 7}}.get(route, {})
    found = log_likelihood(CollapsedMixtureModel(cavi.model, priors), point, data, **given)
    each = cavi.guide.distribution.components.log_prob(data[:, None])
    torch.testing.assert_close(found, (each + weights.log()).logsumexp(-1))


def test_a_minibatch_keeps_rows_and_weights_together(fitted):
    (cavi, data), logits = fitted(), some_logits()
    trace = poutine.trace(cavi.model).get_trace(data, logits=logits, subsample_size=7)
    expected = logits.softmax(-1)[trace.nodes["rows"]["value"]]
    torch.testing.assert_close(trace.nodes["assignment"]["fn"].probs, expected)
    assert "weights" not in trace


def test_new_rows_follow_their_weights(fitted):
    cavi, _ = fitted()
    weights = torch.eye(2).repeat(20, 1)
    for model in (cavi.model, CollapsedMixtureModel(cavi.model)):
        predictive = Predictive(model, guide=cavi.guide, num_samples=5, parallel=True)
        rows = predictive(n_rows=40, weights=weights)["obs"][..., 0]
        assert rows[:, ::2].median() > 90 > 70 > rows[:, 1::2].median()


@pytest.mark.parametrize("small", [0.0, 1e-42])
def test_vanishing_weights_leave_gradients_finite(fitted, small):
    cavi, data = fitted()
    # Each cluster is all but forbidden its own rows.
    start = torch.tensor([[1.0, small]] * 20 + [[small, 1.0]] * 40)

    def model():
        cavi.model(100 * data.float() - 9000, weights=pyro.param("weights", start))

    svi = HybridSVI(
        model, lambda: None, pyro.optim.SGD({"lr": 0}), Trace_ELBO(), mixtures=cavi.guide
    )
    assert svi.step() < 1e9
    assert pyro.param("weights").isfinite().all()


@pytest.mark.parametrize("first", [0, 1])
def test_a_cold_guide_numbers_its_components_as_the_weights_do(new_cavi, two_clusters, first):
    cavi, data = new_cavi(2), two_clusters()
    weights = 0.1 + 0.8 * torch.eye(2)[[first] * 20 + [1 - first] * 40]
    svi = SVI(cavi.model, cavi.guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
    svi.evaluate_loss(data, weights=weights)
    before = cavi.guide.distribution.weights
    svi.step(data, weights=weights)
    assert cavi.guide.distribution.components.mean[:, 0].argmin() == first
    assert cavi.guide.distribution.weights.equal(before)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"logits": torch.zeros(59, 2)}, r"shape \(59, 2\).*need \(60, 2\)"),
        ({"logits": torch.zeros(60, 3)}, r"shape \(60, 3\).*need \(60, 2\)"),
        ({"weights": torch.ones(2, 60) / 2}, r"shape \(2, 60\).*need \(60, 2\)"),
        ({"weights": torch.ones(60)}, r"shape \(60,\).*need \(60, 2\)"),
        ({"weights": torch.ones(60, 2)}, "sum to 1"),
        ({"weights": torch.tensor([2.0, -1.0])}, "at least 0"),
        ({"weights": torch.full((60, 2), torch.nan)}, "at least 0"),
        ({"logits": torch.full((60, 2), -torch.inf)}, "needs a finite one"),
        ({"weights": [0.5, 0.5]}, "must be a real tensor"),
        ({"weights": torch.ones(2) / 2, "logits": torch.ones(2)}, "not both"),
    ],
)
def test_bad_weights(fitted, given, message):
    cavi, data = fitted()
    for program in (cavi.model, cavi.guide, CollapsedMixtureModel(cavi.model), hybrid(cavi).step):
        with pytest.raises(ValueError, match=message):
            program(data, **given)


def test_other_ways_to_vary_by_row_are_refused(fitted):
    (cavi, data), weights = fitted(), some_logits().softmax(-1)
    for program in (
        poutine.condition(cavi.model, {"weights": weights}),
        CollapsedMixtureModel(cavi.model, {"weights": dist.Dirichlet(weights)}),
        CollapsedMixtureModel(cavi.model, {"tail": weights}),
    ):
        with pytest.raises(ValueError, match=r"(?=.*\(60, 2\))(?=.*\(2,\))"):
            program(data)
    with pytest.raises(ValueError, match="the weights you give it"):
        hybrid(cavi).search(data, weights=weights)
    with pytest.raises(ValueError, match="in no plate"):
        hybrid(cavi).step(data, weights=weights.expand(3, -1, -1))
