"""Every private name of torch and Pyro that the package uses.

``tests/test_compat.py`` exercises each one, so a release that moves a name fails there first. Pyro
is imported only where it is needed, because a plain fit does not load it.
"""

from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor

#: The plates in which Pyro's own tools draw one model many times.
PARTICLE_PLATES = ("num_particles_vectorized", "_num_predictive_samples")


def functorch_is_active() -> bool:
    """Whether a `torch.func` transform, such as `vmap` or `grad`, is running."""
    return torch._C._are_functorch_transforms_active()


def forward_transform_depth() -> int:
    """How many `torch.func.jvp` transforms enclose the caller."""
    functorch = torch._C._functorch
    levels = functorch.get_interpreter_stack() or ()
    return sum(level.key() == functorch.TransformType.Jvp for level in levels)


def dispatch_mode_is_active() -> bool:
    """Whether a `TorchDispatchMode` intercepts operations."""
    return torch._C._len_torch_dispatch_stack() > 0


def forward_ad_is_active() -> bool:
    """Whether the caller is inside `torch.autograd.forward_ad.dual_level`."""
    return torch.autograd.forward_ad._current_level >= 0


def is_batched(value: Tensor) -> bool:
    """Whether `value` is a batch of cotangents, from ``autograd.grad(is_grads_batched=True)``."""
    return torch._C._functorch.is_legacy_batchedtensor(value)


def own_parameters(module: torch.nn.Module) -> dict[str, Any]:
    """The module's table of parameters. Reading it makes no `pyro.param` statement."""
    return module._parameters


def own_buffers(module: torch.nn.Module) -> dict[str, Any]:
    return module._buffers


def submodules(module: torch.nn.Module) -> dict[str, Any]:
    """The module's table of children. Pyro does not rename one that is put there directly."""
    return module._modules


def has_forward_hooks(module: torch.nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def module_name(module: Any) -> str:
    """The name that a `PyroModule` was given, or its path within its parent."""
    return module._pyro_name


def ensure_local_store(module: Any) -> None:
    """Give a `PyroModule` the store that it has only if built under ``module_local_params``."""
    vars(module._pyro_context).setdefault("param_state", {"params": {}, "constraints": {}})


def handler_stack() -> list[Any]:
    """Pyro's effect handlers that are in force, outermost first."""
    from pyro.poutine.runtime import _PYRO_STACK

    return _PYRO_STACK


def store_constraints(store: Any) -> dict[str, Any]:
    """The param store's table of constraints, by name. Clearing the store replaces the table."""
    return store._constraints


def is_enumerated(site: Mapping[str, Any]) -> bool:
    return "_enumerate_dim" in (site["infer"] or ())


def deterministic_infer() -> Any:
    """The `infer` argument with which `pyro.deterministic` marks its site."""
    return {"_deterministic": True}


def set_guide_model(guide: Any, model: Callable[..., Any]) -> None:
    """Replace the model that an autoguide runs."""
    guide._model = (model,)


class StateHooks(torch.nn.Module):
    """Lets a module reshape itself before a load, and keeps its dtypes through a cast."""

    def _before_load(self, state_dict: Mapping[str, Any], prefix: str) -> None:
        raise NotImplementedError

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        self._before_load(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def uncast(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            return changed if changed.dtype == tensor.dtype else tensor.to(changed.device)

        return super()._apply(uncast, recurse)


class NamingHooks:
    """Lets a `PyroModule` name its parameters itself, and leaves its children their own names."""

    def _parameter_name(self, name: str) -> str:
        raise NotImplementedError

    def _pyro_get_fullname(self, name: str) -> str:
        return self._parameter_name(name)

    def _pyro_set_supermodule(self, name: str, context: Any) -> None:
        self._pyro_name, self._pyro_context = name, context
