"""The sentences and tables of a summary, some of which the report uses too."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pyro_nig._estimators.text import LISTED, counted, listing, paragraph, printable, table
from pyro_nig._fitting.search.merge_tree import WIDEST_MARGIN

if TYPE_CHECKING:
    from pyro_nig._estimators.summary import MixtureSummary

SHOWN_COLUMNS, SHOWN_COVARIATES, SHOWN_CATEGORIES, SHOWN_CLUSTERS = 12, 6, 6, 25
SHOWN_COUNTS = 4  # on each side of the chosen number of clusters
UNCERTAIN = 0.8  # a row is uncertain if no cluster has this probability
FORMS = {"full": "full", "diag": "diagonal", "factor": "factor"}
ROW_FIGURES = ("row_mean", "row_std", "row_min", "row_max")
MISFIT = 2.0  # a fitted standard deviation is pointed out beyond this ratio to the rows' own
SMALL_CLUSTER, HEAVY_KURTOSIS = 50, 10.0
TAIL_LEGEND = "Tail weight is the excess kurtosis apart from skew: 0 is Gaussian, and 3 is heavy."
UNCERTAIN_LEGEND = f"A row is uncertain if this fit gives its cluster less than {UNCERTAIN:.0%}."
MARGIN_LEGEND = (
    "The margin is the factor by which the separation test's threshold would have to change to "
    "give that number of clusters."
)
ONE_SEARCH = "It comes from one search of these rows: another seed or sample may give another."


def as_text(summary: MixtureSummary, max_columns: int | None, warnings: bool) -> str:
    shown = np.sort(summary._ranking[0][:max_columns])
    parts = [_headline(summary)]
    parts += [paragraph(f"Warning: {each}", "  ") for each in summary.warnings if warnings]
    parts += ["\n".join(paragraph(each, "  ") for each in assumptions(summary))]
    parts += [_clusters(summary), paragraph(separation(summary), "  "), _figures(summary, shown)]
    parts.append(_coefficients(summary, shown, SHOWN_COVARIATES if max_columns else None))
    if len(shown) < len(summary.columns):
        which = "first" if summary.n_components == 1 else "most separating"
        parts.append(f"Showing the {len(shown)} {which} of {len(summary.columns):,} columns.")
    parts += _cross_tables(summary, everything=max_columns is None)
    parts.append(_alternatives(summary))
    if summary.stability is not None:
        parts.append(str(summary.stability))
    return "\n\n".join(filter(None, parts))


def _headline(summary: MixtureSummary) -> str:
    which = "the same rows and columns" if summary.log_jacobian else "exactly the same values"
    lines = [
        f"{counted(summary.n_components, 'cluster')} in {counted(summary.n_rows, 'row')} "
        f"and {counted(len(summary.columns), 'column')}",
        form(summary),
        course(summary.n_search_iter, summary.n_iter, summary.converged),
        paragraph(
            f"Evidence lower bound (ELBO): {summary.elbo:,.2f}"
            f"{', with the Jacobian of the transformation' * bool(summary.log_jacobian)}. It "
            f"compares the densities of fits to {which}, with the same rounding and censoring. "
            "It does not compare numbers of clusters.",
            "  ",
        ),
    ]
    if summary.n_outliers:
        lines.append(f"{counted(summary.n_outliers, 'outlying row')}, explained by no cluster")
    return "\n".join(lines)


def form(summary: MixtureSummary) -> str:
    text = f"{'Skewed' if summary.skew else 'Symmetric'} components"
    if summary.n_density_components > summary.n_components:
        text += f" ({summary.n_density_components} in all)"
    if len(summary.columns) > 1:
        text += f" with {FORMS[summary.covariance_type]} scale matrices"
    return text + f" of {counted(summary.n_factors, 'factor')}" * bool(summary.n_factors)


def assumptions(summary: MixtureSummary) -> Iterator[str]:
    if summary.covariates:
        whose = "that all clusters share" if summary.slopes == "shared" else "for each cluster"
        names = listing(list(map(printable, summary.covariates)))
        yield (
            f"Covariates, with slopes {whose}: {names}. "
            "The rows and the clusters are described as they would be at the covariates' mean."
        )
    if summary._steps:
        steps = {name: f"to {step:.4g}" for name, step in summary.rounded.items()}
        yield f"Taken as rounded: {_by_phrase(steps)}."
    if summary._limits:
        limits = {name: _limits_text(*both) for name, both in summary.censored.items()}
        yield (
            f"Taken as censored: {_by_phrase(limits)}. A value at a limit stands for one that "
            "may lie beyond it. The figures describe the values as they are recorded."
        )
    if summary._limits and summary._censored_by_column:
        remedy = "" if summary.n_factors else " Stating the limits avoids this, but is slower."
        yield (
            "Censored values were filled in from their whole column, not from their cluster, "
            f"so the fitted figures of a heavily censored cluster are biased.{remedy}"
        )


def _clusters(summary: MixtureSummary) -> str:
    columns = {
        "cluster": map(str, range(summary.n_components)),
        "size": map("{:,}".format, summary.sizes),
        "weight": map("{:.3f}".format, summary.weights),
        "tail weight": map("{:.2f}".format, 3 / summary.tails),
    }
    legends = [TAIL_LEGEND]
    if summary.n_uncertain is not None and summary.n_components > 1:
        columns["uncertain"] = map("{:,}".format, summary.n_uncertain)
        legends.append(UNCERTAIN_LEGEND)
    return "\n".join([table([list(columns), *zip(*columns.values(), strict=True)], 1), *legends])


def _coefficients(summary: MixtureSummary, shown: np.ndarray, most: int | None) -> str:
    if summary.coef is None:
        return ""
    header = ["column", "cluster", "intercept", *map(printable, summary.covariates[:most])]
    rows = [
        [
            "" if cluster else printable(summary.columns[column]),
            str(cluster),
            *figures[: len(header) - 2],
        ]
        for column in shown
        for cluster, figures in enumerate(regressions(summary, column))
    ]
    rest = len(summary.covariates) - len(summary.covariates[:most])
    more = f"\nand {counted(rest, 'more covariate')}" * bool(rest)
    return f"The regression of each cluster's mean\n{table([header, *rows], 2)}{more}"


def regressions(summary: MixtureSummary, column: int) -> list[list[str]]:
    """For each cluster, the intercept and then the slopes."""
    assert summary.coef is not None
    assert summary.intercept is not None
    both = np.column_stack([summary.intercept[:, column], summary.coef[..., column]])
    return [[f"{value:z.4g}" for value in own] for own in both]


def _alternatives(summary: MixtureSummary) -> str:
    near = [r for r in summary.rivals if abs(r.n_components - summary.n_components) <= SHOWN_COUNTS]
    if len(near) < 2:
        return ""
    rows = [
        ["clusters", *(str(each.n_components) for each in near)],
        ["margin", *("chosen" if each.chosen else margin_text(each.margin) for each in near)],
    ]
    legend = paragraph(f"{MARGIN_LEGEND} {ONE_SEARCH}")
    return f"Alternative numbers of clusters\n{table(rows, 1)}\n{legend}"


def _cross_tables(summary: MixtureSummary, everything: bool) -> Iterator[str]:
    most = SHOWN_CATEGORIES if summary.n_components <= SHOWN_CLUSTERS else 0
    if summary.n_components > 1:
        yield from map(str, summary.categories if everything else summary.categories[:most])
        if not everything and (rest := summary.categories[most:]):
            found = [f"{printable(each.column)} {each.cramers_v:.2f}" for each in rest]
            yield paragraph(f"Cramér's V with the clusters: {listing(found)}", "  ")


def separation(summary: MixtureSummary) -> str:
    if summary.n_components == 1 or len(summary.columns) == 1:
        return ""
    order, count = summary._ranking
    names = [
        printable(summary.columns[at]) + " (only in combination)" * (at in summary._joint)
        for at in order[:count]
    ]
    if not names:
        where = " at the covariates' mean" * bool(summary.covariates)
        return f"No column sets a cluster's mean clearly apart from the others'{where}."
    return f"Columns that separate the clusters, best first: {listing(names)}"


def _figures(summary: MixtureSummary, shown: np.ndarray) -> str:
    if summary.row_std is None:
        return f"The fitted density of each cluster\n{table(_moments(summary, shown), 2)}"
    lines = table(_moments(summary, shown), 2).splitlines()
    start = lines[0].index("cluster") + len("cluster  ")
    middle, end = lines[0].index("max") + len("max"), len(lines[0])
    titles = f"{' ' * start}{' its rows ':-^{middle - start}}  {' fitted ':-^{end - middle - 2}}"
    return "\n".join(filter(None, [titles, *lines, paragraph(_misfit(summary, shown))]))


def _misfit(summary: MixtureSummary, shown: np.ndarray) -> str:
    """The worst disagreement of a fitted standard deviation with the rows', and its cause."""
    assert summary.row_std is not None
    ratios = np.divide(
        summary.std, summary.row_std, np.ones_like(summary.std), where=summary.row_std > 0
    )
    errors = np.abs(np.log(ratios[:, shown].clip(1e-300)))
    cluster, at = np.unravel_index(errors.argmax(), errors.shape)
    if errors[cluster, at] <= math.log(MISFIT):
        return ""
    column, size = shown[at], summary.sizes[cluster]
    ratio, step = ratios[cluster, column], dict(summary._steps).get(column, 0)
    if ratio < 1:
        cause = "a few extreme rows, or a shape that the components cannot take, may explain it"
    elif step > summary.std[cluster, column]:
        cause = f"the fit spreads each value over its rounding step of {step:.4g}"
    elif size < SMALL_CLUSTER:
        cause = f"a cluster of {counted(size, 'row')} borrows spread from the others"
    elif summary.kurtosis[cluster, column] > HEAVY_KURTOSIS:
        cause = "its fitted tails are heavy, and reach beyond the rows"
    else:
        cause = "the components describe this column poorly, so trust the rows' figures"
    return (
        f"In cluster {cluster} the fitted std of {printable(summary.columns[column])} is "
        f"{ratio:,.{1 if ratio > 1 else 2}f} times its rows': {cause}."
    )


def _moments(summary: MixtureSummary, shown: np.ndarray) -> Iterator[list[str]]:
    own = ROW_FIGURES * (summary.row_mean is not None)
    headings = [name.removeprefix("row_") for name in own]
    yield ["column", "cluster", *headings, "mean", "std", "skew", "kurtosis"]
    censored = {at for at, *_ in summary._limits}
    for column in shown:
        style = _number_style(
            summary.mean[:, column],
            summary.std[:, column],
            column in censored,
        )
        for index in range(summary.n_components):
            figures = (getattr(summary, name)[index, column] for name in (*own, "mean", "std"))
            yield [
                "" if index else printable(summary.columns[column]),
                str(index),
                *("-" if np.isnan(value) else f"{value:{style}}" for value in figures),
                f"{summary.skewness[index, column]:z.2f}",
                f"{summary.kurtosis[index, column]:z.2f}",
            ]


def course(searched: int, refined: int, converged: bool) -> str:
    """How a fit went, as the summary and the picture of its history both tell it."""
    ending = "converged" if converged else "had NOT converged"
    if not searched:
        return f"The fit {ending} after {counted(refined, 'step')}"
    search = f"The search took {counted(searched, 'step')}"
    return f"{search}, and the final fit {ending} after {refined:,} more"


def margin_text(margin: float) -> str:
    """The search does not tell margins apart beyond `WIDEST_MARGIN`."""
    return f"{margin:.2f}" if margin < WIDEST_MARGIN else f"{WIDEST_MARGIN:g}+"


def _limits_text(lower: float | None, upper: float | None) -> str:
    sides = [("at or below", lower), ("at or above", upper)]
    return " and ".join(f"{side} {limit:z.6g}" for side, limit in sides if limit is not None)


def _by_phrase(phrases: dict[str, str]) -> str:
    """Each phrase once, after the columns of which it is true."""
    columns: dict[str, list[str]] = {}
    for name, phrase in phrases.items():
        columns.setdefault(phrase, []).append(printable(name))
    parts = [f"{listing(names)} {phrase}" for phrase, names in columns.items()]
    rest = sum(map(len, list(columns.values())[LISTED:]))
    return "; ".join(parts[:LISTED]) + f"; and {counted(rest, 'more column')}" * bool(rest)


def _number_style(mean: np.ndarray, std: np.ndarray, censored: bool) -> str:
    """One format for a column, which resolves three digits of its narrowest cluster.

    In a censored column, a cluster that lies wholly beyond a limit has no width to resolve.
    """
    finest = math.floor(math.log10(std[std > 1e-6 * std.max() * censored].min())) - 2
    largest = math.floor(math.log10(max(np.abs(mean).max(), std.max())))
    if finest >= -8 and largest < 15:
        return f"z,.{max(0, -finest)}f"
    return f".{min(largest - finest, 15)}e"
