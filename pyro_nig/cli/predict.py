"""``pyro-nig predict``."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np

from pyro_nig.cli import console, data
from pyro_nig.cli.folder import Folder
from pyro_nig.tables import select_model_columns, write_rows, write_table

FILE = "predictions.csv"


def run(arguments: Namespace, warned: list[str]) -> None:
    from pyro_nig.storage.estimators import read  # late, because `fit` imports this module

    saved = read(arguments.model)
    if saved.arcsinh is not None:
        if arguments.arcsinh not in (None, saved.arcsinh):
            raise ValueError(
                f"the model was fitted with --arcsinh {saved.arcsinh:g}, which predict applies by "
                "itself; leave the flag out"
            )
        arguments.arcsinh = saved.arcsinh
    model = saved.estimator
    names = model.feature_names_in_.tolist() if hasattr(model, "feature_names_in_") else None
    table = data.read(arguments, names or ())
    selection = select_model_columns(table, names or model.n_features_in_, arguments.truth)
    folder = arguments.out and Folder(arguments.out, [FILE], table)
    if folder and (folder.path / FILE).exists() and arguments.model.samefile(folder.path / FILE):
        raise ValueError(f"{folder.path / FILE} is the model; choose another place with --out")

    results = row_results(model, data.as_input(selection, names))
    labels = next(iter(results.values()))
    if folder:
        write_table(folder.file(FILE), table, results)
    if arguments.json:
        report = data.account(selection) | data.agreement(selection, labels) | {"warnings": warned}
        report |= {name: values.tolist() for name, values in results.items()}
        print(console.as_json(report | (folder.listing() if folder else {})))
        return
    parts = [data.account_text(selection), *data.agreement_text(selection, labels)]
    if folder:
        print(*parts, folder.receipt(), sep="\n\n")
    else:
        print(*parts, sep="\n\n", file=sys.stderr)
        write_rows(sys.stdout.buffer, table, results)


def row_results(model: Any, X: Any) -> dict[str, np.ndarray]:
    """The columns that are written beside the input's; the label comes first."""
    probabilities = model.predict_proba(X)
    best, probability = probabilities.argmax(-1), probabilities.max(-1)
    if hasattr(model, "classes_"):
        return {"class": model.classes_[best], "probability": probability}
    return {"cluster": best, "probability": probability, "outlier_score": model.outlier_score(X)}
