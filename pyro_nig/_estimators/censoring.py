"""The moments of censored columns as they are recorded, with values beyond a limit put at it.

Given its mixing variable u a component is normal, and a clipped normal has moments in closed form.
They are averaged over u by the trapezoidal rule in log u.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from pyro_nig._data.source import Chunk
from pyro_nig._estimators.moments import ClusterMoments
from pyro_nig._vi import blocks
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.state import State

NODES, NODE_RANGE = 96, 40.0  # the nodes cover u until its log density has fallen this far
HERMITE_TERMS = 24
FAR_SCORE = 38.0  # no normal probability lies beyond it
LEAST_VARIANCE = 1e-18  # standardised; a cluster may lie wholly beyond a limit


def limits_of(scaler: Scaler) -> Tensor | None:
    """``(2, d)``: the lower and upper limits, in the units of the data; None if there are none."""
    if scaler.limits is not None or scaler.rounding is not None or scaler.point_masses is None:
        return scaler.limits
    # Before format 3 a limit was known only as a point mass that stands for values beyond it.
    value, _, shift, _ = scaler.point_masses
    value = scaler.restore(value)
    lower = value.masked_fill(shift >= 0, -math.inf).amax(0)
    upper = value.masked_fill(shift <= 0, math.inf).amin(0)
    return torch.stack([lower, upper]) if shift.any() else None


def recorded_moments(state: State) -> ClusterMoments:
    limits = limits_of(state.scaler)
    if limits is None or not limits.isfinite().any():
        return ClusterMoments(state)
    return CensoredMoments(state, limits)


class CensoredMoments(ClusterMoments):
    """`ClusterMoments` of the recorded values."""

    def __init__(self, state: State, limits: Tensor) -> None:
        super().__init__(state)
        self._uncensored, self._owners, self._limits = ClusterMoments(state), state.owners, limits
        self._censored = limits.isfinite().any(0).nonzero().flatten()
        self._mixing, self._mass = _mixing_nodes(self.point.tail)
        at = self._censored
        origin = self._uncensored.working_means[:, at].clamp(*self._bounds(at))
        first = next(self._moments_about(origin))
        self.working_means = self.working_means.index_copy(1, at, origin + first)

    @property
    def uncensored(self) -> ClusterMoments:
        return self._uncensored

    def means(self) -> Tensor:
        return super().means().clamp(*self._limits)

    def adjusted(self, rows: Chunk, labels: np.ndarray) -> np.ndarray:
        """A value beyond a stated limit counts as at it."""
        return super().adjusted(
            replace(rows, values=rows.values.cpu().double().clamp(*self._limits)), labels
        )

    def by_column(self) -> dict[str, np.ndarray]:
        found, at = self._uncensored.by_column(), self._censored
        _, second, third, fourth = self._about_means
        varies, second = second > LEAST_VARIANCE, second.clamp(min=LEAST_VARIANCE)
        found["mean"] = self.means().numpy()
        found["std"][:, at.numpy()] = (self.scaler.scale[at] * second.sqrt()).numpy()
        found["skewness"][:, at.numpy()] = (varies * third / second**1.5).numpy()
        found["kurtosis"][:, at.numpy()] = (varies * (fourth / second**2 - 3)).numpy()
        return found

    def covariances(self, working: bool = False) -> Tensor:
        found, at = self._uncensored.covariances(working=True), self._censored
        every = torch.arange(found.shape[-1])
        clipped = self._given_mixing(every)
        offsets = next(clipped.moments(self.working_means[self._owners, None]))
        rows = torch.einsum("gq,gqi,gqj->gij", self._mass, offsets[..., at], offsets)

        # Mehler's formula: the covariance given u is a power series in the correlation.
        tril = self.point.dense().scale_tril
        roots = blocks.to_dense(tril) / self.point.scale.unsqueeze(-1)
        correlations = roots[:, at] @ roots.mT
        slopes = clipped.deviation * clipped.inside
        rows += correlations * torch.einsum("gq,gqi,gqj->gij", self._mass, slopes[..., at], slopes)
        among = correlations[..., at]
        for order, each in enumerate(self._given_mixing(at).higher_coefficients(), 2):
            rows[..., at] += among**order * torch.einsum("gq,gqi,gqj->gij", self._mass, each, each)

        rows = torch.einsum("kg,gij->kij", self.proportions, rows)
        found[:, at], found[:, :, at] = rows, rows.mT
        _, second, *_ = self._about_means
        found[:, at, at] = second.clamp(min=LEAST_VARIANCE)
        return found if working else found * self.scaler.scale.outer(self.scaler.scale)

    @cached_property
    def _about_means(self) -> list[Tensor]:
        return list(self._moments_about(self.working_means[:, self._censored]))

    def _bounds(self, at: Tensor) -> Tensor:
        return ((self._limits - self.scaler.centre) / self.scaler.scale)[:, at]

    def _given_mixing(self, at: Tensor) -> "_ClippedNormal":
        point, mixing = self.point, self._mixing.unsqueeze(-1)
        loc, drift, scale = (each[:, None, at] for each in (point.loc, point.drift, point.scale))
        return _ClippedNormal(loc + drift * mixing, scale * mixing.sqrt(), *self._bounds(at))

    def _moments_about(self, origins: Tensor) -> Iterator[Tensor]:
        """Each cluster's first four moments about its `origins`, in the censored columns."""
        for each in self._given_mixing(self._censored).moments(origins[self._owners, None]):
            yield self.proportions @ torch.einsum("gq,gqi->gi", self._mass, each)


class _ClippedNormal:
    """A normal variable that is clipped to lie between `lower` and `upper`."""

    def __init__(self, mean: Tensor, deviation: Tensor, lower: Tensor, upper: Tensor) -> None:
        self.mean, self.deviation = mean, deviation
        ends = torch.stack([lower, upper])[:, None, None]
        self.scores = ((ends - mean) / deviation).clamp(-FAR_SCORE, FAR_SCORE)
        self.ends = ends.nan_to_num(posinf=0.0, neginf=0.0)  # an open end has no probability
        self.densities = (-self.scores.square() / 2).exp() / math.sqrt(2 * math.pi)
        low, high = self.scores
        self.beyond = torch.stack([ndtr(low), ndtr(-high)])
        self.inside = torch.where(low > 0, ndtr(-low) - self.beyond[1], ndtr(high) - self.beyond[0])

    def moments(self, origin: Tensor) -> Iterator[Tensor]:
        """The first four about `origin`. Integration by parts gives those between the limits."""
        ends, before, current = self.ends - origin, torch.zeros_like(self.mean), self.inside
        for order in range(1, 5):
            low, high = self.densities * ends ** (order - 1)
            spread = self.deviation * (low - high + (order - 1) * self.deviation * before)
            before, current = current, (self.mean - origin) * current + spread
            yield current + (self.beyond * ends**order).sum(0)

    def higher_coefficients(self) -> Iterator[Tensor]:
        """Those of order 2 and more, in orthonormal Hermite polynomials of the standard score."""
        before, current = torch.zeros_like(self.densities), self.densities
        for degree in range(HERMITE_TERMS):
            yield (
                self.deviation * (current[0] - current[1]) / math.sqrt((degree + 1) * (degree + 2))
            )
            following = (self.scores * current - math.sqrt(degree) * before) / math.sqrt(degree + 1)
            before, current = current, following


def _mixing_nodes(tail: Tensor) -> tuple[Tensor, Tensor]:
    """``(G, NODES)``: values of u ~ IG(1, tail), and their probabilities."""
    tail = tail.unsqueeze(-1)
    logs = torch.linspace(-1, 1, NODES, dtype=tail.dtype) * torch.acosh(1 + NODE_RANGE / tail)
    return logs.exp() / tail, (-logs / 2 - 2 * tail * (logs / 2).sinh().square()).softmax(-1)
