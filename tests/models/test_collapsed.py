from copy import deepcopy

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value

from pyro_nig.infer import MixturePosterior
from pyro_nig.models import CollapsedMixtureModel
from tests.mixtures import hybrid, log_likelihood, with_missing


def traced(program, values, data):
    trace = poutine.trace(poutine.condition(program, values)).get_trace(data)
    trace.compute_log_prob()
    return trace.nodes


def over_factors(model, values, rows, shape):
    """log ∫ p(f | u) p(y | f, u, z) df by Laplace's formula, which is exact for a Gaussian."""
    zero = rows.new_zeros(*shape, values["loadings"].shape[-2], requires_grad=True)
    nodes = traced(model, values | {"factors": zero}, rows)
    joint = nodes["factors"]["log_prob"] + nodes["obs"]["log_prob"]
    (slope,) = torch.autograd.grad(joint.sum(), zero, create_graph=True)
    bends = [torch.autograd.grad(s.sum(), zero, retain_graph=True)[0] for s in slope.unbind(-1)]
    precision = -torch.stack(bends, -1)
    gain = (slope * torch.linalg.solve(precision, slope)).sum(-1)
    return (joint + (gain - (precision / (2 * np.pi)).logdet()) / 2).detach()


@pytest.mark.parametrize("missing", [False, True])
def test_density_is_the_full_model_integrated(fitted, form, missing):
    cavi, data = fitted(form)
    data = with_missing(data) if missing else data
    # Flat priors drive the tails to the Gaussian limit, which no fixed grid resolves.
    source = fitted({"paper": "d2", "univariate": "d1"}.get(form, form))[0]
    point, rows = source.guide.point_estimate(), data[5:9]
    states = cavi.model.n_components + ("outlier" in form)
    log_mixing = torch.linspace(-14, 9, 1200, dtype=torch.float64)[:, None]
    local = {"mixing": log_mixing.exp(), "assignment": torch.arange(states)[:, None, None]}
    full = traced(cavi.model, point | local, rows)
    joint = sum(full[site]["log_prob"] for site in ("assignment", "mixing")) + log_mixing
    if "factors" in full:
        joint = joint + over_factors(cavi.model, point | local, rows, (states, 1200, len(rows)))
    else:
        joint = joint + full["obs"]["log_prob"]
    expected = joint.logsumexp((0, 1)) + np.log(23 / 1199)
    collapsed = traced(CollapsedMixtureModel(cavi.model), point, rows)
    torch.testing.assert_close(collapsed["obs"]["log_prob"], expected, atol=1e-6, rtol=0)
    assert collapsed["loc"]["log_prob"].equal(full["loc"]["log_prob"])


@pytest.mark.parametrize("name", ["outlier", "censored", "outlier factor"])
def test_the_curvature_is_finite(fitted, name):
    cavi, data = fitted(name)
    point, model = cavi.guide.point_estimate(), CollapsedMixtureModel(cavi.model)

    def total(tail):
        return log_likelihood(model, point | {"tail": tail}, with_missing(data)).sum()

    assert torch.autograd.functional.hessian(total, point["tail"]).isfinite().all()


def lkj_scale():
    scale = pyro.sample("spread", dist.HalfCauchy(10.0).expand([2]).to_event(1))
    return scale[..., None] * pyro.sample("correlation", dist.LKJCholesky(2))


SWAPS = {
    "none": ("d2", {}),
    "paper": ("paper", {}),
    "univariate": ("univariate", {"tail": dist.LogNormal(0.0, 1.0)}),
    "scalars": ("d2", {"loc": dist.StudentT(3.0, 0.0, 300.0), "scale": dist.HalfCauchy(10.0)}),
    "skew": ("symmetric", {"drift": dist.Laplace(0.0, 3.0), "tail": torch.tensor(2.0)}),
    "loadings": ("factor", {"loadings": dist.Laplace(0.0, 9.0), "scale": dist.HalfCauchy(10.0)}),
    "lkj": ("d2", {"scale_tril": lkj_scale, "weights": dist.Dirichlet(torch.ones(2))}),
}


@pytest.mark.parametrize("swap", SWAPS)
def test_autoguide_trains_from_the_fit_under_any_priors(fitted, swap):
    form, priors = SWAPS[swap]
    cavi, data = fitted(form)
    model, point = CollapsedMixtureModel(cavi.model, priors), cavi.guide.point_estimate()
    guide = AutoNormal(model, init_loc_fn=init_to_value(values=deepcopy(point)), init_scale=0.01)
    loss = Trace_ELBO(4, max_plate_nesting=1, vectorize_particles=True)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.01}), loss)
    assert np.isfinite([svi.step(data) for _ in range(8)]).all()
    assert not guide.median()["loc"].equal(point["loc"])
    torch.testing.assert_close(guide.median()["loc"][:, 0], point["loc"][:, 0], atol=3, rtol=0)
    nodes = traced(model, {}, data)
    for site, prior in priors.items():
        if isinstance(prior, dist.Distribution):
            expected = prior.log_prob(nodes[site]["value"]).sum()
            torch.testing.assert_close(nodes[site]["log_prob_sum"], expected)


def test_draws_of_a_factor_scale_predict_rows_with_its_covariance(fitted):
    cavi, _ = fitted("factor")
    model, point = CollapsedMixtureModel(cavi.model), cavi.guide.point_estimate()
    draws = {site: torch.stack([value] * 3) for site, value in point.items()}
    rows = Predictive(model, draws, parallel=True)(n_rows=4000)["obs"].flatten(0, 1)
    expected = cavi.guide.distribution.sample((len(rows),))
    ours, theirs = (each[each[:, 0] > 80].T.corrcoef() for each in (rows, expected))
    torch.testing.assert_close(ours, theirs, atol=0.08, rtol=0)
    with pytest.raises(ValueError, match="'loadings' needs covariance_type='factor'"):
        CollapsedMixtureModel(fitted()[0].model, {"loadings": dist.Normal(0.0, 1.0)})(n_rows=1)


def test_nuts_and_cavi_agree_on_the_means(fitted):
    cavi, data = fitted("priors")
    draws = hybrid(cavi).posterior(data, num_samples=40, method="nuts", warmup_steps=5)
    exact = draws["loc"] + draws["drift"] / draws["tail"].unsqueeze(-1)
    ours = MixturePosterior.from_guide(cavi.guide).sample(1000)["mean"]
    # A mean is a ratio, whose variance need not exist.
    exact, ours = (each.quantile(data.new_tensor([0.25, 0.5, 0.75]), 0) for each in (exact, ours))
    assert ((exact[1] - ours[1]).abs() < ours[2] - ours[0]).all()
    assert (exact[2] - exact[0] > 0.2 * (ours[2] - ours[0])).all()

    rows = Predictive(CollapsedMixtureModel(cavi.model), draws, parallel=True)(n_rows=50)["obs"]
    assert rows.shape == (40, 50, 2)
    assert float((rows[..., 0] > 80).double().mean()) == pytest.approx(2 / 3, abs=0.12)


def test_stock_nuts_runs_with_swapped_priors(fitted):
    cavi, data = fitted("priors")
    model = CollapsedMixtureModel(cavi.model, {"tail": dist.LogNormal(0.0, 1.0)})
    start = init_to_value(values=cavi.guide.point_estimate())
    kernel = NUTS(
        model, step_size=0.01, adapt_step_size=False, init_strategy=start, max_tree_depth=2
    )
    mcmc = MCMC(kernel, 5, 0, disable_progbar=True)
    mcmc.run(data)
    assert set(mcmc.get_samples()) == {"weights", "scale_tril", "tail", "loc", "drift"}
    assert len(mcmc.get_samples()["tail"].unique()) > 2


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"gamma": dist.Normal(0, 1)}, "a key of priors must be one of"),
        ({"tail": "lognormal"}, "must be a Pyro distribution"),
        ({"weights": dist.Dirichlet(torch.ones(3))}, r"shape \(3,\), but the site has \(2,\)"),
        ({"scale_tril": dist.HalfCauchy(1.0)}, r"event shape \(2, 2\)"),
        ({"scale": dist.HalfCauchy(1.0), "scale_tril": lkj_scale}, "not for both"),
    ],
)
def test_bad_priors(fitted, priors, message):
    cavi, data = fitted()
    with pytest.raises((TypeError, ValueError), match=message):
        CollapsedMixtureModel(cavi.model, priors)(data)


@pytest.mark.parametrize("site", ["tail", "scale"])
def test_a_prior_that_allows_negative_values_is_refused(fitted, site):
    cavi, data = fitted()
    with pytest.raises(ValueError, match=f"'{site}' allows negative values"):
        CollapsedMixtureModel(cavi.model, {site: dist.Normal(5.0, 1.0)})(data)
