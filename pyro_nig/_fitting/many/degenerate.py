"""Finding and reporting the sets whose fit is missing or not to be trusted."""

from collections import defaultdict
from enum import IntEnum

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig._fitting.loop import Fit
from pyro_nig._fitting.many.rows import Sets

#: Rounding with less than this fraction of a column's variance is too fine to be a real width.
FINE_NOISE = 1e-3
MOST_LISTED = 10


class Fault(IntEnum):
    """A set has the highest that applies, or zero. From `NOT_FINITE` on there is no fit at all."""

    IDLE_COMPONENT = 1
    COLLAPSED = 2
    NOT_FINITE = 3
    EMPTY_COLUMN = 4
    TOO_FEW_ROWS = 5
    INFINITE_VALUE = 6


REASONS = {
    Fault.IDLE_COMPONENT: "a component is empty or repeats another",
    Fault.COLLAPSED: "a component has collapsed onto tied, constant or collinear values",
    Fault.NOT_FINITE: "the ELBO is not finite",
    Fault.EMPTY_COLUMN: "a column has no values",
    Fault.TOO_FEW_ROWS: "there are fewer rows than components, or only one",
    Fault.INFINITE_VALUE: "a value is infinite",
}


def data_faults(sets: Sets, count: int) -> Tensor:
    """Each set's `Fault`, before `count` components are fitted. If all have one, this raises."""
    rows = (sets.weights > 0).sum(-1).maximum(sets.weights.sum(-1))
    faults = _highest(
        {
            Fault.EMPTY_COLUMN: (sets.cell_weights.sum(-2) == 0).any(-1),
            Fault.TOO_FEW_ROWS: rows < max(count, 2),
            Fault.INFINITE_VALUE: sets.values.isinf().flatten(1).any(-1),
        }
    )
    if faults.all():
        raise ValueError(f"no set can be fitted: in the first, {REASONS[Fault(int(faults[0]))]}")
    return faults


def component_faults(fit: Fit, noise: Tensor, spread: Tensor) -> Tensor:
    """Each set's `Fault` after its fit, given its columns' rounding variances and spreads."""
    sums, fine = fit.statistics, noise.where(noise < FINE_NOISE * spread.square(), 0.0)
    precision = fit.posterior.expectations(fit.prior).precision_diagonal
    # The part of a row's squared distance that is rounding noise: 1 for each collapsed direction.
    blur = (precision * fine.unsqueeze(-2)).sum(-1) * sums.inverse_mixing / sums.count
    repeated = (sums.scatter.diff(dim=1) == 0).flatten(2).all(-1).any(-1)
    idle = (sums.count < 0.5).any(-1) | repeated
    return _highest({Fault.IDLE_COMPONENT: idle, Fault.COLLAPSED: (blur > 0.5).any(-1)})


def _highest(found: dict[Fault, Tensor]) -> Tensor:
    return torch.stack([int(fault) * where for fault, where in found.items()]).amax(0)


def report(faults: Tensor) -> dict[int, str]:
    """Warn of the degenerate sets, and return the reason for each."""
    index = faults.nonzero().flatten()
    reasons, by_fault = {}, defaultdict(list)
    for at, fault in torch.stack([index, faults[index]], -1).tolist():
        reasons[at] = REASONS[fault]
        by_fault[fault].append(at)
    for fault, sets in by_fault.items():
        message = f"the fit of {listed(sets)} may mislead"
        if fault >= Fault.NOT_FINITE:
            message = f"{listed(sets)} could not be fitted, and the guide holds a placeholder"
        checks.warn(f"{message}: {REASONS[fault]}", ConvergenceWarning)
    return reasons


def listed(sets: list[int]) -> str:
    more = f" and {len(sets) - MOST_LISTED:,} more" if len(sets) > MOST_LISTED else ""
    return f"set{'s' * (len(sets) > 1)} {', '.join(map(str, sets[:MOST_LISTED]))}{more}"
