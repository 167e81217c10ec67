"""``pyro-nig fit``."""

import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any

from pyro_nig.cli import console, data
from pyro_nig.cli.arguments import MODEL_OPTIONS, RUN_OPTIONS, given
from pyro_nig.cli.folder import Folder
from pyro_nig.cli.predict import row_results
from pyro_nig.tables import Selection, select_columns, write_table

FILES = ("model.nig", "clusters.csv", "summary.txt", "summary.json", "history.png", "histogram.png")
FILES_FOR_PAIRS = ("scatter.png", "pairs.png")


def run(arguments: Namespace, warned: list[str]) -> None:
    table = data.read(arguments)
    selection = select_columns(table, arguments.columns, arguments.truth)
    files = FILES + FILES_FOR_PAIRS * (len(selection.columns) > 1)
    folder = arguments.out and Folder(arguments.out, files, table)
    if not arguments.json:
        print(data.account_text(selection), end="\n\n", flush=True)
    # Made-up names would only stop the model from predicting a file that has real ones.
    nameless = table.header is None and list(selection.columns) == table.names
    X = data.as_input(selection, None if nameless else selection.columns)
    model = _fitted(arguments, X)

    summary = replace(model.summary(), columns=list(selection.columns))
    scores = list(data.agreement_text(selection, model.labels_))
    report = summary.to_dict() | data.account(selection) | data.agreement(selection, model.labels_)
    report |= {"seed": arguments.seed, "arcsinh": arguments.arcsinh, "warnings": warned}
    if folder:
        from pyro_nig.storage import save

        report |= folder.listing()
        save(model, folder.file("model.nig"), arcsinh=arguments.arcsinh)
        write_table(folder.file("clusters.csv"), table, row_results(model, X))
        parts = [data.account_text(selection), summary.to_string(None), *scores]
        folder.write_text("summary.txt", "\n\n".join(parts + [f"Warning: {w}" for w in warned]))
        folder.write_text("summary.json", console.as_json(report))
        _write_pictures(folder, model, X, _axis_names(selection, arguments.arcsinh))
        scores.append(folder.receipt())
    print(console.as_json(report) if arguments.json else "\n\n".join([str(summary), *scores]))


def _fitted(arguments: Namespace, X: Any) -> Any:
    from pyro_nig.estimators.mixture import NIGMixture

    model = NIGMixture(
        **given(arguments, MODEL_OPTIONS + RUN_OPTIONS),
        random_state=arguments.seed,
        verbose=console.on_terminal(),
    )
    with console.errors_in_flags():
        return model.fit(X)


def _axis_names(selection: Selection, cofactor: float | None) -> list[str]:
    return [f"arcsinh({name} / {cofactor:g})" if cofactor else name for name in selection.columns]


def _write_pictures(folder: Folder, model: Any, X: Any, names: list[str]) -> None:
    from pyro_nig import plot
    from pyro_nig.plot.clusters import PAIRS_COLUMNS, pairs_size

    def on_axes(function: Any) -> Any:
        return lambda figure: function(model, X, names=names, ax=figure.add_subplot())

    folder.write_picture("history.png", lambda figure: plot.plot_history(model, figure=figure))
    folder.write_picture("histogram.png", on_axes(plot.plot_histogram))
    if len(names) > 1:
        folder.write_picture("scatter.png", on_axes(plot.plot_scatter))
        folder.write_picture(
            "pairs.png",
            lambda figure: plot.plot_pairs(model, X, names=names, figure=figure),
            pairs_size(min(len(names), PAIRS_COLUMNS)),
        )
    elif stale := [name for name in FILES_FOR_PAIRS if (folder.path / name).exists()]:
        warnings.warn(f"not from this fit, in {folder.path}: {', '.join(stale)}", stacklevel=1)
