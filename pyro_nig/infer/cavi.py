"""Coordinate ascent with the habits of `pyro.infer.SVI`."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._data.source import Chunk, Rows
from pyro_nig._fitting import driver, many, paper
from pyro_nig._fitting.loop import Fit
from pyro_nig._fitting.options import MAX_ITER, OVERLAP_PENALTY, Options
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi.progress import Progress, monitored
from pyro_nig._vi.state import Run, State
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer.conjugacy import check_pair, check_unhandled
from pyro_nig.infer.mirror import Mirror
from pyro_nig.models import NIGMixtureModel
from pyro_nig.models.batch import Batch, check_table, check_weights, working_dtype
from pyro_nig.models.covariates import check_fitted_count, check_identified
from pyro_nig.models.state import check_data


class CAVI:
    """Closed-form coordinate ascent on the ELBO of a `NIGMixtureModel` and its guide.

    `step` and `evaluate_loss` work as those of `pyro.infer.SVI` do; `run` is the whole fit.

    Parameters
    ----------
    model : NIGMixtureModel
        The mixture itself. A wrapped, conditioned or larger model has no closed-form updates, and
        is refused: train it with `pyro.infer.SVI` or `HybridSVI`.
    guide : MeanFieldGuide
        The guide that was built from `model`.

    References
    ----------
    Subedi and McNicholas (2014). Variational Bayes approximations for clustering via mixtures of
    normal inverse Gaussian distributions. arXiv:1309.1901.
    """

    _mirror: Mirror | None = None

    def __init__(self, model: NIGMixtureModel, guide: MeanFieldGuide) -> None:
        check_pair(model, guide)
        self.model, self.guide = model, guide

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_mirror"}

    @devices.ignores_default
    @torch.no_grad()
    def step(
        self,
        data: Tensor | Rows,
        *,
        sample_weight: Tensor | None = None,
        groups: Tensor | None = None,
        covariates: Tensor | None = None,
    ) -> float:
        """Take one sweep: the local step, then the global step.

        The first call starts `max_components` components from k-means. Sweeps do not search.

        Parameters
        ----------
        data, sample_weight, groups, covariates
            As for `run`.

        Returns
        -------
        float
            The loss, −ELBO, from before the sweep; for many sets, its sum.
        """
        return self._sweep(data, sample_weight, groups, covariates, advance=True)

    @devices.ignores_default
    @torch.no_grad()
    def evaluate_loss(
        self,
        data: Tensor | Rows,
        *,
        sample_weight: Tensor | None = None,
        groups: Tensor | None = None,
        covariates: Tensor | None = None,
    ) -> float:
        """Compute the loss exactly, without changing the fit.

        Parameters
        ----------
        data, sample_weight, groups, covariates
            As for `run`.

        Returns
        -------
        float
            −ELBO.
        """
        return self._sweep(data, sample_weight, groups, covariates, advance=False)

    @devices.ignores_default
    def run(
        self,
        data: Tensor | Rows,
        *,
        sample_weight: Tensor | None = None,
        groups: Tensor | None = None,
        covariates: Tensor | None = None,
        n_components: int | None = None,
        n_init: int = 1,
        max_iter: int = MAX_ITER,
        tol: float | None = None,
        overlap_penalty: float = OVERLAP_PENALTY,
        init: str = "kmeans",
        seed: int | None = None,
        warm_start: bool = False,
        progress_bar: bool = False,
        callback: Callable[[Progress], object] | None = None,
        all_components: bool = False,
    ) -> Any:
        """Do the whole fit, search included, and leave it in the model and the guide.

        Parameters
        ----------
        data : Tensor of shape (n, d) or (sets, n, d)
            NaN marks a missing value. With three axes, each set gets an independent mixture of
            `n_components`, and rows of NaN are padding.
        sample_weight : Tensor of shape (n,) or (sets, n), optional
            How many times each row counts.
        groups : integer Tensor of shape (n,), optional
            Each row's group, from 0. Each group gets its own weights.
        covariates : Tensor of shape (n, m), optional
            Each component's location is linear in them.
        n_components : int, optional
            Fix the number of components instead of searching for it.
        n_init : int, default=1
            Keep the best of this many fits.
        max_iter : int
            The most sweeps of the final CAVI loop.
        tol : float, optional
            Stop when a sweep gains less than this, in nats a row; see `NIGMixture`.
        overlap_penalty : float
            How clearly two clusters must be separated; 0 leaves the count to the ELBO.
        init : {"kmeans", "random"}, default="kmeans"
            The starting partition under ``preset="paper"``.
        seed : int, optional
            Without one, a seed is drawn from torch's generator.
        warm_start : bool, default=False
            Carry on from the guide's present state, whichever of CAVI and SVI left it.
        progress_bar : bool, default=False
        callback : callable, optional
            Called with a `Progress` (sweep, elbo, n_components) as the fit advances.
        all_components : bool, default=False
            Keep `NIGMixture`'s whole fit, in which a cluster may have several components and
            `n_components` counts clusters. Its density can be far better. By default each cluster
            is refitted as one component.

        Returns
        -------
        Run
            With ``n_components`` (the clusters), ``elbo``, ``elbo_trace``, ``converged`` and
            ``history``. `NIGMixtureModel.clusters` gives each component's cluster. For many sets,
            ``elbo`` and ``converged`` have a value for each, and ``degenerate`` maps each set that
            could not be fitted to the reason.
        """
        checks.check_choice("all_components", all_components, (True, False))
        given = n_components, n_init, max_iter, tol, overlap_penalty, init
        options = Options(*given, unions=all_components)
        check_unhandled(self.model)
        if _is_many(data, groups, covariates):
            if all_components:
                raise ValueError("many sets have one component a cluster; drop all_components")
            held, rng = self._held_sets() if warm_start else None, _generator(seed)
            with monitored(1.0, progress_bar, callback) as monitor:
                sets, report = many.fit(
                    self.model.specification, data, sample_weight, options, rng, monitor, held
                )
            self.guide.set_sets(sets, working_dtype(data))
            return report
        rows = _as_rows(data, sample_weight, groups, covariates)
        warm = self._resume(data, covariates) if warm_start else None
        if covariates is not None:
            check_identified(covariates)
        count = 0 if (own := getattr(rows, "groups", None)) is None else int(own.max()) + 1
        state, run = whole_fit(
            self.model.specification, rows, options, seed, warm, count, progress_bar, callback
        )
        self.guide.set_state(state, _dtype(data))
        return run

    def _sweep(
        self,
        data: Tensor | Rows,
        weight: Tensor | None,
        groups: Tensor | None,
        covariates: Tensor | None,
        advance: bool,
    ) -> float:
        """On a device, the global step is taken on the host, by a mirror of the model and guide."""
        check_unhandled(self.model)
        if _is_many(data, groups, covariates):  # these stay on their device
            held = self._held_sets()
            rng = _generator(None if held is None else 0)  # a later step draws nothing
            sets, loss = many.step(self.model.specification, data, weight, held, rng, advance)
            self.guide.set_sets(sets, working_dtype(data))
            return loss

        def mirrored(mirror: Mirror, rows: Chunk) -> float:
            loss = CAVI(mirror.guide.model, mirror.guide)._sweep_rows(rows, advance)
            if advance:
                mirror.write_back()
            self._mirror = mirror if covariates is None else None
            return loss

        known, self._mirror = self._mirror, None
        if covariates is not None:  # the mirror does not watch them for changes
            known = None
        if known and known.source is self.guide and (same := known.rows(data, weight, groups)):
            with suppress(ValueError):  # something has changed, so look at everything
                return mirrored(known, same)
        rows = self._prepare(data, weight, groups, covariates)
        if isinstance(rows, Chunk) and not rows.values.is_cpu:
            return mirrored(Mirror(self.guide, rows), rows)
        return self._sweep_rows(rows, advance)

    def _prepare(
        self,
        data: Tensor | Rows,
        weight: Tensor | None,
        groups: Tensor | None,
        covariates: Tensor | None,
    ) -> Rows:
        """Check the arguments, and make sure of a state that covers them."""
        rows, specification = _as_rows(data, weight, groups, covariates), self.model.specification
        if self._resume(data, covariates) is None:
            if covariates is not None:
                check_identified(covariates)
            state = driver.initial_state(specification, rows, _generator(None))
            learning = specification.learning(rows.total_weight, len(state.scaler.scale))
            self.guide.set_state(state.to(rows.device), _dtype(data), learning)
        if groups is not None:
            self.guide.prepare(
                Batch(data, sample_weight=weight, groups=groups, covariates=covariates)
            )
        return rows

    def _sweep_rows(self, rows: Rows, advance: bool) -> float:
        specification, state = self.model.specification, self.guide.get_state()
        loop, posterior = driver.make_loop(specification, rows, state.scaler), state.posterior
        if getattr(rows, "groups", None) is not None and state.groups is not None:
            loop, posterior = replace(loop, groups=state.groups), posterior[posterior.active]
        fit = loop.evaluate(state.prior, posterior)
        loss, active = _loss(fit), fit.active
        if not advance:
            return loss
        if specification.preset == "paper":
            active = active & paper.survivors(fit.statistics)
            if not active.any():
                raise ValueError(paper.SINGULAR)
        step = loop.advance(fit, active)
        groups = step.groups and step.groups.learned()
        state = replace(state, prior=step.prior, posterior=step.posterior, groups=groups)
        learning = loop.learning if self.model.trains_prior else None
        self.guide.set_state(state, learning=learning, like=self.model.get_state())
        return loss

    def _held_sets(self) -> many.SetsState | None:
        if (sets := self.guide.get_sets()) is None and self.guide.is_fitted:
            raise ValueError(
                "the guide holds one mixture, but the data are many sets; make a new guide, or "
                "call run without warm_start"
            )
        return sets

    def _resume(self, data: Tensor | Rows, covariates: Tensor | None) -> State | None:
        """The state to go on from, if there is one."""
        if not self.guide.is_fitted:
            return None
        state = self.guide.get_state()
        if isinstance(data, Tensor):
            check_data(state.scaler, data)
            check_fitted_count(state.prior.n_covariates, covariates)
        return state


def whole_fit(
    specification: Specification,
    rows: Rows,
    options: Options,
    seed: int | None = None,
    warm: State | None = None,
    n_groups: int = 0,
    progress_bar: bool = False,
    callback: Callable[[Progress], object] | None = None,
) -> tuple[State, Run]:
    """The search and the final fit, on the device of the rows."""
    with monitored(rows.total_weight, progress_bar, callback) as monitor:
        rng = _generator(seed)
        state, run = driver.fit(specification, rows, options, rng, monitor, warm, n_groups)
    if options.unions and state.prior.outlier_rate:  # the driver leaves this to the estimator
        driver.warn_of_outliers(float(rows.summarise(state.expectations(), state.scaler).outlying))
    return state.to(rows.device), run


def _is_many(data: Any, groups: Tensor | None, covariates: Tensor | None) -> TypeGuard[Tensor]:
    stacked = isinstance(data, Tensor) and data.ndim == 3
    if stacked and not (groups is None and covariates is None):
        raise ValueError("many sets take neither groups nor covariates; fit each set on its own")
    return stacked


def _as_rows(
    data: Any, weight: Tensor | None, groups: Tensor | None, covariates: Tensor | None
) -> Rows:
    if isinstance(data, Rows) and weight is None and groups is None and covariates is None:
        return data
    check_table(data)
    devices.require_float64(data.device)
    checks.check_values(data)
    if weight is not None:
        check_weights(weight, len(data))
        weight = weight.detach().to(data.device, torch.float64)
    groups = Batch(data, groups=groups, covariates=covariates).groups
    covariates = None if covariates is None else covariates.detach().double()
    return Chunk(data.detach().to(working_dtype(data)), weight, None, groups, covariates)


def _dtype(data: Tensor | Rows) -> torch.dtype | None:
    values = data.values if isinstance(data, Chunk) else data
    return working_dtype(values) if isinstance(values, Tensor) else None


def _generator(seed: int | None) -> np.random.Generator:
    """Without a seed, follow torch's generator, as everything in Pyro does."""
    return np.random.default_rng(int(torch.randint(2**62, ())) if seed is None else seed)


def _loss(fit: Fit) -> float:
    loss = -float(fit.elbo)
    if loss == float("inf"):
        raise ValueError(
            "the ELBO is not finite: a component has collapsed onto tied or collinear rows; "
            "preset='auto' with resolution='auto' prevents that"
        )
    return loss
