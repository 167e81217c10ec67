"""The Pyro model and guide, and Pyro's own ELBO of them against the closed form."""

import copy
import pickle

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO
from torch.distributions import Dirichlet

from benchmarks.markov import simulate
from pyro_nig import NIGHMM, Priors
from pyro_nig.guides import MarkovGuide
from pyro_nig.models import NIGHMMModel


def elbo(particles):
    return Trace_ELBO(particles, max_plate_nesting=1, vectorize_particles=True)


@pytest.fixture(scope="module")
def data():
    return torch.tensor(simulate("level", 2, 160, seed=3)[0])


@pytest.mark.parametrize(
    ("options", "columns", "lengths", "missing"),
    [
        ({"skew": True, "covariance_type": "full"}, 3, None, 0.0),
        ({"skew": False, "covariance_type": "diag"}, 2, [1, 99, 60], 0.2),
        ({"skew": True, "stickiness": 0}, 1, [80, 80], 0.1),
    ],
)
def test_the_elbo_is_pyros(data, options, columns, lengths, missing):
    rows = data[:, :columns].masked_fill(torch.rand(len(data), columns) < missing, torch.nan)
    fit = NIGHMM(2, resolution=0, random_state=0, **options).fit(rows, lengths)
    estimate = -elbo(400).loss(fit.model_, fit.guide_, rows, lengths)
    assert estimate == pytest.approx(fit.elbo_, abs=0.4)


def test_svi_returns_to_the_closed_form_transitions(data):
    fit = NIGHMM(2, random_state=0).fit(data)
    guide = copy.deepcopy(fit.guide_)
    guide.centre.data.zero_()
    svi = SVI(guide.model, guide, pyro.optim.Adam(only_transitions), elbo(4))
    for _ in range(40):
        svi.step(data)
    np.testing.assert_allclose(guide.centre.detach().softmax(0).T[:-1], fit.transmat_, atol=0.03)


def only_transitions(name):
    return {"lr": 0.15 if name.startswith("transitions") else 0.0}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_untrained_guide_starts_from_the_closed_form(data, dtype):
    model = NIGHMMModel(2, name="noise")
    guide = MarkovGuide(model)
    trace = poutine.trace(guide).get_trace(data.to(dtype))
    states = trace.nodes["noise.states"]["value"]
    assert (states == NIGHMM(2).fit(data).predict(data)).double().mean() > 0.9
    assert trace.nodes["noise.transitions"]["value"].dtype == dtype
    assert np.isfinite(Trace_ELBO().loss(model, guide, data.to(dtype)))


def test_the_path_follows_the_transitions():
    model = NIGHMMModel(2, priors=Priors(loc=0.0, scale_matrix=1.0))
    fixed = {
        "initial": torch.tensor([0.0, 1.0]),
        "transitions": torch.tensor([[0.9, 0.1], [0.3, 0.7]]),
    }
    trace = poutine.trace(poutine.condition(model, fixed)).get_trace(None, [2000] * 2, n_rows=4000)
    states = trace.nodes["states"]["value"]
    assert states[0] == states[2000] == 1
    assert states[1:][states[:-1] == 1].double().mean() == pytest.approx(0.7, abs=0.05)
    assert trace.nodes["assignment"]["value"].equal(states)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_draws_new_series(fitted, parallel):
    predictive = Predictive(fitted.model_, guide=fitted.guide_, num_samples=4, parallel=parallel)
    rows = predictive(n_rows=500)["obs"]
    assert rows.shape == (4, 500, 2)
    size = rows.square().sum(-1).log()
    assert np.corrcoef(size[:, 1:].flatten(), size[:, :-1].flatten())[0, 1] > 0.15


def concentration(guide, data):
    site = poutine.trace(guide).get_trace(data).nodes["transitions"]["fn"].base_dist
    assert isinstance(site, Dirichlet)
    return site.concentration.detach()


def test_two_guides_keep_their_own_parameters(data):
    two, three = (NIGHMM(count, random_state=0).fit(data[:, :1] ** 3) for count in (1, 2))
    assert concentration(two.guide_, data[:, :1]).shape == (1, 1)
    assert concentration(three.guide_, data[:, :1]).shape == (2, 2)
    assert concentration(two.guide_, data[:, :1]).shape == (1, 1)


def test_a_guide_is_saved_in_each_of_three_ways(data, tmp_path):
    guide = MarkovGuide(NIGHMMModel(2))
    guide(data)
    guide.log_total.data += 1  # so that a new start would differ
    expected = concentration(guide, data)
    pyro.get_param_store().save(tmp_path / "store")
    loaded = MarkovGuide(NIGHMMModel(2))
    loaded.load_state_dict(guide.state_dict())
    for other in (loaded, pickle.loads(pickle.dumps(guide))):
        assert concentration(other, data).equal(expected)
    pyro.clear_param_store()
    pyro.get_param_store().set_state(torch.load(tmp_path / "store", weights_only=False))
    adopted = MarkovGuide(NIGHMMModel(2))
    assert concentration(adopted, data).equal(expected)
    assert adopted.model.transition_prior.equal(guide.model.transition_prior)


def test_bad_arguments(data):
    model = NIGHMMModel(2)
    with pytest.raises(ValueError, match="no minibatches"):
        model(data, n_rows=1000)
    with pytest.raises(ValueError, match="lengths sum to 3"):
        model(data, [1, 2])
    with pytest.raises(ValueError, match="fit it"):
        MarkovGuide(model)(n_rows=5)
    with pytest.raises(TypeError, match="needs a NIGHMMModel"):
        MarkovGuide(model.emissions)
