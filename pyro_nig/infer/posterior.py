"""What a fit says about the parameters, and about new rows."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from pyro.distributions import Dirichlet
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi import blocks
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig._vi.multivariate import Parameters
from pyro_nig._vi.state import State
from pyro_nig.distributions import InverseGaussian
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer.calibration import Calibration
from pyro_nig.infer.randomness import seeded
from pyro_nig.models.components import Components, draw_components, draw_rows, is_symmetric
from pyro_nig.models.observations import factor_law

BATCH_CELLS = 2**21  # of scale matrices, drawn at once


class Interval(NamedTuple):
    """The ends of a credible interval, each shaped like the parameter."""

    lower: Tensor
    upper: Tensor


def learned(options: Specification) -> Learning:
    """The hyperparameters that a fit with these options took from the data."""
    return options.learning(1, 1) or Learning()


class MixturePosterior:
    """The posterior of a fitted mixture, in the data's units.

    Get one from `NIGMixture.posterior_` or `MixturePosterior.from_guide`. The mean field alone is
    several times too narrow, so `sample` and `interval` add the spread that it leaves out, unless
    ``calibrated=False``. Their first call works that out; ``docs/intervals.md`` says how.

    A method's `seed` makes its result repeatable and leaves torch's generator alone. With None it
    draws from that generator.
    """

    _learned = Learning(scale=True, drift_precision=True)  # for the first release's pickles
    _device = devices.HOST

    def __init__(
        self,
        state: State,
        dtype: torch.dtype,
        options: Specification,
        device: torch.device | None = None,
    ) -> None:
        """The draws are made on the host, and go to `device`: by default, that of `state`."""
        self._state, self._dtype, self._learned = state.to(devices.HOST), dtype, learned(options)
        self._device = devices.holder(device or state.scaler.scale.device, dtype)

    @classmethod
    def from_guide(cls, guide: MeanFieldGuide) -> Self:
        """The guide's posterior as it is now; later training does not change it."""
        posterior, model = guide._fitted_posterior(), guide.model
        return cls(
            State(model._scaler, model._prior, posterior), model._dtype, model._specification
        )

    @devices.ignores_default
    def sample(
        self, n_samples: int = 1, *, seed: int | None = None, calibrated: bool = True
    ) -> dict[str, Tensor]:
        """Draw the parameters.

        Returns
        -------
        dict of Tensor
            ``weights`` and ``tail`` (n_samples, G); ``loc``, ``drift``, ``scale`` (the root of
            Σ's diagonal) and ``mean`` (n_samples, G, d); ``scale_tril`` (n_samples, G, d, d).
            A factor scale adds ``loadings`` (n_samples, G, q, d), known only up to a rotation.
        """
        checks.check_count("n_samples", n_samples)
        draws = self._sample(n_samples, seed, calibrated, matrices=True)
        return {name: value.to(self._dtype).to(self._device) for name, value in draws.items()}

    @devices.ignores_default
    def interval(
        self,
        level: float = 0.95,
        *,
        n_samples: int = 4000,
        seed: int | None = 0,
        calibrated: bool = True,
    ) -> dict[str, Interval]:
        """Equal-tailed credible intervals, for all that `sample` gives but the matrices."""
        checks.check_level(level)
        checks.check_count("n_samples", n_samples, low=2)
        outside = round((n_samples - 1) * (1 - level) / 2)
        return {
            name: Interval(
                *value.sort(0).values[[outside, -1 - outside]].to(self._dtype).to(self._device)
            )
            for name, value in self._sample(n_samples, seed, calibrated, matrices=False).items()
        }

    @devices.ignores_default
    def sample_predictive(self, n_samples: int = 1, *, seed: int | None = None) -> Tensor:
        """Draw ``(n_samples, d)`` new rows, each under its own draw of the parameters.

        The draws are the mean field's. Stray rows and rounding are not reproduced.
        """
        checks.check_count("n_samples", n_samples)
        posterior, parts = self._active(), []
        with seeded(seed, posterior.mean.device):
            for size in self._batches(n_samples):
                chosen = posterior.concentration.multinomial(size, replacement=True)
                loc, drift, tail, factor, loadings = self._components(posterior[chosen], (size,))
                mixing = InverseGaussian(1 / tail, torch.ones_like(tail)).sample()
                if loadings is not None:
                    scores = factor_law(loadings, mixing).sample()
                    loc = loc + torch.einsum("nq,nqd->nd", scores, loadings)
                parts.append(draw_rows(loc, drift, factor, mixing).to(self._dtype))
        return torch.cat(parts).to(self._device)

    def __repr__(self) -> str:
        count, _, columns = self._active().mean.shape
        return f"MixturePosterior(n_components={count}, n_features={columns})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_calibration"}

    @cached_property
    def _calibration(self) -> Calibration:
        return Calibration(self._state, self._learned)

    def _sample(
        self, n_samples: int, seed: int | None, calibrated: bool, matrices: bool
    ) -> dict[str, Tensor]:
        posterior, parts = self._calibration.state.posterior if calibrated else self._active(), []
        count = len(posterior.concentration)
        with seeded(seed, posterior.mean.device):
            for size in self._batches(n_samples, count):
                components = self._components(posterior, (size, count))
                weights = Dirichlet(posterior.concentration).sample((size,))
                if calibrated:
                    weights, components = self._calibration.widen(weights, components)
                point, (loc, drift, tail, *_) = Parameters(weights, *components), components
                part = {
                    "weights": weights,
                    "loc": loc,
                    "drift": drift,
                    "tail": tail,
                    "scale": point.scale,
                    "mean": loc + drift / tail.unsqueeze(-1),
                }
                if matrices:
                    part["scale_tril"] = blocks.to_dense(point.dense().scale_tril)
                    part |= {} if point.loadings is None else {"loadings": point.loadings}
                parts.append(part)
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def _components(self, posterior: Any, shape: tuple[int, ...]) -> Components:
        scaler = self._state.scaler

        def draw(site: str, law: Any) -> Tensor:
            if law is None:
                return scaler.scale.new_zeros(*shape, len(scaler.scale))
            return law.expand(shape).sample()

        return draw_components(posterior, scaler, draw, symmetric=is_symmetric(self._state.prior))

    def _active(self) -> Any:
        return self._state.posterior[self._state.posterior.active]

    def _batches(self, n_samples: int, components: int = 1) -> Iterator[int]:
        prior = self._state.prior
        cells = components * len(prior.noise) * (prior.block_size + prior.n_factors)
        step = max(1, BATCH_CELLS // max(cells, 256))  # the univariate law needs its quadrature
        return (min(step, n_samples - start) for start in range(0, n_samples, step))
