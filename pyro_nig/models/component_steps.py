"""CAVI's local step for each component apart, on errors that may differ between components."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from pyro_nig._vi.backends import local
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.scaler import Cells, Scaler
from pyro_nig._vi.statistics import Statistics
from pyro_nig.models.measurement import Errors
from pyro_nig.models.missing import find_missing


class ComponentSteps:
    """The local step on the `errors` of m rows, for `expectations` that hold no rounding noise.

    Each component passes through the step as a fit of its own. That gives its log density, which
    a responsibility would lose by underflow just where a row's weights overrule it.
    """

    def __init__(self, expectations: Expectations, scaler: Scaler, errors: Errors) -> None:
        self.apart = expectations.map(lambda value: value.unsqueeze(1))
        self.scaler, self.errors = scaler.exact, errors
        if errors.covariates is not None:  # they are standardised already
            ones = errors.covariates.new_ones(errors.covariates.shape[-1])
            self.scaler = replace(self.scaler, covariate_centre=0 * ones, covariate_scale=ones)
        self.has_missing = find_missing(errors.values) is not None

    def slices(self) -> Iterator[slice]:
        censored = self.errors.sides is not None
        return local.chunk_slices(self.apart, len(self.errors.values), self.has_missing, censored)

    def steps(self, at: slice) -> list[tuple[slice, local.Assignment]]:
        """The step on these rows for each set of components that share their errors."""
        errors = Errors._make(None if each is None else each[at] for each in self.errors)
        tables = self.scaler.standardise(errors.values).unbind(-2)
        sets = [slice(None)] if len(tables) == 1 else [slice(g, g + 1) for g in range(len(tables))]
        variances = errors.variances / self.scaler.scale.square()
        cells = (Cells(rows, variances, errors.sides) for rows in tables)
        others = self.has_missing, None, errors.covariates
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
