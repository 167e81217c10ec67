"""Groups in the Pyro programs, against Pyro's own ELBO and the closed form."""

import pickle
from copy import deepcopy
from dataclasses import replace
from functools import cache

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, TraceEnum_ELBO
from pyro.infer.autoguide import init_to_value

from pyro_nig import NIGMixture
from pyro_nig._vi.weights import GroupWeights
from pyro_nig.models import CollapsedMixtureModel
from tests.mixtures import (
    PLAIN,
    assert_centred_on,
    hybrid,
    log_likelihood,
    new_cavi,
    particles,
    two_clusters,
)

DATA = two_clusters(rows=90)
#: The first 30 rows are one cluster: 20, 10 and none of each group's 30.
GROUPS = torch.tensor([0] * 20 + [1] * 30 + [0] * 10 + [2] * 30)


@cache
def _fitted():
    cavi = new_cavi(3, **PLAIN)
    cavi.run(DATA, groups=GROUPS, n_components=2, seed=0, tol=1e-9)
    return cavi


@pytest.fixture
def cavi():
    return deepcopy(_fitted())


def proportions(cavi):
    """Of the smaller cluster in each group."""
    point = cavi.guide.point_estimate()
    return point["group_weights"][:, point["loc"][:, 0].argmin()].tolist()


def test_the_closed_form_is_pyros_elbo_and_its_optimum(cavi):
    best = cavi.evaluate_loss(DATA, groups=GROUPS)
    assert best < cavi.evaluate_loss(DATA) - 5
    assert proportions(cavi) == pytest.approx([2 / 3, 1 / 3, 0], abs=0.03)
    assert_centred_on(particles(cavi, DATA, groups=GROUPS), -best, precision=0.2)
    loss = TraceEnum_ELBO(400, max_plate_nesting=1, vectorize_particles=True)
    value = loss.differentiable_loss(cavi.model, cavi.guide, DATA, groups=GROUPS)
    parameter = cavi.guide.log_group_concentration
    assert torch.autograd.grad(value, parameter)[0].abs().max() < 0.5
    for entry in parameter.data.view(-1):
        for step in (0.05, -0.1, 0.05):
            entry += step
            assert cavi.evaluate_loss(DATA, groups=GROUPS) > best - 1e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_clusters_of_several_components_share_a_weight(dtype):
    cavi = new_cavi(4, **PLAIN)
    cavi.step(DATA)
    state = cavi.guide.get_state()
    pooled, owners = state.posterior.concentration, torch.tensor([0, 1, 0, 0])
    cavi.guide.set_state(replace(state, groups=GroupWeights.even(owners, pooled, 3)))
    for _ in range(3):
        cavi.step(DATA, groups=GROUPS)
    point = cavi.guide.point_estimate()
    assert (point["group_weights"].shape, point["splits"].shape) == ((3, 2), (2,))
    exact = -cavi.evaluate_loss(DATA, groups=GROUPS)
    assert_centred_on(particles(cavi, DATA.to(dtype), groups=GROUPS), exact, precision=0.3)
    assert hybrid(cavi).evaluate_loss(DATA, groups=GROUPS) == pytest.approx(-exact)


def test_sweeps_from_cold_never_lose():
    cavi = new_cavi(2, **PLAIN)
    losses = torch.tensor([cavi.step(DATA, groups=GROUPS) for _ in range(12)])
    assert (losses.diff() < 1e-6).all()
    assert proportions(cavi) == pytest.approx([2 / 3, 1 / 3, 0], abs=0.03)


def test_svi_and_hybrid_svi_move_the_weights_back(cavi):
    expected, other = proportions(cavi), deepcopy(cavi)
    for each in (cavi, other):
        each.guide.log_group_concentration.data.fill_(2.0)
    svi = SVI(cavi.model, cavi.guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
    steps = hybrid(other, step_size=0.2)
    for _ in range(40):
        svi.step(DATA.float(), groups=GROUPS)
        steps.step(DATA, groups=GROUPS, subsample_size=60)
    assert proportions(cavi) == pytest.approx(expected, abs=0.15)
    assert proportions(other) == pytest.approx(expected, abs=0.06)
    assert steps.search(DATA, groups=GROUPS)[0].n_components == 2
    assert proportions(other) == pytest.approx(expected, abs=0.01)


def test_new_groups_and_saving(cavi):
    before = proportions(cavi)
    cavi.guide(DATA[:30], groups=torch.full((30,), 4))
    assert proportions(cavi)[:3] == pytest.approx(before)
    assert proportions(cavi)[3] < 0.6 < 0.9 < proportions(cavi)[4]
    fresh = new_cavi(**PLAIN)
    fresh.guide.load_state_dict(cavi.guide.state_dict())
    for twin in (fresh, pickle.loads(pickle.dumps(cavi))):
        assert twin.evaluate_loss(DATA, groups=GROUPS) == pytest.approx(
            cavi.evaluate_loss(DATA, groups=GROUPS)
        )


def test_new_rows_follow_their_groups_weights(cavi):
    predictive = Predictive(cavi.model, guide=cavi.guide, num_samples=1000, parallel=True)
    smaller = predictive(n_rows=3, groups=torch.arange(3))["obs"][..., 0] < 80
    assert smaller.double().mean(0).tolist() == pytest.approx(proportions(cavi), abs=0.06)


def test_the_collapsed_model_gives_each_row_its_groups_weights(cavi):
    point = cavi.guide.point_estimate()
    model = CollapsedMixtureModel(cavi.model, {"group_weights": dist.Dirichlet(torch.ones(2))})
    by_row = log_likelihood(model, point, DATA, weights=point["group_weights"][GROUPS])
    torch.testing.assert_close(log_likelihood(model, point, DATA, groups=GROUPS), by_row)
    kernel = NUTS(
        CollapsedMixtureModel(cavi.model),
        init_strategy=init_to_value(values=point),
        max_tree_depth=1,
    )
    mcmc = MCMC(kernel, 2, 1, disable_progbar=True)
    mcmc.run(DATA, groups=GROUPS)
    predictive = Predictive(kernel.model, mcmc.get_samples(), parallel=True)
    assert predictive(n_rows=90, groups=GROUPS)["obs"].shape == (2, 90, 2)


def test_the_estimators_programs_hold_its_groups():
    mixture = NIGMixture(random_state=0).fit(DATA, groups=GROUPS)
    loss = Trace_ELBO(300, max_plate_nesting=1, vectorize_particles=True)
    estimate = loss.loss(mixture.model_, mixture.guide_, DATA, groups=GROUPS)
    assert estimate == pytest.approx(-mixture.elbo_, abs=0.8)
    trace = poutine.trace(mixture.guide_).get_trace(DATA, groups=GROUPS)
    assert trace.nodes["group_weights"]["fn"].mean.detach().numpy() == pytest.approx(
        mixture.group_weights_
    )
    assert "weights" not in trace


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": GROUPS[1:]}, r"shape \(90, 2\); got shape \(89,\)"),
        ({"groups": GROUPS[:, None]}, r"got shape \(90, 1\)"),
        ({"groups": GROUPS.double()}, "tensor of integers"),
        ({"groups": GROUPS - 1}, "from 0"),
        ({"groups": GROUPS, "weights": torch.ones(2) / 2}, "not both"),
    ],
)
def test_bad_groups_are_refused(cavi, arguments, message):
    with pytest.raises(ValueError, match=message):
        cavi.model(DATA, **arguments)


def test_groups_need_one_mixture_with_proper_priors():
    with pytest.raises(ValueError, match="preset='auto'"):
        new_cavi(2, preset="paper").step(DATA, groups=GROUPS)
    with pytest.raises(ValueError, match="in a plate"), pyro.plate("sets", 2, dim=-2):
        new_cavi(2).guide(torch.stack([DATA, DATA]), groups=GROUPS)
