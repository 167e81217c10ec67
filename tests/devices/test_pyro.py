"""The Pyro programs and the distributions on a simulated GPU."""

import pyro
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO, TraceEnum_ELBO

from pyro_nig.distributions import MNIG, NIG, MixtureOfNIG
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import CAVI, MixturePosterior, compare
from pyro_nig.models import CollapsedMixtureModel, NIGMixtureModel
from pyro_nig.special import log_bessel_k
from tests.distributions.conftest import CASES
from tests.mixtures import hybrid
from tests.simulated import Simulated

FORMS = {
    "full": {"covariance_type": "full"},
    "diag": {"covariance_type": "diag"},
    "factor": {"n_factors": 1},
    "paper": {"preset": "paper"},
}
each_form = pytest.mark.parametrize("form", FORMS)


def new_cavi(form="full"):
    pyro.set_rng_seed(0)
    model = NIGMixtureModel(2, **FORMS[form])
    return CAVI(model, MeanFieldGuide(model))


def arguments(device, extra):
    rows = torch.arange(150, device=device)
    return {"sample_weight": rows % 3 + 1.0, "groups": rows % 2} if extra else {}


@pytest.mark.parametrize(("form", "extra"), [*((form, False) for form in FORMS), ("full", True)])
def test_a_step_syncs_once_and_follows_the_cpu(cuda, table, form, extra):
    values, here = table(missing=0.1 * extra), new_cavi(form)
    expected = [here.step(values, **arguments("cpu", extra)) for _ in range(4)]
    there, data, given = new_cavi(form), values.cuda(), arguments("cuda", extra)
    found = [there.step(data, **given)]
    for _ in range(3):
        cuda.reset()
        found.append(there.step(data, **given))
        assert cuda.syncs == 1, cuda.waits
    assert found == pytest.approx(expected, rel=1e-5)
    assert all(each.is_cuda for each in there.guide.parameters())
    means = there.guide.distribution.mean.cpu(), here.guide.distribution.mean
    torch.testing.assert_close(*means, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("change", ["parameter", "missing", "weight", "group", "rows", "refit"])
def test_a_step_notices_what_has_changed_since_the_last(cuda, table, change):
    losses = []
    for device in ("cpu", "cuda"):
        cavi, data, given = new_cavi(), table().to(device), arguments(device, True)
        cavi.step(data, **given)
        if change == "parameter":
            cavi.guide.get_parameter("centre").data += 0.5  # as Pyro's ClippedAdam does
        elif change == "missing":
            data[:20, 0] = torch.nan
        elif change == "weight":
            given["sample_weight"] *= 2
        elif change == "group":
            given["groups"][:9] = 2
        elif change == "rows":
            data += 0.5
        else:
            cavi.run(data, n_components=1, seed=0, **given)
        losses.append([cavi.step(data, **given), cavi.evaluate_loss(data, **given)])
    assert losses[1] == pytest.approx(losses[0], rel=1e-5)
    data[7, 1] = torch.inf
    with pytest.raises(ValueError, match="infinity at row 7"):
        cavi.step(data, **given)


@each_form
def test_gradient_and_hybrid_steps_between_sweeps(cuda, table, form):
    data, cavi, given = table(missing=0.1).cuda(), new_cavi(form), arguments("cuda", form == "full")
    elbo = TraceEnum_ELBO(max_plate_nesting=1) if form == "full" else Trace_ELBO()
    svi = SVI(cavi.model, cavi.guide, pyro.optim.ClippedAdam({"lr": 0.01}), elbo)
    svi.step(data, subsample_size=50, **given)
    before, parameters = cavi.step(data, **given), list(cavi.guide.parameters())
    cavi.step(data, **given)
    assert all(new is old for new, old in zip(cavi.guide.parameters(), parameters, strict=True))
    svi.step(data, **given)
    hybrid(cavi, step_size=1).step(data, **given)
    assert cavi.evaluate_loss(data, **given) < before


def test_a_run_its_draws_and_its_state(cuda, table):
    values, here, there = table(), new_cavi(), new_cavi()
    data = values.cuda()
    assert there.run(data, seed=0).elbo == pytest.approx(here.run(values, seed=0).elbo, abs=0.03)
    there.run(data, warm_start=True)
    hybrid(there).search(data)
    draws = Predictive(there.model, guide=there.guide, num_samples=2)(n_rows=5)
    draws |= MixturePosterior.from_guide(there.guide).sample() | there.guide.point_estimate()
    assert all(each.is_cuda for each in draws.values())
    copy = new_cavi()
    copy.guide.load_state_dict(there.guide.state_dict())
    assert copy.evaluate_loss(data) == pytest.approx(there.evaluate_loss(data))
    moved = here.evaluate_loss(values)
    here.guide.to("cuda")
    assert here.step(data) == pytest.approx(moved)
    cuda.reset()
    here.step(data)
    assert cuda.syncs == 1, cuda.waits


def test_the_collapsed_model_and_the_comparison(cuda, table):
    data = table().cuda()
    trace = pyro.poutine.trace(CollapsedMixtureModel(NIGMixtureModel(2))).get_trace(data)
    assert trace.log_prob_sum().is_cuda
    assert compare(data, n_components=2, seed=0, max_iter=2).cavi.elbo < 0


def test_without_float64_the_programs_say_why_they_cannot_run(table):
    with Simulated("mps"):
        cavi, data = new_cavi(), table().to("mps")
        for entry in (cavi.step, cavi.run, cavi.model, cavi.guide):
            with pytest.raises(ValueError, match="float64, which mps:0 lacks"):
                entry(data)


@pytest.mark.parametrize("name", CASES)
def test_a_density_never_syncs(gpu, name):
    case = CASES[name]
    here = case.make(torch.float32)
    values = here.sample((4,))
    parameters, there = case.parameters(torch.float32, gpu.device), values.to(gpu.device)
    gpu.reset()
    distribution = case.build(*parameters, validate_args=False)
    found = distribution.log_prob(there)
    assert not gpu.syncs, gpu.waits
    torch.testing.assert_close(found.cpu(), here.log_prob(values), rtol=1e-4, atol=1e-4)
    for each in (found, distribution.sample((2,)), distribution.mean, distribution.variance):
        assert (each.device, each.dtype) == (gpu.device, torch.float32)


def test_the_bessel_function_never_syncs(gpu):
    orders, points = torch.tensor([[0.0], [0.3], [2.5], [70.0]]), torch.tensor([0.01, 3.0, 200.0])
    there = orders.to(gpu.device), points.to(gpu.device)
    gpu.reset()
    found, _ = log_bessel_k(*there), log_bessel_k(2, there[1])
    assert not gpu.syncs, gpu.waits
    torch.testing.assert_close(found.cpu(), log_bessel_k(orders, points), rtol=1e-4, atol=1e-4)


def test_many_rows_are_not_given_to_one_triangular_solve(cuda):
    loc, root = torch.tensor([[0.0, 1.0], [2.0, 0.0]]).cuda(), torch.eye(2).cuda()
    distribution = MixtureOfNIG(torch.full((2,), 0.5).cuda(), MNIG(loc, loc, 1.0, root))
    found = distribution.log_prob(torch.ones(600_000, 2).cuda())
    assert found[0] == found[-1]


def test_transforms_tails_and_fits(gpu, table):
    data = table().to(gpu.device)
    distribution, single = MNIG.fit(data[1::3]), NIG.fit(data[1::3, 0])
    matrix = torch.tensor([[1.0, 2.0, 0.0], [0.0, 1.0, 1.0]], device=gpu.device)
    torch.testing.assert_close(
        distribution.affine(matrix).mean.cpu(), (matrix @ distribution.mean).cpu()
    )
    assert single.cdf(single.icdf(data.new_tensor(0.1))).item() == pytest.approx(0.1, abs=1e-4)
