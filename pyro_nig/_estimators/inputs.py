"""Users' data, in memory or in batches, as checked rows; and results in the form of the data."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._data.batches import Batches
from pyro_nig._data.groups import check_length
from pyro_nig._data.source import Chunk, Rows, chunk_rows
from pyro_nig._estimators.matrices import FLOATS, as_matrix, header, is_frame, shared_tensor

LOW_MEAN_WEIGHT = 0.25


def as_rows(
    estimator: Any, X: Any, sample_weight: Any = None, *, reset: bool, groups: Tensor | None = None
) -> Chunk:
    """Check `X`, and record its columns on `estimator` if `reset`, or else compare them."""
    rows = _in_memory(estimator, X, sample_weight, reset, groups)
    check_not_empty(len(rows.values))
    return rows


def as_source(
    estimator: Any,
    X: Any,
    sample_weight: Any = None,
    *,
    reset: bool,
    groups: Tensor | None = None,
    covariates: Tensor | None = None,
) -> Rows:
    """Like `as_rows`, but `X` may be on disk or come in batches, and may have no rows.

    With `reset` the rows are to be fitted, so they must be readable many times.
    """
    batches = _batches(X)
    if batches is None:
        whole = _in_memory(estimator, X, sample_weight, reset, groups)
        if covariates is not None and len(covariates) != len(whole.values):
            raise ValueError(
                f"covariates has {len(covariates):,} rows, and X {len(whole.values):,}"
            )
        return whole if covariates is None else replace(whole, covariates=covariates)
    if reset and isinstance(X, Iterator):
        raise ValueError(
            f"X is a one-shot iterator ({type(X).__name__}), but fit reads the data many times; "
            "pass a function that returns a new iterator, or call partial_fit on each batch"
        )
    first = reset

    def read() -> Iterator[Tensor]:
        nonlocal first
        row = 0
        if not isinstance(source := batches(), Iterable):
            raise ValueError(f"X() must return an iterable of batches; got {type(source).__name__}")
        for index, batch in enumerate(source):
            try:
                values = _checked(estimator, _features(batch), first, row)
            except (TypeError, ValueError) as error:
                fault = TypeError if isinstance(error, TypeError) else ValueError
                raise fault(f"in batch {index} of X, from row {row:,}: {error}") from None
            first, row = False, row + len(values)
            yield values

    if hasattr(X, "shape"):
        check_length(groups, X.shape)
    weights = _weights(sample_weight, X.shape[0] if hasattr(X, "shape") else None)
    rows = Batches(read, weights, groups, _worker(estimator), covariates=covariates)
    if reset and rows.n_samples:  # the first pass finds the names
        rows.names = _names(estimator)
    return rows


def check_not_empty(count: int) -> None:
    if not count:
        raise ValueError("X is empty: it has 0 rows (n_samples=0)")


def like_input(result: Tensor, X: Any, dtype: torch.dtype) -> Any:
    """A tensor for a tensor, and otherwise an array; floats take the rows' `dtype`."""
    result = result.to(dtype) if result.is_floating_point() else result
    return result.to(X.device) if isinstance(X, Tensor) else result.cpu().numpy()


def named(values: np.ndarray, names: list[str] | None) -> Any:
    """A data frame if there are `names`, so that an estimator can check or record them."""
    return values if names is None else pd.DataFrame(values, columns=names, copy=False)


def warn_of_other_order(X: Any, **per_row: Any) -> None:
    """Rows are matched by position, as in scikit-learn; say so where pandas would do otherwise."""
    for name, value in per_row.items() if isinstance(X, pd.DataFrame) else ():
        if isinstance(value, pd.Series | pd.DataFrame) and len(value) == len(X):
            ours, theirs = X.index, value.index
            if not theirs.equals(ours) and theirs.is_unique and theirs.isin(ours).all():
                checks.warn(
                    f"{name} has the index of X in another order, but rows are matched by "
                    f"position; to match them by label, pass {name}.loc[X.index]"
                )


def as_seed(random_state: Any) -> int:
    if random_state is None:  # fresh entropy leaves NumPy's global generator alone
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    try:
        return int(check_random_state(random_state).randint(2**31))
    except ValueError:
        raise ValueError(
            "random_state must be None, an integer from 0 to 2**32 - 1, or a NumPy Generator or "
            f"RandomState; got {random_state!r}"
        ) from None


@contextmanager
def all_or_nothing(estimator: Any) -> Iterator[None]:
    """Put the estimator's attributes back if the block fails or is interrupted."""
    before = dict(vars(estimator))
    try:
        yield
    except BaseException:
        estimator.__dict__ = before
        raise


def _in_memory(
    estimator: Any, X: Any, sample_weight: Any, reset: bool, groups: Tensor | None
) -> Chunk:
    values = _checked(estimator, X, reset)
    check_length(groups, values.shape)
    weights = _weights(sample_weight, len(values))
    return Chunk(values, weights, _names(estimator), groups, worker=_worker(estimator))


def _checked(estimator: Any, X: Any, reset: bool, first_row: int = 0) -> Tensor:
    values = as_matrix(X)
    columns = header(X) if is_frame(X) else values
    validate_data(estimator, columns, reset=reset, skip_check_array=True)
    checks.check_values(values, _names(estimator), first_row)
    return values.cpu() if _worker(estimator) == devices.HOST else values


def _names(estimator: Any) -> list[str] | None:
    return list(estimator.feature_names_in_) if hasattr(estimator, "feature_names_in_") else None


def _worker(estimator: Any) -> torch.device | None:
    return None if estimator.device is None else devices.resolve(estimator.device)


def _batches(X: Any) -> Callable[[], Any] | None:
    """How to read `X` in parts, or None if it is best taken whole."""
    if sparse.issparse(X) or is_frame(X) or isinstance(X, str | bytes | Mapping):
        return None
    if hasattr(X, "shape"):
        if len(X.shape) != 2 or not X.shape[1] or not _needs_reading(X):
            return None
        starts = range(0, X.shape[0], step := chunk_rows(X.shape[1]))
        return (lambda: (X[start : start + step] for start in starts)) if len(starts) > 1 else None
    if hasattr(X, "__array__"):
        return None
    if isinstance(X, list | tuple):
        return (lambda: X) if not X or _is_table(_features(X[0])) else None
    if isinstance(X, Iterable):
        return lambda: X
    return X if callable(X) else None


def _needs_reading(X: Any) -> bool:
    """Whether taking this array whole would copy it into memory."""
    if isinstance(X, Tensor):
        return X.layout == torch.strided and X.dtype not in FLOATS
    return type(X) is not np.ndarray or X.dtype not in FLOATS or min(X.strides) < 0


def _is_table(X: Any) -> bool:
    return len(getattr(X, "shape", ())) == 2


def _features(batch: Any) -> Any:
    """A data loader yields ``[X]`` or ``[X, y]``."""
    return batch[0] if isinstance(batch, list | tuple) and batch and _is_table(batch[0]) else batch


def _weights(sample_weight: Any, count: int | None) -> Tensor | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Tensor):
        sample_weight = sample_weight.detach().cpu().double()
    try:
        weights = np.asarray(sample_weight, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight must hold numbers: {error}") from None
    if not weights.ndim and count is not None:
        weights = np.full(count, weights)
    if weights.ndim != 1 or count not in (None, len(weights)):
        rows = "each row" if count is None else f"each of the {count:,} rows"
        raise ValueError(f"sample_weight needs one number for {rows}; got shape {weights.shape}")
    if len(bad := np.flatnonzero(~np.isfinite(weights) | (weights < 0))):
        raise ValueError(
            f"sample_weight must be finite and not negative; got {weights[bad[0]]} at row {bad[0]}"
        )
    return shared_tensor(weights)


def warn_of_low_weights(rows: Rows) -> None:
    count, weight = rows.size
    if 0 < weight < LOW_MEAN_WEIGHT * count:
        present = sum(int(chunk.row_weights.count_nonzero()) for chunk in rows.chunks())
        if weight < LOW_MEAN_WEIGHT * present:
            checks.warn(
                f"sample_weight sums to {weight:.3g} over {present:,} rows. Weights count as rows, "
                "so the fit sees little evidence and finds few clusters; if they are only "
                "relative, divide them by their mean"
            )
