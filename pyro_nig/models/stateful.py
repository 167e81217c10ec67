"""A Pyro module whose tensors take their names and shapes from the data."""

from collections.abc import Callable, Mapping
from typing import Any, Self

from pyro.nn import PyroModule
from torch import Tensor
from torch.nn import Parameter


class StatefulModule(PyroModule):
    """Lets `load_state_dict` fill a fresh instance, or one with other components."""

    def _restore(self, tensors: Mapping[str, Tensor]) -> None:
        """Take a state dict of this module, or raise KeyError if it lacks a tensor."""
        raise NotImplementedError

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if tensors := under(prefix, state_dict):
            try:
                self._restore({name: value.detach().clone() for name, value in tensors.items()})
            except KeyError as error:
                raise ValueError(
                    f"this is not the state of a {type(self).__name__}: it lacks {error}"
                ) from None
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow a move to another device, but not a cast: the state needs float64."""

        def uncast(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            return changed if changed.dtype == tensor.dtype else tensor.to(changed.device)

        return super()._apply(uncast, recurse)

    def _assign(self, free: Mapping[str, Tensor], constants: Mapping[str, Tensor]) -> None:
        """Parameters that keep their shape keep their identity, and so their optimiser."""
        before = dict(self._parameters)
        self._parameters.clear()
        for name, value in free.items():
            kept, value = before.get(name), value.detach().clone()
            if kept is None or (kept.shape, kept.device) != (value.shape, value.device):
                kept = Parameter(value)
            kept.data, kept.grad = value, None
            self._parameters[name] = kept
        self._buffers.clear()
        self._buffers.update(constants)

    @property
    def _free(self) -> dict[str, Any]:
        """The module's own parameters, read without `pyro.param` statements."""
        return dict(self._parameters)

    def _tensor(self, name: str) -> Tensor:
        return self.get_buffer(name).double()


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): tensors[key] for key in tensors if key.startswith(prefix)}
