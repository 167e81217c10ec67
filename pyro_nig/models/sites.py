"""The plates and sample statements that the model, its collapsed form and the guide share."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.contrib.autoname.scoping import ScopeMessenger
from pyro.distributions import Delta
from pyro.poutine.runtime import _PYRO_STACK, InferDict
from torch import Tensor

from pyro_nig.conjugate.units import Units
from pyro_nig.models.batch import Batch, check_cells
from pyro_nig.models.supports import InUnits, Presented


@dataclass(frozen=True)
class Sites:
    """Names the sites of one mixture, and shows their float64 values in `dtype`."""

    prefix: str
    units: Units
    dtype: torch.dtype

    def name(self, site: str) -> str:
        return f"{self.prefix}.{site}" if self.prefix else site

    def sample(self, site: str, law: Any) -> Tensor:
        support = self._support(site, law)
        if support is not None or self.dtype != torch.float64:
            law = Presented(law, self.dtype, support)
        return pyro.sample(self.name(site), law).double()

    def fix(self, site: str, value: Tensor, event_dim: int) -> Tensor:
        """`pyro.deterministic`, whose default-dtype log density would break enumeration."""
        value = value.to(self.dtype)
        law, infer = Delta(value, event_dim=event_dim), InferDict(_deterministic=True)
        return pyro.sample(self.name(site), law, obs=value, infer=infer).double()

    def plate(self, site: str, size: int, subsample_size: int | None = None) -> Any:
        if any(plate.dim == -1 for plate in active_handlers(pyro.plate)):
            raise ValueError(
                "a mixture opens its own plate over rows, at dim=-1: call it outside yours, and "
                "pass n_rows if its data are a minibatch"
            )
        device = self.units.scale.device
        plate = pyro.plate(self.name(site), size, subsample_size, dim=-1, device=str(device))
        # A scope renames sites but not plates, and enumeration would merge plates of one name.
        plate.name = scoped(plate.name)
        return plate

    @contextmanager
    def rows(self, batch: Batch) -> Iterator[tuple[Tensor | None, Tensor | float]]:
        """Enter the plate over rows; yield the rows drawn, and the weight of each."""
        drawn = batch.subsample_size and min(batch.subsample_size, batch.length)
        with self.plate("rows", batch.length, drawn) as index:
            data = None if batch.data is None else pyro.subsample(batch.data, event_dim=1)
            weight: Any = batch.repeats
            if data is not None:
                check_cells(data)
                if batch.sample_weight is not None:
                    weight = weight * batch.sample_weight[index].to(self.dtype)
            plain = isinstance(weight, float) and weight == 1
            with nullcontext() if plain else poutine.scale(scale=weight):
                yield data, weight * (batch.length / len(index))

    def _support(self, site: str, law: Any) -> InUnits | None:
        if site not in ("loc", "drift", "scale", "scale_tril"):
            return None
        shift = self.units.centre.to(self.dtype) if site == "loc" else 0.0
        return InUnits(law.support, shift, self.units.scale.to(self.dtype))


def active_handlers(kind: Any) -> list[Any]:
    """The effect handlers of this class that are in force, outermost first."""
    return [handler for handler in _PYRO_STACK if isinstance(handler, kind)]


def scoped(name: str) -> str:
    return "/".join([*(scope.prefix for scope in active_handlers(ScopeMessenger)), name])


def pick(values: Tensor, index: Tensor, event_dim: int) -> Tensor:
    """The entries of `values` ``(..., G, *event)`` that `index` ``(..., n)`` names."""
    index = index[(..., *[None] * event_dim)]
    missing = index.ndim - values.ndim
    values, index = values[(None,) * max(missing, 0)], index[(None,) * max(-missing, 0)]
    return values.take_along_dim(index, -1 - event_dim)
