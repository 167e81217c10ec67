"""The programs under Pyro's effect handlers and tools."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.autoname import scope
from pyro.infer import SVI, Predictive, Trace_ELBO, TraceEnum_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from pyro.nn import PyroModule

from pyro_nig.guides import MeanFieldGuide
from pyro_nig.models import CollapsedMixtureModel, NIGMixtureModel, Priors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def values(program, *args, **kwargs):
    trace = poutine.util.prune_subsample_sites(poutine.trace(program).get_trace(*args, **kwargs))
    return {name: site["value"] for name, site in trace.nodes.items() if site["type"] == "sample"}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sites_of_a_cold_model(two_clusters, dtype):
    sites = values(NIGMixtureModel(4), two_clusters().to(dtype))
    assert {name: tuple(value.shape) for name, value in sites.items()} == {
        "weights": (4,),
        "scale_tril": (4, 2, 2),
        "tail": (4,),
        "loc": (4, 2),
        "drift": (4, 2),
        "assignment": (60,),
        "mixing": (60,),
        "obs": (60, 2),
    }
    assert {value.dtype for value in sites.values()} == {dtype, torch.int64}


def test_a_cold_model_draws_from_its_prior(cold):
    cavi, data = cold
    draws = Predictive(poutine.uncondition(cavi.model), num_samples=20, parallel=True)(data)
    assert draws["obs"].shape == (20, *data.shape)
    assert all(value.isfinite().all() for value in draws.values())


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_draws_rows_like_the_data(fitted, form, parallel):
    cavi, data = fitted(form)
    predictive = Predictive(cavi.model, guide=cavi.guide, num_samples=6, parallel=parallel)
    rows = predictive(n_rows=300)["obs"]
    assert rows.shape == (6, 300, data.shape[1])
    larger = rows[..., 0][rows[..., 0] > 80]
    assert len(larger) / 1800 == pytest.approx(2 / 3, abs=0.12)
    assert larger.median() == pytest.approx(data[20:, 0].median(), abs=2)
    assert predictive(data)["assignment"].shape == (6, len(data))


def test_condition_and_block_fix_a_site_for_svi(fitted):
    cavi, data = fitted("priors")
    tail = torch.tensor([0.1, 0.1])
    model = poutine.condition(cavi.model, {"tail": tail})
    guide = poutine.block(cavi.guide, hide=["tail"])
    assert values(model, data)["tail"] is tail
    assert "tail" not in values(guide, data)
    loss = TraceEnum_ELBO(20, max_plate_nesting=1, vectorize_particles=True)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.03}), loss)
    measure = poutine.seed(svi.evaluate_loss, rng_seed=0)
    before = measure(data)
    for _ in range(15):
        svi.step(data)
    assert measure(data) < before


@pytest.mark.filterwarnings("ignore:.*possibly invalid dependency")
@pytest.mark.parametrize("naming", ["scope", "name", "attribute"])
def test_two_mixtures_in_one_model(new_cavi, two_clusters, naming):
    data = {"a": two_clusters(2, 60), "b": two_clusters(1, 40) - 500}
    pairs = {
        key: new_cavi(count, name=key if naming == "name" else "")
        for key, count in (("a", 2), ("b", 3))
    }
    if naming == "attribute":
        parent = PyroModule()
        parent.a, parent.b = pairs["a"].model, pairs["b"].model
        parent.a_guide, parent.b_guide = pairs["a"].guide, pairs["b"].guide

    def both(role):
        def program():
            for key, pair in pairs.items():
                part = getattr(pair, role)
                (scope(part, prefix=key) if naming == "scope" else part)(data[key])

        return program

    loss = TraceEnum_ELBO(100, max_plate_nesting=1, vectorize_particles=True)
    svi = SVI(both("model"), both("guide"), pyro.optim.Adam({"lr": 0.01}), loss)
    svi.step()
    exact = sum(pair.evaluate_loss(data[key]) for key, pair in pairs.items())
    assert svi.evaluate_loss() == pytest.approx(exact, abs=3)
    assert ("b/loc" if naming == "scope" else "b.loc") in values(both("model"))


def test_fitted_distribution_is_a_prior_and_a_likelihood(fitted):
    cavi, data = fitted()
    mixture = cavi.guide.distribution

    def model():
        latent = pyro.sample("latent", mixture)
        pyro.sample("reading", dist.Normal(latent, 1.0).to_event(1), obs=data[0])
        shift = pyro.sample("shift", dist.Normal(data.new_zeros(2), 5.0).to_event(1))
        with pyro.plate("rows", len(data)):
            pyro.sample("rows_seen", mixture, obs=data + 2 - shift)

    guide = AutoNormal(model, init_loc_fn=init_to_value(values={"latent": data[0] + 3}))
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.1}), Trace_ELBO())
    for _ in range(80):
        svi.step()
    assert guide.median()["shift"][0] == pytest.approx(2, abs=0.7)
    torch.testing.assert_close(guide.median()["latent"], data[0], atol=1, rtol=0)


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (torch.zeros(5), {}, r"data\[:, None\]"),
        ([[1.0, 2.0]], {}, "torch.as_tensor"),
        (torch.zeros(0, 2), {}, r"shape \(0, 2\)"),
        (torch.zeros(5, 3), {}, "3 columns, but the mixture has 2"),
        (torch.tensor([[1, torch.inf]]), {}, "column 1 holds infinity"),
        (torch.zeros(5, 2), {"n_rows": 4}, "n_rows must be an integer of at least 5"),
        (torch.zeros(5, 2), {"sample_weight": torch.zeros(5)}, "sample_weight"),
        (None, {}, "pass data, or n_rows"),
    ],
)
def test_bad_arguments(fitted, data, arguments, message):
    cavi, _ = fitted()
    for program in (cavi.model, cavi.guide):
        with pytest.raises(ValueError, match=message):
            program(data, **arguments)


def test_misuse_is_named(two_clusters):
    model = NIGMixtureModel()
    with pytest.raises(ValueError, match="no priors yet"):
        model(n_rows=5)
    with pytest.raises(ValueError, match="not fitted"):
        MeanFieldGuide(model).point_estimate()
    with pytest.raises(ValueError, match="call it outside yours"), pyro.plate("mine", 60):
        model(two_clusters())
    with pytest.raises(ValueError, match="with NaN"), poutine.mask(mask=torch.arange(60) > 3):
        model(two_clusters())


@pytest.mark.parametrize("wrap", [lambda model: model, CollapsedMixtureModel])
def test_stated_priors_need_no_data(two_clusters, wrap):
    scale = [[4.0, 3.0], [3.0, 9.0]]
    priors = Priors(
        loc=[5, -70],
        loc_precision=2,
        drift=[1, 0],
        drift_precision=1e6,
        scale_matrix=scale,
        dof=1e4,
        tail_loc=4,
        tail_precision=1e6,
    )
    model = NIGMixtureModel(3, priors=priors)
    rows = Predictive(wrap(model), num_samples=6000, parallel=True)(n_rows=2)["obs"]
    assert (rows.shape, rows.dtype) == ((6000, 2, 2), torch.get_default_dtype())
    # Var y = Σ / loc_precision + Σ / tail + drift driftᵀ / tail³.
    covariance = torch.tensor(scale) * (1 / 2 + 1 / 4) + torch.tensor([1 / 64, 0]).diag()
    torch.testing.assert_close(rows[:, 0].mean(0), torch.tensor([5.25, -70]), atol=0.12, rtol=0)
    torch.testing.assert_close(rows[:, 0].T.cov(), covariance, atol=0, rtol=0.1)
    assert not model.state_dict()  # the first data still set the priors
