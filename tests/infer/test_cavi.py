import numpy as np
import pyro
import pytest
import torch
from pyro import poutine

from pyro_nig._data.source import Chunk, Rows
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import CAVI
from pyro_nig.models import CollapsedMixtureModel, NIGMixtureModel


def test_step_returns_the_falling_loss_from_before_it(cold):
    cavi, data = cold
    losses = []
    for _ in range(8):
        losses.append(cavi.evaluate_loss(data))
        assert cavi.step(data) == losses[-1]
    assert np.diff(losses).max() < 0


def test_run_reports_and_resumes(new_cavi, two_clusters):
    cavi, data, seen = new_cavi(), two_clusters(), []
    run = cavi.run(data, callback=seen.append, progress_bar=True)
    assert (run.n_components, cavi.model.n_components, run.converged) == (2, 2, True)
    assert run.elbo == pytest.approx(-cavi.evaluate_loss(data))
    assert seen == run.history
    again = cavi.run(data, warm_start=True)
    assert again.elbo > run.elbo - 0.01
    assert again.history[-1].sweep < run.history[-1].sweep


def test_seeded_run_leaves_global_state_alone(new_cavi, two_clusters):
    before = torch.get_rng_state()
    new_cavi().run(two_clusters(), seed=0)
    assert torch.get_rng_state().equal(before)
    assert not pyro.get_param_store()


def test_any_rows_and_missing_values_pass_through(fitted):
    cavi, data = fitted()
    data[3, 1] = torch.nan

    class Halves(Rows):
        def chunks(self):
            return map(Chunk, data.chunk(2))

    assert cavi.evaluate_loss(Halves()) == pytest.approx(cavi.evaluate_loss(data))
    assert cavi.step(Halves()) > cavi.evaluate_loss(data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (torch.zeros(5), "rows, columns"),
        (torch.zeros(2, 5, 2), "holds one mixture, but the data are many sets"),
        (torch.zeros(2, 2, 5, 2), "rows, columns"),
        (np.zeros((5, 2)), "ndarray"),
        (torch.zeros(5, 3), "3 columns, but the mixture has 2"),
        (torch.tensor([[1, torch.inf]]), "column 1 holds infinity at row 0"),
    ],
)
def test_bad_data_leave_the_fit_alone(fitted, data, message):
    cavi, good = fitted()
    before = cavi.evaluate_loss(good)
    with pytest.raises(ValueError, match=message):
        cavi.step(data)
    assert cavi.evaluate_loss(good) == before


class Extended(NIGMixtureModel):
    def forward(self, data):
        return super().forward(data - pyro.param("shift", torch.zeros(())))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: poutine.condition(model, {"tail": torch.ones(10)}),
        lambda model: poutine.scale(model, scale=0.5),
        lambda model: lambda data: model(data),
        lambda model: Extended(),
        CollapsedMixtureModel,
    ],
)
def test_other_models_are_refused_with_the_fallback(wrap):
    model = NIGMixtureModel()
    with pytest.raises(TypeError, match=r"no closed-form updates.*pyro\.infer\.SVI"):
        CAVI(wrap(model), MeanFieldGuide(model))


def test_other_guides_and_handlers_are_refused(fitted):
    cavi, data = fitted()
    with pytest.raises(TypeError, match="the guide is a AutoNormal"):
        CAVI(cavi.model, pyro.infer.autoguide.AutoNormal(cavi.model))
    with pytest.raises(ValueError, match="another model"):
        CAVI(NIGMixtureModel(), cavi.guide)
    with pytest.raises(TypeError, match="SVI"):
        MeanFieldGuide(poutine.scale(cavi.model, scale=2))
    for method in (cavi.step, cavi.evaluate_loss, cavi.run):
        with pytest.raises(ValueError, match=r"'tail' is fixed.*SVI"):
            poutine.condition(method, {"tail": torch.ones(2)})(data)


@pytest.mark.parametrize("handler", [poutine.mask(mask=False), poutine.scale(scale=torch.ones(60))])
def test_handlers_that_weight_rows_are_refused(fitted, handler):
    cavi, data = fitted()
    for method in (cavi.step, cavi.evaluate_loss, cavi.run):
        with handler, pytest.raises(ValueError, match=r"cannot follow.*SVI"):
            method(data)


def test_weights_count_as_repeated_rows(fitted, new_cavi):
    (weighted, data), repeated = fitted(), fitted()[0]
    weight = torch.arange(len(data)) % 3 + 1
    rows = data.repeat_interleave(weight, 0)
    for _ in range(2):
        assert weighted.step(data, sample_weight=weight) == pytest.approx(repeated.step(rows))
    cavi = new_cavi(3)
    run = cavi.run(data, sample_weight=weight)
    assert -run.elbo == pytest.approx(cavi.evaluate_loss(rows))
    with pytest.raises(ValueError, match="60 finite numbers above zero"):
        cavi.evaluate_loss(data, sample_weight=-weight)
