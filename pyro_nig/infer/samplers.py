"""The Laplace approximation and NUTS, for any potential on a vector of real numbers."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import split_gelman_rubin
from scipy.optimize import minimize
from torch import Tensor

#: The negative log density, up to a constant; infinite where the density cannot be computed.
Potential = Callable[[Tensor], Tensor]

MAX_HESSIANS, MAX_BFGS_STEPS = 6, 60
#: The search stops this near the mode, in standard deviations.
MODE_TOLERANCE = 0.05
#: Of a correlation-like matrix. A smaller eigenvalue is rounding error, and the direction is flat.
LEAST_CURVATURE = 1e-7
CHECK_PAIRS = 15
MAX_LAPLACE_SIZE = 1000  # each coordinate costs a backward pass for every Hessian
MAX_TREE_DEPTH = 8
#: Warm-up steps: for the step size alone, and for a diagonal mass matrix too.
SHORT_WARMUP, LONG_WARMUP = 100, 500
START_WIDTH = 0.1  # of each coordinate, until the warm-up has measured it
MAX_R_HAT, MAX_DIVERGENT = 1.1, 0.02


class Normal(NamedTuple):
    """The distribution of ``centre + root @ noise``. A vector `root` stands for its diagonal."""

    centre: Tensor
    root: Tensor

    def place(self, noise: Tensor) -> Tensor:
        return self.centre + (noise @ self.root.T if self.root.ndim == 2 else noise * self.root)

    def noise(self, count: int) -> Tensor:
        return self.centre.new_empty(count, len(self.centre)).normal_()


class Misfit(NamedTuple):
    """Both are zero for a normal posterior."""

    #: The nats by which a typical draw is less probable than the approximation takes it to be.
    excess: float
    #: For each coordinate, from the mode to the bulk of the posterior, in standard deviations.
    shift: Tensor


class Chain(NamedTuple):
    draws: Tensor
    n_divergences: int
    #: The largest split R-hat of any coordinate; infinite if the chain mostly stood still.
    r_hat: float

    @property
    def mixed(self) -> bool:
        return self.r_hat <= MAX_R_HAT and self.n_divergences <= MAX_DIVERGENT * len(self.draws)


def laplace(potential: Potential, start: Tensor) -> Normal | None:
    """The mode nearest `start` with the inverse curvature there, or None if none is found.

    Each Hessian whitens the coordinates for BFGS and for the next Hessian. That keeps the result
    accurate when sites are nearly collinear and the model computes in single precision.
    """
    if len(start) > MAX_LAPLACE_SIZE:
        return None
    normal = Normal(start, torch.diag(torch.ones_like(start)))
    for _ in range(MAX_HESSIANS):
        gradient, hessian = _derivatives(potential, normal)
        if not hessian.isfinite().all():
            return None
        width = hessian.diagonal().abs().clamp(min=1e-300).rsqrt()
        curvature, axes = torch.linalg.eigh(width.outer(width) * hessian)
        root = width.unsqueeze(-1) * axes * curvature.abs().clamp(min=LEAST_CURVATURE).rsqrt()
        normal = Normal(normal.centre, normal.root @ root)
        if curvature[0] > 1e3 * LEAST_CURVATURE and (gradient @ root).norm() < MODE_TOLERANCE:
            return normal
        normal = _minimise(potential, normal)
    return None


def misfit(potential: Potential, normal: Normal) -> Misfit:
    """How far the posterior is from `normal`, judged at a few antithetic pairs of its draws.

    Under the posterior itself the gradient has mean zero. Its mean over the draws therefore shows
    how far the bulk lies from the mode, to first order.
    """
    noise = normal.noise(CHECK_PAIRS)
    found = [_evaluate(potential, normal, each) for each in torch.cat([noise, -noise])]
    values, gradients = (
        torch.stack(each).unflatten(0, (2, -1)) for each in zip(*found, strict=True)
    )
    excess = values - potential(normal.centre).detach() - noise.square().sum(-1) / 2
    shifts = -gradients.mean(0) @ normal.root.T / normal.root.norm(dim=-1)
    return Misfit(float(excess.median()), shifts.median(0).values)


def nuts(
    potential: Potential,
    point: Tensor,
    normal: Normal | None,
    n_samples: int,
    warmup_steps: int | None = None,
) -> Chain:
    """One chain from the centre of `normal`, whose covariance is the inverse mass matrix.

    Without one, the chain starts at `point`, and a longer warm-up adapts a diagonal mass matrix.
    """
    start = normal or Normal(point, torch.full_like(point, START_WIDTH))
    if warmup_steps is None:
        warmup_steps = LONG_WARMUP if normal is None else SHORT_WARMUP
    kernel = NUTS(
        potential_fn=lambda values: potential(start.place(values["white"])),
        step_size=0.5,
        adapt_mass_matrix=normal is None,
        max_tree_depth=MAX_TREE_DEPTH,
    )
    origin = {"white": torch.zeros_like(start.centre)}
    mcmc = MCMC(kernel, n_samples, warmup_steps, initial_params=origin, disable_progbar=True)
    with torch.enable_grad(), poutine.block():
        mcmc.run()
    white, r_hat, divergences = mcmc.get_samples()["white"].detach(), 1.0, 0
    if n_samples >= 4:  # the fewest that Pyro's diagnostics take
        r_hat = float(split_gelman_rubin(white.unsqueeze(0)).max())
        if white.diff(dim=0).any(-1).double().mean() < 0.5:  # which R-hat does not see
            r_hat = math.inf
        divergences = len(mcmc.diagnostics()["divergences"]["chain 0"])
    return Chain(start.place(white), divergences, r_hat)


@torch.enable_grad()
def _derivatives(potential: Potential, normal: Normal) -> tuple[Tensor, Tensor]:
    """The gradient and Hessian at the centre of `normal`, in its whitened coordinates."""
    white = torch.zeros_like(normal.centre, requires_grad=True)
    (gradient,) = torch.autograd.grad(potential(normal.place(white)), white, create_graph=True)
    rows = [torch.autograd.grad(each, white, retain_graph=True)[0] for each in gradient]
    hessian = torch.stack(rows)
    return gradient.detach(), (hessian + hessian.T) / 2


@torch.enable_grad()
def _evaluate(potential: Potential, normal: Normal, white: Tensor) -> tuple[Tensor, Tensor]:
    """The potential and its gradient in the whitened coordinates of `normal`."""
    white = white.detach().requires_grad_()
    value = potential(normal.place(white))
    (gradient,) = torch.autograd.grad(value, white)
    if not (value.isfinite() and gradient.isfinite().all()):
        return torch.full_like(value, math.inf), torch.zeros_like(white)
    return value.detach(), gradient


def _minimise(potential: Potential, normal: Normal) -> Normal:
    def value_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _evaluate(potential, normal, normal.centre.new_tensor(point))
        return value.item(), gradient.numpy(force=True)

    options = {"gtol": MODE_TOLERANCE / 5, "norm": 2, "maxiter": MAX_BFGS_STEPS}
    origin = np.zeros(len(normal.centre))
    with np.errstate(all="ignore"):  # the line search steps back from an infinite value
        found = minimize(value_and_gradient, origin, jac=True, method="BFGS", options=options)
    return Normal(normal.place(normal.centre.new_tensor(found.x)), normal.root)
