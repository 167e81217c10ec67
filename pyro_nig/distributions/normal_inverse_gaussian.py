"""The normal inverse Gaussian distribution on the line."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import register_kl

from pyro_nig.distributions import fused, hyperbolic
from pyro_nig.distributions.base import LineFamily, Overshoot, check_tail, count_days, finite_tail
from pyro_nig.distributions.estimation import univariate
from pyro_nig.distributions.inverse_gaussian import draw_unit_mean
from pyro_nig.distributions.inversion import Axis, Tails, sinh_axis
from pyro_nig.special.elementwise import (
    is_concrete,
    result_options,
    widen,
)


class NormalInverseGaussian(LineFamily):
    """The normal inverse Gaussian distribution, that of loc + scale (skew U + √U Z).

    Z is standard normal, and U is inverse Gaussian with mean 1 / tail and concentration 1. `tail`
    and `skew` are dimensionless and do not constrain each other, so they can have separate priors.

    Parameters
    ----------
    loc : Tensor or float
        The location μ.
    scale : Tensor or float
        The scale δ > 0.
    tail : Tensor or float
        δγ > 0, where γ = √(α² − β²). Small values give heavy tails, large ones a normal shape.
    skew : Tensor or float
        δβ, any real number.
    validate_args : bool, optional
        Whether to check the parameters and the values. By default, as Pyro is set.

    Attributes
    ----------
    names : tuple or None
        The series' names, if `fit` was given a DataFrame.

    References
    ----------
    O. E. Barndorff-Nielsen (1997). Normal inverse Gaussian distributions and stochastic volatility
    modelling. Scandinavian Journal of Statistics 24, 1-13.

    Examples
    --------
    >>> returns = NormalInverseGaussian(loc=0.0, scale=1.0, tail=1.0, skew=-0.5)
    >>> returns.icdf(torch.tensor([0.01, 0.5]))
    tensor([-4.2146, -0.3484])
    """

    arg_constraints = {
        "loc": constraints.real,
        "scale": constraints.positive,
        "tail": constraints.positive,
        "skew": constraints.real,
    }
    loc: Tensor
    scale: Tensor
    tail: Tensor
    skew: Tensor

    def __init__(
        self,
        loc: Tensor | float,
        scale: Tensor | float,
        tail: Tensor | float,
        skew: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(loc, scale, tail, skew, validate_args=validate_args)
        if self._validate_args:
            check_tail(self._given[2])

    @classmethod
    def fit(
        cls,
        x: Any,
        weights: Any = None,
        *,
        dim: int | None = None,
        loc: Any = None,
        scale: Any = None,
        tail: Any = None,
        skew: Any = None,
        standard_errors: bool = False,
    ) -> Any:
        """The maximum-likelihood distribution of a series, or of each in a batch.

        Parameters
        ----------
        x : Tensor, array, Series, DataFrame or scipy.stats.CensoredData
            The values. NaN marks a missing one. The fit to `CensoredData`, which is one series
            without weights, describes the uncensored variable.
        weights : Tensor, array or Series, optional
            How many times each value counts: a vector along the series, or the shape of `x`.
        dim : int, optional
            The axis along which a series runs: by default the last, but down a DataFrame's columns.
        loc, scale, tail, skew : Tensor or float, optional
            Parameters to hold fixed, for all series or for each.
        standard_errors : bool
            Also return a dict of each parameter's standard error, from the observed information.

        Returns
        -------
        NormalInverseGaussian or (NormalInverseGaussian, dict)
            In the dtype and on the device of `x`, with the other axes as its batch shape. The fit
            to a DataFrame keeps the series' `names`, and aligns labelled input with them.
        """
        given = {"loc": loc, "scale": scale, "tail": tail, "skew": skew}
        parameters, errors, names = univariate.fit(cls, x, weights, dim, given, standard_errors)
        fitted = cls(*parameters.values())  # type: ignore[arg-type]
        fitted.names = names
        return (fitted, errors) if standard_errors else fitted

    @classmethod
    def from_alpha_beta(
        cls,
        alpha: Tensor | float,
        beta: Tensor | float,
        loc: Tensor | float = 0.0,
        scale: Tensor | float = 1.0,
        validate_args: bool | None = None,
    ) -> Self:
        """Build from the classical form NIG(α, β, μ, δ).

        Parameters
        ----------
        alpha, beta : Tensor or float
            The steepness α and the asymmetry β, with α > abs(β).
        loc, scale : Tensor or float, optional
            The location μ and the scale δ > 0.
        validate_args : bool, optional
            Whether to check the parameters and the values. By default, as Pyro is set.

        Returns
        -------
        NormalInverseGaussian
        """
        dtype = result_options(alpha, beta, loc, scale)["dtype"]
        alpha, beta, loc, scale = widen(alpha, beta, loc, scale)
        shapes = (scale * _gamma(alpha, beta, "alpha > |beta|"), scale * beta)
        return cls._narrowed(dtype, loc, scale, *shapes, validate_args=validate_args)

    @classmethod
    def from_scipy(
        cls,
        a: Tensor | float,
        b: Tensor | float,
        loc: Tensor | float = 0.0,
        scale: Tensor | float = 1.0,
        validate_args: bool | None = None,
    ) -> Self:
        """Build from the arguments of `scipy.stats.norminvgauss`.

        Parameters
        ----------
        a, b : Tensor or float
            SciPy's shapes αδ and βδ, with a > abs(b).
        loc, scale : Tensor or float, optional
            The location μ and the scale δ > 0.
        validate_args : bool, optional
            Whether to check the parameters and the values. By default, as Pyro is set.

        Returns
        -------
        NormalInverseGaussian
        """
        dtype = result_options(a, b, loc, scale)["dtype"]
        a, b, loc, scale = widen(a, b, loc, scale)
        tail = _gamma(a, b, "a > |b|")
        return cls._narrowed(dtype, loc, scale, tail, b, validate_args=validate_args)

    @classmethod
    def _narrowed(cls, dtype: torch.dtype, *parameters: Tensor, validate_args: bool | None) -> Self:
        loc, scale, tail, skew = (value.to(dtype) for value in parameters)
        return cls(loc, scale, tail, skew, validate_args)

    def to_alpha_beta(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The parameters in the classical form.

        Returns
        -------
        tuple of Tensor
            The arguments (alpha, beta, loc, scale) of `from_alpha_beta`.
        """
        a, b, loc, scale = self.to_scipy()
        return a / scale, b / scale, loc, scale

    def to_scipy(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The parameters in SciPy's form.

        Returns
        -------
        tuple of Tensor
            The arguments (a, b, loc, scale) of `from_scipy` and `scipy.stats.norminvgauss`.
        """
        return torch.hypot(self.tail, self.skew), self.skew, self.loc, self.scale

    @property
    def mean(self) -> Tensor:
        """E X."""
        return self.loc + self.scale * (self.skew / self.tail)

    @property
    def variance(self) -> Tensor:
        """Var X."""
        return self.stddev.square()

    @property
    def stddev(self) -> Tensor:
        """The standard deviation."""
        cosh = torch.hypot(self.skew / self.tail, self.tail.new_ones(()))
        return self.scale / self.tail.sqrt() * cosh

    @property
    def skewness(self) -> Tensor:
        """The third standardised moment."""
        return 3 * self.skew / torch.hypot(self.tail, self.skew) / self.tail.sqrt()

    @property
    def kurtosis(self) -> Tensor:
        """The excess kurtosis, which is 0 for a normal distribution."""
        return 3 / self.tail + 4 / 3 * self.skewness.square()

    def entropy(self) -> Tensor:
        """The differential entropy, by quadrature.

        Returns
        -------
        Tensor
            In nats, with the batch shape.
        """
        return self._finish(hyperbolic.cross_entropy(self._parameters(), self._parameters()))

    def horizon(self, days: Tensor | float) -> Self:
        """The distribution of the sum of `days` independent draws.

        Parameters
        ----------
        days : Tensor or float
            Positive, and not necessarily an integer. It broadcasts with the batch shape.

        Returns
        -------
        NormalInverseGaussian
        """
        count = count_days(self._aligned(days, "days"), self.loc)
        loc, scale, tail, skew = (count * getattr(self, name) for name in self.arg_constraints)
        total = type(self)(loc, scale, tail, skew, self._validate_args)
        total.names = self.names
        return total

    def log_prob(self, value: Tensor | float) -> Tensor:
        """The log density.

        Parameters
        ----------
        value : Tensor or float
            Broadcasts with the batch shape.

        Returns
        -------
        Tensor
            One number for each element of the broadcast shape.
        """
        value = self._aligned(value)
        x = value if isinstance(value, Tensor) else widen(value, self.loc)[0]
        if fused.has_kernel(x, *self._given):
            dtype = self.loc.dtype
            if x.dtype != dtype:
                dtype = result_options(value, self.loc)["dtype"]
            found = fused.compiled_log_density(
                (x, *self._given), (x.shape, self.batch_shape), dtype
            )
            if found is not None:
                return found
        return super().log_prob(value)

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
        loc, scale, tail, skew = self._parameters()
        mixing = draw_unit_mean(tail, self._extended_shape(torch.Size(sample_shape))) / tail
        return self._finish(
            loc + scale * (skew * mixing + mixing.sqrt() * torch.randn_like(mixing))
        )

    def _parameters(self) -> list[Tensor]:
        loc, scale, tail, skew = self._given
        return widen(loc, scale, finite_tail(tail), skew)

    def _log_density(self, x: Tensor) -> Tensor:
        return fused.line_log_density(x, *self._parameters())

    def _outer_tail(self, x: Tensor, overshoot: bool = False) -> tuple[Tensor, Tensor]:
        """The log of the tail beyond x, seen from the middle, and whether it is the upper one."""
        loc, scale, tail, skew = self._parameters()
        most = torch.finfo(x.dtype).max
        z = ((x - loc) / scale).clamp(-most, most)
        is_upper = z > hyperbolic.middle(tail, skew)
        z, skew = z.where(is_upper, -z), skew.where(is_upper, -skew)
        return hyperbolic.log_upper_tail(z, tail, skew, overshoot), is_upper

    def _log_tails(self, x: Tensor) -> Tails:
        return Tails.from_one(*self._outer_tail(x))

    def _overshoot(self, x: Tensor) -> Overshoot:
        loc, scale, tail, skew = self._parameters()
        log_beyond, is_upper = self._outer_tail(x, overshoot=True)
        mass = is_upper.to(x.dtype)
        return Overshoot(mass, mass * (loc + scale * (skew / tail)), log_beyond + scale.log())

    def _axis(self) -> Axis:
        return sinh_axis(*self._parameters()[:2])

    def _bounds(self, tails: Tails) -> tuple[Tensor, Tensor]:
        loc, scale, tail, skew = self._parameters()
        centre = (skew / tail).asinh()
        below, above = (hyperbolic.reach(-log_tail / tail) for log_tail in tails)
        return loc + scale * (centre - below).sinh(), loc + scale * (centre + above).sinh()


@register_kl(NormalInverseGaussian, NormalInverseGaussian)
def _kl_divergence(p: NormalInverseGaussian, q: NormalInverseGaussian) -> Tensor:
    own, other = p._parameters(), q._parameters()
    divergence = hyperbolic.cross_entropy(own, other) - hyperbolic.cross_entropy(own, own)
    return p._finish(q._finish(divergence, p.loc), q.loc)


def _gamma(alpha: Tensor, beta: Tensor, requirement: str) -> Tensor:
    if is_concrete(alpha, beta) and not (alpha > beta.abs()).all():
        raise ValueError(f"a normal inverse Gaussian needs {requirement}")
    return (alpha - beta).sqrt() * (alpha + beta).sqrt()
