"""``pyro-nig compare``."""

from argparse import Namespace
from typing import Any

import numpy as np

from pyro_nig.cli import console, data
from pyro_nig.cli.arguments import MODEL_OPTIONS, given
from pyro_nig.cli.folder import Folder
from pyro_nig.cli.study import of_one_file

FILES = ("comparison.txt", "comparison.json", "comparison.png")


def run(arguments: Namespace, warned: list[str]) -> None:
    study = of_one_file(arguments, arguments.file)
    selection = study.selection
    folder = arguments.out and Folder(arguments.out, FILES, study.origins)
    if not arguments.json:
        print(data.account_text(selection), end="\n\n", flush=True)
    comparison = _compared(arguments, selection.values)

    report = data.account(selection) | comparison.to_dict()
    report |= {"seed": arguments.seed, "warnings": warned}
    parts = [str(comparison)]
    if selection.truth is not None:
        report["truth_ari"] = indices = {
            name: data.rand_index(selection, getattr(comparison, name).labels)
            for name in ("cavi", "svi")
        }
        scores = ", ".join(f"{name.upper()} {index:.3f}" for name, index in indices.items())
        parts.append(f"Adjusted Rand index against --truth: {scores}")
    if folder:
        from pyro_nig.plot import plot_comparison

        report |= folder.listing()
        folder.write_text("comparison.txt", "\n\n".join([data.account_text(selection), *parts]))
        folder.write_text("comparison.json", console.as_json(report))
        folder.write_picture(
            "comparison.png", lambda figure: plot_comparison(comparison, ax=figure.add_subplot())
        )
        parts.append(folder.receipt())
    print(console.as_json(report) if arguments.json else "\n\n".join(parts))


def _compared(arguments: Namespace, values: np.ndarray) -> Any:
    from pyro_nig.infer import compare
    from pyro_nig.models import NIGMixtureModel

    with console.errors_in_flags():
        return compare(
            values,
            NIGMixtureModel(**given(arguments, MODEL_OPTIONS)),
            **given(arguments, ("n_components", "max_iter")),
            progress_bar=console.on_terminal(),
            seed=arguments.seed,
        )
