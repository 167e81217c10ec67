"""The GIG density seen from a point x, as a function of s = log(X / x).

In s it is log-concave for all parameters, which bounds its tails and gives one sampler for all.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_nig.distributions.quadrature import DEPTH, integrate
from pyro_nig.special.elementwise import is_concrete

# exp(s) stays finite up to here.
_FARTHEST = {torch.float64: 700.0, torch.float32: 85.0}
# At worst about 60% of proposals are accepted, so this many all fail with probability 1e-16.
_SURE_PROPOSALS = 40


class Profile(NamedTuple):
    """The log density of s is p s − rising (eˢ − 1) − falling (e⁻ˢ − 1), plus a constant."""

    p: Tensor
    rising: Tensor  # a x / 2
    falling: Tensor  # b / 2x

    def mirrored(self) -> "Profile":
        """The profile of −s."""
        return Profile(-self.p, self.falling, self.rising)

    def facing(self, upwards: Tensor) -> "Profile":
        pairs = zip(self, self.mirrored(), strict=True)
        return Profile(*(own.where(upwards, mirrored) for own, mirrored in pairs))

    def rise(self, s: Tensor) -> Tensor:
        """The change in the log density at s ≥ 0."""
        growth = s.expm1()
        # Each parameter multiplies a function of s alone, which keeps the backward pass short.
        change = (self.p * s).addcmul(-self.rising, growth)
        return change.addcmul(self.falling, growth / (1 + growth))

    def drop(self, s: Tensor) -> Tensor:
        return -self.rise(s)

    def slope(self, s: Tensor) -> Tensor:
        """The derivative of `drop`."""
        growth = s.exp()
        return self.rising * growth - self.falling / growth - self.p

    def reach(self, depth: Tensor | float) -> Tensor:
        """An s a little beyond where `drop` comes to `depth`, from at or above the mode."""
        fixed = Profile(*(value.detach() for value in self))
        p, rising, falling = fixed
        # The drop is the sum of three positive terms, and each alone bounds s.
        up, down = depth / rising, depth / falling
        s = torch.minimum((up + (2 * up).sqrt()).log1p(), down + (2 * down).sqrt())
        # A slope below the rounding of its terms is not known, and counts as that large.
        rounding = torch.finfo(s.dtype).eps * (rising + falling)
        slope = (rising - falling - p).abs() + rounding
        s = torch.minimum(s, depth / slope).clamp(max=_FARTHEST[s.dtype])
        for _ in range(2):
            s = s - ((fixed.drop(s) - depth) / fixed.slope(s)).clamp(min=0).nan_to_num(0, 0)
        return s

    def tail(self, weight: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """∫ weight(s) exp(−drop(s)) ds over s > 0, from at or above the mode."""

        def integrand(s: Tensor, *profile: Tensor) -> Tensor:
            density = Profile(*profile).rise(s).exp()
            return density if weight is None else density * weight(s)

        return integrate(integrand, self.reach(DEPTH), self)

    def expect(self, weight: Callable[[Tensor], Tensor]) -> Tensor:
        """E weight(s), from the mode, for a weight that grows slowly beside the drop."""
        mirrored = self.mirrored()
        total = self.tail(weight) + mirrored.tail(lambda s: weight(-s))
        return total / (self.tail() + mirrored.tail())


class _Side(NamedTuple):
    """Half of an envelope: flat up to `flat`, then the tangent exp(−(s − flat) / decay)."""

    flat: Tensor
    decay: Tensor

    @classmethod
    def of(cls, profile: Profile) -> "_Side":
        touch = profile.reach(1.0)
        decay = profile.slope(touch).reciprocal()
        return cls((touch - profile.drop(touch) * decay).clamp(min=0), decay)


def _propose(rows: Tensor) -> tuple[Tensor, Tensor]:
    """One proposal and its verdict for each column of profile, upper side and lower side."""
    parts = rows.unbind()
    profile, upper, lower = Profile(*parts[:3]), _Side(*parts[3:5]), _Side(*parts[5:])
    position, verdict = torch.rand_like(rows[:2]).unbind()
    below, above = lower.flat + lower.decay, upper.flat + upper.decay
    # The envelope's area between the proposal and the end of its side.
    area = (1 - position) * (below + above)
    upwards = area <= above
    area = area.where(upwards, area - above)
    flat, decay = (own.where(upwards, other) for own, other in zip(upper, lower, strict=True))
    envelope_drop = (decay / area).log().clamp(min=0)
    s = flat + decay * envelope_drop + (decay - area).clamp(max=0)
    accepted = (-verdict).log1p() <= envelope_drop - profile.facing(upwards).drop(s)
    return s.where(upwards, -s), accepted


def draw(profile: Profile, shape: torch.Size) -> Tensor:
    """Exact draws of s from a profile at its mode, by Devroye's (2014) three-piece envelope."""
    # Rounding would swamp a spike this narrow. It is normal to every digit, so draw a wider one.
    narrowest = torch.finfo(profile.rising.dtype).eps ** -1.25
    widening = (narrowest / (profile.rising + profile.falling)).clamp(max=1).detach()
    return widening.sqrt() * _reject(Profile(*(widening * value for value in profile)), shape)


def _reject(profile: Profile, shape: torch.Size) -> Tensor:
    parts = [*profile, *_Side.of(profile), *_Side.of(profile.mirrored())]
    rows = torch.stack([part.detach().expand(shape) for part in parts]).reshape(len(parts), -1)
    if not is_concrete(rows):
        proposals, accepted = _propose(rows.unsqueeze(-1).expand(-1, -1, _SURE_PROPOSALS))
        return proposals.gather(-1, accepted.byte().argmax(-1, keepdim=True)).reshape(shape)
    draws, accepted = _propose(rows)
    waiting = (~accepted).nonzero().squeeze(-1)
    for _ in range(4 * _SURE_PROPOSALS):
        if not len(waiting):
            return draws.reshape(shape)
        draws[waiting], accepted = _propose(rows[:, waiting])
        waiting = waiting[~accepted]
    raise ValueError("cannot sample a GIG: p must be finite, and a and b positive and finite")
