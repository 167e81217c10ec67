"""CAVI's local step for each component apart, on errors that may differ between components."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_nig._vi.backends import local
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import Statistics
from pyro_nig.models.measurement import Errors


@dataclass(frozen=True, eq=False)
class _WithVariances(Scaler):
    """Reads rows that are followed by their cells' variances."""

    def observe_tied(self, values: Tensor) -> tuple[Tensor, Tensor | None]:
        rows, variances = values.chunk(2, -1)
        return self.standardise(rows), variances / self.scale.square()

    def standardise_covariates(self, covariates: Tensor) -> Tensor:
        return covariates

    @property
    def _columns(self) -> Any:
        return None


class ComponentSteps:
    """The local step on the `errors` of m rows, for `expectations` that hold no rounding noise.

    Each component passes through the step as a fit of its own. That gives its log density, which
    a responsibility would lose by underflow just where a row's weights overrule it.
    """

    def __init__(self, expectations: Expectations, scaler: Scaler, errors: Errors) -> None:
        self.apart = expectations.map(lambda value: value.unsqueeze(1))
        self.scaler, self.errors = _WithVariances(scaler.centre, scaler.scale), errors
        self.has_missing = not errors.values.is_meta and bool(errors.values.isnan().any())

    def slices(self) -> Iterator[slice]:
        return local.chunk_slices(self.apart, len(self.errors.values), self.has_missing)

    def steps(self, at: slice) -> list[tuple[slice, local.Assignment]]:
        """The step on these rows for each set of components that share their errors."""
        errors = self.errors.values[at].unbind(-2)
        sets = [slice(None)] if len(errors) == 1 else [slice(g, g + 1) for g in range(len(errors))]
        cells = (torch.cat([each, self.errors.variances[at]], -1) for each in errors)
        covariates = None if self.errors.covariates is None else self.errors.covariates[at]
        others = self.has_missing, None, covariates
        return [
            (own, local.local_step(self.apart[own], self.scaler, each, *others))
            for own, each in zip(sets, cells, strict=True)
        ]

    def log_densities(self) -> Tensor:
        """``(m, G)``, with the components' constants but without the errors' Jacobian."""
        return torch.cat([log_densities(self.steps(at)) for at in self.slices()])

    def statistics(self, members: Callable[[slice, Tensor], Tensor]) -> Statistics:
        """The sums for the global step, under `members` ``(m, G)`` of rows and log densities."""
        parts = []
        for at in self.slices():
            steps = self.steps(at)
            weights = members(at, log_densities(steps)).mT.unsqueeze(1)
            each = [
                local.statistics(self.apart[own], self.scaler, step, weights[own])
                for own, step in steps
            ]
            parts.append(Statistics.concatenate(each))
        return sum(parts[1:], parts[0]).map(lambda value: value.squeeze(1))


def log_densities(steps: list[tuple[slice, local.Assignment]]) -> Tensor:
    return torch.cat([step.log_mixture for _, step in steps]).mT
