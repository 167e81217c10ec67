"""``pyro-nig predict``."""

import sys
import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any

from pyro_nig._tables import write_rows
from pyro_nig._tables.columns.names import NameIndex, split_names
from pyro_nig._tables.cytometry.preparation import Preparation
from pyro_nig._tables.cytometry.state import as_stated
from pyro_nig.cli import censoring, console, data
from pyro_nig.cli.estimator import row_results
from pyro_nig.cli.folder import Folder
from pyro_nig.storage.estimators import read

STEM = "predictions"
UNPREPARED = "The model holds no preparation, so the channels were used as they are in the file."


def run(arguments: Namespace, warned: list[str]) -> None:
    saved = read(arguments.model)
    if saved.arcsinh is not None:
        if arguments.arcsinh not in (None, saved.arcsinh):
            raise ValueError(
                f"the model was fitted with --arcsinh {saved.arcsinh:g}, which predict applies by "
                "itself; leave the flag out"
            )
        arguments.arcsinh = saved.arcsinh
    elif arguments.arcsinh and saved.preparation and not saved.preparation.raw:
        raise ValueError("the model transforms its channels by itself; leave --arcsinh out")
    if arguments.transformed:
        arguments.arcsinh = None
    model = saved.estimator
    names = model.feature_names_in_.tolist() if hasattr(model, "feature_names_in_") else None
    covariates = _covariates(arguments, model)
    table = data.read(arguments, arguments.file, [*(names or ()), *(covariates or ())], saved.layer)
    if saved.layer and table.layer not in (None, saved.layer):
        warnings.warn(f"the model was fitted to {saved.layer}, not {table.layer}", stacklevel=1)
    if table.tube and saved.preparation is None and saved.arcsinh is None:
        table.notes.append(UNPREPARED)
    preparation = _with_flags(arguments, saved.preparation)
    selection = data.model_columns(
        arguments, table, names or model.n_features_in_, preparation, covariates
    )
    cofactors = data.cofactors(len(selection.columns), arguments.arcsinh, preparation)
    censoring.check_new_cells(selection, cofactors, model)
    if arguments.groups is not None and getattr(model, "groups_", None) is None:
        raise ValueError("--groups needs a model that was fitted to groups")
    files = data.row_files(STEM, data.copy_suffix(arguments, table))
    folder = arguments.out and Folder(arguments.out, files, [table.origin])
    for path in (folder.path / name for name in files) if folder else ():
        if path.exists() and arguments.model.samefile(path):
            raise ValueError(f"{path} is the model; choose another place with --out")

    results = row_results(model, data.as_input(selection.values, names), selection)
    labels = next(iter(results.values()))
    if folder:
        with folder:
            folder.write_rows(STEM, table, results)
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


def _covariates(arguments: Namespace, model: Any) -> dict[str, bool] | None:
    """The model's covariates, and whether each is categorical. The flag only has to agree."""
    names = list(map(str, getattr(model, "covariate_names_in_", ())))
    if arguments.covariates is not None:
        typed = split_names(arguments.covariates)
        known = [any(NameIndex.alike(t, n) or t == f"C({n})" for t in typed) for n in names]
        if len(typed) != len(names) or not all(known):
            fitted = f"the covariates {', '.join(names)}" if names else "no covariates"
            raise ValueError(f"--covariates {arguments.covariates}: the model has {fitted}")
    return {name: name in model.covariate_categories_ for name in names} or None


def _with_flags(arguments: Namespace, preparation: Preparation | None) -> Preparation | None:
    """The model's preparation, changed as far as the flags say that these events need."""
    settings = data.settings(arguments)
    if preparation is None or preparation.raw:
        if settings.spillover or settings.compensation:
            flag = "--spillover" if settings.spillover else "--compensation"
            raise ValueError(f"{flag} needs a model that was fitted to prepared FCS events")
        return preparation
    if settings.compensation_mode != "file":
        mode = settings.compensation_mode
        preparation = replace(preparation, compensation=mode, spillover=settings.spillover)
    elif settings.compensation and preparation.compensation == "none":
        preparation = replace(preparation, compensation="file")
    return as_stated(preparation, settings.transformed, settings.compensation)
