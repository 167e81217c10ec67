"""Entries of Pyro's param store as plain values, which `torch.load` reads without unpickling."""

from collections.abc import Iterable, Mapping
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions.constraints import Constraint
from torch.nn import Parameter

from pyro_nig import _compat


def save(names: Iterable[str]) -> dict[str, Any]:
    """A copy of the unconstrained value, and the constraint, of each of these parameters."""
    store = pyro.get_param_store()
    values, constraints = dict(store.named_parameters()), _compat.store_constraints(store)
    return {
        name: {"value": values[name].detach().clone(), "constraint": _describe(constraints[name])}
        for name in sorted(names)
        if name in values
    }


@torch.no_grad()
def load(saved: Mapping[str, Any]) -> set[str]:
    """Put the values into the store, in place where it has them; return the names it lacked."""
    store = pyro.get_param_store()
    held = dict(store.named_parameters())
    for name in held.keys() & saved.keys():
        if held[name].shape != (shape := saved[name]["value"].shape):
            raise ValueError(
                f"the parameter {name!r} has shape {tuple(held[name].shape)}, but was saved with "
                f"{tuple(shape)}"
            )
    new = {name: saved[name] for name in saved.keys() - held.keys()}
    constraints = {name: _rebuild(entry["constraint"]) for name, entry in new.items()}
    values = {name: entry["value"].clone().requires_grad_() for name, entry in new.items()}
    store.set_state({"params": values, "constraints": constraints})
    for name in held.keys() & saved.keys():
        held[name].copy_(saved[name]["value"])
    return set(new)


class FillModules(Messenger):
    """Copies loaded values into the networks that register parameters under these `names`.

    Pyro itself would leave such a network as it was, and train a tensor that it does not use.
    """

    def __init__(self, names: set[str]) -> None:
        super().__init__()
        self.names = names

    def _pyro_param(self, message: Any) -> None:
        name, *given = message["args"]
        if name in self.names and given and isinstance(own := given[0], Parameter):
            store = pyro.get_param_store()
            own.data.copy_(store[name])
            del store[name]
            self.names.remove(name)


def _describe(value: Any) -> Any:
    if not isinstance(value, Constraint):
        return value.detach().clone() if isinstance(value, Tensor) else value
    attributes = {name: _describe(each) for name, each in vars(value).items()}
    return {"constraint": _class_name(type(value)), "attributes": attributes}


def _rebuild(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    kinds: list[type] = [Constraint]
    for kind in kinds:  # which grows, to hold every subclass
        if _class_name(kind) == value["constraint"]:
            constraint: Any = object.__new__(kind)
            vars(constraint).update({k: _rebuild(v) for k, v in value["attributes"].items()})
            return constraint
        kinds.extend(kind.__subclasses__())
    raise ValueError(f"the state needs the constraint {value['constraint']}; import its module")


def _class_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"
