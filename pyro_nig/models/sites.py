"""The plates and sample statements that the model, its collapsed form and the guide share."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions import Delta
from torch import Tensor

from pyro_nig import _compat
from pyro_nig._vi.scaler import Scaler
from pyro_nig.models.batch import Batch, Drawn, check_cells
from pyro_nig.models.plates import scoped
from pyro_nig.models.supports import Presented, ScaledSupport

WEIGHT_SITES = ("weights", "group_weights")
MATRIX_SITES = ("loadings", "slopes", "shared_slopes")
#: The sites of the parameters, and those in the plate over rows.
SITES = (*WEIGHT_SITES, "scale_tril", "scale", "tail", "loc", "drift", *MATRIX_SITES)
HIDDEN_SITES = ("censored", "missing")
ROW_SITES = ("assignment", "mixing", "factors", "obs", *HIDDEN_SITES)


@dataclass(frozen=True)
class Sites:
    """Names the sites of one mixture, and shows their float64 values in `dtype`."""

    prefix: str
    scaler: Scaler
    dtype: torch.dtype

    def name(self, site: str) -> str:
        return site_name(self.prefix, site)

    def sample(self, site: str, distribution: Any) -> Tensor:
        support = self._support(site, distribution)
        if support is not None or self.dtype != torch.float64:
            distribution = Presented(distribution, self.dtype, support)
        return pyro.sample(self.name(site), distribution).double()

    def fix(self, site: str, value: Tensor, event_dim: int) -> Tensor:
        """`pyro.deterministic`, whose default-dtype log density would break enumeration."""
        value = value.to(self.dtype)
        point = Delta(value, event_dim=event_dim).mask(value.new_zeros((), dtype=torch.bool))
        infer = _compat.deterministic_infer()
        return pyro.sample(self.name(site), point, obs=value, infer=infer).double()

    def plate(self, site: str, size: int, subsample_size: int | None = None) -> Any:
        device = self.scaler.scale.device
        plate = pyro.plate(self.name(site), size, subsample_size, dim=-1, device=str(device))
        # A scope renames sites but not plates, and enumeration would merge plates of one name.
        plate.name = scoped(plate.name)
        return plate

    @contextmanager
    def rows(self, batch: Batch) -> Iterator[Drawn]:
        """Enter the plate over rows; yield the rows drawn."""
        drawn = batch.subsample_size and min(batch.subsample_size, batch.length)
        with self.plate("rows", batch.length, drawn) as index:
            rows = batch.rows.map(lambda value, axes: pyro.subsample(value, event_dim=axes))
            if rows.values is not None:
                check_cells(rows.values)
            weight = rows.weight
            factor = weight.to(self.dtype) if isinstance(weight, Tensor) else weight
            plain = isinstance(weight, float) and weight == 1
            with nullcontext() if plain else poutine.scale(scale=factor):
                yield rows._replace(weight=weight * (batch.length / len(index)))

    def _support(self, site: str, distribution: Any) -> ScaledSupport | None:
        if site in MATRIX_SITES:  # torch sums the Jacobian over the shape of the scale alone
            scale = self.scaler.scale.repeat(distribution.event_shape[0], 1)
            if self.scaler.covariate_scale is not None:
                scale = scale / self.scaler.covariate_scale.unsqueeze(-1)
            return ScaledSupport(distribution.support, 0.0, scale.to(self.dtype))
        if site not in ("loc", "drift", "scale", "scale_tril", *HIDDEN_SITES):
            return None
        shift = self.scaler.centre.to(self.dtype) if site in ("loc", "missing") else 0.0
        return ScaledSupport(distribution.support, shift, self.scaler.scale.to(self.dtype))


def site_name(prefix: str, site: str) -> str:
    return f"{prefix}.{site}" if prefix else site


def pick(values: Tensor, index: Tensor, event_dim: int) -> Tensor:
    """The entries of `values` ``(..., G, *event)`` that `index` ``(..., n)`` names."""
    index = index[(..., *[None] * event_dim)]
    missing = index.ndim - values.ndim
    values, index = values[(None,) * max(missing, 0)], index[(None,) * max(-missing, 0)]
    return values.take_along_dim(index, -1 - event_dim)
