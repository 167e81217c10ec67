"""The normal inverse Gaussian distribution on the line.

With z = (x − loc) / scale = sinh u, skew / tail = sinh u₀ and α = hypot(tail, skew), the density
of u is α/π · exp(α cosh u) K₁(α cosh u) · exp(−tail (cosh(u − u₀) − 1)). The first factor varies
slowly and the second has no large terms to cancel, so all of the work is done in this form.
"""

import math
from collections.abc import Sequence
from typing import Self

import torch
from pyro.distributions import constraints
from torch import Tensor

from pyro_nig.distributions.base import ScalarFamily
from pyro_nig.distributions.inverse_gaussian import draw_unit_mean
from pyro_nig.distributions.inversion import Axis, Tails, hyperbolic
from pyro_nig.distributions.quadrature import DEPTH, integrate
from pyro_nig.special import low_orders, recurrence
from pyro_nig.special.elementwise import in_chunks, is_concrete, known_least, result_options, widen


class NormalInverseGaussian(ScalarFamily):
    """The law of loc + scale (skew U + √U Z), with Z normal and U inverse Gaussian(1 / tail, 1).

    Both shapes are free of the scale and of each other, so any prior or optimiser may move them.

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
    support = constraints.real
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

    @classmethod
    def from_alpha_beta(
        cls,
        alpha: Tensor | float,
        beta: Tensor | float,
        loc: Tensor | float = 0.0,
        scale: Tensor | float = 1.0,
        validate_args: bool | None = None,
    ) -> Self:
        """Build from the classical form NIG(α, β, μ, δ), in which α > |β|."""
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
        """Build from the arguments of `scipy.stats.norminvgauss`, in which a > |b|."""
        dtype = result_options(a, b, loc, scale)["dtype"]
        a, b, loc, scale = widen(a, b, loc, scale)
        tail = _gamma(a, b, "a > |b|")
        return cls._narrowed(dtype, loc, scale, tail, b, validate_args=validate_args)

    @classmethod
    def _narrowed(cls, dtype: torch.dtype, *parameters: Tensor, validate_args: bool | None) -> Self:
        loc, scale, tail, skew = (value.to(dtype) for value in parameters)
        return cls(loc, scale, tail, skew, validate_args)

    def to_alpha_beta(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The arguments (alpha, beta, loc, scale) of `from_alpha_beta`."""
        a, b, loc, scale = self.to_scipy()
        return a / scale, b / scale, loc, scale

    def to_scipy(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The arguments (a, b, loc, scale) of `from_scipy` and `scipy.stats.norminvgauss`."""
        return torch.hypot(self.tail, self.skew), self.skew, self.loc, self.scale

    @property
    def mean(self) -> Tensor:
        """E X."""
        return self.loc + self.scale * (self.skew / self.tail)

    @property
    def variance(self) -> Tensor:
        """Var X."""
        return (self.scale * (torch.hypot(self.tail, self.skew) / self.tail)).square() / self.tail

    @property
    def skewness(self) -> Tensor:
        """The third standardised moment."""
        return 3 * self.skew / torch.hypot(self.tail, self.skew) / self.tail.sqrt()

    @property
    def kurtosis(self) -> Tensor:
        """The excess kurtosis, which is 0 for a normal distribution."""
        return 3 / self.tail + 4 / 3 * self.skewness.square()

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact draws, with pathwise derivatives."""
        loc, scale, tail, skew = self._parameters()
        mixing = draw_unit_mean(tail, self._extended_shape(torch.Size(sample_shape))) / tail
        return self._finish(
            loc + scale * (skew * mixing + mixing.sqrt() * torch.randn_like(mixing))
        )

    def _log_density(self, x: Tensor) -> Tensor:
        return in_chunks(_log_density, x, *self._parameters(), width=6)

    def _log_tails(self, x: Tensor) -> Tails:
        loc, scale, tail, skew = self._parameters()
        z = _standardise(x, loc, scale)
        # This is near the median for every shape, so the tail beyond z is never close to 1.
        is_upper = z > skew / (tail + 0.5)
        log_tail = _log_upper_tail(z.where(is_upper, -z), tail, skew.where(is_upper, -skew))
        return Tails.from_one(log_tail, is_upper)

    def _axis(self) -> Axis:
        return hyperbolic(*self._parameters()[:2])

    def _bounds(self, tails: Tails) -> tuple[Tensor, Tensor]:
        # Chernoff's bound on the tail beyond u is exp(−tail (cosh(u − u₀) − 1)).
        loc, scale, tail, skew = self._parameters()
        centre = (skew / tail).asinh()
        below, above = (_angle(-log_tail / tail) for log_tail in tails)
        return loc + scale * (centre - below).sinh(), loc + scale * (centre + above).sinh()


def _gamma(alpha: Tensor, beta: Tensor, requirement: str) -> Tensor:
    if is_concrete(alpha, beta) and not (alpha > beta.abs()).all():
        raise ValueError(f"a normal inverse Gaussian needs {requirement}")
    return (alpha - beta).sqrt() * (alpha + beta).sqrt()


def _angle(excess: Tensor) -> Tensor:
    """The w ≥ 0 with cosh w − 1 = excess."""
    return 2 * (excess / 2).sqrt().asinh()


def _standardise(x: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    most = torch.finfo(x.dtype).max
    return ((x - loc) / scale).clamp(-most, most)


def _cosh(sinh: Tensor) -> Tensor:
    return torch.hypot(sinh, sinh.new_ones(()))


def _excess(z: Tensor, cosh: Tensor, centre: Tensor, cosh_centre: Tensor) -> Tensor:
    """cosh(u − u₀) − 1 from the sinh and cosh of u and of u₀, free of cancellation."""
    # Reflect u₀ to the side of u, where the identity below has only positive terms.
    reflected = centre * z.new_ones(()).copysign((z * centre).detach())
    gap = z - reflected
    # gap² / (cosh u cosh u₀ + 1 + z reflected), with cosh u divided out against overflow.
    sech = cosh.reciprocal()
    aligned = gap * (gap * sech / (cosh_centre + sech).addcmul(z * sech, reflected))
    return aligned.addcmul(z, reflected - centre)


def _log_density(x: Tensor, loc: Tensor, scale: Tensor, tail: Tensor, skew: Tensor) -> Tensor:
    z, centre = _standardise(x, loc, scale), skew / tail
    cosh, cosh_centre = _cosh(z), _cosh(centre)
    alpha = tail * cosh_centre
    # Looking at α costs nothing on a CPU; elsewhere it would wait for the device.
    least = known_least(alpha) if alpha.is_cpu else 0.0
    if least >= 1:  # so is every argument of K₁, and one formula for it serves all
        scaled = low_orders.large_scaled_k(slice(1, 2), (alpha * cosh).reciprocal())[0]
        log_front = scaled.log().sub(cosh.log(), alpha=1.5) - alpha.log() / 2
    else:
        log_front = recurrence.log_kve(1.0, alpha * cosh) - cosh.log()
    log_front = log_front + (alpha / (math.pi * scale)).log()
    return log_front.addcmul(-tail, _excess(z, cosh, centre, cosh_centre))


def _log_upper_tail(z: Tensor, tail: Tensor, skew: Tensor) -> Tensor:
    centre = skew / tail
    cosh_centre = _cosh(centre)
    exponent = tail * _excess(z, _cosh(z), centre, cosh_centre)
    # So far out, the integral is lost in the exponent's rounding, and could only overflow.
    u = z.where(exponent < 1e25, centre).asinh()
    offset = u - centre.asinh()
    with torch.no_grad():
        # Solve cosh(offset + s) − cosh(offset) = depth for s, in a form that does not cancel. The
        # margin on the depth allows for the first factor of the density, which may rise.
        depth, level, start = (DEPTH + 3) / tail, offset.cosh(), offset.abs()
        sinh_end = torch.hypot(start.sinh(), depth.sqrt() * (2 * level + depth).sqrt())
        growth = depth * (1 + (2 * level + depth) / (sinh_end + start.sinh())) / start.exp()
        length = growth.log1p() + (start - offset)
    alpha = tail * cosh_centre
    mass = integrate(_relative_density, length, (u, offset, tail, alpha), width=4)
    return (alpha / math.pi * mass).log() - exponent


def _relative_density(s: Tensor, u: Tensor, offset: Tensor, tail: Tensor, alpha: Tensor) -> Tensor:
    """The density at u + s, times π/α and over its second factor at u."""
    half = s / 2
    fall = -2 * tail * half.sinh() * (offset + half).sinh()
    return low_orders.k1e(alpha * (u + s).cosh()) * fall.exp()
