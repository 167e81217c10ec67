"""``pyro-nig fit``."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from pyro_nig._tables import free_names, write_columns
from pyro_nig.cli import console, data, estimator
from pyro_nig.cli.folder import RECORD, Folder
from pyro_nig.cli.study import Part, Study, opened

FILES = ("summary.txt", RECORD, "report.html", "history.png", "histogram.png")
FILES_FOR_PAIRS = ("scatter.png", "pairs.png")
SHARES, RIVALS = "shares.csv", "rivals.png"
SHOWN_GROUPS, SHOWN_CLUSTERS = 60, 12
POINTER = "Add --out DIR for each row's cluster, the model, pictures and report.html."


def run(arguments: Namespace, warned: list[str]) -> None:
    with opened(arguments) as study:
        _run(arguments, study, warned)


def _run(arguments: Namespace, study: Study, warned: list[str]) -> None:
    selection = study.selection
    folder = arguments.out and Folder(arguments.out, _file_names(study), study.origins)
    if not arguments.json:
        print(data.account_text(selection), end="\n\n", flush=True)
    model = estimator.fitted(arguments, study.rows, selection.groups)

    summary = replace(model.summary(), columns=list(selection.columns))
    scores = list(data.agreement_text(selection, model.labels_))
    report = summary.to_dict() | data.account(selection) | data.agreement(selection, model.labels_)
    report |= {"n_rows": study.n_rows, "seed": arguments.seed, "arcsinh": arguments.arcsinh}
    report |= {"warnings": warned}
    if study.preparation and not study.preparation.raw:
        report["preparation"] = study.preparation.to_dict()
    if selection.groups is not None:
        shares = estimator.shares(model, selection.groups)
        report["shares"] = shares.to_dict("records")
        scores.insert(0, _shares_text(shares))
    if folder:
        _write_results(arguments, folder, study, model)
        if selection.groups is not None:
            write_columns(folder.file(SHARES), {name: shares[name].to_numpy() for name in shares})
        parts = [data.account_text(selection), summary.to_string(None), *scores]
        folder.write_text("summary.txt", "\n\n".join(parts + [f"Warning: {w}" for w in warned]))
        _write_pictures(arguments, folder, study, model, report)
        folder.remove_stale((RIVALS, *FILES_FOR_PAIRS))
        report |= folder.listing() | folder.checksums()
        folder.write_text(RECORD, console.as_json(report))
    scores.append(folder.receipt() if folder else POINTER)
    print(console.as_json(report) if arguments.json else "\n\n".join([str(summary), *scores]))


def _file_names(study: Study) -> list[str]:
    names = ["model.nig"]
    if study.table:
        names += data.row_files("clusters", study.table.annotated is not None)
    for part, stem in zip(study.parts, _stems(study.parts), strict=True):
        names += data.row_files(stem, part.is_annotated)
    names += [SHARES] * (study.selection.groups is not None)
    return [*names, *FILES, RIVALS, *FILES_FOR_PAIRS * (len(study.selection.columns) > 1)]


def _stems(parts: Sequence[Part]) -> list[str]:
    stems = ("_".join(PurePosixPath(part.name).with_suffix("").parts) for part in parts)
    return [f"{stem}.clusters" for stem in free_names((), stems)]


def _write_results(arguments: Namespace, folder: Folder, study: Study, model: Any) -> None:
    from pyro_nig.storage import save

    preparation = study.preparation.to_dict() if study.preparation else None
    save(model, folder.file("model.nig"), arcsinh=arguments.arcsinh, preparation=preparation)
    groups = study.selection.groups
    if study.table:
        results = estimator.row_results(model, study.rows, groups)
        folder.write_rows("clusters", study.table, results)
        return
    assert groups is not None
    stems = _stems(study.parts)
    for part, stem in zip(console.progress(study.parts, "labelling"), stems, strict=True):
        results = estimator.row_results(model, study.rows_of(part), groups[part.rows])
        write_columns(folder.file(f"{stem}.csv"), {"row": np.asarray(part.row_numbers), **results})
        if part.is_annotated:
            folder.write_annotated(stem, data.read(arguments, part.source), results)


def _shares_text(shares: pd.DataFrame) -> str:
    table = shares.pivot(index="group", columns="cluster", values="share")
    table = table.loc[shares["group"].unique()]
    shown = table.iloc[:SHOWN_GROUPS, :SHOWN_CLUSTERS].rename(index=console.harmless)
    text = shown.rename_axis(index=None).to_string(float_format="{:.1%}".format)
    rest = "all of them" if shown.shape != table.shape else "them"
    return f"Shares by group ({SHARES} in --out has {rest} with 95% intervals)\n{text}"


def _write_pictures(
    arguments: Namespace, folder: Folder, study: Study, model: Any, report: dict[str, Any]
) -> None:
    from pyro_nig import plot
    from pyro_nig.cli.report.page import page
    from pyro_nig.plot.clusters import PAIRS_COLUMNS, pairs_size

    sample, labels = study.sample(model.labels_)
    X, names = sample if study.parts else study.rows, _axis_names(study, arguments.arcsinh)

    def on_axes(function: Any) -> Any:
        return lambda figure: function(model, X, names=names, ax=figure.add_subplot())

    folder.write_picture("history.png", lambda figure: plot.plot_history(model, figure=figure))
    if report["rivals"]:
        folder.write_picture(
            RIVALS, lambda figure: plot.plot_rivals(model, ax=figure.add_subplot())
        )
    else:
        folder.names.remove(RIVALS)
    folder.write_picture("histogram.png", on_axes(plot.plot_histogram))
    if len(names) > 1:
        folder.write_picture("scatter.png", on_axes(plot.plot_scatter))
        folder.write_picture(
            "pairs.png",
            lambda figure: plot.plot_pairs(model, X, names=names, figure=figure),
            pairs_size(min(len(names), PAIRS_COLUMNS)),
        )
    folder.write_text("report.html", page(arguments.files, report, model, sample, labels, names))


def _axis_names(study: Study, arcsinh: float | None) -> list[str]:
    names = study.selection.columns
    cofactors = [arcsinh] * len(names)
    if study.preparation and not arcsinh:
        cofactors = [column.cofactor for column in study.preparation.columns]
    return [
        f"arcsinh({name} / {cofactor:g})" if cofactor else name
        for name, cofactor in zip(names, cofactors, strict=True)
    ]
