"""Saving and restoring, by every route that Pyro's modules have."""

import io
import pickle
import re
from copy import deepcopy
from dataclasses import replace

import pyro
import pytest
import torch
from pyro.infer import SVI, JitTrace_ELBO, Trace_ELBO

from pyro_nig.guides import MeanFieldGuide
from pyro_nig.guides.coordinates import decode, encode
from pyro_nig.infer import CAVI, MixturePosterior, compare
from pyro_nig.infer.svi import new_pair
from pyro_nig.models import CollapsedMixtureModel
from pyro_nig.models.components import is_symmetric


def train(cavi, data, steps=2):
    svi = SVI(cavi.model, cavi.guide, pyro.optim.Adam({"lr": 0.01}), Trace_ELBO())
    for _ in range(steps):
        svi.step(data)
    return pytest.approx(cavi.evaluate_loss(data), abs=1e-7)


def test_coordinates_lose_nothing(fitted, form):
    cavi, data = fitted(form)
    before, state = cavi.evaluate_loss(data), cavi.guide.get_state()
    posterior = decode(*encode(state.posterior, is_symmetric(state.prior)))
    cavi.guide.set_state(replace(state, posterior=posterior))
    assert cavi.evaluate_loss(data) == pytest.approx(before, abs=1e-7)


def test_state_dict_fills_a_fresh_or_a_different_instance(fitted, form, two_clusters):
    cavi, data = fitted(form)
    expected, file = train(cavi, data, steps=1), io.BytesIO()
    torch.save(cavi.guide.state_dict(), file)
    fresh, used = new_pair(cavi.model), new_pair(cavi.model)
    used.guide(two_clusters(data.shape[1], seed=1))
    for other in (fresh, used):
        other.guide.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        other.guide(data)
        assert other.model.n_components == 2
        assert other.evaluate_loss(data) == expected


@pytest.mark.parametrize("searched", [False, True])
def test_param_store_fills_fresh_instances(new_cavi, two_clusters, tmp_path, searched):
    sets = [two_clusters(2), two_clusters(1)]
    pairs = [new_cavi(3), new_cavi(3)]
    if searched:
        pairs[0].run(sets[0])
    expected = [train(pair, data) for pair, data in zip(pairs, sets, strict=True)]
    pyro.get_param_store().save(tmp_path / "store")
    pyro.clear_param_store()
    pyro.get_param_store().load(tmp_path / "store")
    assert [new_cavi(3).evaluate_loss(data) for data in sets] == expected


def test_the_stores_state_fills_a_fresh_instance_without_a_file(new_cavi, two_clusters):
    cavi, data, store = new_cavi(3), two_clusters(), pyro.get_param_store()
    with store.scope() as state:
        expected = train(cavi, data)
    with store.scope(dict(state)):
        assert new_cavi(3).evaluate_loss(data) == expected
    # The state shares the guide's parameters, so it must move on as a whole.
    cavi.step(data)
    store.set_state(state)
    assert new_cavi(3).evaluate_loss(data) == pytest.approx(cavi.evaluate_loss(data), abs=1e-7)


def test_a_private_fit_gives_away_no_guides_parameters(new_cavi, two_clusters):
    data = two_clusters()
    train(new_cavi(3), data)
    compare(data, seed=0, max_iter=1)
    fresh = new_cavi(2)
    fresh.guide(data)
    assert fresh.model.n_components == 2


def test_loading_the_store_takes_a_running_guide_back(new_cavi, two_clusters, tmp_path):
    cavi, data = new_cavi(3), two_clusters()
    cavi.run(data)
    expected = train(cavi, data)
    pyro.get_param_store().save(tmp_path / "store")
    pyro.clear_param_store()
    other = new_cavi(4)
    train(other, data + 5)
    pyro.get_param_store().load(tmp_path / "store")
    assert other.evaluate_loss(data) == expected


def test_the_store_follows_cavi_and_the_guide_follows_the_store(new_cavi, two_clusters):
    cavi, data = new_cavi(4), two_clusters()
    train(cavi, data)
    best = cavi.run(data).elbo
    assert pyro.param("mixture.centre").shape == (2, 2)
    pyro.get_param_store()["mixture.centre"] = pyro.param("mixture.centre").detach() + 1
    assert cavi.evaluate_loss(data) > 10 - best


@pytest.mark.parametrize("copy", [deepcopy, lambda cavi: pickle.loads(pickle.dumps(cavi))])
def test_copies_are_equal_and_independent(new_cavi, two_clusters, copy):
    cavi, data = new_cavi(3), two_clusters()
    expected = train(cavi, data)
    twin = copy(cavi)
    assert twin.evaluate_loss(data) == expected
    train(twin, data)
    assert twin.evaluate_loss(data) != expected
    assert cavi.evaluate_loss(data) == expected


def test_casting_the_module_keeps_the_fit(fitted):
    cavi, data = fitted("symmetric")
    before = cavi.evaluate_loss(data)
    cavi.guide.half()
    assert cavi.evaluate_loss(data) == before


def test_default_names_share_nothing(new_cavi, two_clusters):
    first, second, data = new_cavi(3), new_cavi(3), two_clusters()
    expected = train(first, data)
    train(second, data + 1000)
    assert first.evaluate_loss(data) == expected
    assert second.guide.distribution.mean.min() > 900


def test_module_local_parameters_train_with_a_torch_optimiser(new_cavi, two_clusters):
    with pyro.settings.context(module_local_params=True):
        cavi, data = new_cavi(2), two_clusters()
        loss = Trace_ELBO()(cavi.model, cavi.guide)
        loss(data)
        before, optimiser = cavi.evaluate_loss(data), torch.optim.Adam(loss.parameters(), 0.02)
        for _ in range(10):
            optimiser.zero_grad()
            loss(data).backward()
            optimiser.step()
        assert cavi.evaluate_loss(data) < before
    assert not pyro.get_param_store()


def test_switched_off_components_have_no_sites(new_cavi, two_clusters):
    cavi, data = new_cavi(3), two_clusters()
    cavi.step(data)
    state = cavi.guide.get_state()
    state.posterior.concentration[1] = 0
    cavi.guide.set_state(state)
    estimate = Trace_ELBO(300, 1, vectorize_particles=True).loss(cavi.model, cavi.guide, data)
    assert estimate == pytest.approx(cavi.evaluate_loss(data), rel=0.02)
    assert MixturePosterior.from_guide(cavi.guide).sample(1)["tail"].shape == (1, 2)


def test_a_wrong_state_is_refused_and_nothing_is_lost(fitted):
    cavi, data = fitted()
    before, state = cavi.evaluate_loss(data), cavi.guide.state_dict()
    del state["log_dof"]
    with pytest.raises(ValueError, match="lacks 'log_dof'"):
        cavi.guide.load_state_dict(state)
    with pytest.raises(ValueError, match="preset='paper'"):
        cavi.guide.load_state_dict(fitted("paper")[0].guide.state_dict())
    assert cavi.evaluate_loss(data) == before

    CAVI(cavi.model, MeanFieldGuide(cavi.model)).run(data + 1)
    with pytest.raises(ValueError, match="refitted or loaded without this guide"):
        cavi.guide(data)
    assert cavi.run(data).n_components == 2


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_an_update_warns_of_a_stale_jitted_loss(fitted):
    cavi, data = fitted()
    JitTrace_ELBO(ignore_jit_warnings=True).differentiable_loss(cavi.model, cavi.guide, data)
    with pytest.warns(UserWarning, match="jitted ELBO still holds"):
        cavi.step(data)


@pytest.mark.parametrize("name", ["priors", "univariate"])
def test_a_pickle_names_public_modules_only(fitted, name):
    cavi, data = fitted(name)
    content = pickle.dumps((CollapsedMixtureModel(cavi.model), cavi.guide), protocol=0)
    named = set(re.findall(rb"pyro_nig[\w.]*", content))
    assert named == {b"pyro_nig.models", b"pyro_nig.guides"}
    collapsed, guide = pickle.loads(content)
    assert guide.model.specification == cavi.model.specification
    assert CAVI(collapsed.model, guide).evaluate_loss(data) == cavi.evaluate_loss(data)


def test_a_pickle_from_a_later_version_is_refused(fitted):
    cavi, _ = fitted()
    for program in (cavi.model, cavi.guide, CollapsedMixtureModel(cavi.model)):
        with pytest.raises(ValueError, match=r"format 99.*upgrade"):
            program.__setstate__(program.__getstate__() | {"format": 99})
