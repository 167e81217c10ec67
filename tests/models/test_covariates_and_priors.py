"""The sites for covariates, stick-breaking weights and a prior for each component."""

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO
from scipy import stats

from pyro_nig.distributions import MNIG
from pyro_nig.infer.svi import new_pair
from pyro_nig.models import CollapsedMixtureModel, NIGMixtureModel, Priors
from pyro_nig.models.conjugate_families import StickBreaking
from tests.mixtures import (
    PLAIN,
    assert_centred_on,
    hybrid,
    log_likelihood,
    new_cavi,
    particles,
    two_clusters,
    with_missing,
)

COVARIATES = torch.tensor(np.random.default_rng(0).normal([40, 0], [5, 0.01], (60, 2)))
SLOPES = torch.tensor([[0.5, -3.0], [100, 0]], dtype=torch.float64)
CASES = {
    "slopes": PLAIN,
    "slopes, diagonal and symmetric": {"covariance_type": "diag", "skew": False},
    "slopes, missing cells": PLAIN,
    "shared slopes": {**PLAIN, "slopes": "shared"},
    "shared slopes, missing cells": {"slopes": "shared", "skew": False},
    "sticks": {"priors": Priors(weight_prior="dirichlet_process", weight_concentration=0.7)},
    "each component": {"priors": Priors(loc=[[60, -300], [100, 100]], weight_concentration=[1, 9])},
}


@pytest.fixture(params=CASES)
def case(request):
    """(CAVI after a few closed-form steps, the data, the other arguments)."""
    name, data, given = request.param, two_clusters(), {}
    if "slopes" in name:
        data, given = data + COVARIATES @ SLOPES, {"covariates": COVARIATES}
    cavi = new_cavi(3 if name == "sticks" else 2, **CASES[name])
    data, svi = with_missing(data) if "missing" in name else data, hybrid(cavi, step_size=0.9)
    losses = [svi.step(data, **given) for _ in range(4)]
    assert losses == sorted(losses, reverse=True)
    assert svi.evaluate_loss(data, **given) == pytest.approx(cavi.evaluate_loss(data, **given))
    cavi.step(data, **given)
    return cavi, data, given


def test_pyros_elbo_is_cavis_after_a_load_and_gradient_steps(case):
    source, data, given = case
    cavi, loss = new_pair(source.model), source.evaluate_loss(data, **given)
    cavi.guide.load_state_dict(source.guide.state_dict())
    # A load gives a pinned drift its best variance, which a step before convergence does not.
    assert cavi.evaluate_loss(data, **given) == pytest.approx(loss, abs=0.05)
    SVI(cavi.model, cavi.guide, pyro.optim.Adam({"lr": 0.02}), Trace_ELBO()).step(data, **given)
    assert_centred_on(particles(cavi, data, 600, **given), -cavi.evaluate_loss(data, **given), 0.3)


def test_the_collapsed_model_has_the_point_estimates_sites_and_density(case):
    cavi, data, given = case
    point, collapsed = cavi.guide.point_estimate(), CollapsedMixtureModel(cavi.model)
    trace = poutine.trace(poutine.condition(collapsed, point)).get_trace(data, **given)
    assert not poutine.util.prune_subsample_sites(trace).stochastic_nodes
    assert trace.log_prob_sum().isfinite()
    loc = point["loc"]
    if given:
        slopes = point.get("slopes", point.get("shared_slopes")).expand(2, 2, 2)
        loc = loc + torch.einsum("nm,gmd->ngd", COVARIATES - COVARIATES.mean(0), slopes)
    whole = ~data.isnan().any(-1)
    components = MNIG(loc, point["drift"], point["tail"], point["scale_tril"])
    each = components.log_prob(data.nan_to_num()[:, None]) + point["weights"].log()
    found = log_likelihood(collapsed, point, data, **given)
    torch.testing.assert_close(found[whole], each.logsumexp(-1)[whole], atol=0.01, rtol=0)


@pytest.mark.parametrize("slopes", ["each", "shared"])
def test_a_run_finds_the_slopes_and_draws_follow_them(slopes):
    cavi, data = new_cavi(slopes=slopes), two_clusters() + COVARIATES @ (10 * SLOPES)
    cavi.run(data, covariates=COVARIATES, n_components=2, seed=0)
    found = cavi.guide.point_estimate()["slopes" if slopes == "each" else "shared_slopes"]
    assert ((found[..., 0, :] / (10 * SLOPES[0]) - 1).abs() < 0.15).all()
    far = torch.tensor([[40.0, 0], [140, 0]])
    for model in (cavi.model, CollapsedMixtureModel(cavi.model)):
        predictive = Predictive(model, guide=cavi.guide, num_samples=400, parallel=True)
        near, beyond = predictive(covariates=far)["obs"].mean(0)
        torch.testing.assert_close(beyond - near, 1000 * SLOPES[0], rtol=0.15, atol=0)


def test_stated_priors_of_each_component_give_prior_draws():
    priors = Priors(loc=[[-50], [50]], loc_precision=10, scale_matrix=1, dof=20)
    draws = Predictive(NIGMixtureModel(priors=priors), num_samples=50, parallel=True)(n_rows=1)
    assert draws["loc"].mean(0).flatten().tolist() == pytest.approx([-50, 50], abs=0.5)


def test_stick_breaking_with_matching_sticks_is_a_dirichlet():
    alpha = torch.tensor([0.6, 2, 3, 1.5], dtype=torch.float64)
    weights = StickBreaking(alpha, alpha.sum() - alpha.cumsum(0))
    draws = weights.rsample((2000,))
    expected = stats.dirichlet(alpha).logpdf(draws.T.numpy())
    np.testing.assert_allclose(weights.log_prob(draws), expected, atol=1e-9)
    torch.testing.assert_close(weights.mean, alpha / alpha.sum())
    assert stats.kstest(draws[:, 2], stats.beta(3, 4.1).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (COVARIATES[:, 0], r"pass covariates\[:, None\]"),
        (COVARIATES[1:], r"covariates has shape \(59, 2\)"),
        (COVARIATES * torch.tensor([1, torch.nan]), "column 1 of covariates is missing"),
        (COVARIATES * torch.tensor([1, 0]), "column 1 of covariates is constant"),
        (COVARIATES[:, [0, 1, 0]] + 3, "column 2 of covariates is collinear"),
    ],
)
def test_wrong_covariates_are_named(covariates, message):
    cavi = new_cavi(2)
    for call in (cavi.model, cavi.step, cavi.run):
        with pytest.raises(ValueError, match=message):
            call(two_clusters(), covariates=covariates)


def test_a_call_needs_the_covariates_of_the_fit():
    cavi, data = new_cavi(2), two_clusters()
    cavi.guide(data, covariates=COVARIATES)
    for call in (cavi.model, cavi.step, cavi.guide.responsibilities):
        with pytest.raises(ValueError, match="has 2 covariates, but the call gives 0"):
            call(data)
