import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from pyro.infer import Predictive
from scipy import optimize, stats

from benchmarks.intervals import arc, draw, lines, truth
from pyro_nig import NIGMixture, Priors, load
from pyro_nig.distributions import MixtureOfNIG, MultivariateNormalInverseGaussian
from pyro_nig.infer import MixturePosterior, information
from pyro_nig.models import CollapsedMixtureModel
from tests.mixtures import PLAIN, factor_rows, log_likelihood, new_cavi, with_missing


def test_mean_field_draws_centre_on_the_closed_form_means(fitted, form):
    cavi, _ = fitted(form)
    draws = MixturePosterior.from_guide(cavi.guide).sample(4000, calibrated=False)
    point = cavi.guide.point_estimate()
    for site in ("weights", "loc", "drift", "tail"):
        error = draws[site].std(0) / 4000**0.5
        assert ((draws[site].mean(0) - point[site]).abs() <= 4 * error + 1e-9).all()
    torch.testing.assert_close(
        draws["scale"].mean(0), point["scale_tril"].norm(dim=-1), rtol=0.1, atol=0
    )


def test_calibration_widens_the_mean_field_about_the_fit(fitted, form):
    cavi, _ = fitted(form)
    posterior, point = MixturePosterior.from_guide(cavi.guide), cavi.guide.point_estimate()
    point["scale"] = point["scale_tril"].norm(dim=-1)  # the site leaves out any loadings
    wide, narrow = (posterior.interval(0.9, calibrated=flag) for flag in (True, False))
    for site in ("weights", "loc", "drift", "tail", "scale"):
        lower, upper = wide[site]
        assert ((lower - 1e-9 <= point[site]) & (point[site] <= upper + 1e-9)).all()
        assert (upper - lower >= 0.8 * (narrow[site].upper - narrow[site].lower)).all()
    assert wide["drift"].upper.any() == (form not in ("symmetric", "one factor"))


@pytest.mark.parametrize("diagonal", [False, True])
def test_spread_is_that_of_the_likelihoods_curvature_where_clusters_overlap(diagonal):
    rng, true = np.random.default_rng(0), truth(3.0, (0.7, 1.5))
    if diagonal:
        true["scale_tril"] = true["scale_tril"] * np.eye(2)
    data = torch.tensor(draw(true, rng.choice(2, 8000, p=true["weights"]), rng))
    cavi = new_cavi(skew=True, covariance_type="diag" if diagonal else "full")
    cavi.run(data, n_components=2, seed=0, tol=1e-8)
    point = cavi.guide.point_estimate()
    corner = point["scale_tril"][:, 1, :1]
    start = torch.cat([point["loc"], point["drift"], point["scale"], corner], -1)
    start = torch.cat([point["weights"][:1], point["tail"], start[:, : 7 - diagonal].flatten()])

    def loss(flat):
        own = flat[3:].view(2, -1)
        corner = torch.zeros(2) if diagonal else own[:, 6]
        entries = [own[:, 4], 0 * corner, corner, (own[:, 5] ** 2 - corner**2).sqrt()]
        factor = torch.stack(entries, -1).view(2, 2, 2)
        parts = MultivariateNormalInverseGaussian(own[:, :2], own[:, 2:4], flat[1:3], factor)
        return -MixtureOfNIG(torch.stack([flat[0], 1 - flat[0]]), parts).log_prob(data).sum()

    errors = torch.autograd.functional.hessian(loss, start).inverse().diag().sqrt()
    draws = MixturePosterior.from_guide(cavi.guide).sample(4000, seed=0)
    own = torch.cat([draws[site].std(0) for site in ("loc", "drift", "scale")], -1)
    torch.testing.assert_close(own, errors[3:].view(2, -1)[:, :6], rtol=0.2, atol=0)
    found = torch.cat([draws["weights"].std(0)[:1], draws["tail"].std(0)])
    torch.testing.assert_close(found, errors[:3], rtol=0.2, atol=0)


@pytest.mark.parametrize(("most", "missing"), [(1500, 0.0), (1500, 0.3), (12, 0.0)])
def test_spread_under_a_factor_scale_is_that_of_the_likelihood(monkeypatch, most, missing):
    monkeypatch.setattr(information, "MOST_DIRECTIONS", most)
    data = torch.tensor(factor_rows(rows=3000, columns=7, factors=2)[0][::2])
    data = data.masked_fill(torch.rand(data.shape) < missing, torch.nan)
    cavi = new_cavi(n_factors=2, skew=False, resolution=0)
    cavi.run(data, n_components=1, seed=0, tol=1e-7)
    point, model = cavi.guide.point_estimate(), CollapsedMixtureModel(cavi.model)
    start = torch.cat([point[site].flatten() for site in ("tail", "loc", "scale", "loadings")])

    def sites(flat):
        tail, loc, scale, loadings = flat.split([1, 7, 7, 14])
        return {
            "tail": tail,
            "loc": loc[None],
            "scale": scale[None],
            "loadings": loadings.view(1, 2, 7),
        }

    def shown(flat):
        own = sites(flat)  # Σ / γ, since γ itself is far from normal
        variance = (own["scale"] ** 2 + own["loadings"].square().sum(1)) / own["tail"]
        return torch.cat([own["loc"], variance.sqrt()]).flatten()

    def loss(flat):
        return -log_likelihood(model, point | sites(flat), data).sum()

    curvature = torch.autograd.functional.hessian(loss, start)
    slopes = torch.autograd.functional.jacobian(shown, start)
    values, axes = torch.linalg.eigh(curvature)  # the least is that of rotating the factors
    expected = ((slopes @ axes[:, 1:]).square() / values[1:]).sum(-1).sqrt()
    for calibrated in (True, False):
        draws = MixturePosterior.from_guide(cavi.guide).sample(3000, seed=0, calibrated=calibrated)
        found = torch.cat([draws["loc"], draws["scale"] / draws["tail"].sqrt()[..., None]], -1)
        ratio = found.std(0)[0] / expected
        assert ((ratio - 1).abs().max() < 0.2) == calibrated, ratio


@pytest.mark.parametrize("most", [40, 10])
@pytest.mark.parametrize("options", [PLAIN, {"covariance_type": "diag", "skew": False}])
def test_fewer_directions_give_nearly_the_same_spread(monkeypatch, two_clusters, most, options):
    cavi = new_cavi(**options)
    cavi.run(two_clusters(5, rows=900), n_components=2, seed=0)
    expected = MixturePosterior.from_guide(cavi.guide).sample(2000, seed=0)
    monkeypatch.setattr(information, "MOST_DIRECTIONS", most)
    found = MixturePosterior.from_guide(cavi.guide).sample(2000, seed=0)
    for site in ("mean", "loc", "drift", "scale", "tail"):
        torch.testing.assert_close(found[site].std(0), expected[site].std(0), rtol=0.25, atol=0)


@pytest.mark.parametrize("covariance_type", ["full", "diag"])
def test_missing_cells_are_no_evidence(covariance_type):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 2)) @ np.array([[1, 0.8], [0, 0.6]])
    X[400:, 1] = np.nan
    options = {"covariance_type": covariance_type, "skew": False, "random_state": 0}
    draws = NIGMixture(n_components=1, **options).fit(X).posterior_.sample(4000, seed=0)
    explained = 0.8**2 * (covariance_type == "full")  # by regression on the other column
    expected = np.sqrt([1 / 2000, (1 - explained) / 400 + explained / 2000])
    assert draws["mean"].std(0)[0].numpy() == pytest.approx(expected, rel=0.12)
    if covariance_type == "diag":
        deviation = draws["scale"][:, 0, 1] / draws["tail"][:, 0].sqrt()
        assert float(deviation.std()) == pytest.approx(800**-0.5, rel=0.15)


@pytest.mark.parametrize("slopes", ["each", "shared"])
def test_spread_of_the_coefficients_is_that_of_the_likelihoods_curvature(slopes):
    X, Z, _ = map(torch.tensor, lines(np.random.default_rng(0), slopes == "shared", rows=3000))
    model = NIGMixture(n_components=2, slopes=slopes, **PLAIN, random_state=0).fit(X, covariates=Z)
    fitted, coef = model.distribution_, torch.as_tensor(model.coef_)
    own = fitted.components
    start = [
        coef[: 1 if slopes == "shared" else 2],
        own.loc,
        own.drift,
        own.tail,
        fitted.weights[0],
    ]
    start.append(own.scale_tril[:, [0, 1, 1], [0, 0, 1]])

    def loss(flat):
        parts = flat.split([each.numel() for each in start])
        coef, loc, drift, tail, weight, entries = map(torch.Tensor.view_as, parts, start)
        factor = torch.stack([entries[:, 0], 0 * tail, entries[:, 1], entries[:, 2]], -1)
        loc = loc + ((Z - Z.mean(0)) @ coef).transpose(0, 1)
        each = MultivariateNormalInverseGaussian(loc, drift, tail, factor.view(2, 2, 2))
        logs = each.log_prob(X[:, None]) + torch.stack([weight, 1 - weight]).log()
        return -logs.logsumexp(-1).sum()

    curvature = torch.autograd.functional.hessian(loss, torch.cat([a.flatten() for a in start]))
    expected = curvature.inverse().diag().sqrt()[: start[0].numel()].view_as(start[0])
    draws = model.posterior_.sample(2000, seed=0, by="cluster")
    torch.testing.assert_close(draws["coef"].std(0), expected.expand(2, 2, 2), rtol=0.15, atol=0)
    for name, value in (("coef", coef), ("intercept", torch.as_tensor(model.intercept_))):
        assert ((draws[name].mean(0) - value).abs() < 0.2 * draws[name].std(0)).all()
    logs = model.posterior_.log_likelihood(X, 20, covariates=Z)
    assert float(logs.mean()) == pytest.approx(model.score(X, covariates=Z), abs=0.01)
    new = model.posterior_.sample_predictive(3000, seed=0, covariates=Z)
    assert stats.ks_2samp(new + Z, X + Z).pvalue.min() > 1e-3
    with pytest.raises(ValueError, match="pass covariates"):
        model.posterior_.log_likelihood(X)


def test_spread_under_censoring_is_that_of_the_censored_likelihoods_curvature():
    limit = -0.25  # with 60% of the rows above it
    X = stats.norminvgauss(2, 0, 0, 2).rvs(3000, np.random.default_rng(0)).clip(max=limit)
    model = NIGMixture(n_components=1, skew=False, random_state=0).fit(X[:, None])
    own, seen = model.distribution_.components, X[limit > X]

    def loss(values):
        loc, variance, tail = values
        fitted = stats.norminvgauss(tail, 0, loc, np.sqrt(variance * tail))
        return -fitted.logpdf(seen).sum() - (len(X) - len(seen)) * np.log1p(-fitted.cdf(limit))

    start = np.array([float(each) for each in (own.loc, own.variance, own.tail)])
    curvature = optimize.approx_fprime(start, lambda x: optimize.approx_fprime(x, loss, 1e-3), 1e-3)
    mean = model.posterior_.sample(4000, seed=0)["mean"]
    assert float(mean.std()) == pytest.approx(np.linalg.inv(curvature)[0, 0] ** 0.5, rel=0.15)
    logs = model.posterior_.log_likelihood(X[:, None], 20)
    assert float(logs.sum(-1).mean()) == pytest.approx(-loss(start), abs=4)


def test_a_censored_factor_scale_warns(fitted):
    with pytest.warns(UserWarning, match="censored component are biased"):
        MixturePosterior.from_guide(fitted("censored factor")[0].guide).interval(n_samples=10)


def test_a_component_that_is_nearly_all_censored_warns():
    X = np.random.default_rng(0).normal(size=(400, 1)).clip(max=-1.5)
    model = NIGMixture(n_components=1, skew=False, censoring={0: (None, -1.5)}, random_state=0)
    with pytest.warns(UserWarning, match="component 0 is nearly all censored in column 0"):
        model.fit(X).posterior_.interval(n_samples=10)


def test_a_cluster_of_several_components_has_the_spread_of_its_rows():
    X = arc(np.random.default_rng(0))
    model = NIGMixture(random_state=0).fit(X)
    assert len(model.component_clusters_) > model.n_components_ == 2
    draws, counts = model.posterior_.sample(2000, seed=0, by="cluster"), np.bincount(model.labels_)
    errors = np.stack([X[model.labels_ == k].std(0) / counts[k] ** 0.5 for k in range(2)])
    assert draws["mean"].std(0).numpy() == pytest.approx(errors, rel=0.15)
    assert draws["mean"].mean(0).numpy() == pytest.approx(model.means_, abs=0.02)
    assert draws["weights"].mean(0).numpy() == pytest.approx(model.weights_, abs=0.002)
    assert float(draws["weights"][:, 0].std()) == pytest.approx((0.21 / len(X)) ** 0.5, rel=0.15)


@pytest.mark.parametrize(
    ("priors", "beta"),
    [
        (Priors(weight_prior="dirichlet_process", weight_concentration=15.0), (41, 35)),
        (Priors(loc=[[100, 100], [60, -300]], weight_concentration=(5, 30)), (45, 50)),
    ],
)
def test_the_weights_follow_their_prior(two_clusters, priors, beta):
    model = NIGMixture(n_components=2, priors=priors, random_state=0).fit(two_clusters())
    lower, upper = model.posterior_.interval(0.8)["weights"]
    assert (lower[0], upper[0]) == pytest.approx(stats.beta(*beta).interval(0.8), abs=0.01)


def test_the_log_likelihood_is_the_collapsed_models_at_the_same_draws(fitted):
    cavi, data = fitted("outlier")
    data, posterior = with_missing(data), MixturePosterior.from_guide(cavi.guide)
    point = {name: value[3] for name, value in posterior.sample(5, seed=2).items()}
    expected = log_likelihood(CollapsedMixtureModel(cavi.model), point, data)
    torch.testing.assert_close(
        posterior.log_likelihood(data, 5, seed=2)[3], expected, atol=1e-4, rtol=0
    )


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_loo_on_old_faithful_is_near_that_of_nuts():
    import arviz

    X = pd.read_csv("examples/data/faithful.csv")
    exported = NIGMixture(random_state=0).fit(X).posterior_.to_arviz(X[X.columns[::-1]], 500)
    assert list(exported["posterior"]["feature"]) == list(X.columns)
    found = arviz.loo(exported)
    assert (found.elpd_loo if "elpd_loo" in dir(found) else found.elpd) == pytest.approx(
        -1136, abs=3
    )


def test_a_loaded_model_has_the_same_intervals(two_clusters, tmp_path):
    mixture = NIGMixture(random_state=0).fit(with_missing(two_clusters()).numpy())
    mixture.save(tmp_path / "model")
    expected = mixture.posterior_.interval()
    for twin in (load(tmp_path / "model").posterior_, MixturePosterior.from_guide(mixture.guide_)):
        torch.testing.assert_close(twin.interval(), expected)


def test_intervals_of_the_weights_are_those_of_a_beta(fitted):
    cavi, _ = fitted()
    interval = MixturePosterior.from_guide(cavi.guide).interval(0.8)["weights"]
    expected = stats.beta(*cavi.guide.get_state().posterior.concentration).interval(0.8)
    assert (interval.lower[0], interval.upper[0]) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("name", ["d2", "diagonal", "factor", "univariate"])
def test_predictive_rows_match_pyros(fitted, name):
    cavi, _ = fitted(name)
    ours = MixturePosterior.from_guide(cavi.guide).sample_predictive(3000)
    predictive = Predictive(cavi.model, guide=cavi.guide, num_samples=3000, parallel=True)
    assert stats.ks_2samp(ours, predictive(n_rows=1)["obs"][:, 0]).pvalue.min() > 1e-3


def test_estimators_posterior_is_seeded_portable_and_keeps_the_dtype(two_clusters):
    posterior = NIGMixture(random_state=0).fit(two_clusters().float().numpy()).posterior_
    before, twin = torch.get_rng_state(), pickle.loads(pickle.dumps(posterior))
    rows = posterior.sample_predictive(5, seed=1)
    assert rows.dtype == posterior.interval()["mean"].lower.dtype == torch.float32
    assert rows.equal(twin.sample_predictive(5, seed=1))
    assert not rows.equal(twin.sample_predictive(5, seed=2))
    assert posterior.sample(3, seed=1)["scale_tril"].shape == (3, 2, 2, 2)
    assert torch.get_rng_state().equal(before)
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        posterior.interval(95)
    with pytest.raises(ValueError, match="n_samples"):
        posterior.sample(0)
