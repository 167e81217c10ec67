"""The NIG families."""

import math
from typing import Any

import torch
from pyro.distributions import Categorical, TorchDistribution, constraints
from torch import Tensor
from torch.distributions.utils import broadcast_all

from pyro_nig.special import log_bessel_kve, log_kve_and_ratio


class _Scalar(TorchDistribution):
    has_rsample = True

    def __init__(self, *values: Any, validate_args: bool | None = None) -> None:
        values = broadcast_all(*values)
        for name, value in zip(self.arg_constraints, values, strict=True):
            setattr(self, name, value)
        super().__init__(values[0].shape, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        return type(self)(*(getattr(self, n).expand(batch_shape) for n in self.arg_constraints))


class GeneralizedInverseGaussian(_Scalar):
    arg_constraints = {"p": constraints.real, "a": constraints.positive, "b": constraints.positive}
    support = constraints.positive

    def __init__(self, p: Any, a: Any, b: Any, validate_args: bool | None = None) -> None:
        super().__init__(p, a, b, validate_args=validate_args)

    def log_prob(self, value: Tensor) -> Tensor:
        omega, t = (self.a * self.b).sqrt(), (value * (self.a / self.b).sqrt()).log()
        kernel = self.p * t - 2 * omega * torch.sinh(t / 2) ** 2
        return kernel - (2 * value).log() - log_bessel_kve(self.p, omega)

    def _moment(self, k: int) -> Tensor:
        omega = (self.a * self.b).sqrt()
        ratio = (log_bessel_kve(self.p + k, omega) - log_bessel_kve(self.p, omega)).exp()
        return ratio * (self.b / self.a) ** (k / 2)

    @property
    def mean(self) -> Tensor:
        return self._moment(1)

    @property
    def variance(self) -> Tensor:
        return self._moment(2) - self.mean**2

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        from scipy.stats import geninvgauss

        p, a, b = (v.detach().cpu().numpy() for v in (self.p, self.a, self.b))
        shape = tuple(self._extended_shape(sample_shape))
        seed = int(torch.randint(2**31, ()))
        draws = geninvgauss.rvs(p, (a * b) ** 0.5, 0, (b / a) ** 0.5, shape, random_state=seed)
        return torch.as_tensor(draws).to(self.a)


class InverseGaussian(TorchDistribution):
    arg_constraints = {"mean": constraints.positive, "concentration": constraints.positive}
    support = constraints.positive
    has_rsample = True

    def __init__(self, mean: Any, concentration: Any, validate_args: bool | None = None) -> None:
        self._mean, self.concentration = broadcast_all(mean, concentration)
        super().__init__(self._mean.shape, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        return type(self)(self.mean.expand(batch_shape), self.concentration.expand(batch_shape))

    @property
    def mean(self) -> Tensor:
        return self._mean

    @property
    def variance(self) -> Tensor:
        return self.mean**3 / self.concentration

    def log_prob(self, value: Tensor) -> Tensor:
        c = self.concentration
        return (c / (2 * math.pi * value**3)).log() / 2 - c * (
            value / self.mean - 1
        ) ** 2 / 2 / value

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = self.mean.new_empty(self._extended_shape(sample_shape)).normal_()
        t = 2 * torch.asinh(noise.abs() * (self.mean / self.concentration).sqrt() / 2)
        return self.mean * torch.where(torch.rand_like(t) < t.sigmoid(), -t, t).exp()


class NormalInverseGaussian(_Scalar):
    arg_constraints = {
        "loc": constraints.real,
        "scale": constraints.positive,
        "tail": constraints.positive,
        "skew": constraints.real,
    }
    support = constraints.real

    def __init__(
        self, loc: Any, scale: Any, tail: Any, skew: Any, validate_args: bool | None = None
    ) -> None:
        super().__init__(loc, scale, tail, skew, validate_args=validate_args)

    def log_prob(self, value: Tensor) -> Tensor:
        z = (value - self.loc) / self.scale
        alpha, root = torch.hypot(self.tail, self.skew), (1 + z * z).sqrt()
        t = z.asinh() - (self.skew / self.tail).asinh()
        bessel = log_kve_and_ratio(1.0, alpha * root)[0]
        front = (alpha / (math.pi * self.scale * root)).log()
        return front + bessel - 2 * self.tail * (t / 2).sinh() ** 2

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        u = InverseGaussian(1 / self.tail, 1.0).rsample(sample_shape)
        return self.loc + self.scale * (self.skew * u + u.sqrt() * torch.randn_like(u))

    @property
    def mean(self) -> Tensor:
        return self.loc + self.scale * self.skew / self.tail

    @property
    def variance(self) -> Tensor:
        return self.scale**2 * (1 + (self.skew / self.tail) ** 2) / self.tail

    @property
    def skewness(self) -> Tensor:
        return 3 * self.skew / torch.hypot(self.tail, self.skew) / self.tail.sqrt()

    @property
    def kurtosis(self) -> Tensor:
        return 3 * (1 + 4 * (self.skew / torch.hypot(self.tail, self.skew)) ** 2) / self.tail


class MultivariateNormalInverseGaussian(TorchDistribution):
    arg_constraints = {
        "loc": constraints.real_vector,
        "drift": constraints.real_vector,
        "tail": constraints.positive,
        "scale_tril": constraints.lower_cholesky,
    }
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self,
        loc: Tensor,
        drift: Tensor,
        tail: Any,
        scale_tril: Any = None,
        scale_matrix: Any = None,
        validate_args: bool | None = None,
    ) -> None:
        if scale_tril is None:
            scale_tril = torch.linalg.cholesky(scale_matrix)
        tail = torch.as_tensor(tail, dtype=loc.dtype, device=loc.device)
        batch = torch.broadcast_shapes(
            loc.shape[:-1], drift.shape[:-1], tail.shape, scale_tril.shape[:-2]
        )
        self.loc, self.drift = loc.expand(*batch, -1), drift.expand(*batch, -1)
        self.tail, self.scale_tril = tail.expand(batch), scale_tril.expand(*batch, -1, -1)
        super().__init__(batch, loc.shape[-1:], validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        return type(self)(self.loc, self.drift, self.tail.expand(batch_shape), self.scale_tril)

    @property
    def scale_matrix(self) -> Tensor:
        return self.scale_tril @ self.scale_tril.mT

    def log_prob(self, value: Tensor) -> Tensor:
        z, b = (
            torch.linalg.solve_triangular(self.scale_tril, v[..., None], upper=False)[..., 0]
            for v in (value - self.loc, self.drift)
        )
        order = (self.event_shape[0] + 1) / 2
        q, alpha = (1 + (z * z).sum(-1)).sqrt(), (self.tail**2 + (b * b).sum(-1)).sqrt()
        return (
            self.tail
            + (z * b).sum(-1)
            - alpha * q
            + math.log(2)
            + order * (alpha / (2 * math.pi * q)).log()
            + log_kve_and_ratio(order, alpha * q)[0]
            - self.scale_tril.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        )

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        u = InverseGaussian(1 / self.tail, 1.0).rsample(sample_shape)[..., None]
        noise = u.new_empty(self._extended_shape(sample_shape)).normal_()
        return self.loc + self.drift * u + u.sqrt() * (self.scale_tril @ noise[..., None])[..., 0]

    def _coordinates(self) -> NormalInverseGaussian:
        scale = self.scale_tril.norm(dim=-1)
        return NormalInverseGaussian(self.loc, scale, self.tail[..., None], self.drift / scale)

    mean = property(lambda self: self._coordinates().mean)
    variance = property(lambda self: self._coordinates().variance)
    skewness = property(lambda self: self._coordinates().skewness)
    kurtosis = property(lambda self: self._coordinates().kurtosis)

    @property
    def covariance_matrix(self) -> Tensor:
        shift = self.drift / self.tail[..., None]
        outer = shift[..., None] * shift[..., None, :]
        return (self.scale_matrix + outer) / self.tail[..., None, None]

    def marginal(self, indices: Any) -> Any:
        if isinstance(indices, int):
            c = self._coordinates()
            return type(c)(*(getattr(c, name)[..., indices] for name in c.arg_constraints))
        return self.affine(torch.eye(self.event_shape[0]).to(self.loc)[list(indices)])

    def affine(self, matrix: Tensor, shift: Any = 0.0) -> Any:
        loc, drift = ((matrix @ v[..., None])[..., 0] for v in (self.loc, self.drift))
        root = matrix @ self.scale_tril
        return type(self)(loc + shift, drift, self.tail, scale_matrix=root @ root.mT)


class MixtureOfNIG(TorchDistribution):
    arg_constraints = {"weights": constraints.simplex}

    def __init__(self, weights: Tensor, components: Any, validate_args: bool | None = None) -> None:
        shape = torch.broadcast_shapes(weights.shape, components.batch_shape)
        self.weights, self.components = weights.expand(shape), components.expand(shape)
        super().__init__(shape[:-1], components.event_shape, validate_args=validate_args)

    @constraints.dependent_property
    def support(self) -> Any:
        return self.components.support

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        return type(self)(self.weights.expand(*batch_shape, -1), self.components)

    def log_prob(self, value: Tensor) -> Tensor:
        each = self.components.log_prob(value.unsqueeze(-1 - self.event_dim))
        return (each + self.weights.log()).logsumexp(-1)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        index = Categorical(self.weights).sample(sample_shape)
        index = index.reshape(index.shape + (1,) * (1 + self.event_dim))
        dim = -1 - self.event_dim
        return self.components.sample(sample_shape).take_along_dim(index, dim).squeeze(dim)

    def _average(self, value: Tensor, dims: int) -> Tensor:
        return (self.weights.reshape(self.weights.shape + (1,) * dims) * value).sum(-1 - dims)

    @property
    def mean(self) -> Tensor:
        return self._average(self.components.mean, self.event_dim)

    @property
    def variance(self) -> Tensor:
        gap = self.components.mean - self.mean.unsqueeze(-1 - self.event_dim)
        return self._average(self.components.variance + gap**2, self.event_dim)

    @property
    def covariance_matrix(self) -> Tensor:
        gap = self.components.mean - self.mean.unsqueeze(-2)
        outer = gap[..., None] * gap[..., None, :]
        return self._average(self.components.covariance_matrix + outer, 2)

    def marginal(self, indices: Any) -> "MixtureOfNIG":
        return MixtureOfNIG(self.weights, self.components.marginal(indices))
