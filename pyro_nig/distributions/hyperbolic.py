"""The density of the NIG on the line, and its integrals.

With z = (x − loc) / scale = sinh u, skew / tail = sinh u₀ and α = hypot(tail, skew), the density
of u is α/π · exp(α cosh u) K₁(α cosh u) · exp(−tail (cosh(u − u₀) − 1)). The first factor varies
slowly and the second has no large terms to cancel, so all of the work is done in this form.
"""

import math

import torch
from torch import Tensor

from pyro_nig.distributions.quadrature import DEPTH, GRADED_NODES, graded_rule, integrate
from pyro_nig.special import low_orders, recurrence
from pyro_nig.special.elementwise import in_chunks, known_least


def reach(depth: Tensor) -> Tensor:
    """The w ≥ 0 with cosh w − 1 = depth. Chernoff bounds the tail beyond by exp(−tail · depth)."""
    return 2 * (depth / 2).sqrt().asinh()


def middle(tail: Tensor, skew: Tensor) -> Tensor:
    """A z near the median for every shape, so that neither tail from it is close to 1."""
    return skew / (tail + 0.5)


def _cosh(sinh: Tensor) -> Tensor:
    return torch.hypot(sinh, sinh.new_ones(()))


def _excess(z: Tensor, cosh: Tensor, centre: Tensor, cosh_centre: Tensor) -> Tensor:
    """cosh(u − u₀) − 1 from the sinh and cosh of u and of u₀, free of cancellation."""
    # Reflect u₀ to the side of u, where the identity below has only positive terms.
    reflected = centre * z.new_ones(()).copysign((z * centre).detach())
    deviation = z - reflected
    # deviation² / (cosh u cosh u₀ + 1 + z reflected), with cosh u divided out against overflow.
    sech = cosh.reciprocal()
    aligned = deviation * (deviation * sech / (cosh_centre + sech).addcmul(z * sech, reflected))
    return aligned.addcmul(z, reflected - centre)


def log_density(x: Tensor, loc: Tensor, scale: Tensor, tail: Tensor, skew: Tensor) -> Tensor:
    deviation, centre = x - loc, skew / tail
    z, cosh_centre = deviation / scale, _cosh(centre)
    alpha, most = tail * cosh_centre, torch.finfo(z.dtype).max
    far, log_front = math.sqrt(most), alpha.log() - scale.log() - math.log(math.pi)
    if known_least(-z.abs()) < -far:
        # Out there cosh u and the excess are proportional to z, so a factor can be taken out of
        # both before they overflow, and given to their coefficients.
        stretch = (deviation.detach().abs() / far / scale.detach()).clamp(1, most)
        z = (deviation / stretch / scale).clamp(-2 * far, 2 * far)
        log_front = log_front - stretch.log()
        alpha, tail = (alpha * stretch).clamp(max=most), tail * stretch
    cosh = _cosh(z)
    if known_least(alpha) >= 1:  # so is every argument of K₁, and one formula for it serves all
        scaled = low_orders.large_scaled_k(slice(1, 2), (alpha * cosh).reciprocal())[0]
        log_front = scaled.log().sub(cosh.log(), alpha=1.5) + (log_front - alpha.log() / 2)
    else:
        log_front = recurrence.log_kve(1.0, alpha * cosh) - cosh.log() + log_front
    return log_front.addcmul(-tail, _excess(z, cosh, centre, cosh_centre))


def log_upper_tail(z: Tensor, tail: Tensor, skew: Tensor, overshoot: bool = False) -> Tensor:
    """log P(Z > z), or with `overshoot` log E (Z − z)⁺, from `middle` upwards."""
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
    integrand = _relative_overshoot if overshoot else _relative_density
    mass = integrate(integrand, length, (u, offset, tail, alpha), width=4)
    return (mass / math.pi).log() - exponent


def _relative_density(s: Tensor, u: Tensor, offset: Tensor, tail: Tensor, alpha: Tensor) -> Tensor:
    """The density at u + s, times π and over its second factor at u."""
    half = s / 2
    fall = -2 * (tail * half.sinh()) * (offset + half).sinh()
    return alpha * low_orders.k1e(alpha * (u + s).cosh()) * fall.exp()


def _relative_overshoot(s: Tensor, u: Tensor, *shapes: Tensor) -> Tensor:
    return 2 * (u + s / 2).cosh() * (s / 2).sinh() * _relative_density(s, u, *shapes)


def cross_entropy(own: list[Tensor], other: list[Tensor]) -> Tensor:
    """−E log q(X), where X has the parameters `own` and the density q has `other`."""
    return in_chunks(_cross_entropy, *own, *other, width=18 * GRADED_NODES)


def _cross_entropy(*parameters: Tensor) -> Tensor:
    parameters = tuple(value.unsqueeze(-1) for value in torch.broadcast_tensors(*parameters))
    own, other = parameters[:4], parameters[4:]
    # The nodes stay where they are as the parameters move, so every derivative is an integral too.
    origin, scale, tail, skew, other_loc = (value.detach() for value in parameters[:5])
    centre, radius = (skew / tail).asinh(), reach((DEPTH + 6) / tail)
    low, high = centre - radius, centre + radius
    # A much narrower q has a cusp at its location.
    inner = torch.cat([middle(tail, skew), (other_loc - origin) / scale], -1).asinh()
    u, weights = graded_rule(torch.cat([low, inner.clamp(low, high).sort().values, high], -1))
    x = scale * u.sinh()
    log_own, log_other = (log_density(x, each[0] - origin, *each[1:]) for each in (own, other))
    weights = weights * (log_own + u.cosh().log()).softmax(-1)
    return -(weights * log_other).sum(-1) / weights.sum(-1)
