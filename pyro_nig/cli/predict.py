"""``pyro-nig predict``."""

import sys
from argparse import Namespace
from dataclasses import replace

from pyro_nig._tables import write_rows
from pyro_nig._tables.cytometry.preparation import Preparation
from pyro_nig.cli import console, data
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
    model = saved.estimator
    names = model.feature_names_in_.tolist() if hasattr(model, "feature_names_in_") else None
    table = data.read(arguments, arguments.file, names or ())
    if table.tube and saved.preparation is None and saved.arcsinh is None:
        table.notes.append(UNPREPARED)
    preparation = _with_flags(arguments, saved.preparation)
    selection = data.model_columns(arguments, table, names or model.n_features_in_, preparation)
    if arguments.groups is not None and getattr(model, "groups_", None) is None:
        raise ValueError("--groups needs a model that was fitted to groups")
    files = data.row_files(STEM, table.annotated is not None)
    folder = arguments.out and Folder(arguments.out, files, [table.origin])
    for path in (folder.path / name for name in files) if folder else ():
        if path.exists() and arguments.model.samefile(path):
            raise ValueError(f"{path} is the model; choose another place with --out")

    results = row_results(model, data.as_input(selection.values, names), selection.groups)
    labels = next(iter(results.values()))
    if folder:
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


def _with_flags(arguments: Namespace, preparation: Preparation | None) -> Preparation | None:
    """The model's preparation, with the compensation that these events need."""
    settings = data.settings(arguments)
    if settings.compensation_mode == "file":
        return preparation
    if preparation is None or preparation.raw:
        if settings.spillover:
            raise ValueError("--spillover needs a model that was fitted to prepared FCS events")
        return preparation
    return replace(
        preparation, compensation=settings.compensation_mode, spillover=settings.spillover
    )
