"""A guide's place in Pyro's param store.

Pyro shares parameters by name, so a second mixture would silently take over the first one's. Here
each guide marks its entries, and a name that another guide has marked is passed over. A mark
lapses when the store is saved or cleared, so the next guide to run adopts entries that were loaded
from a file or put back by `set_state`.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

import pyro
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import transform_to, transforms

from pyro_nig import _compat
from pyro_nig.models import empirical
from pyro_nig.models.stateful import under

KEY = "centre"  # a parameter that every guide has


class Marked(constraints.Constraint):
    """No constraint on the values. It carries the constants that give them their meaning.

    As parameters of their own, the constants would be handed to optimisers.
    """

    def __init__(self, constants: dict[str, Tensor], owner: object = None) -> None:
        self.constants, self._owner = constants, owner
        self._table = _constraints()  # clearing the store replaces it

    @property
    def owner(self) -> object:
        return self._owner if self._table is _constraints() else None

    def check(self, value: Tensor) -> Tensor:
        return constraints.real.check(value)

    def __reduce__(self) -> tuple[Any, ...]:
        return Marked, (self.constants,)


transform_to.register(Marked, lambda _: transforms.identity_transform)


class Lease:
    """The prefix that one guide holds in the store. A copy starts without one."""

    def __init__(self) -> None:
        self.prefix: str | None = None
        self._parameters: dict[str, Tensor] = {}
        self._constants: dict[str, Tensor] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Lease, ()

    @property
    def held(self) -> bool:
        """Whether the store has entries under the prefix that are no other guide's."""
        mark = self._mark()
        return isinstance(mark, Marked) and mark.owner in (None, self)

    def acquire(self, name: str, adopt: bool) -> None:
        """Keep the prefix if possible, or take the first free one; or a loaded one if `adopt`."""
        if self.held or (self.prefix is not None and self._mark() is None):
            return
        for prefix in _variants(name):
            self.prefix = prefix
            if self._mark() is None or (adopt and self.held):
                return

    def changes(self) -> dict[str, Tensor] | None:
        """The guide's state as the store has it, if that is not what was last published."""
        if not self.held:
            return None
        mark = self._mark()
        # A load overwrites entries but removes none, so older ones may lie among them.
        stored = {key: value for key, value in self._entries().items() if self._mark(key) is mark}
        if all(self._parameters.get(key) is stored[key] for key in stored):
            return None
        return {key: value.detach().clone() for key, value in (mark.constants | stored).items()}

    def track(self, parameters: dict[str, Tensor], constants: Mapping[str, Tensor]) -> None:
        """Note the guide's state. `get_state` shares its parameters, so constants follow them."""
        if self._parameters.get(KEY) is not parameters[KEY]:
            self._constants = {}
        self._parameters = parameters
        self._constants.clear()
        self._constants.update(constants)

    def publish(self) -> None:
        store, mark = pyro.get_param_store(), Marked(self._constants, self)
        for key in self._entries():
            del store[f"{self.prefix}.{key}"]
        named = {f"{self.prefix}.{key}": value for key, value in self._parameters.items()}
        store.set_state({"params": named, "constraints": dict.fromkeys(named, mark)})

    def _entries(self) -> dict[str, Tensor]:
        """Those of the guide and its model, but not of a guide with a longer prefix."""
        stored = under(f"{self.prefix}.", dict(pyro.get_param_store().named_parameters()))
        return {
            key: value
            for key, value in stored.items()
            if isinstance(self._mark(key), Marked)
            and ("." not in key or key.startswith(f"model.{empirical.PREFIX}"))
        }

    def _mark(self, key: str = KEY) -> Any:
        return _constraints().get(f"{self.prefix}.{key}")


@contextmanager
def private_store() -> Iterator[None]:
    """An empty param store for a while. Unlike the store's own `scope`, this keeps the marks."""
    store = pyro.get_param_store()
    tables = dict(vars(store))
    store.clear()
    try:
        yield
    finally:
        vars(store).update(tables)


def _constraints() -> dict[str, Any]:
    return _compat.store_constraints(pyro.get_param_store())


def _variants(name: str) -> Iterator[str]:
    yield name
    yield from (f"{name}__{number}" for number in count(1))
