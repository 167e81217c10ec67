"""What the estimators have in common."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._devices import HOST, ignores_default
from pyro_nig._estimators.censoring import limits_of
from pyro_nig._estimators.outliers import OutlierScores
from pyro_nig._fitting.point_estimate import PointEstimate
from pyro_nig._vi.backends import fused
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.scaler import FAR, Scaler
from pyro_nig._vi.state import Run, State
from pyro_nig.storage import archive, header, pickling
from pyro_nig.storage.snapshot import Snapshot

LISTED_COLUMNS = 100  # beyond it, `dir` leaves out the attributes that are built on demand


class NIGEstimator(BaseEstimator):
    """An estimator whose fit is a `State` and the `Run` that reached it."""

    #: The public class, as a model file names it.
    _kind: str
    #: Where the fit's torch objects are put. The fit itself is always on the host.
    _device = HOST
    #: Quantiles of the fitted rows' surprisal, with which `predict` compares new rows.
    _row_surprisals: np.ndarray | None = None

    @ignores_default
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, which `pyro_nig.load` reads.

        Parameters
        ----------
        path : str or path
            The file, which appears whole or not at all.
        """
        archive.write(Path(path), *header.encode(self._snapshot()))

    def __dir__(self) -> list[str]:
        """Notebooks and debuggers read all that is listed, and wide data make some of it huge."""
        wide = vars(self).get("n_features_in_", 0) > LISTED_COLUMNS

        def is_costly(name: str) -> bool:
            lazy = isinstance(getattr(type(self), name, None), property)
            return wide and lazy and name.endswith("_") and not name.startswith("_")

        return [n for n in object.__dir__(self) if not is_costly(n) and hasattr(self, n)]

    def __getstate__(self) -> dict[str, Any]:
        return pickling.plain_state(super().__getstate__())

    @ignores_default
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if (fit := pickling.take_fit(self.__dict__)) is not None:
            self._adopt(*fit)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_state")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _adopt(self, state: State, run: Run, dtype: torch.dtype) -> None:
        """Set every fitted attribute that does not depend on the rows themselves."""
        self._state, self._run, self._dtype = state, run, dtype
        self.elbo_, self.elbo_trace_ = run.elbo, np.array(run.elbo_trace)
        self.n_iter_, self.converged_ = len(run.elbo_trace), run.converged
        self._point = PointEstimate(state)
        self._limits, rounding = limits_of(state.scaler), state.scaler.rounding
        self.censoring_ = np.tile([-np.inf, np.inf], (self._point.columns, 1))
        if self._limits is not None:
            self.censoring_ = self._limits.T.numpy().copy()
        self.resolution_ = (
            np.zeros(self._point.columns) if rounding is None else rounding.numpy().copy()
        )
        weight = float((state.posterior.concentration - state.prior.concentration).sum())
        self._outlier_scores = OutlierScores(self._point, max(weight, 1.0))

    @property
    def _names(self) -> list[str] | None:
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    def _warn_if_unlike(self, samples: Iterable[Chunk]) -> None:
        self._outlier_scores.warn_if_unlike(samples, self._row_surprisals)

    def _snapshot(self) -> Snapshot:
        """What `save` writes. The parameters are our own class's; a subclass may have more."""
        check_is_fitted(self)
        own = next(base for base in type(self).__mro__ if "_kind" in vars(base))
        return Snapshot(
            self._kind,
            {name: getattr(self, name) for name in own().get_params() if name != "device"},
            self._state,
            self._run,
            self._dtype,
            getattr(self, "feature_names_in_", None),
            row_surprisals=self._row_surprisals,
        )

    def _restore(self, snapshot: Snapshot) -> None:
        """The inverse of `_snapshot`, on an estimator that was made with its parameters."""
        self.n_features_in_ = len(snapshot.state.scaler.scale)
        if snapshot.feature_names is not None:
            self.feature_names_in_ = snapshot.feature_names
        self._row_surprisals = snapshot.row_surprisals
        self._adopt(snapshot.state, snapshot.run, snapshot.dtype)


def mend_far_rows(
    log_density: Tensor,
    values: Tensor,
    expectations: Expectations,
    scaler: Scaler,
    covariates: Tensor | None = None,
) -> Tensor:
    """Correct the log density of rows beyond `FAR`, where a sweep caps their standardised values.

    That far out the log density is linear along a ray from the centre. So it is evaluated nearer
    on the same ray, and scaled up.
    """
    if log_density.is_meta or not (far := log_density < -(FAR**0.5)).any():
        return log_density
    offsets = values[far].cpu().double() - scaler.centre
    reach = (offsets.abs() / FAR / scaler.scale).nan_to_num(0.0).amax(-1).clamp(min=1)
    near = scaler.centre + offsets / reach.unsqueeze(-1)
    own = None if covariates is None else covariates[far.to(covariates.device)].cpu()
    mended = reach * fused.assign(expectations, scaler, near, covariates=own).log_mixture
    return log_density.masked_scatter(far, mended.to(log_density.dtype).to(far.device))
