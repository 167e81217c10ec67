import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO

from pyro_nig._data.source import Chunk
from pyro_nig.infer import HybridSVI
from pyro_nig.infer.natural import interpolate
from tests.mixtures import hybrid


def test_interpolation_is_the_update_on_blended_rows(fitted, form):
    cavi, data = fitted(form)
    state, other = cavi.guide.get_state(), data.flip(0)[:50] + 0.05

    def update(rows):
        summary = rows.summarise(state.posterior.expectations(state.prior), state.scaler)
        return state.prior.update(summary.statistics, state.posterior.active)

    weights = torch.tensor([0.7] * len(data) + [0.3] * len(other), dtype=torch.float64)
    expected = update(Chunk(torch.cat([data, other]), weights))
    blended = interpolate(update(Chunk(data)), update(Chunk(other)), 0.3)
    torch.testing.assert_close(vars(blended), vars(expected), rtol=1e-6, atol=1e-8)


def test_full_steps_are_cavi_and_the_loss_is_exact(cold):
    cavi, data = cold
    svi, losses = hybrid(cavi, step_size=1), []
    for _ in range(4):
        losses.append(svi.evaluate_loss(data))
        assert losses[-1] == pytest.approx(cavi.evaluate_loss(data))
        svi.step(data)
    assert losses == sorted(set(losses), reverse=True)


@pytest.mark.parametrize("vectorize", [False, True])
def test_particles_count_the_rows_once(fitted, vectorize):
    cavi, data = fitted()
    before = cavi.evaluate_loss(data)

    def model():
        cavi.model(data.expand(3, -1, -1) if vectorize else data)

    loss = Trace_ELBO(3, max_plate_nesting=1, vectorize_particles=vectorize)
    svi = HybridSVI(model, lambda: None, pyro.optim.Adam({}), loss, mixtures=[cavi.guide])
    assert svi.step() == pytest.approx(before)
    assert cavi.evaluate_loss(data) == pytest.approx(before, abs=0.01)


@pytest.mark.parametrize("given", [False, True])
def test_minibatch_steps_approach_the_full_fit(new_cavi, two_clusters, given):
    cavi, data = new_cavi(2), two_clusters(rows=1000)
    svi = hybrid(cavi, step_size=lambda step: 0.8 if step < 40 else 0.1)
    for _ in range(60):
        if given:
            svi.step(data[torch.randperm(1000)[:200]], n_rows=1000)
        else:
            svi.step(data, subsample_size=200)
    best = new_cavi(2).run(data, n_components=2).elbo
    assert -cavi.evaluate_loss(data) == pytest.approx(best, abs=25)
    assert float(cavi.guide.get_state().posterior.concentration.sum()) == pytest.approx(
        1000, rel=0.01
    )


def test_one_step_trains_both_parts_and_search_finds_the_count(new_cavi, two_clusters):
    cavi, errors = new_cavi(4), two_clusters(1, 200)
    x = torch.randn_like(errors)

    def model():
        cavi.model(errors + 5 * x - pyro.param("slope", torch.zeros(())) * x)

    optimiser = pyro.optim.Adam({"lr": 0.2})
    svi = HybridSVI(model, lambda: None, optimiser, Trace_ELBO(), mixtures=cavi.guide)
    for _ in range(70):
        svi.step()
    assert float(pyro.param("slope").detach()) == pytest.approx(5, abs=0.8)
    assert [run.n_components for run in svi.search()] == [2]


def test_what_closed_forms_cannot_follow_is_refused(fitted):
    cavi, data = fitted()
    refused = {
        "'tail' is fixed": poutine.condition(cavi.model, {"tail": torch.ones(2)}),
        "poutine.mask": poutine.mask(cavi.model, mask=data[:, 0] > 90),
        "never called": lambda data: None,
    }
    for message, model in refused.items():
        with pytest.raises(ValueError, match=message):
            hybrid(cavi, model).step(data)
    assert "assignment" in poutine.trace(cavi.model).get_trace(data)
    with pytest.raises(ValueError, match="step_size must be at most 1"):
        hybrid(cavi, step_size=2)
    with pytest.raises(TypeError, match="MeanFieldGuide"):
        HybridSVI(cavi.model, cavi.guide, pyro.optim.Adam({}), Trace_ELBO(), mixtures=cavi.model)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_jitted_loss_is_refused(fitted):
    cavi, data = fitted()
    loss = pyro.infer.JitTrace_ELBO(ignore_jit_warnings=True)
    hybrid = HybridSVI(cavi.model, cavi.guide, pyro.optim.Adam({}), loss, mixtures=cavi.guide)
    with pytest.raises(ValueError, match="would freeze the mixture"):
        hybrid.step(data)
