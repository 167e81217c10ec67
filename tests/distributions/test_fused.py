"""The kernel and the analytic gradients, against autograd on the plain formulas and mpmath."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from mpmath import mp
from torch.testing import assert_close

from benchmarks.gradients import saved_bytes
from pyro_nig.distributions import MNIG, NIG, MixtureOfNIG, compiled
from tests.reference.tables import double, error
from tests.simulated import Simulated

LANES = sorted({2, compiled.kernel.LANES}) if compiled.kernel else []


@pytest.fixture(params=[*LANES, "torch"])
def backend(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setenv("PYRO_NIG_BACKEND", "torch")
    else:
        monkeypatch.setattr(compiled.kernel, "LANES", request.param)
    return request.param


def line(x, *parameters):
    return NIG(*parameters, validate_args=False).log_prob(x)


def space(x, loc, drift, tail, root):
    return MNIG(loc, drift, tail, root.tril(), validate_args=False).log_prob(x)


def fused_and_taped(density, *inputs):
    """The value and a weighted sum of its gradients; `torch.func` takes the plain formulas."""
    expected, pull_back = torch.func.vjp(density, *inputs)
    weight = torch.rand_like(expected)
    inputs = [each.detach().requires_grad_() for each in inputs]
    found = density(*inputs)
    return [found, *torch.autograd.grad(found, inputs, weight)], [expected, *pull_back(weight)]


def positive(*shape):
    return torch.rand(shape, dtype=torch.float64) + 0.1


@pytest.mark.parametrize(
    "shapes",
    [
        [(), (), (), (), ()],
        [(301,), (301,), (), (), ()],
        [(301,), (), (301,), (301,), (301,)],
        [(150, 1), (3,), (3,), (), (3,)],
        [(2, 3, 40), (3, 1), (2, 1, 1), (40,), (2, 3, 40)],
        [(0, 2), (2,), (), (), ()],
    ],
)
def test_every_broadcast_on_the_line(backend, shapes, monkeypatch):
    x, loc, scale, tail, skew = (positive(*shape) for shape in shapes)
    x = (20 * x - 12).mT.contiguous().mT if x.ndim > 1 else 20 * x - 12
    for task in (compiled._TASK, 64):
        monkeypatch.setattr(compiled, "_TASK", task)
        found, expected = fused_and_taped(line, x, loc, scale, tail**3, skew - 0.5)
        assert_close(found, expected, rtol=1e-11, atol=1e-12)
    assert ("Compiled" in found[0].grad_fn.name()) == (backend != "torch")


@pytest.mark.parametrize("columns", [1, 2, 3, 8, 71])
@pytest.mark.parametrize(("rows", "batch"), [((), ()), ((140,), ()), ((9, 1), (3,)), ((5,), (5,))])
def test_every_broadcast_in_space(backend, columns, rows, batch, monkeypatch):
    monkeypatch.setattr(compiled, "_TASK", 200)
    x, loc, drift = (2 * positive(*shape, columns) - 1 for shape in (rows, batch, batch))
    root = torch.eye(columns) + positive(*batch, columns, columns) / columns
    found, expected = fused_and_taped(space, 3 * x, loc, drift, positive(*batch) ** 3, root)
    # At a high order and a small tail, the taped derivative in the tail loses several digits.
    assert_close(found, expected, rtol=1e-10 if columns < 40 else 1e-8, atol=1e-11)


def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr(compiled, "_TASK", 64)
    x, results = positive(1000), []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        torch.manual_seed(0)
        results.append(fused_and_taped(line, x, *double(0.0, 1.0, 2.0, 0.5))[0])
    assert_close(*results, rtol=0, atol=0)


def test_mixed_precision_sums_in_double(backend):
    x, (loc, scale, tail) = 5 * torch.randn(100_000), torch.tensor([0.0, 1.0, 0.4])
    for skew in (torch.tensor(0.2), *double(0.2)):
        assert_close(*fused_and_taped(line, x, loc, scale, tail, skew))


@settings(max_examples=8)
@given(st.floats(-12, 14), st.floats(-8, 8), st.floats(-4, 4))
def test_gradients_keep_their_digits_at_any_shape(log_tail, angle, distance):
    tail = 10**log_tail
    point = [math.sinh(angle + distance / math.sqrt(1 + tail)), 0, 1, tail, tail * math.sinh(angle)]

    def exact(x, loc, scale, tail, skew):
        z, alpha = (x - loc) / scale, mp.hypot(tail, skew)
        bessel = mp.besselk(1, alpha * mp.hypot(1, z))
        return mp.log(alpha * bessel / (mp.pi * scale * mp.hypot(1, z))) + tail + skew * z

    with mp.workdps(40):
        expected = [float(mp.diff(exact, point, tuple(at.tolist()))) for at in torch.eye(5).int()]
    # Relative changes of the shapes. Rounding x moves it by 1e-16 √tail of the width.
    sizes = torch.tensor([1, 1, 1, tail, math.hypot(*point[3:])], dtype=torch.float64)
    inputs = [each.requires_grad_() for each in double(*map(float, point))]
    for in_torch in (False, True):
        found = torch.stack(torch.autograd.grad(line(*inputs), inputs, create_graph=in_torch))
        tolerance = 1e-12 * (1 + tail) if abs(distance) < 0.1 else 1e-12 * (1 + tail) ** 0.5
        assert (
            error(found * sizes, sizes * torch.tensor(expected, dtype=sizes.dtype)).max()
            < tolerance
        )


def test_the_tails_gradient_survives_the_normal_limit(backend):
    (tail,) = double(1e12)
    (slope,) = torch.autograd.grad(line(0.0, 0.0, 1.0, tail.requires_grad_(), 0.0), tail)
    assert (slope * tail).item() == pytest.approx(0.5 - 3 / 8e12, abs=1e-14)


def test_batched_cotangents(case):
    x = case.make().sample((3,))

    def density(*parameters):
        return case.build(*parameters).log_prob(x)

    jacobian, parameters = torch.autograd.functional.jacobian, tuple(case.parameters())
    assert_close(jacobian(density, parameters, vectorize=True), jacobian(density, parameters))


def test_little_is_saved(backend):
    x, scale = torch.randn(5000, dtype=torch.float64), torch.tensor(1.0, requires_grad=True)
    assert saved_bytes(lambda: NIG(0.0, scale, 1.0, 0.5).log_prob(x)) < 2.1 * x.nbytes


def test_autocast_changes_nothing(backend, case):
    def results():
        torch.manual_seed(0)
        parameters = case.parameters(torch.float32, grad=True)
        d = case.build(*parameters)
        found = [x := d.sample((9,)), d.log_prob(x), d.variance]
        if d.event_shape:
            found += [d.covariance_matrix, d.affine(torch.full((3,), 0.3)).icdf(0.01)]
        return found, parameters

    with torch.autocast("cpu", dtype=torch.bfloat16):
        found = results()
    pairs = [(each, torch.autograd.grad(each[1].sum(), at)) for each, at in (found, results())]
    assert_close(*pairs)


def test_a_network_may_give_the_parameters_in_half_precision():
    loc, root = torch.ones(2, dtype=torch.bfloat16, requires_grad=True), torch.eye(2).bfloat16()
    for d, single in [
        (MNIG(loc, loc, 2.0, root), MNIG(loc.float(), loc.float(), 2.0, root.float())),
        (NIG(loc, 1.0, 2.0, loc), NIG(loc.float(), 1.0, 2.0, loc.float())),
    ]:
        x = torch.randn(5, 2).bfloat16()
        with torch.autocast("cpu", dtype=torch.bfloat16):
            assert_close(d.log_prob(x.float()), single.log_prob(x))
            assert_close(d.log_prob(x), single.log_prob(x).bfloat16())


def test_compiles_as_one_graph(monkeypatch):
    # torch.compile turns the validation of all distributions off; this puts it back afterwards.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
    x, loc = positive(6, 2), positive(2).requires_grad_()
    for d in (NIG(loc, 1.0, 2.0, 0.5, False), MNIG(loc, x[0], 2.0, torch.eye(2), None, False)):
        whole = torch.compile(d.log_prob, backend="eager", fullgraph=True)
        assert_close(*(torch.autograd.grad(f(x).sum(), loc) for f in (whole, d.log_prob)))


def test_a_categorical_gives_the_weights():
    logits, components = torch.tensor([0.0, 1.0]), NIG(torch.tensor([0.0, 3.0]), 1.0, 1.0, 0.0)
    categorical, x = torch.distributions.Categorical(logits=logits), torch.randn(4)
    expected = torch.distributions.MixtureSameFamily(categorical, components).log_prob(x)
    assert_close(MixtureOfNIG(categorical, components).log_prob(x), expected)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_a_device_gets_the_gradient_without_a_sync(kind, case):
    x, parameters = case.make(torch.float32).sample((4,)), case.parameters(torch.float32, grad=True)
    expected = torch.autograd.grad(case.build(*parameters).log_prob(x).sum(), parameters)
    with Simulated(kind) as device:
        there = [each.detach().to(device.device).requires_grad_() for each in (x, *parameters)]
        device.reset()
        density = case.build(*there[1:], validate_args=False).log_prob(there[0])
        found = torch.autograd.grad(density.sum(), there[1:])
        assert not device.syncs, device.waits
    assert_close(found, expected, rtol=1e-4, atol=1e-4)
