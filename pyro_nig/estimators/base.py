"""What the mixture and the classifier share."""

import os
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator

from pyro_nig.infer.cavi import Run
from pyro_nig.infer.fitting import State


class NIGEstimator(BaseEstimator):
    """An estimator whose fit is a `State` and the `Run` that reached it."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, which `pyro_nig.load` reads."""
        from pyro_nig.storage import save  # storage is a layer above

        save(self, path)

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
