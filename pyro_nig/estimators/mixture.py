"""The scikit-learn estimator of NIG mixtures."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from pyro_nig.conjugate import local
from pyro_nig.conjugate.local import Assignment, Expectations
from pyro_nig.estimators.inputs import as_rows, like_input
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import CAVI
from pyro_nig.infer.cavi import Run
from pyro_nig.infer.fitting import State
from pyro_nig.infer.options import MAX_ITER, OVERLAP_PENALTY, TOL
from pyro_nig.infer.rows import Rows
from pyro_nig.models import NIGMixtureModel, Priors
from pyro_nig.models.plug_in import as_distribution


class NIGMixture(DensityMixin, BaseEstimator):
    """Clusters with skew and heavy tails, whose number is found from the data."""

    def __init__(
        self,
        max_components: int = 10,
        *,
        n_components: int | None = None,
        preset: str = "auto",
        n_init: int = 1,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        random_state: Any = None,
        device: Any = None,
        verbose: bool = False,
        covariance_type: str = "auto",
        skew: bool | str = "auto",
        overlap_penalty: float = OVERLAP_PENALTY,
        resolution: Any = "auto",
        priors: Priors | None = None,
        flat_prior: float = 1e-8,
        init: str = "kmeans",
        inference: str = "cavi",
    ) -> None:
        self.max_components = max_components
        self.n_components = n_components
        self.preset = preset
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.device = device
        self.verbose = verbose
        self.covariance_type = covariance_type
        self.skew = skew
        self.overlap_penalty = overlap_penalty
        self.resolution = resolution
        self.priors = priors
        self.flat_prior = flat_prior
        self.init = init
        self.inference = inference

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        cavi = self._new_cavi()
        rows = as_rows(self, X, sample_weight, reset=True)
        run = cavi.run(
            rows,
            n_components=self.n_components,
            n_init=self.n_init,
            max_iter=self.max_iter,
            tol=self.tol,
            overlap_penalty=self.overlap_penalty,
            init=self.init,
            seed=self._seed(),
            progress_bar=bool(self.verbose),
        )
        state = cavi._state()
        assert state is not None
        self._adopt(state, run, rows.values.dtype)
        both = self._per_row(rows, lambda a: torch.stack([_label(a), a.outlying], -1)).cpu().numpy()
        self.labels_, self.outliers_ = both[:, 0].copy(), both[:, 1].astype(bool)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        return self.fit(X, y, sample_weight).labels_

    def predict(self, X: Any) -> Any:
        return self._predict(X, _label)

    def predict_proba(self, X: Any) -> Any:
        return self._predict(X, lambda assignment: assignment.responsibilities.T)

    def score_samples(self, X: Any) -> Any:
        return self._predict(X, lambda assignment: assignment.log_mixture, plug_in=True)

    def score(self, X: Any, y: Any = None) -> float:
        return float(self.score_samples(X).mean())

    def _new_cavi(self) -> CAVI:
        model = NIGMixtureModel(
            self.max_components,
            resolution=self.resolution,
            preset=self.preset,
            covariance_type=self.covariance_type,
            skew=self.skew,
            priors=self.priors,
            flat_prior=self.flat_prior,
        )
        return CAVI(model, MeanFieldGuide(model))

    def _seed(self) -> int:
        if self.random_state is None:  # fresh entropy leaves NumPy's global generator alone
            return int(np.random.default_rng().integers(2**31))
        return int(check_random_state(self.random_state).randint(2**31))

    def _adopt(self, state: State, run: Run, dtype: torch.dtype) -> None:
        """Set every fitted attribute that does not depend on the rows themselves."""
        self._state, self._run, self._dtype = state, run, dtype
        point = state.posterior.point().transformed(state.units.centre, state.units.scale)
        self.distribution_ = as_distribution(point, dtype)
        self.weights_ = point.weights.to(dtype).cpu().numpy()
        self.means_ = self.distribution_.components.mean.cpu().numpy()
        self.n_components_, self.converged_ = run.n_components, run.converged
        self.elbo_, self.elbo_trace_ = run.elbo, np.array(run.elbo_trace)
        self.n_iter_, self.history_ = len(run.elbo_trace), run.history

    def _predict(self, X: Any, pick: Callable[[Assignment], Tensor], plug_in: bool = False) -> Any:
        check_is_fitted(self)
        rows = as_rows(self, X, reset=False)
        return like_input(self._per_row(rows, pick, plug_in), X, rows.values.dtype)

    def _per_row(
        self, rows: Rows, pick: Callable[[Assignment], Tensor], plug_in: bool = False
    ) -> Tensor:
        state = self._state
        expectations: Expectations = (
            state.posterior.point().expectations()
            if plug_in
            else state.posterior.expectations(state.prior)
        )
        return torch.cat(
            [
                pick(local.local_step(expectations, state.units, chunk.values[at]))
                for chunk in rows.chunks()
                for at in local.chunk_slices(expectations, len(chunk.values))
            ]
        )


def _label(assignment: Assignment) -> Tensor:
    return assignment.responsibilities.argmax(-2)
