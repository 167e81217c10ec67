"""Joint draws of a larger model's sites and its mixture's parameters."""

import math
from copy import deepcopy
from functools import cache

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value

from pyro_nig.distributions import NIG, MixtureOfNIG
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import HybridSVI, samplers
from pyro_nig.infer.moment_coordinates import from_moments, to_moments
from pyro_nig.models import NIGMixtureModel
from tests.mixtures import hybrid

TRUTH = NIG(loc=torch.tensor([-1.0, 4.0]), scale=0.5, tail=1.5, skew=1.0)
ERRORS = MixtureOfNIG(torch.tensor([0.7, 0.3]), TRUTH)
ROWS = 500


def trained(model, errors, args, steps=8, **start):
    values = init_to_value(values={name: torch.tensor(value) for name, value in start.items()})
    guide, optimiser = (
        AutoNormal(model, init_loc_fn=values, init_scale=1e-4),
        pyro.optim.SGD({"lr": 0}),
    )
    found = HybridSVI(
        model, guide, optimiser, Trace_ELBO(), mixtures=MeanFieldGuide(errors), step_size=1.0
    )
    for _ in range(steps):
        found.step(*args)
    return found


@cache
def regression(centre):
    """The fit, its arguments, and Laplace draws."""
    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    x, errors = centre + torch.randn(ROWS), NIGMixtureModel(2, name="errors", skew=True)
    y = (2 * x + ERRORS.sample((ROWS,))).unsqueeze(-1)

    def model(x, y=None):
        slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
        return errors(y, loc=(slope * x).unsqueeze(-1))

    found = trained(model, errors, (x, y), slope=1.98)
    return found, (x, y), found.posterior(x, y, num_samples=2000, seed=0)


@pytest.mark.parametrize("centre", [5.0, 200.0])
def test_a_slope_has_the_spread_of_its_fisher_information(centre):
    grid = torch.linspace(-8, 25, 4001, requires_grad=True)
    logs = ERRORS.log_prob(grid)
    (score,) = torch.autograd.grad(logs.sum(), grid)
    expected = float(ROWS * torch.trapezoid(score.square() * logs.exp(), grid).detach()) ** -0.5
    slope = regression(centre)[2]["slope"]
    assert float(slope.std()) == pytest.approx(expected, rel=0.15)
    assert abs(float(slope.mean()) - 2) < 3 * expected


def test_the_draws_serve_prediction_and_model_checking():
    found, (x, y), draws = regression(5.0)
    few = {name: value[:20] for name, value in draws.items()}
    assert set(few) == {
        "slope",
        *(f"errors.{s}" for s in ("weights", "scale", "tail", "loc", "drift")),
    }
    new = Predictive(found.model, few)(x)["errors.obs"].squeeze()
    assert float((new - 2 * x).median()) == pytest.approx(
        float((y[:, 0] - 2 * x).median()), abs=0.15
    )
    own = {name.removeprefix("errors."): value[7].squeeze() for name, value in few.items()}
    parts = NIG(own["loc"], own["scale"], own["tail"], own["drift"] / own["scale"])
    expected = MixtureOfNIG(own["weights"], parts).log_prob(y[:, 0] - own["slope"] * x)
    logs = found.log_likelihood(few, x, y)
    assert list(logs) == ["errors.obs"]
    torch.testing.assert_close(logs["errors.obs"][7], expected, atol=2e-3, rtol=0)
    exported = found.to_arviz(few, x, y)
    assert exported["log_likelihood"]["errors.obs"].shape == (1, 20, ROWS)
    assert exported["observed_data"]["errors.obs"].shape == (ROWS, 1)
    with pytest.raises(ValueError, match="no values for the site 'errors"):
        found.log_likelihood({"slope": few["slope"]}, x, y)


def test_the_learned_scale_does_not_pin_a_slope_in_the_log_scale():
    x, errors = 20 + torch.randn(ROWS), NIGMixtureModel(1, skew=False)
    y = (torch.randn(ROWS) * (0.1 * x).exp()).unsqueeze(-1)

    def model():
        growth = pyro.sample("growth", dist.Normal(0.0, 1.0))
        errors(y, scale=(growth * x).exp().unsqueeze(-1))

    with pytest.warns(UserWarning, match="not converged: the guide's median of 'growth'"):
        draws = trained(model, errors, (), growth=0.4).posterior(seed=0)
    assert float(draws["growth"].mean()) == pytest.approx(0.1, abs=0.1)
    assert float(draws["growth"].std()) == pytest.approx((2 * ROWS) ** -0.5, rel=0.2)


def test_a_hierarchical_scale_whose_mode_misleads_is_named():
    group, errors = torch.arange(160) % 8, NIGMixtureModel(1, skew=False)
    effects = torch.linspace(-1.5, 1.5, 8)
    y = (0.3 * effects[group] + 0.5 * torch.randn(160)).unsqueeze(-1)

    def model():
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        standard = pyro.sample("standard", dist.Normal(0.0, 1.0).expand([8]).to_event(1))
        errors(y, loc=(spread * standard)[group, None])

    found = trained(model, errors, (), spread=0.3, standard=effects.tolist())
    with pytest.warns(UserWarning, match="the draws of 'spread'.* off centre"):
        found.posterior(seed=0)


def test_a_latent_value_for_each_row_is_left_to_nuts(monkeypatch):
    monkeypatch.setattr(samplers, "MAX_TREE_DEPTH", 1)
    y, errors = torch.randn(40, 1), NIGMixtureModel(1, skew=False)

    def model():
        errors(y, scale=pyro.sample("h", dist.LogNormal(0.0, 0.3).expand([40, 1]).to_event(2)))

    found = trained(model, errors, (), steps=1)
    with pytest.raises(ValueError, match=r"40 latent values for 40 rows.*'h'.*method='nuts'"):
        found.posterior()
    with pytest.warns(UserWarning, match="NUTS has not mixed"):
        assert found.posterior(num_samples=8, method="nuts", warmup_steps=5)["h"].shape == (
            8,
            40,
            1,
        )


def test_what_has_no_smooth_posterior_is_refused(fitted):
    cavi, data = fitted()

    def discrete():
        pyro.sample("coin", dist.Bernoulli(0.5))
        cavi.model(data)

    def minibatch():
        with pyro.plate("others", 10, subsample_size=5):
            pyro.sample("other", dist.Normal(0.0, 1.0), obs=torch.zeros(5))
        cavi.model(data)

    for model, message in (
        (discrete, "'coin' is discrete"),
        (minibatch, "the plate 'others' draws a subsample"),
        (lambda: cavi.model(data, n_rows=600), "minibatch"),
        (lambda: None, "never called"),
    ):
        found = HybridSVI(
            model, lambda: None, pyro.optim.Adam({}), Trace_ELBO(), mixtures=cavi.guide
        )
        with pytest.raises(ValueError, match=message):
            found.posterior()
    with pytest.raises(ValueError, match="method must be one of"):
        hybrid(cavi).posterior(data, method="hmc")


def test_drawing_leaves_the_fit_and_the_generator_alone(fitted):
    cavi, data = fitted("symmetric")
    before, generator = deepcopy(cavi.guide.state_dict()), torch.get_rng_state()
    draws = hybrid(cavi).posterior(data, num_samples=3, seed=1)
    assert draws["scale_tril"].shape == (3, 2, 2, 2)
    torch.testing.assert_close(cavi.guide.state_dict(), before, rtol=0, atol=0)
    assert torch.get_rng_state().equal(generator)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from(["full", "diag", "factor"]), st.booleans())
def test_the_jacobian_of_the_moment_coordinates_is_autograds(seed, form, skewed):
    shapes = {"tail": (1,), "loc": (1, 3), "drift": (1, 3), "loadings": (1, 2, 3), "scale": (1, 3)}
    shapes |= {"scale": (1, 6)} if form == "full" else {}
    for name in ["drift"] * (not skewed) + ["loadings"] * (form != "factor"):
        del shapes[name]
    sizes, entries = [math.prod(each) for each in shapes.values()], tuple(torch.tril_indices(3, 3))

    def unpack(flat):
        own = {k: v.view(shapes[k]) for k, v in zip(shapes, flat.split(sizes), strict=True)}
        if form == "full":
            own["scale_tril"] = flat.new_zeros(3, 3).index_put(entries, own.pop("scale")[0])[None]
        return own

    def pack(own):
        own = own | ({"scale": own["scale_tril"][0][entries]} if form == "full" else {})
        return torch.cat([own[name].flatten() for name in shapes])

    generator = torch.Generator().manual_seed(seed)
    flat = torch.randn(sum(sizes), generator=generator, dtype=torch.float64).exp()
    sites, logs = from_moments(unpack(flat))
    jacobian = torch.autograd.functional.jacobian(lambda x: pack(from_moments(unpack(x))[0]), flat)
    assert float(logs) == pytest.approx(float(jacobian.slogdet().logabsdet), abs=1e-9)
    torch.testing.assert_close(pack(to_moments(sites)), flat)


def test_the_samplers_recover_a_badly_scaled_normal():
    root = torch.tensor([[1e-3, 0], [5.0, 0.1]], dtype=torch.float64)
    target = dist.MultivariateNormal(root.new_tensor([3.0, -7.0]), scale_tril=root)
    start = root.new_zeros(2)
    normal = samplers.laplace(lambda x: -target.log_prob(x), start)
    torch.testing.assert_close(normal.root @ normal.root.T, target.covariance_matrix)
    excess, shift = samplers.misfit(lambda x: -target.log_prob(x), normal)
    assert max(abs(excess), *shift.abs()) < 0.1
    chain = samplers.nuts(lambda x: -target.log_prob(x), start, normal, 200, 20)
    assert chain.mixed
    torch.testing.assert_close(chain.draws.std(0), target.stddev, rtol=0.25, atol=0)


def test_a_funnel_has_no_laplace_approximation():
    def potential(x):  # five values that equal their mean exactly, so the scale can shrink to zero
        return 5 * x[0] + (x[1:] * (-x[0]).exp()).square().sum() / 2

    assert samplers.laplace(potential, torch.ones(6, dtype=torch.float64)) is None
