"""The record that passes between a fitted estimator and its model file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from pyro_nig._vi.state import Run, State
from pyro_nig.storage.schema import checked


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that is saved of an estimator, which makes it in `_snapshot` and reads it in `_restore`.

    A field that does not apply to the estimator, or that an older format lacks, is None.
    """

    kind: str  # the name of the public class
    parameters: dict[str, Any]
    state: State
    run: Run
    dtype: torch.dtype
    feature_names: np.ndarray | None = None
    groups: np.ndarray | None = None
    #: The name of each covariate, and its levels if it is categorical.
    covariates: Sequence[Any] | None = None
    classes: np.ndarray | None = None
    class_components: np.ndarray | None = None
    #: Of the fitted rows: each one's cluster or class number, and whether it is an outlier.
    labels: np.ndarray | None = None
    outliers: np.ndarray | None = None
    #: Of the fitted rows: `RowTally.figures`, and the quantiles of minus their log density.
    row_figures: np.ndarray | None = None
    row_surprisals: np.ndarray | None = None
    uncertain: np.ndarray | None = None  # how many rows of each cluster are uncertain
    #: Further arrays, by their names in the file. After loading, these are all of the file's.
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)

    def array(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """One of `arrays`, which must be finite and of this shape; −1 stands for any length."""
        return checked(self.arrays, name, shape)
