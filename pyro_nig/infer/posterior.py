"""What a fit says about the parameters, and about new rows."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._data.source import Chunk
from pyro_nig._fitting.clusters import ownership
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi import blocks
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig._vi.family import BasePosterior
from pyro_nig._vi.parameters import Parameters
from pyro_nig._vi.state import State
from pyro_nig.distributions import InverseGaussian
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import export, pointwise
from pyro_nig.infer.calibration import Calibration, by_cluster, check_censoring, means
from pyro_nig.infer.information import Moves
from pyro_nig.infer.inputs import as_covariates, as_table
from pyro_nig.infer.randomness import seeded
from pyro_nig.models.components import (
    Components,
    draw_components,
    draw_rows,
    is_symmetric,
    weight_distribution,
)
from pyro_nig.models.observations import factor_distribution

BATCH_CELLS = 2**21  # of scale matrices, drawn at once
#: The axes of each parameter after those of the draws, as ArviZ shows them.
DIMS = {
    **{name: ["component"] for name in ("weights", "tail")},
    **{name: ["component", "feature"] for name in ("loc", "drift", "scale", "mean", "intercept")},
    "coef": ["component", "covariate", "feature"],
}
DIMS |= {f"cluster_{name}": ["cluster", *axes[1:]] for name, axes in DIMS.items()}


class Interval(NamedTuple):
    """The ends of a credible interval, each shaped like the parameter."""

    lower: Tensor
    upper: Tensor


def learned(options: Specification) -> Learning:
    """The hyperparameters that a fit with these options took from the data."""
    return options.learning(1, 1)


class MixturePosterior:
    """The posterior of a fitted mixture, in the data's units.

    Get one from `NIGMixture.posterior_` or `MixturePosterior.from_guide`. A mean-field posterior
    is several times too narrow [1]_, so draws are calibrated by default: they get the variance that
    the missing information [2]_ accounts for. The first call works that out. With censored
    columns, the parameters are those of the uncensored variable.

    A method's `seed` makes its result repeatable and leaves torch's generator alone. With None it
    draws from that generator.

    References
    ----------
    .. [1] Wang, B. and Titterington, D. M. (2005). Inadequacy of interval estimates corresponding
       to variational Bayesian approximations. AISTATS.
    .. [2] Louis, T. A. (1982). Finding the observed information matrix when using the EM
       algorithm. Journal of the Royal Statistical Society B, 44, 226–233.

    Examples
    --------
    >>> import numpy as np
    >>> from pyro_nig import NIGMixture
    >>> X = np.random.default_rng(0).normal(size=(300, 2)) + 9 * (np.arange(300) < 100)[:, None]
    >>> posterior = NIGMixture(random_state=0).fit(X).posterior_
    >>> lower, upper = posterior.interval(0.9, by="cluster")["weights"]
    >>> bool(lower[0] < 2 / 3 < upper[0])
    True
    """

    # Defaults for the releases' pickles.
    _learned = Learning(scale=True, drift_precision=True)
    _device = devices.HOST
    _feature_names: list[str] | None = None

    def __init__(
        self,
        state: State,
        dtype: torch.dtype,
        options: Specification,
        device: torch.device | None = None,
        feature_names: Sequence[str] | None = None,
    ) -> None:
        # The draws are made on the host, and go to `device`: by default, that of `state`.
        self._state, self._dtype, self._learned = state.to(devices.HOST), dtype, learned(options)
        self._device = devices.holder(device or state.scaler.scale.device, dtype)
        self._feature_names = None if feature_names is None else list(feature_names)

    @classmethod
    def from_guide(cls, guide: MeanFieldGuide) -> Self:
        """The guide's posterior as it is now; later training does not change it.

        Parameters
        ----------
        guide : MeanFieldGuide
            A fitted guide. For a mixture inside a larger model, use `HybridSVI.posterior`.

        Returns
        -------
        MixturePosterior
        """
        state = guide.get_state()
        if guide.is_composed:
            checks.warn(
                "this posterior takes the rest of the model as known, so its intervals are too "
                "narrow; HybridSVI.posterior draws all sites together"
            )
        return cls(state, guide.model.dtype, guide.model.specification)

    @devices.ignores_default
    def sample(
        self,
        n_samples: int = 1,
        *,
        seed: int | None = None,
        calibrated: bool = True,
        by: str = "component",
    ) -> dict[str, Tensor]:
        """Draw the parameters.

        Parameters
        ----------
        n_samples : int, default=1
        seed : int, optional
        calibrated : bool, default=True
            False draws from the mean-field posterior itself.
        by : {"component", "cluster"}, default="component"
            Components come in the order of ``distribution_``, and clusters in that of
            ``weights_`` and ``means_``.

        Returns
        -------
        dict of Tensor
            For G components: ``weights`` and ``tail`` (n_samples, G); ``loc``, ``drift``,
            ``scale`` (the root of Σ's diagonal) and ``mean`` (n_samples, G, d); ``scale_tril``
            (n_samples, G, d, d). A factor scale adds ``loadings`` (n_samples, G, q, d), known only
            up to a rotation. Covariates add ``coef`` (n_samples, G, m, d) and ``intercept``, and
            ``loc`` and ``mean`` are then at the covariates' mean. Clusters have ``weights``,
            ``mean``, ``coef`` and ``intercept``.
        """
        checks.check_count("n_samples", n_samples)
        draws = self._sample(n_samples, seed, calibrated, by, matrices=True)
        return {name: self._presented(value) for name, value in draws.items()}

    @devices.ignores_default
    def interval(
        self,
        level: float = 0.95,
        *,
        n_samples: int = 4000,
        seed: int | None = 0,
        calibrated: bool = True,
        by: str = "component",
    ) -> dict[str, Interval]:
        """Equal-tailed credible intervals.

        Parameters
        ----------
        level : float, default=0.95
            The posterior probability inside each interval.
        n_samples : int, default=4000
            The number of draws whose quantiles are taken.
        seed : int or None, default=0
        calibrated : bool, default=True
        by : {"component", "cluster"}, default="component"
            As for `sample`.

        Returns
        -------
        dict of (lower, upper)
            For all that `sample` gives but ``scale_tril`` and ``loadings``.
        """
        checks.check_level(level)
        checks.check_count("n_samples", n_samples, low=2)
        outside = round((n_samples - 1) * (1 - level) / 2)
        return {
            name: Interval(*self._presented(value.sort(0).values[[outside, -1 - outside]]))
            for name, value in self._sample(n_samples, seed, calibrated, by).items()
        }

    @devices.ignores_default
    def sample_predictive(
        self, n_samples: int = 1, *, seed: int | None = None, covariates: Any = None
    ) -> Tensor:
        """Draw new rows, each under its own mean-field draw of the parameters.

        Outliers, rounding and censoring are not reproduced.

        Parameters
        ----------
        n_samples : int, default=1
        seed : int, optional
        covariates : array of shape (n_samples, m), optional
            For a fit with covariates: numbers, coded as ``covariate_names_`` lists them.

        Returns
        -------
        Tensor of shape (n_samples, d)
        """
        checks.check_count("n_samples", n_samples)
        posterior, parts = self._active(), []
        given = self._covariates(covariates, n_samples)
        with seeded(seed, posterior.mean.device):
            for size in self._batches(n_samples):
                chosen = posterior.mean_weights.multinomial(size, replacement=True)
                loc, drift, tail, factor, loadings, slopes = self._components(
                    posterior[chosen], (size,)
                )
                if given is not None:
                    own, given = (
                        self._state.scaler.standardise_covariates(given[:size]),
                        given[size:],
                    )
                    loc = loc + torch.einsum("nm,nmd->nd", own, slopes)
                mixing = InverseGaussian(1 / tail, torch.ones_like(tail)).sample()
                if loadings is not None:
                    scores = factor_distribution(loadings, mixing).sample()
                    loc = loc + torch.einsum("nq,nqd->nd", scores, loadings)
                parts.append(draw_rows(loc, drift, factor, mixing))
        return self._presented(torch.cat(parts))

    @devices.ignores_default
    def log_likelihood(
        self, X: Any, n_samples: int = 1000, *, seed: int | None = 0, covariates: Any = None
    ) -> Tensor:
        """The log density of each row under each calibrated draw, for LOO and WAIC.

        A row's component, mixing variable, factors and missing values are integrated out.

        Parameters
        ----------
        X : array, data frame or tensor of shape (n, d)
        n_samples : int, default=1000
        seed : int or None, default=0
            The draws are those of ``sample(n_samples, seed=seed)``.
        covariates : array of shape (n, m), optional
            As for `sample_predictive`.

        Returns
        -------
        Tensor of shape (n_samples, n)
        """
        checks.check_count("n_samples", n_samples)
        rows = self._rows(X, covariates)
        with seeded(seed, devices.HOST):
            batches = self._parameters(n_samples, calibrated=True)
            parts = [pointwise.log_likelihood(self._state, draws, rows) for draws in batches]
        return self._presented(torch.cat(parts))

    @devices.ignores_default
    def to_arviz(
        self, X: Any, n_samples: int = 1000, *, seed: int | None = 0, covariates: Any = None
    ) -> Any:
        """Calibrated draws and their pointwise log-likelihood, for ArviZ (the extra ``arviz``).

        Parameters
        ----------
        X : array, data frame or tensor of shape (n, d)
            The rows of the fit.
        n_samples : int, default=1000
        seed : int or None, default=0
        covariates : array of shape (n, m), optional
            As for `sample_predictive`. `NIGMixture.to_arviz` codes categories itself.

        Returns
        -------
        arviz.InferenceData, or xarray.DataTree from ArviZ 1 on
            One chain of independent draws. The posterior has what `interval` covers, and the
            clusters' figures as ``cluster_weights`` and so on. The rows are ``obs``.
        """
        export.require_arviz()
        if seed is None:  # the three calls below must make the same draws
            seed = int(torch.randint(2**62, ()))
        logs = self.log_likelihood(X, n_samples, seed=seed, covariates=covariates)
        draws = self._sample(n_samples, seed, True, "component")
        clusters = self._sample(n_samples, seed, True, "cluster")
        draws |= {f"cluster_{name}": value for name, value in clusters.items()}
        coords = {} if self._feature_names is None else {"feature": self._feature_names}
        observed = {"obs": self._rows(X, covariates).values}
        return export.to_arviz(draws, {"obs": logs}, observed, DIMS, coords)

    def __repr__(self) -> str:
        count, _, columns = self._active().mean.shape
        return f"MixturePosterior(n_components={count}, n_features={columns})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_calibration"}

    @cached_property
    def _calibration(self) -> Calibration:
        return Calibration(self._state, self._learned)

    def _sample(
        self, n_samples: int, seed: int | None, calibrated: bool, by: str, matrices: bool = False
    ) -> dict[str, Tensor]:
        checks.check_choice("by", by, ("component", "cluster"))
        owned = ownership(self._state)[:, self._state.posterior.active]
        parts = []
        with seeded(seed, devices.HOST):
            for drawn, moves in self._draws(n_samples, calibrated):
                if by == "cluster":
                    weights, mean, slopes = by_cluster(drawn, owned[owned.any(-1)], moves)
                    part = {"weights": weights, "mean": mean}
                else:
                    drawn = self._moved(drawn, moves)
                    part, slopes = describe(drawn, matrices), drawn.slopes
                parts.append(part if slopes is None else part | self._lines(part["mean"], slopes))
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def _lines(self, mean: Tensor, slopes: Tensor) -> dict[str, Tensor]:
        """The regression of the mean on the covariates as the user gave them."""
        centre, scale = self._state.scaler.covariate_centre, self._state.scaler.covariate_scale
        assert centre is not None
        assert scale is not None
        coef = slopes / scale.unsqueeze(-1)
        return {"coef": coef, "intercept": mean - centre @ coef}

    def _parameters(self, n_samples: int, calibrated: bool) -> Iterator[Parameters]:
        """Batches of the draws of `sample`, from torch's generator."""
        return (self._moved(*each) for each in self._draws(n_samples, calibrated))

    def _draws(self, n_samples: int, calibrated: bool) -> Iterator[tuple[Parameters, Moves | None]]:
        """Batches of mean-field draws, each with the moves that calibrate it."""
        posterior = self._calibration.state.posterior if calibrated else self._active()
        count = len(posterior.concentration)
        if calibrated:
            check_censoring(self._state.scaler, self._calibration.information.point)
        for size in self._batches(n_samples, count):
            components = self._components(posterior, (size, count))
            drawn = Parameters(weight_distribution(posterior).sample((size,)), *components)
            yield drawn, self._calibration.steps(size) if calibrated else None

    def _moved(self, drawn: Parameters, moves: Moves | None) -> Parameters:
        return drawn if moves is None else self._calibration.widen(drawn, moves)

    def _components(self, posterior: BasePosterior, shape: tuple[int, ...]) -> Components:
        scaler = self._state.scaler

        def draw(site: str, distribution: Any) -> Tensor:
            if distribution is None:
                return scaler.scale.new_zeros(*shape, len(scaler.scale))
            return distribution.expand(shape).sample()

        return draw_components(posterior, scaler, draw, symmetric=is_symmetric(self._state.prior))

    def _active(self) -> Any:
        return self._state.posterior[self._state.posterior.active]

    def _batches(self, n_samples: int, components: int = 1) -> Iterator[int]:
        prior = self._state.prior
        cells = components * len(prior.noise) * (prior.block_size + prior.mean.shape[-2] - 2)
        step = max(1, BATCH_CELLS // max(cells, 256))  # the univariate model needs its quadrature
        return (min(step, n_samples - start) for start in range(0, n_samples, step))

    def _rows(self, X: Any, covariates: Any) -> Chunk:
        values = as_table(X, self._feature_names).to(devices.HOST)
        if values.shape[1] != (columns := len(self._state.scaler.scale)):
            raise ValueError(f"X has {values.shape[1]} columns, but the mixture has {columns}")
        return Chunk(values, covariates=self._covariates(covariates, len(values)))

    def _covariates(self, given: Any, n_rows: int) -> Tensor | None:
        count = self._state.prior.n_covariates
        if given is None and count:
            raise ValueError("the fit has covariates, so the rows need theirs: pass covariates")
        if given is not None and not count:
            raise ValueError("covariates were given, but the fit has none")
        return None if given is None else as_covariates(given, (n_rows, count)).to(devices.HOST)

    def _presented(self, value: Tensor) -> Tensor:
        return value.to(self._dtype).to(self._device)


def describe(draw: Parameters, matrices: bool = False) -> dict[str, Tensor]:
    """Draws of the components, under the names that `MixturePosterior.sample` gives them."""
    named = {name: getattr(draw, name) for name in ("weights", "loc", "drift", "tail", "scale")}
    named["mean"] = means(draw)
    if matrices:
        named["scale_tril"] = blocks.to_dense(draw.dense().scale_tril)
        named |= {} if draw.loadings is None else {"loadings": draw.loadings}
    return named
