"""``pyro-nig compare``."""

from argparse import Namespace
from typing import Any

import numpy as np

from pyro_nig.cli import console, data
from pyro_nig.cli.arguments import MODEL_OPTIONS, given
from pyro_nig.cli.folder import Folder
from pyro_nig.cli.study import Study, of_one_file

FILES = ("comparison.txt", "comparison.json", "comparison.png")
TABLE = "comparison.csv"  # written once there is more to compare than CAVI and SVI
OPTIONS = ("n_seeds", "held_out", "num_particles", "subsample_size", "num_samples")
LEARNING_RATE = 0.01


def run(arguments: Namespace, warned: list[str]) -> None:
    options = _options(arguments)
    study = of_one_file(arguments, arguments.file)
    selection, tabulated = (
        study.selection,
        bool(options.keys() & {"methods", "n_seeds", "held_out"}),
    )
    folder = arguments.out and Folder(arguments.out, FILES + (TABLE,) * tabulated, study.origins)
    if not arguments.json:
        print(data.account_text(selection), end="\n\n", flush=True)
    comparison = _compared(arguments, study, options)

    report = data.account(selection) | comparison.to_dict()
    report |= {"seed": arguments.seed, "warnings": warned}
    parts = [str(comparison)]
    if selection.truth is not None:
        report["truth_ari"] = indices = _against_truth(comparison, selection.truth)
        scores = ", ".join(f"{_label(name)} {index:.3f}" for name, index in indices.items())
        parts.append(f"Adjusted Rand index against --truth: {scores}")
    if folder:
        from pyro_nig.plot import plot_comparison

        report |= folder.listing()
        with folder:
            folder.write_text("comparison.txt", "\n\n".join([data.account_text(selection), *parts]))
            folder.write_text("comparison.json", console.as_json(report))
            if tabulated:
                table = comparison.to_frame().to_csv(index=False, lineterminator="\n")
                folder.write_text(TABLE, table.rstrip())
            folder.write_picture(
                "comparison.png",
                lambda figure: plot_comparison(comparison, figure=figure),
                (9.0, 7.0) if tabulated else None,
            )
        parts.append(folder.receipt())
    print(console.as_json(report) if arguments.json else "\n\n".join(parts))


def _options(arguments: Namespace) -> dict[str, Any]:
    """The arguments of `compare` that choose and tune its methods."""
    from pyro_nig.infer.comparison import METHODS

    options = given(arguments, OPTIONS)
    if arguments.methods is not None:
        names = [name.strip().lower().replace("-", "_") for name in arguments.methods.split(",")]
        if unknown := [name for name in names if name not in ("all", "cavi", *METHODS)]:
            known = ", ".join(METHODS).replace("_", "-")
            raise ValueError(f"--methods takes {known} or all; got {unknown[0]!r}")
        options["methods"] = METHODS if "all" in names else names
    if arguments.optim is not None or arguments.learning_rate is not None:
        options["optim"] = _optimiser(arguments.optim or "Adam", arguments.learning_rate)
    return options


def _optimiser(name: str, rate: float | None) -> Any:
    import pyro.optim

    from pyro_nig._checks import check_number

    # Those that need no setting but a rate, and no closure.
    known = "Adam", "ClippedAdam", "AdamW", "Adamax", "NAdam", "RAdam", "RMSprop", "Adagrad", "SGD"
    chosen = {each.lower(): each for each in known}.get(name.lower())
    if chosen is None:
        raise ValueError(f"--optim takes one of {', '.join(known)}; got {name!r}")
    check_number("--learning-rate", rate := LEARNING_RATE if rate is None else rate, positive=True)
    return getattr(pyro.optim, chosen)({"lr": rate})


def _compared(arguments: Namespace, study: Study, options: dict[str, Any]) -> Any:
    from pyro_nig._estimators.columns import by_position
    from pyro_nig.infer import compare
    from pyro_nig.models import NIGMixtureModel

    values, stated = study.selection.values, given(arguments, MODEL_OPTIONS)
    with console.errors_in_flags():
        stated = {"priors": None, "resolution": "auto", "censoring": study.censoring} | stated
        return compare(
            values,
            NIGMixtureModel(**by_position(stated, None, values.shape[1])),
            **given(arguments, ("n_components", "max_iter")),
            **options,
            progress_bar=console.on_terminal(),
            seed=arguments.seed,
        )


def _against_truth(comparison: Any, truth: np.ndarray) -> dict[str, float]:
    """Each method's adjusted Rand index under the first seed, on fitted rows of a known class."""
    from sklearn.metrics import adjusted_rand_score

    labels = {trial.method: trial.labels for trial in reversed(comparison.trials)}
    labels |= {name: own.labels for name in ("cavi", "svi") if (own := getattr(comparison, name))}
    if comparison.fitted_rows is not None:
        truth = truth[comparison.fitted_rows]
    known, methods = truth >= 0, (trial.method for trial in comparison.trials)
    return {
        name: float(adjusted_rand_score(truth[known], labels[name][known]))
        for name in dict.fromkeys(methods)
        if name != "calibrated"
    }


def _label(method: str) -> str:
    return method.replace("_", "-") if "_" in method else method.upper()
