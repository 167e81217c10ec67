"""The generalized inverse Gaussian distribution."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import register_kl

from pyro_nig.distributions.base import ScalarFamily
from pyro_nig.distributions.inversion import LOGARITHMIC, Axis, Tails, attach_derivatives
from pyro_nig.distributions.log_gig import Profile, draw
from pyro_nig.special.bessel import log_kve
from pyro_nig.special.elementwise import may_be_differentiated

# Beyond this hypot(p, √(ab)) the distribution counts as narrow: its spread is under a tenth.
_NARROW = 100.0


class GeneralizedInverseGaussian(ScalarFamily):
    """The distribution on x > 0 with density proportional to xᵖ⁻¹ exp(−(a x + b / x) / 2).

    Draws are exact, and `rsample` has pathwise derivatives in all three parameters.

    Parameters
    ----------
    p : Tensor or float
        The order, any real number.
    a, b : Tensor or float
        The positive rates of x and of 1 / x.
    validate_args : bool, optional
        Whether to check the parameters and the values. By default, as Pyro is set.

    References
    ----------
    L. Devroye (2014). Random variate generation for the generalized inverse Gaussian distribution.
    Statistics and Computing 24, 239-246.

    M. Figurnov, S. Mohamed and A. Mnih (2018). Implicit reparameterization gradients.
    arXiv:1805.08498.

    Examples
    --------
    >>> GeneralizedInverseGaussian(-1.5, 2.0, torch.tensor([0.5, 8.0])).mean
    tensor([0.2500, 1.6000])
    """

    arg_constraints = {"p": constraints.real, "a": constraints.positive, "b": constraints.positive}
    support = constraints.positive
    p: Tensor
    a: Tensor
    b: Tensor

    def __init__(
        self,
        p: Tensor | float,
        a: Tensor | float,
        b: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(p, a, b, validate_args=validate_args)

    def _standard(self) -> tuple[Tensor, Tensor, Tensor]:
        """p, the concentration √(ab) and the scale √(b / a)."""
        p, a, b = self._parameters()
        return p, a.sqrt() * b.sqrt(), b.sqrt() / a.sqrt()

    def _peak(self, power: int = 0) -> Tensor:
        """Where xᵖᵒʷᵉʳ times the density of log X is highest."""
        p, a, b = self._parameters()
        order = p + power
        radius = torch.hypot(order, a.sqrt() * b.sqrt())
        positive = order >= 0
        total = radius + order.where(positive, -order)
        return total.where(positive, b) / a.where(positive, total)

    def _profile(self, x: Tensor) -> Profile:
        p, a, b = self._parameters()
        most = torch.finfo(x.dtype).max / 8
        return Profile(p, (a * x / 2).clamp(max=most), (b / x / 2).clamp(max=most))

    def _log_density(self, x: Tensor) -> Tensor:
        p, concentration, scale = self._standard()
        log_x, root = x.log(), x.sqrt() / scale.sqrt()
        # (a x + b / x) / 2 − √(ab), as a square that neither cancels nor overflows early.
        distance = (concentration / 2).sqrt() * (root - root.reciprocal())
        kernel = p * (log_x - scale.log()) - distance.square()
        return kernel - log_x - (log_kve(p, concentration) + math.log(2))

    def _outer_tail(self, x: Tensor, is_upper: Tensor) -> tuple[Tensor, Tensor]:
        """The log probability beyond x, away from the peak, and that less the log density."""
        log_run = self._profile(x).facing(is_upper).tail().log() + x.log()
        return self._log_density(x) + log_run, log_run

    def _log_tails(self, x: Tensor) -> Tails:
        is_upper = x > self._peak()
        return Tails.from_one(self._outer_tail(x, is_upper)[0], is_upper)

    def _axis(self) -> Axis:
        return LOGARITHMIC

    def _bounds(self, tails: Tails) -> tuple[Tensor, Tensor]:
        # Beyond any point, a log-concave tail is at most the density there over that at the mode.
        peak = self._peak()
        profile = self._profile(peak)
        below, above = profile.mirrored().reach(-tails.lower), profile.reach(-tails.upper)
        return peak / below.exp(), peak * above.exp()

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact draws, with implicit pathwise derivatives.

        Parameters
        ----------
        sample_shape : sequence of int, optional
            The leading axes of the result.

        Returns
        -------
        Tensor
            Of shape ``sample_shape + batch_shape + event_shape``.
        """
        peak = self._peak().detach()
        offset = draw(self._profile(peak), self._extended_shape(torch.Size(sample_shape)))
        x, is_upper = peak * offset.exp(), offset > 0

        def equation(point: Tensor) -> tuple[Tensor, Tensor]:
            log_tail, log_run = self._outer_tail(point, is_upper)
            return (-log_tail).where(is_upper, log_tail), log_run

        if may_be_differentiated(*self._given):
            x = attach_derivatives(x, equation)
        return self._finish_draws(x)

    def _finish_draws(self, x: Tensor) -> Tensor:
        """Keep draws inside the support when the caller's dtype is too narrow for them."""
        limits = torch.finfo(self._given[0].dtype)
        return self._finish(x.clamp(limits.tiny, limits.max))

    def _log_moment(self, power: int) -> Tensor:
        p, concentration, scale = self._standard()
        return log_kve(p + power, concentration) - log_kve(p, concentration) + power * scale.log()

    def _expect(self, weight: Callable[[Tensor], Tensor], if_wide: Tensor) -> Tensor:
        """E weight(log(X / peak)) by quadrature where X is narrow, and `if_wide` elsewhere.

        Bessel functions give every moment, but the differences of a narrow X's moments cancel.
        """
        profile = self._profile(self._peak().detach())
        narrow = profile.rising + profile.falling > _NARROW
        harmless = zip(profile, (0.0, _NARROW, _NARROW), strict=True)
        profile = Profile(*(value.where(narrow, other) for value, other in harmless))
        return profile.expect(weight).where(narrow, if_wide)

    def _growth(self, power: int) -> Tensor:
        """E (X / peak)ᵖᵒʷᵉʳ − 1."""
        log_ratio = self._log_moment(power) - power * self._peak().detach().log()
        return self._expect(lambda s: (power * s).expm1(), log_ratio.expm1())

    @property
    def mean(self) -> Tensor:
        """E X."""
        return self._finish(self._log_moment(1).exp())

    @property
    def mean_inverse(self) -> Tensor:
        """E 1/X."""
        return self._finish(self._log_moment(-1).exp())

    @property
    def mean_log(self) -> Tensor:
        """E log X."""
        peak = self._peak().detach()
        return self._finish(peak.log() + self._profile(peak).expect(lambda s: s))

    @property
    def mode(self) -> Tensor:
        """Where the density is highest."""
        return self._finish(self._peak(-1))

    @property
    def variance(self) -> Tensor:
        """Var X."""
        peak, growth = self._peak().detach(), self._growth(1)
        second = (self._log_moment(2) - 2 * peak.log()).expm1() - 2 * growth
        spread = self._expect(lambda s: s.expm1().square(), second) - growth.square()
        return self._finish(peak * (peak * spread))

    def _expect_log_densities(self, *others: "GeneralizedInverseGaussian") -> Iterator[Tensor]:
        """E log q(X) for the density q of each of the others."""
        peak = self._peak().detach()
        shift, up, down = self._profile(peak).expect(lambda s: s), self._growth(1), self._growth(-1)
        for other in others:
            p, rising, falling = other._profile(peak)
            yield other._log_density(peak) + (p - 1) * shift - rising * up - falling * down

    def entropy(self) -> Tensor:
        """The differential entropy.

        Returns
        -------
        Tensor
            In nats, with the batch shape.
        """
        return self._finish(-next(self._expect_log_densities(self)))


@register_kl(GeneralizedInverseGaussian, GeneralizedInverseGaussian)
def _kl_divergence(p: GeneralizedInverseGaussian, q: GeneralizedInverseGaussian) -> Tensor:
    own, cross = p._expect_log_densities(p, q)
    return p._finish(q._finish(own - cross, p._given[0]), q._given[0])
