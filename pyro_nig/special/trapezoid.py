"""The trapezoid rule on 2 K = ∫ exp(order t − x cosh t) dt, between the series and the expansion.

The integrand is entire, so the error falls geometrically with the step. One grid serves the whole
region x ≥ `temme.LIMIT`, hypot(order, x) ≤ `debye.RADIUS`.
"""

import math

import numpy as np
import torch
from torch import Tensor

from pyro_nig.special.elementwise import constant, table_like, without_autocast

STEP = 0.145
_GRID = STEP * np.arange(-29, 36)
NODES = len(_GRID)

# In base 2, whose exponential is the cheaper one.
_EXPONENTS = constant(np.stack([_GRID, -2 * np.sinh(_GRID / 2) ** 2], -1) / math.log(2))

# The exponent's derivatives in the order and in x, and a row of ones.
_MOMENTS = constant(np.stack([_GRID, -2 * np.sinh(_GRID / 2) ** 2, np.ones(NODES)]))


def _combined(table: Tensor, rows: Tensor) -> Tensor:
    with without_autocast(rows.device):
        return torch.tensordot(table_like(table, rows), rows, dims=1)


def _integrand(order: Tensor, x: Tensor) -> Tensor:
    return _combined(_EXPONENTS, torch.stack([order, x])).exp2_()


def log_kve(order: Tensor, x: Tensor) -> Tensor:
    """log K + x, for order ≥ 0 and arguments of one shape."""
    return (_integrand(order, x).sum(0) * (STEP / 2)).log()


def slopes(order: Tensor, x: Tensor) -> Tensor:
    """The derivatives of `log_kve` in the order and in log x, along a new last axis."""
    by_order, by_x, total = _combined(_MOMENTS, _integrand(order, x)).unbind()
    return torch.stack([by_order / total, x * by_x / total], -1)
