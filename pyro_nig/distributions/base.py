"""What the distributions on the line mass: parameters, precision, tails and quantiles."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from pyro_nig.distributions.inversion import Axis, Tails, quantile
from pyro_nig.distributions.names import Names, aligned
from pyro_nig.special.elementwise import convert, is_concrete, known_least, result_options, widen


def expand_to(value: Tensor, shape: Sequence[int]) -> Tensor:
    """Expand, but hand back the caller's own tensor where it already fits."""
    return value if value.shape == tuple(shape) else value.expand(shape)


def broadcasts(first: Sequence[int], second: Sequence[int]) -> bool:
    sizes = zip(reversed(first), reversed(second), strict=False)
    return all(ours == theirs or 1 in (ours, theirs) for ours, theirs in sizes)


def blank_copy(distribution: Any, batch_shape: Sequence[int], instance: Any) -> Any:
    """The start of `expand`: a copy with a new batch shape, which is not validated again."""
    new = object.__new__(type(distribution)) if instance is None else instance
    new.__dict__.update(distribution.__dict__)
    new._batch_shape = torch.Size(batch_shape)
    return new


def triangular_root(root: Tensor) -> Tensor:
    """The Cholesky factor of root rootᵀ, without squaring its condition."""
    if root.shape[-2] == 1:  # portfolios and single columns need no QR, which some devices lack
        return torch.linalg.vector_norm(root, dim=-1, keepdim=True)
    try:
        upper = torch.linalg.qr(root.mT).R
    except NotImplementedError:
        upper = torch.linalg.qr(root.mT.cpu()).R.to(root.device)
    return (upper.mT * upper.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)).tril()


def check_tail(tail: Tensor) -> None:
    if is_concrete(tail) and tail.isinf().any():
        raise ValueError(
            "tail must be finite: at a fixed scale, an infinite tail leaves a single point. For "
            "the normal limit, take a large tail, and the standard deviation times √tail as scale"
        )


def finite_tail(tail: Tensor) -> Tensor:
    """Where validation is off, a tail that has overflowed counts as the largest number."""
    return tail.clamp(max=torch.finfo(tail.dtype).max)


def count_days(days: Tensor | float, like: Tensor) -> Tensor:
    count = convert(days, **result_options(like, days))
    if is_concrete(count) and not ((count > 0) & (count < math.inf)).all():
        raise ValueError(f"days must be positive and finite; got {days!r}")
    return count


class Overshoot(NamedTuple):
    """E (x − X)⁺ = mass · x − mean + exp(log_beyond).

    Only the tail that lies beyond x, seen from the middle, is integrated. Where that is the upper
    one, the whole distribution counts towards `mass` and `mean`.
    """

    mass: Tensor
    mean: Tensor
    log_beyond: Tensor


class ScalarFamily(TorchDistribution):
    """A family on the line or the half-line, with both tails and their inverse.

    Subclasses work in the device's highest precision; results return to the caller's dtype.
    """

    has_rsample = True
    #: The names along the last batch axis, if each element was fitted to a column of a data frame.
    names: Names | None = None

    def __init__(self, *parameters: Any, validate_args: bool | None) -> None:
        options = result_options(*parameters)
        # Kept unexpanded, so that a plate does not multiply the work that parameters alone decide.
        self._given = tuple(convert(value, **options) for value in parameters)
        shape = torch.broadcast_tensors(*self._given)[0].shape
        self._publish(shape)
        super().__init__(shape, validate_args=validate_args)

    def _publish(self, shape: Sequence[int]) -> None:
        for name, value in zip(self.arg_constraints, self._given, strict=True):
            self.__dict__[name] = expand_to(value, shape)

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

    def _parameters(self) -> list[Tensor]:
        return widen(*self._given)

    def _log_density(self, x: Tensor) -> Tensor:
        """The log density at points inside the support."""
        raise NotImplementedError

    def _log_tails(self, x: Tensor) -> Tails:
        """Both tails at points inside the support."""
        raise NotImplementedError

    def _axis(self) -> Axis:
        raise NotImplementedError

    def _bounds(self, tails: Tails) -> tuple[Tensor, Tensor]:
        """Two points that enclose the quantile with these tails."""
        raise NotImplementedError

    def _lower_end(self) -> float:
        return getattr(self.support, "lower_bound", -math.inf)

    def _finish(self, result: Tensor, *inputs: Any) -> Tensor:
        """Give a result the caller's dtype and at least the batch shape."""
        result = torch.broadcast_tensors(result, result.new_empty(()).expand(self.batch_shape))[0]
        options = result_options(self._given[0], *(v for v in inputs if not isinstance(v, Mapping)))
        return result.to(options["dtype"]).contiguous()

    def _aligned(self, value: Any, argument: str = "value") -> Any:
        """Labelled input in the order of `names`. For one column, a Series holds its values."""
        if self.names is None or (len(self.names) == 1 and not hasattr(value, "columns")):
            return value
        return aligned(value, self.names, argument)

    def _tails_at(self, value: Tensor | float) -> Tails:
        x = widen(self._aligned(value), self._given[0])[0]
        if self._validate_args:  # the lower end is outside the support, but it is a quantile
            self._validate_sample(x.masked_fill(x == self._lower_end(), 1.0))
        below, above, missing = x <= self._lower_end(), x == math.inf, x.isnan()
        tails = self._log_tails(x.masked_fill(below | above | missing, 1.0))
        lower, upper = (tail.masked_fill(missing, math.nan) for tail in tails)
        return Tails(
            lower.masked_fill(below, -math.inf).masked_fill(above, 0.0),
            upper.masked_fill(below, 0.0).masked_fill(above, -math.inf),
        )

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
        x = widen(value, self._given[0])[0]
        if known_least(x) > self._lower_end() and broadcasts(x.shape, self.batch_shape):
            return self._finish(self._log_density(x), value)
        if self._validate_args:
            self._validate_sample(x)
        # A stand-in keeps the gradients finite where such a value is masked out afterwards.
        outside, missing = (x <= self._lower_end()) | (x == math.inf), x.isnan()
        log_density = self._log_density(x.masked_fill(outside | missing, 1.0))
        log_density = log_density.masked_fill(outside, -math.inf).masked_fill(missing, math.nan)
        return self._finish(log_density, value)

    def cdf(self, value: Tensor | float) -> Tensor:
        """P(X ≤ value).

        Parameters
        ----------
        value : Tensor or float
            Broadcasts with the batch shape.

        Returns
        -------
        Tensor
            One number for each element of the broadcast shape.
        """
        return self._finish(self._tails_at(value).lower.exp(), value)

    def log_cdf(self, value: Tensor | float) -> Tensor:
        """log P(X ≤ value), accurate where the probability underflows.

        Parameters
        ----------
        value : Tensor or float
            Broadcasts with the batch shape.

        Returns
        -------
        Tensor
            One number for each element of the broadcast shape.
        """
        return self._finish(self._tails_at(value).lower, value)

    def log_sf(self, value: Tensor | float) -> Tensor:
        """log P(X > value), accurate where the probability underflows.

        Parameters
        ----------
        value : Tensor or float
            Broadcasts with the batch shape.

        Returns
        -------
        Tensor
            One number for each element of the broadcast shape.
        """
        return self._finish(self._tails_at(value).upper, value)

    def _probability(self, value: Tensor | float, method: str) -> Tensor:
        probability = widen(self._aligned(value), self._given[0])[0]
        if self._validate_args and is_concrete(probability):
            outside = probability[~constraints.unit_interval.check(probability)]
            if outside.numel():
                raise ValueError(f"{method} needs probabilities in [0, 1]; got {outside[0].item()}")
        return probability

    def icdf(self, value: Tensor | float) -> Tensor:
        """The quantile function.

        Parameters
        ----------
        value : Tensor or float
            Probabilities in [0, 1], which broadcast with the batch shape.

        Returns
        -------
        Tensor
            The quantiles. 0 and 1 give the ends of the support.
        """
        return self._finish(quantile(self, self._probability(value, "icdf"), self._given), value)


class LineFamily(ScalarFamily):
    """A family on the whole line, whose lower tail is a loss."""

    support = constraints.real

    def _overshoot(self, x: Tensor) -> Overshoot:
        raise NotImplementedError

    def expected_shortfall(self, p: Tensor | float) -> Tensor:
        """The mean below the quantile at probability `p`, so negative for a loss.

        Parameters
        ----------
        p : Tensor or float
            Probabilities in [0, 1], which broadcast with the batch shape.

        Returns
        -------
        Tensor
            Differentiable in `p` and in the parameters. 0 gives −∞, and 1 gives the mean.
        """
        probability = self._probability(p, "expected_shortfall")
        inside = (probability > 0) & (probability < 1)
        safe = probability.where(inside, 0.5)
        x = quantile(self, safe, self._given)
        # x − E (x − X)⁺ / p, which an error in x changes only to the second order.
        mass, mean, log_beyond = self._overshoot(x)
        shortfall = x * ((safe - mass) / safe) + mean / safe - (log_beyond - safe.log()).exp()
        shortfall = shortfall.masked_fill(~inside, math.nan).where(probability != 1, self.mean)
        return self._finish(shortfall.masked_fill(probability == 0, -math.inf), p)
