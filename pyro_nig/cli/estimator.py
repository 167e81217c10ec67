"""The calls that fit a model and label rows with it."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from pyro_nig._tables import Selection
from pyro_nig.cli import console
from pyro_nig.cli.arguments import MODEL_OPTIONS, RUN_OPTIONS, given


def fitted(arguments: Namespace, X: Any, selection: Selection, censoring: Any) -> Any:
    from pyro_nig._estimators.mixture import NIGMixture  # slow, and a bad file comes first

    options = given(arguments, (*MODEL_OPTIONS, *RUN_OPTIONS, "slopes"))
    options["censoring"] = censoring
    model = NIGMixture(**options, random_state=arguments.seed, verbose=console.on_terminal())
    with console.errors_in_flags():
        return model.fit(X, **_beside(selection))


def stability(arguments: Namespace, model: Any, X: Any, selection: Selection) -> Any:
    """The result of ``--stability``, if it was asked for."""
    if arguments.stability is None:
        return None
    with console.errors_in_flags():
        return model.stability(X, n_resamples=arguments.stability, **_beside(selection))


def row_results(
    model: Any, X: Any, selection: Selection, rows: slice = slice(None)
) -> dict[str, np.ndarray]:
    """The columns that are written beside these `rows` of the input; the label comes first."""
    beside = _beside(selection, rows)
    with console.errors_in_flags():
        probabilities = model.predict_proba(X, **beside)
    best, probability = probabilities.argmax(-1), probabilities.max(-1)
    if hasattr(model, "classes_"):
        return {"class": model.classes_[best], "probability": probability}
    beside.pop("groups", None)
    scores = model.outlier_score(X, **beside)
    return {"cluster": best, "probability": probability, "outlier_score": scores}


def proportions(model: Any, groups: np.ndarray) -> pd.DataFrame:
    """Each cluster's proportion of each group with its 95% interval, in the order of the input."""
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


def _beside(selection: Selection, rows: slice = slice(None)) -> dict[str, Any]:
    """The arguments that go with the rows: their groups and covariates, where there are any."""
    columns = {"groups": selection.groups, "covariates": selection.covariates}
    return {name: values[rows] for name, values in columns.items() if values is not None}
