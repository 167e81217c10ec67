"""The multivariate normal inverse Gaussian distribution."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from pyro_nig.distributions import fused
from pyro_nig.distributions.base import (
    blank_copy,
    broadcasts,
    check_tail,
    count_days,
    expand_to,
    finite_tail,
    triangular_root,
)
from pyro_nig.distributions.estimation import multivariate
from pyro_nig.distributions.inverse_gaussian import draw_unit_mean
from pyro_nig.distributions.names import (
    Names,
    aligned,
    aligned_matrix,
    as_names,
    labels_of,
    position_of,
    stated_labels,
)
from pyro_nig.distributions.normal_inverse_gaussian import NormalInverseGaussian
from pyro_nig.special.elementwise import convert, is_concrete, product, result_options, widen

# With more right-hand columns, CUDA's batched triangular solve is reported to be silently wrong.
_MOST_COLUMNS = 524_280


class MultivariateNormalInverseGaussian(TorchDistribution):
    """The multivariate normal inverse Gaussian distribution, that of loc + drift U + √U L Z.

    Z is standard normal, and U is inverse Gaussian with mean 1 / tail and concentration 1.
    With one column it is `NormalInverseGaussian` at ``drift = scale * skew``.

    Parameters
    ----------
    loc : Tensor
        The location, of shape ``(..., d)``.
    drift : Tensor
        The direction and strength of the skew, of shape ``(..., d)``.
    tail : Tensor or float
        Positive, of shape ``(...)``. Small values give heavy tails, large ones a normal shape.
    scale_tril : Tensor, optional
        The lower Cholesky factor L of the scale matrix, of shape ``(..., d, d)``.
    scale_matrix : Tensor, optional
        L Lᵀ itself. Give exactly one of the two.
    validate_args : bool, optional
        Whether to check the parameters and the values. By default, as Pyro is set.
    names : sequence, optional
        The columns' names; by default the labels of `loc`, if it has any. With them, a Series,
        DataFrame or dict is aligned by name or refused, and `marginal` takes names.

    References
    ----------
    O. E. Barndorff-Nielsen (1997). Normal inverse Gaussian distributions and stochastic volatility
    modelling. Scandinavian Journal of Statistics 24, 1-13.

    Examples
    --------
    >>> drift = torch.tensor([1.0, 0.0])
    >>> assets = MultivariateNormalInverseGaussian(torch.zeros(2), drift, 2.0, torch.eye(2))
    >>> assets.variance
    tensor([0.6250, 0.5000])
    """

    arg_constraints = {
        "loc": constraints.real_vector,
        "drift": constraints.real_vector,
        "tail": constraints.positive,
        "scale_tril": constraints.lower_cholesky,
    }
    support = constraints.real_vector
    has_rsample = True
    #: The columns' names, or None.
    names: Names | None = None

    def __init__(
        self,
        loc: Tensor,
        drift: Tensor,
        tail: Tensor | float,
        scale_tril: Tensor | None = None,
        scale_matrix: Tensor | None = None,
        validate_args: bool | None = None,
        *,
        names: Iterable[Hashable] | None = None,
    ) -> None:
        if (scale_tril is None) == (scale_matrix is None):
            raise ValueError("give exactly one of scale_tril and scale_matrix")
        matrix = scale_matrix if scale_tril is None else scale_tril
        names = stated_labels(loc) if names is None else names
        if names is not None:
            self.names = as_names(names, len(labels_of(loc) or ()) or np.shape(loc)[-1])
            loc, drift = aligned(loc, self.names, "loc"), aligned(drift, self.names, "drift")
            form = "scale_matrix" if scale_tril is None else "scale_tril"
            matrix = aligned_matrix(matrix, self.names, form)
        given = (loc, drift, tail, matrix)
        options = result_options(*given)
        loc, drift, tail, matrix = (convert(value, **options) for value in given)
        batch_shape = _batch_shape(loc, drift, tail, matrix)
        if scale_tril is None:
            matrix = _factor(
                matrix, self._validate_args if validate_args is None else validate_args
            )
        # Kept unexpanded, so that a plate does not copy or solve with one matrix many times.
        self._given = (loc, drift, tail, matrix)
        self._publish(batch_shape)
        super().__init__(batch_shape, loc.shape[-1:], validate_args=validate_args)
        if self._validate_args:
            check_tail(tail)

    @classmethod
    def fit(
        cls,
        X: Any,
        weights: Any = None,
        *,
        loc: Any = None,
        drift: Any = None,
        tail: Any = None,
        scale_tril: Any = None,
        scale_matrix: Any = None,
        standard_errors: bool = False,
    ) -> Any:
        """The maximum-likelihood distribution of the rows of `X`.

        Parameters
        ----------
        X : Tensor, array or DataFrame
            Of shape ``(n, d)``. A row that is all NaN is skipped.
        weights : Tensor, array or Series, optional
            How many times each row counts.
        loc, drift, tail, scale_tril, scale_matrix : Tensor or float, optional
            Parameters to hold fixed. ``drift=0`` fits a symmetric distribution.
        standard_errors : bool
            Also return a dict of the standard errors of `loc`, `drift`, `tail` and `scale_tril`,
            from the observed information.

        Returns
        -------
        MultivariateNormalInverseGaussian or (MultivariateNormalInverseGaussian, dict)
            In the dtype and on the device of `X`, with its columns' `names` if it has any.
        """
        names = labels_of(X)
        scale_tril = aligned_matrix(scale_tril, names, "scale_tril")
        if scale_matrix is not None:
            if scale_tril is not None:
                raise ValueError("fix at most one of scale_tril and scale_matrix")
            scale_tril = _factor(
                widen(aligned_matrix(scale_matrix, names, "scale_matrix"))[0], True
            )
        given = {"loc": loc, "drift": drift, "tail": tail, "scale_tril": scale_tril}
        parameters, errors = multivariate.fit(cls, X, weights, given, standard_errors)
        fitted = cls(*parameters.values(), names=names)  # type: ignore[arg-type]
        return (fitted, errors) if standard_errors else fitted

    @classmethod
    def infer_shapes(cls, **shapes: Sequence[int] | None) -> tuple[torch.Size, torch.Size]:
        """The batch shape and the event shape, from the shapes of the arguments.

        Parameters
        ----------
        **shapes : sequence of int
            The shape of each argument, by its name.

        Returns
        -------
        tuple of torch.Size
        """
        stand_ins = {
            name: torch.empty(shape, device="meta")
            for name, shape in shapes.items()
            if shape is not None
        }
        example = cls(**stand_ins, validate_args=False)
        return example.batch_shape, example.event_shape

    def _publish(self, shape: Sequence[int]) -> None:
        self.loc, self.drift, self.tail, self.scale_tril = (
            expand_to(value, (*shape, *value.shape[value.dim() - rank :]))
            for value, rank in zip(self._given, (1, 1, 0, 2), strict=True)
        )

    def expand(self, batch_shape: Sequence[int], _instance: Self | None = None) -> Self:
        """The same distribution with a larger batch shape, without copying its parameters.

        Parameters
        ----------
        batch_shape : sequence of int
            A shape to which the present one broadcasts.

        Returns
        -------
        Distribution
            Of the same class.
        """
        new = blank_copy(self, batch_shape, _instance)
        new._publish(batch_shape)
        return new

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density.

        Parameters
        ----------
        value : Tensor, array, Series or DataFrame
            Rows of shape ``(..., d)``. Labelled columns are aligned with `names`.

        Returns
        -------
        Tensor
            One number for each row, broadcast with the batch shape.
        """
        value = aligned(value, self.names, "value")
        options = result_options(value, self.loc)
        dtype = options["dtype"]
        options["dtype"] = torch.promote_types(dtype, torch.float32)  # no solver takes less
        value, *parameters = (convert(v, **options) for v in (value, *self._given))
        log_density = self._compiled_log_density(value, *parameters)
        if log_density is None:
            if self._validate_args and value.numel():
                self._validate_sample(value)
            log_density = torch.broadcast_tensors(_log_density(value, *parameters), self.tail)[0]
        return (log_density - parameters[-1].diagonal(dim1=-2, dim2=-1).log().sum(-1)).to(dtype)

    def _compiled_log_density(
        self, value: Tensor, loc: Tensor, drift: Tensor, tail: Tensor, tril: Tensor
    ) -> Tensor | None:
        """`_log_density` by the kernel, which succeeds only on values that are valid."""
        if not fused.has_kernel(value, loc, drift, tail, tril):
            return None
        if value.shape[-1:] != self.event_shape or not broadcasts(
            value.shape[:-1], self.batch_shape
        ):
            return None
        z, skew = (_apply(_solve_lower, tril, vectors) for vectors in (value - loc, drift))
        shapes = z.shape[:-1], self.batch_shape
        return fused.compiled_log_density((z, None, None, tail, skew), shapes, z.dtype)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact draws, with pathwise derivatives.

        Parameters
        ----------
        sample_shape : sequence of int, optional
            The leading axes of the result.

        Returns
        -------
        Tensor
            Of shape ``sample_shape + batch_shape + event_shape``.
        """
        loc, drift, tail, tril = self._given
        shape = self._extended_shape(torch.Size(sample_shape))
        (wide_tail,) = widen(finite_tail(tail))
        mixing = (draw_unit_mean(wide_tail, shape[:-1]) / wide_tail).to(tail.dtype).unsqueeze(-1)
        noise = _apply(product, tril, torch.randn_like(loc.expand(shape)))
        return loc + drift * mixing + mixing.sqrt() * noise

    def _columns(self) -> NormalInverseGaussian:
        """Every column's own distribution, along the last batch axis."""
        _, drift, tail, tril = self._given
        scale = torch.linalg.vector_norm(tril, dim=-1)
        return NormalInverseGaussian(self.loc, scale, tail.unsqueeze(-1), drift / scale, False)

    @property
    def scale_matrix(self) -> Tensor:
        """L Lᵀ."""
        tril = self._given[-1]
        return product(tril, tril.mT).expand_as(self.scale_tril)

    @property
    def mean(self) -> Tensor:
        """E X."""
        return self._columns().mean

    @property
    def variance(self) -> Tensor:
        """Each column's variance."""
        return self._columns().variance

    @property
    def skewness(self) -> Tensor:
        """Each column's third standardised moment."""
        return self._columns().skewness

    @property
    def kurtosis(self) -> Tensor:
        """Each column's excess kurtosis."""
        return self._columns().kurtosis

    @property
    def covariance_matrix(self) -> Tensor:
        """Cov X."""
        shift = self.drift / self.tail.unsqueeze(-1)
        outer = shift.unsqueeze(-1) * shift.unsqueeze(-2)
        return (self.scale_matrix + outer) / self.tail[..., None, None]

    def horizon(self, days: Tensor | float) -> Self:
        """The distribution of the sum of `days` independent draws.

        Parameters
        ----------
        days : Tensor or float
            Positive, and not necessarily an integer. It broadcasts with the batch shape.

        Returns
        -------
        MultivariateNormalInverseGaussian
        """
        loc, drift, _, tril = self._given
        count = count_days(days, loc)
        each = count.unsqueeze(-1)
        parameters = (each * loc, each**2 * drift, count * self.tail, each.unsqueeze(-1) * tril)
        return type(self)(*parameters, validate_args=self._validate_args, names=self.names)

    def marginal(self, indices: Any) -> Any:
        """The distribution of ``X[..., indices]``.

        Parameters
        ----------
        indices : int, name, slice, or a sequence of positions or names
            The columns to keep. An integer is always a position.

        Returns
        -------
        NormalInverseGaussian or MultivariateNormalInverseGaussian
            The former for a single position or name.
        """
        loc, drift, _, tril = self._given
        chosen, single = _positions(indices, self.event_shape[0], self.names)
        names = self.names and tuple(self.names[index] for index in chosen)
        image = self._image(loc[..., chosen], drift[..., chosen], tril[..., chosen, :], names)
        return image._univariate() if single else image

    def affine(self, matrix: Tensor, shift: Tensor | float = 0.0) -> Any:
        """The distribution of ``matrix @ X + shift``.

        Parameters
        ----------
        matrix : Tensor, array, Series, DataFrame or dict
            Of shape ``(..., k, d)`` with independent rows, or a vector ``(d,)`` such as a
            portfolio's weights. Labelled columns are aligned with `names`, and a DataFrame's index
            names the result.
        shift : Tensor or float, optional
            Added to the product.

        Returns
        -------
        NormalInverseGaussian or MultivariateNormalInverseGaussian
            The former for a vector.
        """
        matrix, shift, names = self._aligned_map(matrix, shift)
        options = result_options(matrix, shift, self.loc)
        given = (matrix, shift, *self._given)
        matrix, shift, loc, drift, _, tril = (convert(value, **options) for value in given)
        columns = self.event_shape[0]
        if matrix.dim() == 1 and len(matrix) == columns:
            return self.affine(matrix.unsqueeze(0), shift.unsqueeze(-1))._univariate()
        if matrix.dim() < 2 or matrix.shape[-1] != columns or not 0 < matrix.shape[-2] <= columns:
            raise ValueError(
                f"matrix must have {columns} columns and from 1 to {columns} rows; "
                f"got shape {tuple(matrix.shape)}"
            )
        if is_concrete(matrix):
            rows = matrix.detach() / matrix.detach().abs().amax(-1, keepdim=True)
            # The diagonal holds each row's distance from the span of those before it.
            distances = triangular_root(rows).diagonal(dim1=-2, dim2=-1)
            if not (distances > 4 * columns * torch.finfo(rows.dtype).eps).all():
                raise ValueError("the rows of matrix must be finite and linearly independent")
        loc, drift = (_apply(product, matrix, vector) for vector in (loc, drift))
        return self._image(loc + shift, drift, product(matrix, tril), names)

    def _aligned_map(self, matrix: Any, shift: Any) -> tuple[Any, Any, Names | None]:
        """The arguments of `affine` in the order of the columns, and the names of its result."""
        names = stated_labels(matrix.T) if hasattr(matrix, "iloc") and matrix.ndim == 2 else None
        return aligned(matrix, self.names, "matrix"), aligned(shift, names, "shift"), names

    def _named(self, names: Iterable[Hashable] | None) -> Self:
        new = blank_copy(self, self.batch_shape, None)
        new.names = as_names(names, self.event_shape[0])
        return new

    def _image(self, loc: Tensor, drift: Tensor, root: Tensor, names: Names | None) -> Any:
        """The same tail, with the scale matrix root rootᵀ."""
        return MultivariateNormalInverseGaussian(
            loc,
            drift,
            self.tail,
            triangular_root(root),
            validate_args=self._validate_args,
            names=names,
        )

    def _univariate(self) -> NormalInverseGaussian:
        """The same distribution without its event axis of length 1."""
        loc, drift, _, tril = self._given
        scale = tril[..., 0, 0]
        skew = drift[..., 0] / scale
        return NormalInverseGaussian(loc[..., 0], scale, self.tail, skew, self._validate_args)


def _batch_shape(loc: Tensor, drift: Tensor, tail: Tensor, matrix: Tensor) -> torch.Size:
    event = loc.shape[-1:]
    if not event or drift.shape[-1:] != event or matrix.shape[-2:] != event + event:
        shapes = ", ".join(str(tuple(value.shape)) for value in (loc, drift, matrix))
        raise ValueError(
            "loc, drift and the scale must have shapes (..., d), (..., d) and (..., d, d); "
            f"got {shapes}"
        )
    return torch.broadcast_tensors(loc[..., 0], drift[..., 0], tail, matrix[..., 0, 0])[0].shape


def _factor(scale_matrix: Tensor, validate: bool) -> Tensor:
    if validate and not constraints.positive_definite.check(scale_matrix).all():
        raise ValueError("scale_matrix must be symmetric and positive definite")
    return torch.linalg.cholesky(scale_matrix)


def _positions(indices: Any, columns: int, names: Names | None) -> tuple[list[int], bool]:
    """The chosen columns' positions, and whether one was given alone."""
    chosen = indices.tolist() if hasattr(indices, "tolist") else indices
    if isinstance(chosen, slice) and not any(
        isinstance(end, str) for end in (chosen.start, chosen.stop)
    ):
        chosen = range(columns)[chosen]
    is_name = isinstance(chosen, str) or (isinstance(chosen, tuple) and chosen in (names or ()))
    single = is_name or not isinstance(chosen, Iterable)
    listed = [
        each.item() if hasattr(each, "item") else each for each in ([chosen] if single else chosen)
    ]
    listed = [
        each if isinstance(each, Real | slice | list) else position_of(each, names)
        for each in listed
    ]
    valid = all(type(index) is int and -columns <= index < columns for index in listed)
    if not (valid and listed and len({index % columns for index in listed}) == len(listed)):
        kinds = f"distinct integers below {columns}{' or names' if names else ''}"
        raise ValueError(f"indices must be {kinds}; got {indices!r}")
    return listed, single


def _log_density(value: Tensor, loc: Tensor, drift: Tensor, tail: Tensor, tril: Tensor) -> Tensor:
    """The log density in torch, without the scale's determinant."""
    # A stand-in keeps the gradients finite where such a row is masked out afterwards.
    size = value.detach().abs().amax(-1)
    value = value.where(size.isfinite().unsqueeze(-1), 0.0)
    # A row so far out that it might overflow is shrunk by a power of 2, which is exact.
    far = 2.0 ** (math.frexp(torch.finfo(size.dtype).max)[1] // 2)
    shrink = torch.ones_like(size).masked_fill(size > far, 1 / far).unsqueeze(-1)
    z = _apply(_solve_lower, tril, (value * shrink).addcmul(loc, -shrink))
    skew = _apply(_solve_lower, tril, drift)
    log_density = fused.standard_log_density(z, shrink.squeeze(-1), finite_tail(tail), skew)
    return log_density.where(size.isfinite(), -size)


def _solve_lower(tril: Tensor, columns: Tensor) -> Tensor:
    if columns.shape[-1] <= _MOST_COLUMNS:
        return torch.linalg.solve_triangular(tril, columns, upper=False)
    return torch.cat([_solve_lower(tril, part) for part in columns.split(_MOST_COLUMNS, -1)], -1)


def _apply(operation: Callable[..., Tensor], matrix: Tensor, vectors: Tensor) -> Tensor:
    """Apply ``operation(matrix, columns)`` to vectors, without a copy of the matrix for each."""
    if matrix.dim() == 2:
        columns = vectors.reshape(-1, vectors.shape[-1]).mT
        return operation(matrix, columns).mT.reshape(*vectors.shape[:-1], matrix.shape[0])
    rank = max(matrix.dim() - 2, vectors.dim() - 1)
    matrix = matrix[(None,) * (rank + 2 - matrix.dim())]
    vectors = vectors[(None,) * (rank + 1 - vectors.dim())]
    shared = [axis for axis in range(rank) if matrix.shape[axis] == 1]
    last = list(range(-len(shared), 0))
    moved = vectors.movedim(shared, last)
    kept = rank + 1 - len(shared)
    columns = moved.unsqueeze(-1).flatten(kept)
    result = operation(matrix.squeeze(shared), columns)
    return result.reshape(result.shape[:-1] + moved.shape[kept:]).movedim(last, shared)
