"""From an estimator's parameters and its rows to a fit, by CAVI or by SVI."""

import os
from copy import copy
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any, Self

import numpy as np

from pyro_nig import _checks as checks
from pyro_nig._data.source import Chunk, Rows
from pyro_nig._estimators.columns import by_position, check_by_column
from pyro_nig._estimators.inputs import as_seed
from pyro_nig._fitting import driver
from pyro_nig._fitting.large_data.checkpoint import Journal
from pyro_nig._fitting.options import MAX_ITER, Options
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi.progress import monitored
from pyro_nig._vi.state import Run, State

MODEL_OPTIONS = (
    "resolution",
    "preset",
    "covariance_type",
    "skew",
    "priors",
    "flat_prior",
    "n_factors",
    "slopes",
    "censoring",
)
RUN_OPTIONS = ("n_components", "n_init", "max_iter", "tol", "overlap_penalty", "init")


def model_options(estimator: Any) -> dict[str, Any]:
    """The arguments of `Specification`, except that some may still name their columns."""
    limit = Specification(estimator.max_components).max_components
    limit = limit and max(limit, estimator.n_components or 0)
    return {name: copy(getattr(estimator, name)) for name in MODEL_OPTIONS} | {
        "max_components": limit
    }


@dataclass(frozen=True)
class Inference:
    """The parameters of a `NIGMixture`, checked, and the fit that they give on some rows."""

    model_options: dict[str, Any]
    options: Options
    method: str
    verbose: bool
    random_state: Any

    @classmethod
    def of(cls, estimator: Any) -> Self:
        """Refuse a bad parameter before any data are read."""
        options = Options(**{name: getattr(estimator, name) for name in RUN_OPTIONS})
        model = model_options(estimator)
        Specification(**check_by_column(model))
        checks.check_choice("inference", estimator.inference, ("cavi", "svi"))
        verbose = bool(estimator.verbose)
        return cls(model, options, estimator.inference, verbose, estimator.random_state)

    def require_cavi(self, feature: str) -> None:
        if self.method == "svi":
            raise ValueError(f"{feature} need inference='cavi'")

    def check_groups(self) -> None:
        self.require_cavi("groups")
        Specification(**check_by_column(self.model_options)).check_groups()

    def check_covariates(self) -> None:
        self.require_cavi("covariates")
        Specification(**check_by_column(self.model_options)).check_covariates()

    def settings(self) -> dict[str, str]:
        """The parameters that decide a fit, as text that two processes can compare."""
        values = self.model_options | {name: getattr(self.options, name) for name in RUN_OPTIONS}
        return {name: _exact_text(value) for name, value in values.items()}

    def fit(self, rows: Rows, n_groups: int, checkpoint: Any = None) -> tuple[State, Run]:
        seed = as_seed(self.random_state)
        if checkpoint is not None:
            if not isinstance(checkpoint, str | os.PathLike):
                raise ValueError(f"checkpoint must be a path; got {checkpoint!r}")
            # Only an integer says which seed the earlier run must have had.
            chosen = self.random_state if isinstance(self.random_state, Integral) else None
            settings = self.settings() | {"random_state": str(chosen)}
            rows = Journal(rows, Path(checkpoint), settings, seed)
            seed = rows.seed
        return self.fit_with_seed(rows, n_groups, seed)

    def fit_with_seed(
        self, rows: Rows, n_groups: int, seed: int, **changes: Any
    ) -> tuple[State, Run]:
        """`changes` replace options of the model."""
        model = by_position(self.model_options | changes, rows.names, rows.head.shape[1])

        def search(rows: Rows, options: Options) -> tuple[State, Run]:
            specification, rng = Specification(**model), np.random.default_rng(seed)
            with monitored(rows.total_weight, self.verbose) as monitor:
                return driver.fit(specification, rows, options, rng, monitor, groups=n_groups)

        if self.method == "cavi":
            return search(rows, self.options)
        from pyro_nig.infer.svi import fit_svi, require_plain  # a plain fit does not load Pyro
        from pyro_nig.models import NIGMixtureModel

        whole = rows if isinstance(rows, Chunk) else rows.gathered().run_on(rows.device)
        require_plain(whole)
        start, found = search(whole, replace(self.options, max_iter=MAX_ITER))  # max_iter is SVI's
        state, run = fit_svi(
            NIGMixtureModel.from_specification(Specification(**model)),
            start,
            whole,
            self.options,
            seed,
            self.verbose,
        )
        return state, replace(run, rivals=found.rivals, warnings=(*found.warnings, *run.warnings))


def _exact_text(value: Any) -> str:
    """The `repr` of an array or a series leaves out digits and entries."""
    if hasattr(value, "to_dict"):
        return repr(value.to_dict())
    return repr(value.tolist() if hasattr(value, "tolist") else value)
