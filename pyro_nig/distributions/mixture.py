"""A finite mixture of normal inverse Gaussian distributions."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Self

import torch
from pyro.distributions import Categorical, TorchDistribution, constraints
from torch import Tensor

from pyro_nig.distributions.base import LineFamily, Overshoot, blank_copy, expand_to
from pyro_nig.distributions.inversion import Axis, Tails, sinh_axis
from pyro_nig.distributions.multivariate_normal_inverse_gaussian import (
    MultivariateNormalInverseGaussian,
)
from pyro_nig.distributions.names import Names, aligned
from pyro_nig.distributions.normal_inverse_gaussian import NormalInverseGaussian
from pyro_nig.special.elementwise import (
    convert,
    from_array,
    may_be_differentiated,
    result_options,
    widen,
)

# Numbers drawn at a time: every component draws, and one of them is kept.
_DRAW_CHUNK = 2**22


class MixtureOfNIG(TorchDistribution):
    """A mixture of NIG or multivariate NIG components, with the assignment summed out.

    Its support is all of the real line or space, so it also serves as the prior of a latent site.

    Parameters
    ----------
    weights : Tensor or Categorical, optional
        Of shape ``(..., G)``, summing to 1 along the last axis.
    components : NormalInverseGaussian or MultivariateNormalInverseGaussian
        Of batch shape ``(..., G)``.
    validate_args : bool, optional
        Whether to check the parameters and the values. By default, as Pyro is set.
    logits : Tensor, optional
        In place of `weights`, their logarithms up to a constant. −∞ is a weight of zero.
    names : sequence, optional
        The columns' names; by default those of multivariate `components`. With them, a Series,
        DataFrame or dict is aligned by name or refused, and `marginal` takes names.

    Examples
    --------
    >>> regimes = NormalInverseGaussian(torch.tensor([0.0, -4.0]), 1.0, 2.0, 0.0)
    >>> MixtureOfNIG(torch.tensor([0.75, 0.25]), regimes).mean
    tensor(-1.)
    """

    arg_constraints = {"weights": constraints.simplex}
    #: The log weights, if they were given: they tell apart weights that underflow.
    _logits: Tensor | None = None

    def __init__(
        self,
        weights: Tensor | torch.distributions.Categorical | None = None,
        components: NormalInverseGaussian | MultivariateNormalInverseGaussian | None = None,
        validate_args: bool | None = None,
        *,
        logits: Tensor | None = None,
        names: Iterable[Hashable] | None = None,
    ) -> None:
        if not isinstance(components, NormalInverseGaussian | MultivariateNormalInverseGaussian):
            raise TypeError(f"components must be a NIG or MNIG; got {type(components).__name__}")
        if (weights is None) == (logits is None):
            raise ValueError("give exactly one of weights and logits")
        if names is not None:
            if isinstance(components, NormalInverseGaussian):
                raise ValueError("names need multivariate components: a NIG has no columns")
            components = components._named(names)
        if isinstance(weights, torch.distributions.Categorical):
            weights = weights.probs
        given = weights if logits is None else logits
        weights = convert(given, **result_options(components.loc, given))
        if logits is not None:
            self._logits, weights = weights.log_softmax(-1), weights.softmax(-1)
        if not weights.dim() or components.batch_shape[-1:] != weights.shape[-1:]:
            raise ValueError(
                f"{'weights' if logits is None else 'logits'} of shape {tuple(weights.shape)} and "
                f"components of batch shape {tuple(components.batch_shape)} must both end in the "
                "number of components"
            )
        shape = torch.broadcast_tensors(weights, components.tail)[0].shape
        self.weights = expand_to(weights, shape)
        self.components = (
            components if components.batch_shape == shape else components.expand(shape)
        )
        super().__init__(shape[:-1], components.event_shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return self.components.support

    @property
    def names(self) -> Names | None:
        """The columns' names, or None."""
        return self.components.names if self.event_shape else None

    @property
    def logits(self) -> Tensor:
        """The logarithms of the weights."""
        return self.weights.log() if self._logits is None else self._logits.expand_as(self.weights)

    def _with(self, components: Any, change: Callable[[Tensor], Tensor] = lambda v: v) -> Self:
        """Other components, under the weights in the form in which they were given."""
        if self._logits is None:
            return type(self)(change(self.weights), components, self._validate_args)
        return type(self)(None, components, self._validate_args, logits=change(self.logits))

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
        new.weights = self.weights.expand(*batch_shape, -1)
        new.components = self.components.expand(new.weights.shape)
        return new

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density.

        Parameters
        ----------
        value : Tensor, array, Series or DataFrame
            Numbers, or rows ``(..., d)`` for multivariate components. Labelled columns are aligned
            with `names`.

        Returns
        -------
        Tensor
            One number for each value or row, broadcast with the batch shape.
        """
        value = aligned(value, self.names, "value")
        value = convert(value, **result_options(value, self.weights))
        if self._validate_args and value.numel():
            self._validate_sample(value)
        log_densities = self.components.log_prob(value.unsqueeze(self._axis))
        return _log_average(self.weights, self._logits, log_densities)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact draws. They have no pathwise derivative, since the assignment is discrete.

        Parameters
        ----------
        sample_shape : sequence of int, optional
            The leading axes of the result.

        Returns
        -------
        Tensor
            Of shape ``sample_shape + batch_shape + event_shape``.
        """
        count = math.prod(sample_shape)
        step = max(1, _DRAW_CHUNK // max(1, self.components.loc.numel()))
        draws = [self._draw(min(step, count - start)) for start in range(0, max(count, 1), step)]
        return torch.cat(draws).reshape(self._extended_shape(torch.Size(sample_shape)))

    def _draw(self, count: int) -> Tensor:
        draws = self.components.sample((count,)).to(self.weights.dtype)
        if not count:
            return draws.select(self._axis, 0)
        index = Categorical(self.weights, validate_args=False).sample((count,))
        index = index.reshape(index.shape + (1,) * -self._axis)
        return draws.take_along_dim(index, self._axis).squeeze(self._axis)

    @property
    def _axis(self) -> int:
        """The components' axis in a tensor that ends in the event shape."""
        return -1 - self.event_dim

    def _average(self, values: Tensor, rank: int) -> Tensor:
        return (self.weights.reshape(self.weights.shape + (1,) * rank) * values).sum(-1 - rank)

    @property
    def mean(self) -> Tensor:
        """E X."""
        return self._average(self.components.mean, self.event_dim)

    @property
    def variance(self) -> Tensor:
        """Each column's variance."""
        deviation = self.components.mean - self.mean.unsqueeze(self._axis)
        return self._average(self.components.variance + deviation.square(), self.event_dim)

    @property
    def covariance_matrix(self) -> Tensor:
        """Cov X, for multivariate components."""
        components = self._multivariate()
        deviation = components.mean - self.mean.unsqueeze(-2)
        return self._average(
            components.covariance_matrix + deviation.unsqueeze(-1) * deviation.unsqueeze(-2), 2
        )

    def marginal(self, indices: Any) -> "MixtureOfNIG":
        """The distribution of ``X[..., indices]``, for multivariate components.

        Parameters
        ----------
        indices : int, name, slice, or a sequence of positions or names
            The columns to keep. An integer is always a position.

        Returns
        -------
        MixtureOfNIG
            Univariate for a single position or name.
        """
        return self._with(self._multivariate().marginal(indices))

    def affine(self, matrix: Tensor, shift: Tensor | float = 0.0) -> "MixtureOfNIG":
        """The distribution of ``matrix @ X + shift``, for multivariate components.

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
        MixtureOfNIG
            Univariate for a vector.
        """
        matrix, shift, names = self._multivariate()._aligned_map(matrix, shift)
        options = result_options(matrix, shift, self.weights)
        matrix, shift = convert(matrix, **options), convert(shift, **options)
        if matrix.dim() > 1:
            matrix, shift = matrix.unsqueeze(-3), torch.atleast_1d(shift).unsqueeze(-2)
        else:
            shift = shift.unsqueeze(-1)
        image = self._multivariate().affine(matrix, shift)
        return self._with(image if names is None else image._named(names))

    def horizon(self, days: Tensor | float) -> "MixtureOfNIG":
        """The distribution of the sum of `days` independent draws, for a single component.

        Parameters
        ----------
        days : Tensor or float
            Positive, and not necessarily an integer. It broadcasts with the batch shape.

        Returns
        -------
        MixtureOfNIG
        """
        if self.weights.shape[-1] > 1:
            raise ValueError(
                "a sum of days that each draw their own component has no closed form; sum samples "
                "instead. If one component holds for all of the days, the sum is "
                "MixtureOfNIG(mixture.weights, mixture.components.horizon(days))"
            )
        count = convert(days, **result_options(self.weights, days))
        return self._with(self.components.horizon(count.unsqueeze(-1) if count.dim() else days))

    def _multivariate(self) -> MultivariateNormalInverseGaussian:
        if isinstance(self.components, NormalInverseGaussian):
            raise ValueError("this mixture is univariate: it has no columns to choose or combine")
        return self.components

    def _on_line(self) -> "_ScalarMixture":
        components = self.components
        if isinstance(components, MultivariateNormalInverseGaussian):
            if self.event_shape != (1,):
                raise ValueError(
                    f"tails and quantiles need one column, not {self.event_shape[0]}; "
                    "choose one with marginal(index) or combine them with affine(weights)"
                )
            components = components._univariate()
        return _ScalarMixture(self.weights, self._logits, components, self._validate_args)

    def _numbers(self, value: Any) -> Any:
        """Rows of one column as plain numbers; plain numbers as they are."""
        if hasattr(value, "columns"):
            value = from_array(aligned(value, self.names, "value"))
        is_rows = self.event_shape and getattr(value, "shape", ())[-1:] == (1,)
        return value[..., 0] if is_rows else value

    def cdf(self, value: Tensor | float) -> Tensor:
        """P(X ≤ value), for one column.

        Parameters
        ----------
        value : Tensor or float
            Numbers, or rows ``(..., 1)`` for multivariate components.

        Returns
        -------
        Tensor
            One number for each element of the broadcast shape.
        """
        return self._on_line().cdf(self._numbers(value))

    def log_cdf(self, value: Tensor | float) -> Tensor:
        """log P(X ≤ value), for one column.

        Parameters
        ----------
        value : Tensor or float
            Numbers, or rows ``(..., 1)`` for multivariate components.

        Returns
        -------
        Tensor
            One number for each element of the broadcast shape.
        """
        return self._on_line().log_cdf(self._numbers(value))

    def log_sf(self, value: Tensor | float) -> Tensor:
        """log P(X > value), for one column.

        Parameters
        ----------
        value : Tensor or float
            Numbers, or rows ``(..., 1)`` for multivariate components.

        Returns
        -------
        Tensor
            One number for each element of the broadcast shape.
        """
        return self._on_line().log_sf(self._numbers(value))

    def icdf(self, value: Tensor | float) -> Tensor:
        """The quantile function, for one column.

        Parameters
        ----------
        value : Tensor or float
            Probabilities in [0, 1], which broadcast with the batch shape.

        Returns
        -------
        Tensor
            The quantiles, which end in the event shape. For returns, the value at risk is minus the
            quantile.
        """
        quantiles = self._on_line().icdf(value)
        return quantiles.reshape(quantiles.shape + self.event_shape)

    def expected_shortfall(self, p: Tensor | float) -> Tensor:
        """The mean below the quantile at probability `p`, for one column.

        Parameters
        ----------
        p : Tensor or float
            Probabilities in [0, 1], which broadcast with the batch shape.

        Returns
        -------
        Tensor
            Shaped as the result of `icdf`, and negative for a loss.
        """
        means = self._on_line().expected_shortfall(p)
        return means.reshape(means.shape + self.event_shape)


def _log_average(weights: Tensor, logits: Tensor | None, log_values: Tensor) -> Tensor:
    """log Σ weights exp(log_values), with the right gradients where a weight is zero."""
    fixed = weights.detach()
    terms = (fixed.log() if logits is None else logits) + log_values
    # A row without a finite term would turn every gradient into NaN, even if it is masked out.
    top = terms.detach().amax(-1, keepdim=True)
    total = terms.where(top.isfinite(), 0.0).logsumexp(-1, keepdim=True)
    if logits is None and may_be_differentiated(weights):
        # The sum is linear in the weights, so their derivatives need not pass through log 0. At a
        # weight of zero the slope has no bound; it stops where a sum over rows is still finite.
        limits = torch.finfo(total.dtype)
        log_slopes = log_values.where(top.isfinite(), 0.0) - total
        too_steep = (fixed < limits.tiny) & (log_slopes > math.log(limits.max) - 20)
        slopes = log_slopes.masked_fill(too_steep, math.log(limits.max) - 20).exp()
        total = total + ((weights - fixed) * slopes).sum(-1, keepdim=True).log1p()
    return total.where(top.isfinite(), top).squeeze(-1)


class _ScalarMixture(LineFamily):
    """A mixture of one column, as a family that has tails and quantiles."""

    arg_constraints = {}

    def __init__(
        self,
        weights: Tensor,
        logits: Tensor | None,
        components: NormalInverseGaussian,
        validate: bool,
    ) -> None:
        self._given, self.components = (weights, *components._given), components
        # Single-precision weights miss a sum of 1 by more than a far tail holds.
        (wide,) = widen(weights)
        self.logits = None if logits is None else widen(logits)[0].log_softmax(-1)
        self.weights = (
            wide / wide.sum(-1, keepdim=True) if self.logits is None else self.logits.exp()
        )
        TorchDistribution.__init__(self, weights.shape[:-1], validate_args=validate)

    @property
    def mean(self) -> Tensor:
        return (self.weights * self.components.mean).sum(-1)

    def _log_average(self, log_values: Tensor) -> Tensor:
        return _log_average(self.weights, self.logits, log_values)

    def _log_density(self, x: Tensor) -> Tensor:
        return self._log_average(self.components._log_density(x.unsqueeze(-1)))

    def _log_tails(self, x: Tensor) -> Tails:
        lower, upper = map(self._log_average, self.components._log_tails(x.unsqueeze(-1)))
        is_upper = upper < lower
        return Tails.from_one(upper.where(is_upper, lower), is_upper)

    def _overshoot(self, x: Tensor) -> Overshoot:
        mass, mean, log_beyond = self.components._overshoot(x.unsqueeze(-1))
        mass, mean = ((self.weights * value).sum(-1) for value in (mass, mean))
        return Overshoot(mass, mean, self._log_average(log_beyond))

    def _axis(self) -> Axis:
        # The narrowest component needs the finest resolution, which the axis has at its centre.
        loc, scale = widen(self.components.loc, self.components.scale)
        width, narrowest = scale.min(-1, keepdim=True)
        return sinh_axis(loc.gather(-1, narrowest).squeeze(-1), width.squeeze(-1))

    def _bounds(self, tails: Tails) -> tuple[Tensor, Tensor]:
        low, high = self.components._bounds(Tails(*(tail.unsqueeze(-1) for tail in tails)))
        return low.amin(-1), high.amax(-1)
