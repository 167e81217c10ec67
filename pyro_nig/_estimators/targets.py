"""A classifier's labels as class numbers, with −1 for a row whose class is unknown."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from sklearn.utils import assert_all_finite
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d
from torch import Tensor

from pyro_nig import _checks as checks

UNKNOWN = -1
COMPARED_ROWS, COMPARED_CELLS = 500, 500_000  # of each kind


def as_labels(y: Any) -> np.ndarray:
    if y is None:
        raise ValueError("NIGClassifier requires y to be passed, but the target y is None")
    labels = column_or_1d(y.detach().cpu() if isinstance(y, Tensor) else y, warn=True)
    if pd.isna(labels).any():
        raise ValueError("Input y contains NaN or None; mark an unknown class with -1")
    assert_all_finite(labels, input_name="y")
    return labels


def is_unknown(labels: np.ndarray) -> np.ndarray:
    """NumPy turns −1 among strings into "-1", so that counts too."""
    return pd.Series(labels).isin([UNKNOWN, str(UNKNOWN)]).to_numpy()


def encode(labels: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The classes of the `present` rows, and each row's index into them."""
    if not present.any():
        raise ValueError(checks.NO_WEIGHT)
    known = ~is_unknown(labels)
    if labels.dtype.kind in "if" and (np.abs(labels) == 1).all():
        known = np.ones_like(known)  # −1 and +1 alone are the usual names of two classes
    known = known & present
    found = labels[known]
    if found.dtype == object and found.size and not isinstance(found[0], str) and not known.all():
        found = np.asarray(found.tolist())  # numbers that were boxed to hold the unknowns
    if found.size:
        check_classification_targets(found)
    classes, indices = np.unique(found, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(
            f"a classifier needs labelled rows of at least 2 classes; got {len(classes)} class"
            f"{'' if len(classes) else 'es'} (-1 marks a row as unlabelled)"
        )
    codes = np.full(len(labels), UNKNOWN)
    codes[known] = indices
    return classes, codes


def per_class(name: str, values: Any, classes: np.ndarray) -> list[Any]:
    """One value for each class. A dict, or a series whose index is the classes, goes by label."""
    labels = classes.tolist()
    unlabelled = isinstance(values, pd.Series) and isinstance(values.index, pd.RangeIndex)
    if isinstance(values, Mapping | pd.Series) and not unlabelled:
        given = dict(values.items())
        if len(given) != len(values) or set(given) != set(labels):
            raise ValueError(f"{name} is for {list(given)}, but the classes are {labels}")
        return [given[label] for label in labels]
    if len(values) != len(labels):
        raise ValueError(f"{name} has {len(values)} entries for {len(labels)} classes")
    return list(values)


def class_prior(given: Any, classes: np.ndarray) -> np.ndarray | None:
    if given is None:
        return None
    if isinstance(given, str) or not hasattr(given, "__len__"):
        raise ValueError(f"class_prior needs a probability for each class; got {given!r}")
    values = per_class(
        "class_prior", given.tolist() if isinstance(given, Tensor) else given, classes
    )
    for value in values:
        checks.check_number("each entry of class_prior", value)
    prior = np.array(values, dtype=float)
    if not prior.any():
        raise ValueError("every entry of class_prior is zero")
    if abs(prior.sum() - 1) < 1e-5:
        return prior
    checks.warn(f"class_prior sums to {prior.sum():g}, and was rescaled to sum to 1")
    return prior / prior.sum()


def warn_if_a_class(
    values: Tensor, classes: np.ndarray, codes: np.ndarray, present: np.ndarray
) -> None:
    """Warn where −1 seems to be the name of a class, as in down, flat and up."""
    unknown = np.flatnonzero((codes == UNKNOWN) & present)
    numbers = pd.to_numeric(classes.astype(object), errors="coerce")
    if not len(unknown) or pd.isna(numbers).any():
        return
    if (numbers < 0).any():
        sign = "other labels are negative too"
    elif _lie_apart(values, unknown, np.flatnonzero(codes != UNKNOWN)):
        sign = "they lie apart from the labelled rows"
    else:
        return
    checks.warn(
        f"the {len(unknown):,} rows labelled -1 were taken as unlabelled, but {sign}. If -1 is a "
        "class, give it another label: predict never returns -1, and score skips those rows"
    )


def _lie_apart(values: Tensor, *kinds: np.ndarray) -> bool:
    """Whether a row's nearest neighbour is of the other kind far less often than by chance."""
    most = min(COMPARED_ROWS, COMPARED_CELLS // values.shape[1])
    one, other = (at[:: -(-len(at) // most)] for at in kinds)
    rows = pd.DataFrame(values[np.r_[one, other]].numpy(force=True))
    ranks = rows.rank(pct=True).fillna(0.5).to_numpy()
    distances = cdist(ranks, ranks)
    distances[distances == 0] = np.inf  # a repeated row repeats its label too
    first = np.arange(len(rows)) < len(one)
    mixed = (first != first[distances.argmin(1)]).sum()
    expected = 2 * len(one) * len(other) / (len(rows) - 1)
    return bool(mixed < min(expected / 2, expected - 4 * expected**0.5))
