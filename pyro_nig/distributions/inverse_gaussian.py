"""The inverse Gaussian distribution."""

import math
from collections.abc import Sequence

import torch
from pyro.distributions import constraints
from torch import Tensor

from pyro_nig.distributions.base import ScalarFamily
from pyro_nig.distributions.exactness import exact_to
from pyro_nig.distributions.generalized_inverse_gaussian import GeneralizedInverseGaussian
from pyro_nig.special.elementwise import may_be_differentiated, widen


class InverseGaussian(GeneralizedInverseGaussian):
    """The inverse Gaussian (Wald) distribution: the GIG with p = −½, and all of its methods.

    Parameters
    ----------
    mean : Tensor or float
        The mean μ > 0.
    concentration : Tensor or float
        The shape λ > 0. The variance is μ³ / λ.
    validate_args : bool, optional
        Whether to check the parameters and the values. By default, as Pyro is set.

    References
    ----------
    J. R. Michael, W. R. Schucany and R. W. Haas (1976). Generating random variates using
    transformations with multiple roots. The American Statistician 30, 88-90.

    Examples
    --------
    >>> InverseGaussian(2.0, torch.tensor([1.0, 4.0])).variance
    tensor([8., 2.])
    """

    arg_constraints = {"mean": constraints.positive, "concentration": constraints.positive}
    concentration: Tensor

    def __init__(
        self,
        mean: Tensor | float,
        concentration: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        ScalarFamily.__init__(self, mean, concentration, validate_args=validate_args)

    @property
    def mean(self) -> Tensor:
        """E X."""
        return self.__dict__["mean"]

    @property
    def variance(self) -> Tensor:
        """Var X."""
        return self.mean * (self.mean / self.concentration) * self.mean

    def _publish(self, shape: Sequence[int]) -> None:
        super()._publish(shape)
        self.p, self.a, self.b = (
            value.to(self.mean.dtype).expand(shape) for value in self._parameters()
        )

    def _parameters(self) -> list[Tensor]:
        mean, concentration = widen(*self._given)
        return [mean.new_full((), -0.5), concentration / mean / mean, concentration]

    def _log_density(self, x: Tensor) -> Tensor:
        mean, concentration = widen(*self._given)
        deviation = (x - mean) / mean
        log_front = (concentration / (2 * math.pi)).log() - 3 * x.log()
        return (log_front - concentration * deviation * ((x - mean) / x / mean)) / 2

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
        mean, concentration = widen(*self._given)
        shape = self._extended_shape(torch.Size(sample_shape))
        return self._finish_draws(mean * draw_unit_mean(concentration / mean, shape))


def draw_unit_mean(concentration: Tensor, shape: Sequence[int]) -> Tensor:
    """Draws of mean 1, by the transformation of Michael, Schucany and Haas (1976)."""
    fixed = concentration.detach()
    half = torch.randn_like(fixed.expand(shape)).square() / (2 * fixed)
    larger = 1 + half + half.sqrt() * (half + 2).sqrt()
    x = larger.where(torch.rand_like(larger) * (1 + larger) < 1, larger.reciprocal())
    if not may_be_differentiated(concentration):
        return x
    # The choice of root depends on the parameter, so differentiating the lines above is biased.
    # Follow the quantile instead, by a midpoint step of zero length: two derivatives are exact.
    change = concentration - fixed
    midway = x + _quantile_slope(x, fixed) * change / 2
    return exact_to(2, x + _quantile_slope(midway, fixed + change / 2) * change, change)


def _quantile_slope(x: Tensor, concentration: Tensor) -> Tensor:
    """dx / dλ at a fixed probability, for mean 1."""
    root = (concentration * x / 2).sqrt()
    mills = math.sqrt(math.pi) * torch.special.erfcx(root * (1 + 1 / x))
    return x / concentration * (1 - 2 * root * mills)
