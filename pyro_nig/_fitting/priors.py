"""Priors as users state them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_nig._checks import check_number


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors of a mixture, in the data's own units. Whatever is left as None is set from the data.

    A component draws u ~ IG(1, tail) and then y ~ N(loc + drift · u, u Σ). Every component has
    the same prior.

    Parameters
    ----------
    weight_concentration : float, default=2.0
        The weights are Dirichlet with this concentration: the rows each component is granted
        before it sees any.
    loc : float or array of shape (d,), optional
        Where components are expected to lie. By default, each column's median.
    loc_precision : float, optional
        The weight of `loc` in rows: a component's location is N(loc, Σ / loc_precision).
    drift : float or array of shape (d,), optional
        The expected drift, which gives the direction and amount of skew. By default, zero.
    drift_precision : float, optional
        A component's drift is N(drift, Σ / drift_precision); larger values allow less skew.
    scale_matrix : float or array of shape (d,) or (d, d), optional
        The typical Σ, or its diagonal, in squared units. A symmetric component has covariance
        Σ / tail. By default it is learned.
    dof : float, optional
        The weight of `scale_matrix` in rows: Σ⁻¹ is Wishart with these degrees of freedom, above
        d − 1. Large values tie the components' scale matrices together. By default it is learned.
    tail_loc, tail_precision : float, default=2.0 and 0.01
        `tail` is normal with this location and precision, truncated at zero. Tails are heavy
        near 0 and Gaussian above about 10; the excess kurtosis is at least 3 / tail.
    """

    __module__ = "pyro_nig"  # the name that pickles hold

    weight_concentration: float = 2.0
    loc: Any = None
    loc_precision: float | None = None
    drift: Any = None
    drift_precision: float | None = None
    scale_matrix: Any = None
    dof: float | None = None
    tail_loc: float = 2.0
    tail_precision: float = 0.01

    def __post_init__(self) -> None:
        check_number("tail_loc", self.tail_loc)
        for name in ("weight_concentration", "tail_precision"):
            check_number(name, getattr(self, name), positive=True)
        for name in ("loc_precision", "drift_precision", "dof"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), positive=True)
        # Plain tuples make priors comparable, hashable and easy to save.
        for name in ("loc", "drift", "scale_matrix"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_numbers(name, getattr(self, name)))


def as_numbers(name: str, value: Any) -> Any:
    """A finite number, vector or matrix as a float or nested tuples."""
    try:
        array = np.asarray(value.tolist() if isinstance(value, Tensor) else value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all() or array.ndim > 2:
        raise ValueError(f"{name} must be a finite number or an array of them; got {value!r}")
    if array.ndim == 2:
        return tuple(map(tuple, array.tolist()))
    return tuple(array.tolist()) if array.ndim else float(array)


def per_column(name: str, value: Any, like: Tensor) -> Tensor:
    """A number, or one for each column, as a tensor shaped like `like`."""
    tensor = like.new_tensor(value)
    if tensor.shape not in ((), like.shape):
        raise ValueError(
            f"{name} must be one number, or one for each of the {len(like)} columns; "
            f"got shape {tuple(tensor.shape)}"
        )
    return tensor.expand_as(like)


def as_scale_matrix(value: Any, like: Tensor) -> Tensor:
    matrix = like.new_tensor(value)
    if matrix.shape != 2 * like.shape:
        matrix = torch.diag(per_column("scale_matrix", value, like))
    if not torch.allclose(matrix, matrix.T, atol=0) or torch.linalg.cholesky_ex(matrix).info:
        raise ValueError("scale_matrix must be symmetric and positive definite")
    return matrix
