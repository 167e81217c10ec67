"""The engine that fits many sets at once, against each set's own fit and the single-set loop."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from torch.testing import assert_close

from benchmarks.many import labels, simulate
from pyro_nig import Priors
from pyro_nig._data.source import Chunk
from pyro_nig._fitting import driver, many
from pyro_nig._fitting.options import Options
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi.progress import Monitor
from pyro_nig._vi.scaler import Scaler
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import CAVI
from pyro_nig.models import NIGMixtureModel
from tests.simulated import Simulated

PLAIN = Specification()


def fit(data, weights=None, specification=PLAIN, count=2, warm=None, **options):
    rng = np.random.default_rng(0)
    return many.fit(specification, data, weights, Options(count, **options), rng, Monitor(), warm)


def step(data, state=None, advance=True):
    return many.step(Specification(2), data, None, state, np.random.default_rng(0), advance)


def own_elbo(values, specification=PLAIN, count=2):
    options, rng = Options(count, unions=False), np.random.default_rng(0)
    return driver.fit(specification, Chunk(values), options, rng, Monitor())[1].elbo


@pytest.mark.parametrize(
    "case", [{}, {"columns": 1}, {"weights": [1.0]}, {"columns": 3, "weights": [0.5, 0.3, 0.2]}]
)
def test_each_set_is_as_good_as_its_own_fit(case):
    data, count = simulate(3, **case)[0], len(case.get("weights", "ab"))
    state, run = fit(data, count=count)
    assert run.converged.all()
    assert not run.degenerate
    assert (state.point().weights.diff() <= 0).all()
    assert min(run.elbo.numpy() - [own_elbo(values, count=count) for values in data]) > -1


@pytest.mark.parametrize("form", ["full", "diag"])
def test_the_elbo_is_that_of_a_single_fit_with_the_same_state(form):
    data = simulate(2)[0]
    data = (data / data.std((1, 2), keepdim=True) * torch.tensor([[[4.0]], [[9.0]]])).round()
    specification = Specification(covariance_type=form)
    state, run = fit(data, specification=specification)
    assert_close(state.noise * state.scale**2, torch.full_like(state.noise, 1 / 12))
    for at, values in enumerate(data):
        own = state[at]
        (prior, *_) = specification.prepare(values, torch.ones_like(values[:, 0]))[1]
        learned = {"row_precision": own.prior_row_precision, "dof": own.prior_dof}
        prior = replace(prior, noise=own.noise, scale=own.prior_scale, **learned)
        loop = driver.make_loop(specification, Chunk(values), Scaler(own.centre, own.scale))
        assert_close(loop.evaluate(prior, own.posterior).elbo, run.elbo[at])


def test_neither_padding_nor_neighbours_change_a_fit():
    data = simulate(3)[0]
    data[1, 50:80], data[2, 3, 0] = math.nan, math.nan
    state, run = fit(data)
    alone, own = fit(torch.cat([data[1:2, :50], data[1:2, 80:]], 1))
    assert_close(run.elbo[1:2], own.elbo)
    assert_close([*state[1:2].point().tensors()], [*alone.point().tensors()])


def test_a_weight_is_a_repeated_row():
    data, counts = simulate(2, rows=90)[0], torch.arange(90) % 3
    specification = Specification(resolution=0.001)
    weighted = fit(data, counts.expand(2, -1), specification)[1]
    assert_close(weighted.elbo, fit(data.repeat_interleave(counts, 1), None, specification)[1].elbo)


def test_stated_priors_are_in_the_units_of_the_data():
    data = simulate(2)[0]
    data = 50 + 10 * data / data.std((1, 2), keepdim=True)
    priors = Priors(loc=[40.0, 60.0], loc_precision=0.1, drift=1.0, scale_matrix=30.0, dof=9.0)
    specification = Specification(covariance_type="full", priors=priors)
    expected = [own_elbo(values, specification) for values in data]
    assert fit(data, None, specification)[1].elbo.tolist() == pytest.approx(expected, abs=0.1)


def spoil(values, fault):
    match fault:
        case "infinite":
            values[7, 1] = math.inf
        case "fewer rows":
            values[1:] = math.nan
        case "only one":
            values[:] = math.nan
        case "no values":
            values[:, 1] = math.nan
        case "constant":
            values[:] = 3.0
        case "collinear":
            values[:, 1] = 2 * values[:, 0]
        case "tied":
            values[:120] = 0.0


@pytest.mark.parametrize(
    "fault", ["infinite", "fewer rows", "only one", "no values", "constant", "collinear", "tied"]
)
def test_a_degenerate_set_is_reported_and_spoils_no_other(fault):
    data = simulate(3)[0]
    expected = fit(data)[1].elbo
    spoil(data[1], fault)
    with pytest.warns(ConvergenceWarning, match="set 1 ") as caught:
        state, run = fit(data, max_iter=100)
    assert any(fault in str(warning.message) for warning in caught)
    assert list(run.degenerate) == [1]
    assert_close(run.elbo[::2], expected[::2])
    assert all(tensor.isfinite().all() for tensor in state.point().tensors())


def test_a_warm_start_from_a_placeholder_is_reported():
    data = simulate(2)[0]
    with pytest.warns(ConvergenceWarning, match="set 1 could not be fitted"):
        state, run = fit(data * torch.tensor([1, math.nan]).view(2, 1, 1))
    assert run.elbo.isnan().tolist() == (~run.converged).tolist() == [False, True]
    with pytest.warns(ConvergenceWarning, match="set 1 may mislead: .* repeats another"):
        fit(data, warm=state)


def test_a_wild_row_is_set_aside():
    data = simulate(2)[0]
    expected = fit(data)[0].point().weights
    data[1, 0] = 1e12
    with pytest.warns(UserWarning, match="in set 1, rows far from every cluster"):
        assert_close(fit(data)[0].point().weights, expected, rtol=0, atol=0.01)


def test_steps_lower_the_loss_and_a_run_carries_on():
    data = simulate(3)[0]
    state, losses = None, []
    for _ in range(6):
        state, loss = step(data, state)
        state = many.SetsState.from_tensors(state.to_tensors())
        losses.append(loss)
    same, last = step(data, state, advance=False)
    assert (np.diff([*losses, last]) < 0).all()
    assert_close(same.to_tensors(), state.to_tensors())
    assert last > -fit(data, count=None, warm=state)[1].elbo.sum() > last - 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"count": None}, "need n_components"),
        ({"count": 201}, "no set can be fitted"),
        ({"weights": torch.ones(200)}, r"shape \(2, 200\)"),
        ({"weights": -torch.ones(2, 200)}, "at least 0"),
        ({"specification": Specification(preset="paper")}, "in a loop"),
        ({"specification": Specification(n_factors=1)}, "factor scale"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(simulate(2)[0], **arguments)


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("missing", [False, True])
def test_a_device_does_the_same_work_for_any_number_of_sets(missing):
    counts = []
    for sets in (2, 12):
        data = simulate(sets, rows=40)[0]
        data[:, 35:], data[0, 0, 0] = math.nan, math.nan if missing else 0.0
        expected = fit(data, max_iter=3, tol=0)[1].elbo
        with Simulated("cuda") as device:
            there = data.cuda()
            device.reset()
            cavi = CAVI(model := NIGMixtureModel(), guide := MeanFieldGuide(model))
            run = cavi.run(there, n_components=2, max_iter=3, tol=0, seed=0)
            cavi.step(there)
            counts.append((device.syncs, device.launches, device.uploaded))
            assert all(each.is_cuda for each in (guide.distribution.mean, run.elbo))
            assert not device.downloaded
            assert_close(run.elbo.cpu(), expected)
    assert counts[0] == counts[1]


def test_cavi_fits_the_sets_and_the_guide_keeps_them():
    data, truth = simulate(5)
    data = data.float()
    cavi = CAVI(model := NIGMixtureModel(2), guide := MeanFieldGuide(model))
    assert cavi.step(data) > cavi.step(data)
    seen = []
    run = cavi.run(data, n_components=2, seed=0, callback=seen.append)
    assert [-cavi.evaluate_loss(data), seen[-1].elbo] == pytest.approx([run.elbo.sum().item()] * 2)
    fitted = guide.distribution
    assert (fitted.batch_shape, fitted.mean.dtype) == ((5,), torch.float32)
    assert min(map(adjusted_rand_score, truth, labels(fitted, data))) > 0.9
    assert ((fitted.mean - data.mean(1)).abs() < 0.05 * data.std(1)).all()
    loaded = MeanFieldGuide(NIGMixtureModel())
    loaded.load_state_dict(guide.state_dict())
    for copy in (loaded, pickle.loads(pickle.dumps(guide))):
        assert_close(copy.distribution.mean, fitted.mean)
    with pytest.raises(ValueError, match="holds 5 sets of 2 columns"):
        cavi.step(data[:3])
