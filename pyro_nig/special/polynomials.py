"""Several polynomials at once."""

import torch
from torch import Tensor

from pyro_nig.special.elementwise import (
    constant,
    may_be_differentiated,
    table_like,
    without_autocast,
)

# Up to this many polynomials, Horner's rule is quicker than a product with a table of powers.
FEW = 4


def _powers(x: Tensor, count: int) -> Tensor:
    """1, x, x², … along a new first axis."""
    if may_be_differentiated(x):
        rows = [torch.ones_like(x), x]
        for _ in range(count - 2):
            rows.append(rows[-1] * x)
        return torch.stack(rows)
    # With nothing to record, fill one buffer, doubling the known powers at each step.
    powers = x.new_empty(count, *x.shape)
    powers[0], powers[1], known = 1, x, 1
    while (more := min(known, count - 1 - known)) > 0:
        torch.mul(powers[1 : more + 1], powers[known], out=powers[known + 1 : known + more + 1])
        known += more
    return powers


def _horner(coefficients: Tensor, x: Tensor) -> Tensor:
    *lower, second, top = coefficients[(..., *[None] * x.ndim)].unbind(coefficients.ndim - 1)
    total = second.addcmul(top, x)
    for coefficient in reversed(lower):
        torch.addcmul(coefficient, total, x, out=total)
    return total


def with_derivatives(coefficients: Tensor) -> Tensor:
    """A table of polynomials, stacked with the table of their derivatives."""
    powers = torch.arange(coefficients.shape[-1], device=coefficients.device)
    return constant([coefficients.tolist(), (coefficients * powers).roll(-1, -1).tolist()])


def polynomials(coefficients: Tensor, x: Tensor) -> Tensor:
    """Evaluate each row of `coefficients` (lowest power first) at `x`, along a new first axis."""
    coefficients = table_like(coefficients, x)
    if not may_be_differentiated(x) and coefficients[..., 0].numel() <= FEW:
        return _horner(coefficients, x)
    with without_autocast(x.device):
        return torch.tensordot(coefficients, _powers(x, coefficients.shape[-1]), dims=1)
