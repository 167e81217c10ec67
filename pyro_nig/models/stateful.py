"""A Pyro module whose tensors take their names and shapes from the data."""

from collections.abc import Mapping
from typing import Any

from pyro.nn import PyroModule
from torch import Tensor


class StatefulModule(PyroModule):
    """Lets `load_state_dict` fill a fresh instance, or one with other components."""

    def _replace_tensors(self, tensors: Mapping[str, Tensor]) -> None:
        """Make these the module's own tensors, or raise KeyError if one is missing."""
        raise NotImplementedError

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        own = {
            name: value.detach().clone()
            for key, value in state_dict.items()
            if key.startswith(prefix) and "." not in (name := key.removeprefix(prefix))
        }
        if own:
            try:
                self._replace_tensors(own)
            except KeyError as error:
                raise ValueError(
                    f"this is not the state of a {type(self).__name__}: it lacks {error}"
                ) from None
        super()._load_from_state_dict(state_dict, prefix, *args)
