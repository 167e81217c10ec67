"""``pyro-nig fit``."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from pyro_nig._tables import free_names, write_columns
from pyro_nig.cli import censoring, console, data, estimator
from pyro_nig.cli.folder import RECORD, Folder
from pyro_nig.cli.several_files import naming, opened
from pyro_nig.cli.study import Part, Study

FILES = ("summary.txt", RECORD, "report.html", "history.png", "histogram.png")
FILES_FOR_PAIRS = ("scatter.png", "pairs.png")
PROPORTIONS, OTHER_COUNTS = "shares.csv", "rivals.png"
SHOWN_GROUPS, SHOWN_CLUSTERS = 60, 12
POINTER = "Add --out DIR for each row's cluster, the model, pictures and report.html."


def run(arguments: Namespace, warned: list[str]) -> None:
    if arguments.slopes and not arguments.covariates:
        raise ValueError("--slopes needs --covariates")
    with opened(arguments) as study:
        _run(arguments, study, warned)


def _run(arguments: Namespace, study: Study, warned: list[str]) -> None:
    selection, files = study.selection, _file_names(arguments, study)
    folder = arguments.out and Folder(arguments.out, files, study.origins)
    if not arguments.json:
        print(data.account_text(selection), end="\n\n", flush=True)
    model = estimator.fitted(arguments, study.rows, selection, study.censoring)

    summary = model.summary(
        stability=estimator.stability(arguments, model, study.rows, selection),
        categories=study.categories,
        log_jacobian=censoring.log_jacobian(study.blocks(), study.cofactors, model.censoring_),
    )
    summary = replace(summary, columns=list(selection.columns))
    scores = list(data.agreement_text(selection, model.labels_))
    report = summary.to_dict() | data.account(selection) | data.agreement(selection, model.labels_)
    report |= {"n_rows": study.n_rows, "seed": arguments.seed, "arcsinh": arguments.arcsinh}
    report |= {"warnings": warned}
    if study.preparation and not study.preparation.raw:
        report["preparation"] = study.preparation.to_dict()
    if selection.groups is not None:
        proportions = estimator.proportions(model, selection.groups)
        report["shares"] = proportions.to_dict("records")
        scores.insert(0, _proportions_text(proportions))
    if folder:
        with folder:
            _write_results(arguments, folder, study, model)
            if selection.groups is not None:
                columns = {name: proportions[name].to_numpy() for name in proportions}
                write_columns(folder.file(PROPORTIONS), columns)
            parts = [data.account_text(selection), summary.to_string(None, warnings=False), *scores]
            parts += [f"Warning: {warning}" for warning in warned]
            folder.write_text("summary.txt", "\n\n".join(parts))
            _write_pictures(arguments, folder, study, model, report)
            folder.mark_stale((OTHER_COUNTS, *FILES_FOR_PAIRS))
            report |= folder.listing() | folder.checksums()
            folder.write_text(RECORD, console.as_json(report))
    scores.append(folder.receipt() if folder else POINTER)
    if arguments.json:
        print(console.as_json(report))
    else:
        print(summary.to_string(warnings=False), *scores, sep="\n\n")


def _file_names(arguments: Namespace, study: Study) -> list[str]:
    names = ["model.nig"]
    if study.table:
        names += data.row_files("clusters", data.copy_suffix(arguments, study.table))
    for part, stem in zip(study.parts, _stems(study.parts), strict=True):
        names += data.row_files(stem, part.copy_suffix)
    names += [PROPORTIONS] * (study.selection.groups is not None)
    return [*names, *FILES, OTHER_COUNTS, *FILES_FOR_PAIRS * (len(study.selection.columns) > 1)]


def _stems(parts: Sequence[Part]) -> list[str]:
    stems = ("_".join(PurePosixPath(part.name).with_suffix("").parts) for part in parts)
    return [f"{stem}.clusters" for stem in free_names((), stems)]


def _write_results(arguments: Namespace, folder: Folder, study: Study, model: Any) -> None:
    from pyro_nig.storage import save

    preparation = study.preparation.to_dict() if study.preparation else None
    inputs = {"arcsinh": arguments.arcsinh, "preparation": preparation, "layer": study.layer}
    save(model, folder.file("model.nig"), **inputs)
    if study.table:
        results = estimator.row_results(model, study.rows, study.selection)
        folder.write_rows("clusters", study.table, results)
        return
    stems = _stems(study.parts)
    for part, stem in zip(console.progress(study.parts, "labelling"), stems, strict=True):
        with naming(part.source):
            results = estimator.row_results(model, study.rows_of(part), study.selection, part.rows)
        write_columns(folder.file(f"{stem}.csv"), {"row": np.asarray(part.row_numbers), **results})
        if part.copy_suffix:
            folder.write_copy(stem, data.read(arguments, part.source), results)


def _proportions_text(proportions: pd.DataFrame) -> str:
    table = proportions.pivot(index="group", columns="cluster", values="share")
    table = table.loc[proportions["group"].unique()]
    shown = table.iloc[:SHOWN_GROUPS, :SHOWN_CLUSTERS].rename(index=console.harmless)
    text = shown.rename_axis(index=None).to_string(float_format="{:.1%}".format)
    rest = "all of them" if shown.shape != table.shape else "them"
    return f"Proportions by group ({PROPORTIONS} in --out has {rest} with 95% intervals)\n{text}"


def _write_pictures(
    arguments: Namespace, folder: Folder, study: Study, model: Any, report: dict[str, Any]
) -> None:
    from pyro_nig.cli.pictures import Pictures
    from pyro_nig.cli.report.page import page

    (sample, chosen), covariates = study.sample(model.labels_), study.selection.covariates
    names = [
        f"arcsinh({name} / {cofactor:g})" if cofactor else name
        for name, cofactor in zip(study.selection.columns, study.cofactors, strict=True)
    ]
    covariates = None if covariates is None else covariates[chosen]
    pictures = Pictures(model, sample, model.labels_[chosen], names, covariates=covariates)
    files = dict(pictures.files())
    folder.names = [name for name in folder.names if name in files or not name.endswith(".png")]
    for name, content in files.items():
        folder.write_bytes(name, content)
    folder.write_text("report.html", page(arguments.files, report, pictures))
