"""Priors as users state them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pyro_nig._checks import check_choice, check_number

BY_COLUMN = ("loc", "drift", "scale_matrix")


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors of a mixture, in the data's own units. Whatever is left as None is set from the data.

    A component draws u ~ IG(1, tail) and then y ~ N(loc + drift · u, u Σ). Every component has
    the same prior, unless `loc` or `weight_concentration` has an entry for each. Such entries name
    the components: there are then exactly that many, each is one cluster, and they keep their
    order.

    Parameters
    ----------
    weight_prior : {"dirichlet", "dirichlet_process"}, default="dirichlet"
        A Dirichlet distribution on the weights, or a Dirichlet process by stick-breaking [1]_,
        truncated at the last component.
    weight_concentration : float or array of shape (components,), default=2.0
        For a Dirichlet, the rows each component is granted before it sees any. For a Dirichlet
        process, the one number α of the sticks' prior Beta(1, α); larger values favour more
        components.
    loc : float or array of shape (d,) or (components, d), optional
        Where components are expected to lie; with covariates, at their mean. By default, each
        column's median.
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
    slope_precision : float, optional
        With covariates and ``slopes="each"``, the effect of one standard deviation of a covariate
        is N(0, Σ / slope_precision). By default it is learned for each covariate, up to 1.
    columns : sequence of str, optional
        The columns to which `loc`, `drift` and `scale_matrix` refer. By default they are the
        labels of those given as pandas objects; without labels, values apply by position.

    References
    ----------
    .. [1] Blei and Jordan (2006), "Variational inference for Dirichlet process mixtures",
       Bayesian Analysis 1(1).

    Examples
    --------
    >>> Priors(loc=[[2.0, 55.0], [4.5, 80.0]], weight_concentration=[1, 2]).n_components
    2
    """

    __module__ = "pyro_nig"  # the name that pickles hold

    weight_concentration: Any = 2.0
    loc: Any = None
    loc_precision: float | None = None
    drift: Any = None
    drift_precision: float | None = None
    scale_matrix: Any = None
    dof: float | None = None
    tail_loc: float = 2.0
    tail_precision: float = 0.01
    weight_prior: str = "dirichlet"
    slope_precision: float | None = None
    columns: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_number("tail_loc", self.tail_loc)
        check_number("tail_precision", self.tail_precision, positive=True)
        for name in ("loc_precision", "drift_precision", "slope_precision", "dof"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), positive=True)
        # Plain tuples make priors comparable, hashable and easy to save.
        if self.columns is not None:
            object.__setattr__(self, "columns", tuple(self.columns))
        for name in BY_COLUMN:
            if (value := getattr(self, name)) is not None:
                labels = _labels(name, value)
                if labels is not None and self.columns is None:
                    object.__setattr__(self, "columns", labels)
                value = _reordered(name, as_numbers(name, value), labels, self.columns)
                object.__setattr__(self, name, value)
        self._check_weights()

    def _check_weights(self) -> None:
        check_choice("weight_prior", self.weight_prior, ("dirichlet", "dirichlet_process"))
        concentration = self.weight_concentration
        if np.ndim(concentration):
            concentration = as_numbers("weight_concentration", concentration)
            object.__setattr__(self, "weight_concentration", concentration)
        for each in concentration or [None] if np.ndim(concentration) else [concentration]:
            check_number("weight_concentration", each, positive=True)
        if (
            np.ndim(concentration)
            and np.ndim(self.loc) == 2
            and len(concentration) != len(self.loc)
        ):
            raise ValueError(
                f"loc has {len(self.loc)} components, but weight_concentration has "
                f"{len(concentration)}"
            )
        if self.weight_prior == "dirichlet_process" and self.n_components is not None:
            raise ValueError(
                "a Dirichlet process gives every component the same prior: it takes one "
                "weight_concentration and one loc; use weight_prior='dirichlet' for one each"
            )

    @property
    def n_components(self) -> int | None:
        """How many components the priors name; None if all have the same prior."""
        if np.ndim(self.loc) == 2:
            return len(self.loc)
        return len(self.weight_concentration) if np.ndim(self.weight_concentration) else None

    def for_columns(self, names: Sequence[str] | None) -> Self:
        """Put the priors in the order of a table's columns.

        Parameters
        ----------
        names : sequence of str or None
            The table's columns, which must be those of `columns` in any order.

        Returns
        -------
        Priors
            The same priors, unchanged if either side has no names.
        """
        if names is None or self.columns is None:
            return self
        stated = {name: value for name in BY_COLUMN if (value := getattr(self, name)) is not None}
        moved = {
            name: _reordered(name, value, self.columns, names) for name, value in stated.items()
        }
        return replace(self, columns=names, **moved)


def _labels(name: str, value: Any) -> tuple[str, ...] | None:
    """The columns that a Series or DataFrame names, if it does so by text."""
    axes = [tuple(axis) for axis in getattr(value, "axes", ())]
    if not axes or not all(isinstance(label, str) for label in axes[-1]):
        return None
    named_rows = all(isinstance(label, str) for label in axes[0])
    if name == "scale_matrix" and named_rows and axes[0] != axes[-1]:
        raise ValueError("scale_matrix must have the same labels, in one order, on both axes")
    return axes[-1]


def _reordered(
    name: str, value: Any, labels: Sequence[str] | None, wanted: Sequence[str] | None
) -> Any:
    array = np.array(value)
    if labels is None or wanted is None or not array.ndim:
        return value
    if array.shape[-1] != len(labels) or len(set(labels)) != len(labels):
        raise ValueError(f"{name} needs one value for each of the columns {list(labels)}")
    if absent := [label for label in wanted if label not in labels]:
        raise ValueError(f"the prior {name} has no value for column {absent[0]!r}")
    if unknown := [label for label in labels if label not in wanted]:
        raise ValueError(f"the prior {name} names {unknown[0]!r}, which is not among the columns")
    order = [labels.index(label) for label in wanted]
    square = name == "scale_matrix" and array.shape == (len(order),) * 2
    return as_numbers(name, (array[order] if square else array)[..., order])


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


def per_component(name: str, value: Any, like: Tensor) -> Tensor:
    """`per_column`, or a row like that for each component."""
    if np.ndim(value) < 2 and np.size(value) in (1, len(like)):
        return per_column(name, value, like)
    if np.shape(value)[1:] != like.shape:
        raise ValueError(
            f"{name} must be one number, or one for each of the {len(like)} columns, or have "
            f"shape (components, {len(like)}); got shape {np.shape(value)}"
        )
    return like.new_tensor(value)


def as_scale_matrix(value: Any, like: Tensor) -> Tensor:
    matrix = like.new_tensor(value)
    if matrix.shape != 2 * like.shape:
        matrix = torch.diag(per_column("scale_matrix", value, like))
    if not torch.allclose(matrix, matrix.T, atol=0) or torch.linalg.cholesky_ex(matrix).info:
        raise ValueError("scale_matrix must be symmetric and positive definite")
    return matrix
