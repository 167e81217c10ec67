"""Each private name of torch or Pyro still exists and means what `pyro_nig._compat` takes it to.

A failure here after an upgrade is mended in that module alone.
"""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, AutoNormalMessenger
from pyro.nn import PyroModule
from torch.utils.flop_counter import FlopCounterMode

from pyro_nig import _compat


def test_torch_reports_its_transforms_and_modes():
    seen, one = [], torch.ones(1)

    def note(value):
        seen.append((_compat.functorch_is_active(), _compat.forward_transform_depth()))
        return value

    note(one)
    torch.func.vmap(note)(one)
    torch.func.jvp(lambda x: torch.func.jvp(note, (x,), (one,))[0], (one,), (one,))
    assert seen == [(False, 0), (True, 0), (True, 2)]
    assert not _compat.dispatch_mode_is_active()
    assert not _compat.forward_ad_is_active()
    with FlopCounterMode(display=False), torch.autograd.forward_ad.dual_level():
        assert _compat.dispatch_mode_is_active()
        assert _compat.forward_ad_is_active()


def test_torch_marks_batched_cotangents():
    seen, x = [], torch.ones(2, requires_grad=True)
    y = 2 * x
    y.register_hook(lambda cotangent: seen.append(_compat.is_batched(cotangent)))
    torch.autograd.grad(y, x, torch.ones(2), retain_graph=True)
    torch.autograd.grad(y, x, torch.eye(2), is_grads_batched=True)
    assert seen == [False, True]


def test_torch_modules_keep_their_tables():
    module = torch.nn.Sequential(layer := torch.nn.BatchNorm1d(1))
    assert _compat.submodules(module) == {"0": layer}
    assert _compat.own_parameters(layer) == dict(layer.named_parameters())
    assert _compat.own_buffers(layer) == dict(layer.named_buffers())
    assert not _compat.has_forward_hooks(module)
    module.register_forward_hook(print)
    layer.register_forward_pre_hook(print)
    assert _compat.has_forward_hooks(module)
    assert _compat.has_forward_hooks(layer)


def test_torch_calls_the_hooks_of_a_load_and_a_cast():
    class Growing(_compat.StateHooks):
        def _before_load(self, state_dict, prefix):
            self.register_buffer("value", torch.empty_like(state_dict[prefix + "value"]))

    module = torch.nn.Sequential(Growing())
    module.load_state_dict({"0.value": torch.ones(3, dtype=torch.float64)})
    assert module.float()[0].value.dtype == torch.float64


def test_pyro_calls_the_naming_hooks():
    class Named(_compat.NamingHooks, PyroModule):
        def _parameter_name(self, name):
            return f"chosen.{name}"

        def forward(self):
            return self.value

    parent, named = PyroModule("parent"), Named()
    named.value = torch.nn.Parameter(torch.ones(()))
    _compat.submodules(named)["child"] = PyroModule("own")
    parent.named = named
    assert _compat.module_name(named) == "parent.named"
    assert _compat.module_name(named.child) == "own"
    with pyro.get_param_store().scope():
        assert "chosen.value" in poutine.trace(named).get_trace()
        assert "chosen.value" in _compat.store_constraints(pyro.get_param_store())
    _compat.ensure_local_store(named)
    with pyro.settings.context(module_local_params=True):
        assert named() == 1


def test_pyro_shows_its_handlers_and_particle_plates():
    names = set()

    def model():
        names.update(each.name for each in _compat.handler_stack() if isinstance(each, pyro.plate))

    Trace_ELBO(2, max_plate_nesting=0, vectorize_particles=True).loss(model, lambda: None)
    Predictive(model, num_samples=2, parallel=True)()
    assert names == set(_compat.PARTICLE_PLATES)


def test_pyro_marks_enumerated_and_deterministic_sites():
    def model():
        pyro.sample("summed", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        pyro.deterministic("fixed", torch.ones(()))

    sites = poutine.trace(poutine.enum(model, first_available_dim=-1)).get_trace().nodes
    assert _compat.is_enumerated(sites["summed"])
    assert not _compat.is_enumerated(sites["fixed"])
    assert _compat.deterministic_infer().items() <= sites["fixed"]["infer"].items()


@pytest.mark.parametrize("kind", [AutoNormal, AutoNormalMessenger])
def test_an_autoguide_takes_another_model(kind):
    _compat.set_guide_model(guide := kind(print), repr)
    assert guide.model is repr
