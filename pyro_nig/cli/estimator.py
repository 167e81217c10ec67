"""The calls that fit a model and label rows with it."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from pyro_nig.cli import console
from pyro_nig.cli.arguments import MODEL_OPTIONS, RUN_OPTIONS, given


def fitted(arguments: Namespace, X: Any, groups: np.ndarray | None) -> Any:
    from pyro_nig._estimators.mixture import NIGMixture  # slow, and a bad file comes first

    model = NIGMixture(
        **given(arguments, MODEL_OPTIONS + RUN_OPTIONS),
        random_state=arguments.seed,
        verbose=console.on_terminal(),
    )
    with console.errors_in_flags():
        return model.fit(X, **_grouped(groups))


def row_results(model: Any, X: Any, groups: np.ndarray | None) -> dict[str, np.ndarray]:
    """The columns that are written beside the input's; the label comes first."""
    probabilities = model.predict_proba(X, **_grouped(groups))
    best, probability = probabilities.argmax(-1), probabilities.max(-1)
    if hasattr(model, "classes_"):
        return {"class": model.classes_[best], "probability": probability}
    return {"cluster": best, "probability": probability, "outlier_score": model.outlier_score(X)}


def shares(model: Any, groups: np.ndarray) -> pd.DataFrame:
    """Each cluster's share of each group with its 95% interval, in the order of the input."""
    codes, names = pd.factorize(groups)
    count = model.n_components_
    order = pd.Index(model.groups_).get_indexer(names)
    lower, upper = model.group_intervals(level=0.95)
    estimates = {"share": model.group_weights_, "lower": lower, "upper": upper}
    return pd.DataFrame(
        {
            "group": np.repeat(names, count),
            "cluster": np.tile(np.arange(count), len(names)),
            "count": np.bincount(codes * count + model.labels_, minlength=len(names) * count),
            **{
                name: np.asarray(values, float)[order].ravel() for name, values in estimates.items()
            },
        }
    )


def _grouped(groups: np.ndarray | None) -> dict[str, Any]:
    return {} if groups is None else {"groups": groups}
