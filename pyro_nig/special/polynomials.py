"""Several polynomials at once, as one matrix product."""

import torch
from torch import Tensor


def powers(x: Tensor, count: int) -> Tensor:
    """1, x, x², … along a new first axis."""
    rows = [torch.ones_like(x), x]
    while len(rows) < count:
        rows.append(rows[-1] * x)
    return torch.stack(rows)


def polynomials(coefficients: Tensor, x: Tensor) -> Tensor:
    """Evaluate each row of `coefficients` (lowest power first) at `x`, along a new first axis."""
    return torch.tensordot(coefficients.to(x), powers(x, coefficients.shape[-1]), dims=1)
