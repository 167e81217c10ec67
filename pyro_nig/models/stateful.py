"""A Pyro module whose tensors take their names and shapes from the data."""

from collections.abc import Mapping
from typing import Any

from pyro.nn import PyroModule
from torch import Tensor
from torch.nn import Parameter

from pyro_nig import _compat

#: Of the pickles of the programs. Those of the first release state none.
PICKLE_FORMAT = 1


class StatefulModule(_compat.StateHooks, PyroModule):
    """Lets `load_state_dict` fill a fresh instance, or one with other components.

    It follows a move to another device, but not a cast: the state needs float64.
    """

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        """Take a state dict of this module, or raise KeyError if it lacks a tensor."""
        raise NotImplementedError

    def _to_plain(self, attributes: dict[str, Any]) -> dict[str, Any]:
        """Take the private objects out of `attributes`; return what rebuilds them."""
        raise NotImplementedError

    def _from_plain(self, state: Mapping[str, Any]) -> None:
        raise NotImplementedError

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        _compat.ensure_local_store(self)  # a fit may predate module_local_params
        return super().__call__(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        attributes = super().__getstate__()
        return {"format": PICKLE_FORMAT, **self._to_plain(attributes), "module": attributes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not is_versioned(state):
            return super().__setstate__(state)
        super().__setstate__(state["module"])
        self._from_plain(state)

    def _before_load(self, state_dict: Mapping[str, Any], prefix: str) -> None:
        if tensors := under(prefix, state_dict):
            try:
                self.restore({name: value.detach().clone() for name, value in tensors.items()})
            except KeyError as error:
                raise ValueError(
                    f"this is not the state of a {type(self).__name__}: it lacks {error}"
                ) from None

    def _assign(self, free: Mapping[str, Tensor], constants: Mapping[str, Tensor]) -> None:
        """Parameters that keep their shape keep their identity, and so their optimiser."""
        parameters, buffers = _compat.own_parameters(self), _compat.own_buffers(self)
        before = dict(parameters)
        parameters.clear()
        for name, value in free.items():
            kept, value = before.get(name), value.detach().clone()
            if kept is None or (kept.shape, kept.device) != (value.shape, value.device):
                kept = Parameter(value)
            kept.data, kept.grad = value, None
            parameters[name] = kept
        buffers.clear()
        buffers.update(constants)


def is_versioned(state: Mapping[str, Any]) -> bool:
    """Whether a pickled state has a format; one from the future is refused."""
    if state.get("format", 0) > PICKLE_FORMAT:
        raise ValueError(
            f"this pickle has format {state['format']}, but this version of pyro-nig reads up to "
            f"{PICKLE_FORMAT}; upgrade pyro-nig"
        )
    return "format" in state


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): tensors[key] for key in tensors if key.startswith(prefix)}
