"""Block-diagonal matrices, stored as ``(..., B, p, p)``.

A full scale matrix is one block (B = 1, p = d) and a diagonal one is d blocks of size 1. One set
of formulas then serves both, and the diagonal form costs O(d).
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_nig import _devices as devices

RUN = 512  # the most terms that one float32 matrix product adds up
MAX_BATCH = 65_535  # matrices in one call: more have broken several of the GPUs' solvers


def from_diagonal(values: Tensor, size: int) -> Tensor:
    """The diagonal matrix of `values` ``(..., d)``, in blocks of `size`."""
    return torch.diag_embed(values.unflatten(-1, (-1, size)))


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).flatten(-2)


def to_dense(matrix: Tensor) -> Tensor:
    return matrix.squeeze(-3) if matrix.shape[-3] == 1 else torch.diag_embed(matrix[..., 0, 0])


def resize(matrix: Tensor, size: int) -> Tensor:
    """Change between the full and the diagonal form; the latter drops the other entries."""
    return matrix if matrix.shape[-1] == size else from_diagonal(diagonal(matrix), size)


def product(left: Tensor, right: Tensor) -> Tensor:
    return left * right if left.shape[-1] == 1 else left @ right


def outer(left: Tensor, right: Tensor, size: int) -> Tensor:
    """The diagonal blocks of leftᵀ right, for two ``(..., k, d)`` stacks of rows."""
    if size == 1:
        return (left * right).sum(-2)[..., None, None]
    return over_rows(left.mT, right).unsqueeze(-3)


def over_rows(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, with an error in float32 that does not grow with the inner axis."""
    count = right.shape[-2]
    if right.dtype != torch.float32 or count <= RUN:
        return left @ right
    left, right = (
        pad(each, (0, 0, 0, -count % RUN)).unflatten(-2, (-1, RUN)) for each in (left.mT, right)
    )
    return (left.mT @ right).sum(-3, dtype=devices.widest(right.device)).float()


def apply(matrix: Tensor, rows: Tensor) -> Tensor:
    """Multiply each of the ``(..., k, d)`` `rows` by `matrix`."""
    if matrix.shape[-1] == 1:
        return rows * matrix[..., None, :, 0, 0]
    return rows @ matrix.squeeze(-3).mT


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor; NaN where there is none, so that a failed proposal needs no host sync."""
    if matrix.shape[-1] == 1:
        return matrix.sqrt()

    def factorise(matrix: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(matrix)
        return factor.masked_fill(failed.bool()[..., None, None], torch.nan)

    return _in_batches(factorise, matrix)


def invert_factor(factor: Tensor) -> Tensor:
    if factor.shape[-1] == 1:
        return factor.reciprocal()
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return _in_batches(
        lambda own: torch.linalg.solve_triangular(own, identity, upper=False), factor
    )


def _in_batches(function: Callable[[Tensor], Tensor], matrices: Tensor) -> Tensor:
    if matrices.is_cpu or matrices.shape[:-2].numel() <= MAX_BATCH:
        return function(matrices)
    parts = matrices.flatten(0, -3).split(MAX_BATCH)
    return torch.cat([function(part) for part in parts]).reshape(matrices.shape)


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of a positive definite matrix."""
    root = invert_factor(cholesky(matrix))
    return product(root.mT, root)


def log_determinant(factor: Tensor) -> Tensor:
    """log |L Lᵀ| from the triangular L."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum((-2, -1))
