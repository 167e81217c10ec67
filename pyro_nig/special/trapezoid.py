"""The trapezoid rule on 2 K = ∫ exp(order t − x cosh t) dt, between the series and the expansion.

The integrand is entire, so the error falls geometrically with the step. One grid serves the whole
region x ≥ `temme.LIMIT`, hypot(order, x) ≤ `debye.RADIUS`.
"""

import math

import numpy as np
import torch
from torch import Tensor

from pyro_nig.special.elementwise import constant, table_like

STEP = 0.145
_GRID = STEP * np.arange(-29, 36)
NODES = len(_GRID)

# In base 2, whose exponential is the cheaper one.
_EXPONENTS = constant(np.stack([_GRID, -2 * np.sinh(_GRID / 2) ** 2], -1) / math.log(2))


def log_kve(order: Tensor, x: Tensor) -> Tensor:
    """log K + x, for order ≥ 0 and arguments of one shape."""
    exponents = torch.tensordot(table_like(_EXPONENTS, x), torch.stack([order, x]), dims=1)
    return (exponents.exp2_().sum(0) * (STEP / 2)).log()
