"""Several polynomials at once, as one matrix product."""

import torch
from torch import Tensor


def polynomials(coefficients: Tensor, x: Tensor) -> Tensor:
    """Evaluate each row of `coefficients` (lowest power first) at `x`, along a new first axis."""
    powers = [torch.ones_like(x), x]
    for _ in range(coefficients.shape[-1] - 2):
        powers.append(powers[-1] * x)
    return torch.tensordot(coefficients.to(x), torch.stack(powers), dims=1)
