"""Block-diagonal matrices, stored as ``(..., B, p, p)``.

A full scale matrix is one block (B = 1, p = d) and a diagonal one is d blocks of size 1. One set
of formulas then serves both, and the diagonal form costs O(d).
"""

import torch
from torch import Tensor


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
    return (left.mT @ right).unsqueeze(-3)


def apply(matrix: Tensor, rows: Tensor) -> Tensor:
    """Multiply each of the ``(..., k, d)`` `rows` by `matrix`."""
    if matrix.shape[-1] == 1:
        return rows * matrix[..., None, :, 0, 0]
    return rows @ matrix.squeeze(-3).mT


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor; NaN where there is none, so that a failed proposal needs no host sync."""
    if matrix.shape[-1] == 1:
        return matrix.sqrt()
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill(failed.bool()[..., None, None], torch.nan)


def invert_factor(factor: Tensor) -> Tensor:
    if factor.shape[-1] == 1:
        return factor.reciprocal()
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of a positive definite matrix."""
    root = invert_factor(cholesky(matrix))
    return product(root.mT, root)


def log_determinant(factor: Tensor) -> Tensor:
    """log |L Lᵀ| from the triangular L."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum((-2, -1))
