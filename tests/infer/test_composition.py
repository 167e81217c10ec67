"""A mixture in a larger model, from fit to prediction."""

import io
import pickle
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoLaplaceApproximation, AutoNormal, AutoNormalMessenger
from pyro.infer.inspect import get_model_relations

from pyro_nig import NIGMixture, Priors
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import HybridSVI
from pyro_nig.models import NIGMixtureModel
from tests.mixtures import hybrid, new_cavi


def simulate(rows=200, seed=0):
    """y = 2 x + errors, of which 30% lie near 5 and the rest near 0."""
    noise = torch.randn(3, rows, 1, generator=torch.Generator().manual_seed(seed)).double()
    return noise[0], 2 * noise[0] + 0.4 * noise[1] + 5 * (noise[2] > 0.524)


class Regression:
    def __init__(self, kind=AutoNormal, count=2, network=False):
        self.errors = NIGMixtureModel(count, name="errors")
        self.mixture_guide = MeanFieldGuide(self.errors)
        self.spread = torch.nn.Linear(1, 1).double() if network else None
        self.guide = kind(self.model)
        options = pyro.optim.Adam({"lr": 0.1}), Trace_ELBO()
        self.svi = HybridSVI(
            self.model, self.guide, *options, mixtures=self.mixture_guide, step_size=0.7
        )

    def model(self, x, y=None):
        slope = pyro.sample("slope", dist.Normal(x.new_tensor(1.5), 1.0))
        scale = self.spread and pyro.module("spread", self.spread)(x).exp()
        return self.errors(y, loc=slope[..., None] * x, scale=scale)

    def train(self, steps):
        return [self.svi.step(*simulate()) for _ in range(steps)]


@pytest.fixture(scope="module")
def saved():
    with pyro.get_param_store().scope():
        pyro.set_rng_seed(0)
        (fit := Regression()).train(40)
        return fit.svi.state_dict()


@pytest.fixture
def fit(saved):
    (fit := Regression()).svi.load_state_dict(saved)
    return fit


@pytest.mark.parametrize("parallel", [False, True])
def test_the_joint_guide_predicts_and_its_absence_warns(fit, parallel):
    x, y = simulate(seed=1)
    options = {"num_samples": 20, "parallel": parallel}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        new = Predictive(fit.model, guide=fit.svi.joint_guide, **options)(x)["errors.obs"]
    levels = x.new_tensor([0.1, 0.5, 0.9])
    expected = (y - 2 * x).quantile(levels)
    torch.testing.assert_close((new - 2 * x).quantile(levels), expected, atol=0.3, rtol=0)
    for arguments in ((x,), (x, y)):
        with pytest.warns(UserWarning, match="its guide was left out"):
            Predictive(fit.model, guide=fit.guide, **options)(*arguments)


def test_the_joint_guide_has_the_hybrid_loss_under_pyros_elbo(fit):
    loss = Trace_ELBO(200, max_plate_nesting=1, vectorize_particles=True)
    expected = HybridSVI(
        fit.model, fit.guide, pyro.optim.Adam({}), loss, mixtures=fit.mixture_guide
    )
    fit.svi.joint_guide(*simulate())
    pyro.set_rng_seed(0)  # for the same slopes in both
    found = loss.loss(fit.model, fit.svi.joint_guide, *simulate())
    pyro.set_rng_seed(0)
    assert found == pytest.approx(expected.evaluate_loss(*simulate()), abs=0.4)


@pytest.mark.parametrize("kind", [AutoNormalMessenger, AutoLaplaceApproximation])
def test_autoguides_that_run_the_model_again_do_not_see_the_mixture(kind):
    (fit := Regression(kind)).train(2)
    x, y = simulate()
    laplace = kind is AutoLaplaceApproximation
    found = (fit.guide.laplace_approximation(x, y) if laplace else fit.guide).median(x, y)
    assert found["slope"].isfinite()
    assert "errors.loc" not in found
    draws = Predictive(fit.model, guide=fit.svi.joint_guide, num_samples=2)(x)
    assert draws["errors.obs"].shape == (2, 200, 1)
    assert Trace_ELBO().loss(fit.model, fit.svi.joint_guide, x, y) < 1e4


@pytest.mark.parametrize("used", [False, True])
def test_training_resumes_exactly_from_a_state_dict(used):
    (first := Regression(network=True)).train(3)
    torch.save(first.svi.state_dict(), file := io.BytesIO())
    pyro.set_rng_seed(1)
    expected = first.train(3)
    pyro.clear_param_store()
    (second := Regression(network=True)).train(int(used))
    second.svi.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    pyro.set_rng_seed(1)
    assert second.train(3) == pytest.approx(expected, rel=1e-7)


def test_a_wrong_state_is_refused(fit, saved):
    with pytest.raises(ValueError, match="lacks 'mixtures'"):
        fit.svi.load_state_dict(fit.mixture_guide.state_dict())
    with pytest.raises(ValueError, match="has 2 mixtures"):
        fit.svi.load_state_dict(saved | {"mixtures": saved["mixtures"] * 2})
    copy = pickle.loads(pickle.dumps(fit.mixture_guide))
    assert copy.is_composed


def on_residuals(cavi, y, x, start, **arguments):
    def model():
        cavi.model(y - pyro.param("slope", x.new_tensor(start)) * x, **arguments)

    optimiser = pyro.optim.Adam({"lr": 1e-9})
    return HybridSVI(model, lambda: None, optimiser, Trace_ELBO(), mixtures=cavi.guide, step_size=1)


@pytest.mark.parametrize("prefitted", [False, True])
def test_nothing_is_frozen_from_the_first_residuals(prefitted):
    x, y = simulate()
    y, losses = (y - 2 * x).clamp(max=0.4).add(2 * x).round().clamp(min=-1), []
    for start in (0.0, 30.0):  # at zero, the residuals are whole numbers with a point mass
        pyro.clear_param_store()
        cavi = new_cavi(1, skew=False, priors=Priors(tail_loc=3.0, tail_precision=1e4, dof=3.0))
        if prefitted:
            cavi.run(y - start * x, n_components=1, seed=0)
        svi = on_residuals(cavi, y, x, start)
        svi.step()
        pyro.get_param_store()["slope"] = x.new_tensor(1.7)
        losses.append([svi.step() for _ in range(25)][-1])
        assert cavi.model.get_state().scaler.point_masses is None
    assert losses[0] == pytest.approx(losses[1], abs=0.3)


def scale_mixture(rows):
    """One cluster, whose density needs two components."""
    noise = torch.randn(2, rows, 1, generator=torch.Generator().manual_seed(0)).double()
    return noise[0] * torch.where(noise[1] < 0.25, 0.1, 2.0)


def test_a_search_never_leaves_the_loss_worse():
    errors, cavi = scale_mixture(1000), new_cavi(3)
    svi = on_residuals(cavi, errors, torch.ones_like(errors), 0.0)
    svi.step()
    for _ in range(2):
        before = svi.evaluate_loss()
        (run,) = svi.search()
        assert svi.evaluate_loss() == pytest.approx(-run.elbo)
        assert -run.elbo <= before
    assert -run.elbo < -new_cavi().run(errors, n_components=1).elbo - 50


def test_a_search_uses_all_rows_and_warns_if_it_cannot():
    x, y = simulate(600)
    cavi, found = new_cavi(2), []
    for arguments in ({"subsample_size": 50}, {}):
        pyro.set_rng_seed(0)
        found += on_residuals(cavi, y, x, 2.0, **arguments).search()
    assert found[0].elbo == pytest.approx(found[1].elbo, abs=0.5)
    with pytest.warns(UserWarning, match="search was given 600 of the 6,000 rows"):
        on_residuals(cavi, y, x, 2.0, n_rows=6000).search()


def test_a_search_of_a_likelihood_keeps_the_outcomes_rounding():
    x, y = simulate()
    cavi = new_cavi(4)
    svi, given = hybrid(cavi), {"loc": 2 * x, "scale": 3.0}
    before = svi.evaluate_loss(y.round(), **given)
    recording = cavi.model.get_state().recording
    assert [run.n_components for run in svi.search(y.round(), **given)] == [2]
    assert svi.evaluate_loss(y.round(), **given) < before
    assert cavi.model.get_state().recording.noise.equal(recording.noise)
    with pytest.raises(ValueError, match="a loc for each"):
        svi.search(y, loc=x[:, None].expand(-1, cavi.model.n_components, 1))


def test_a_run_can_keep_the_estimators_whole_fit():
    data, cavi = scale_mixture(1000), new_cavi()
    run = cavi.run(data, seed=0, all_components=True)
    estimator = NIGMixture(random_state=0).fit(data.numpy())
    assert run.elbo == pytest.approx(estimator.elbo_, abs=1)
    assert cavi.model.n_components > run.n_components == estimator.n_components_
    cavi.step(data)
    assert cavi.model.clusters == estimator.model_.clusters
    by_cluster = cavi.guide.responsibilities(data, by="cluster")
    assert by_cluster.numpy() == pytest.approx(estimator.predict_proba(data.numpy()), abs=0.02)


def test_a_symmetric_fit_can_be_drawn_as_a_graph(fitted):
    cavi, data = fitted("symmetric")
    assert "drift" in get_model_relations(cavi.model, (data,))["sample_sample"]
