"""A guide's place in Pyro's param store.

Pyro shares parameters by name, so a second mixture would silently take over the first one's. Here
each guide marks its entries, and a name that another guide has marked is passed over. Saving the
store drops the marks, so the next guide to run adopts entries that were loaded.
"""

from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any

import pyro
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import transform_to, transforms

KEY = "centre"  # a parameter that every guide has


class Marked(constraints.Constraint):
    """No constraint on the values. It carries the constants that give them their meaning.

    As parameters of their own, the constants would be handed to optimisers.
    """

    def __init__(self, constants: dict[str, Tensor], owner: object = None) -> None:
        self.constants, self.owner = constants, owner

    def check(self, value: Tensor) -> Tensor:
        return constraints.real.check(value)

    def __reduce__(self) -> tuple[Any, ...]:
        return Marked, (self.constants,)


transform_to.register(Marked, lambda _: transforms.identity_transform)


class Lease:
    """The prefix that one guide holds in the store. A copy starts without one."""

    def __init__(self) -> None:
        self.prefix: str | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Lease, ()

    @property
    def held(self) -> bool:
        """Whether the store has entries under the prefix that are no other guide's."""
        mark = _mark(self.prefix)
        return isinstance(mark, Marked) and mark.owner in (None, self)

    def acquire(self, name: str, adopt: bool) -> None:
        """Keep the prefix if possible, or take the first free one; or a loaded one if `adopt`."""
        if self.held or (self.prefix is not None and _mark(self.prefix) is None):
            return
        for self.prefix in _variants(name):
            if _mark(self.prefix) is None or (adopt and self.held):
                return

    def changes(self, parameters: Mapping[str, Any]) -> dict[str, Tensor] | None:
        """The store's parameters and constants, if they are not the guide's own any more."""
        if not self.held:
            return None
        stored, mark = self._entries(), _mark(self.prefix)
        if mark.owner is self and all(parameters.get(key) is stored[key] for key in stored):
            return None
        return {**mark.constants, **stored}

    def publish(self, parameters: Mapping[str, Any], constants: dict[str, Tensor]) -> None:
        store, mark = pyro.get_param_store(), Marked(constants, self)
        for key in self._entries():
            del store[f"{self.prefix}.{key}"]
        named = {f"{self.prefix}.{key}": value for key, value in parameters.items()}
        store.set_state({"params": named, "constraints": dict.fromkeys(named, mark)})

    def _entries(self) -> dict[str, Tensor]:
        store = pyro.get_param_store()
        return {
            name.rpartition(".")[2]: value
            for name, value in store.named_parameters()
            if name.rpartition(".")[0] == self.prefix
            and isinstance(store._constraints[name], Marked)
        }


def _mark(prefix: str | None) -> Any:
    return pyro.get_param_store()._constraints.get(f"{prefix}.{KEY}")


def _variants(name: str) -> Iterator[str]:
    yield name
    yield from (f"{name}__{number}" for number in count(1))
