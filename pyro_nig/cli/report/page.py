"""The sections of the report."""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from pyro_nig import __version__
from pyro_nig._estimators import stability, wording
from pyro_nig._estimators.categories import CrossTable
from pyro_nig._estimators.summary import MixtureSummary
from pyro_nig._estimators.text import counted
from pyro_nig.cli.data import by_reason, listed
from pyro_nig.cli.pictures import Pictures
from pyro_nig.cli.report.markup import Markup, table, tag
from pyro_nig.plot.pairs import separating_pairs
from pyro_nig.plot.style import colour

MAP_COLUMNS, PAIRS, OPEN_NOTES, SHOWN_GROUPS, SHOWN_CATEGORIES = 60, 3, 12, 500, 20
NEAR_COUNTS, CLOSE_MARGIN = 5, 1.5
#: A median says little of a column in which one value fills this part of the cells.
COMMON_VALUE = 0.2
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 72rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; print-color-adjust: exact }
h1 { margin-bottom: 0 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
dl { display: grid; grid-template-columns: max-content minmax(0, 1fr); gap: .3rem 1.2rem }
dt { font-weight: 600; grid-column: 1 } dd { margin: 0; grid-column: 2 }
.scroll { overflow-x: auto } .hint, small, footer { color: #555 } footer { margin-top: 2rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; text-align: right; white-space: nowrap }
thead th { vertical-align: bottom; border-bottom: 1px solid #999 }
th:first-child { text-align: left } small { display: block }
.map td { padding: .25rem .4rem; font-size: 13px; border: 1px solid #fff; text-align: center }
.map thead th:not(:first-child) { padding: .25rem .4rem; text-align: center }
.upright thead th:not(:first-child) span { writing-mode: vertical-rl; rotate: 180deg }
.key { display: inline-block; width: .8em; height: .8em; margin-right: .4em; border-radius: 50% }
.pictures { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(30rem, 100%), 1fr));
  gap: 1rem; margin-top: 1rem } img { width: 100%; max-width: 50rem }
#rivals tr > :last-child { text-align: left }
h3 { margin-bottom: .2rem; font-size: 1em } h3 span { font-weight: normal; color: #555 }
.warning { background: #fff4d6; padding: .5rem .8rem }
"""


def page(sources: Sequence[str], report: dict[str, Any], pictures: Pictures) -> str:
    """The page of a fit, from the `report` that ``--json`` prints and its pictures."""
    files = ["standard input" if source == "-" else Path(source).name for source in sources]
    title = f"Clusters of {files[0] if len(files) == 1 else counted(len(files), 'file')}"
    drawn = len(pictures.scene.values)
    sample = f" Drawn from {drawn:,} of the rows." if drawn < report["n_rows"] else ""
    described = replace(pictures.summary, columns=report["columns"])
    sections = {
        "account": _account(files, report, described),
        "clusters": _clusters(report, described),
        "pictures": _pictures(pictures, sample),
        "regression": _regression(described, pictures),
        "heat-map": _heat_map(report["columns"], pictures, sample),
        "categories": _categories(report),
        "rivals": _alternatives(report, pictures),
        "shares": _group_proportions(report.get("shares", ())),
    }
    contents = {name: list(parts) for name, parts in sections.items()}
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", content=POLICY, **{"http-equiv": "Content-Security-Policy"}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Markup(STYLE)),
    )
    body = tag(
        "body",
        tag("h1", title),
        *_headline(report),
        *(tag("section", *parts, id=name) for name, parts in contents.items() if parts),
        tag("footer", f"pyro-nig {__version__}, seed {report['seed']}"),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}"


def _headline(report: dict[str, Any]) -> Iterator[Markup]:
    text = (
        f"{counted(report['n_components'], 'cluster')} in {counted(report['n_rows'], 'row')} "
        f"and {counted(len(report['columns']), 'column')}."
    )
    if report["n_outliers"]:
        text += f" {counted(report['n_outliers'], 'outlying row')}, explained by no cluster."
    if report["n_uncertain"] is not None and report["n_components"] > 1:
        count = sum(report["n_uncertain"])
        text += f" Rows of uncertain cluster: {count:,} ({count / report['n_rows']:.1%})."
    if "ari" in report:
        text += f" Adjusted Rand index against the known classes: {report['ari']:.3f}."
    yield tag("p", text)
    for warning in report["warnings"]:
        yield tag("p", f"Warning: {warning}", class_="warning")


def _account(
    files: Sequence[str], report: dict[str, Any], described: MixtureSummary
) -> Iterator[Markup]:
    yield tag("h2", "What was read and assumed")
    notes = [tag("dd", note) for note in report["notes"]]
    if more := report["notes"][OPEN_NOTES:]:
        folded = tag("summary", f"{len(more):,} more"), *(tag("div", note) for note in more)
        notes[OPEN_NOTES:] = [tag("dd", tag("details", *folded))]
    entries = {
        "Read": [tag("dd", ", ".join(files))],
        "Columns used": [tag("dd", listed(report["columns"]))],
        "Left out": [
            tag("dd", f"{listed(names)} — {reason}")
            for reason, names in by_reason(report["left_out"]).items()
        ],
        "Notes": notes,
        "Model": [tag("dd", f"{wording.form(described)}.")],
        "Assumed": [tag("dd", text) for text in wording.assumptions(described)],
    }
    yield tag(
        "dl", *(part for term, own in entries.items() if own for part in (tag("dt", term), *own))
    )


def _named(cluster: int) -> Markup:
    return tag(
        "span", tag("span", class_="key", style=f"background:{colour(cluster)}"), str(cluster)
    )


def _clusters(report: dict[str, Any], described: MixtureSummary) -> Iterator[Markup]:
    yield tag("h2", "Clusters")
    columns: dict[str, Any] = {
        "Cluster": map(_named, range(report["n_components"])),
        "Rows": map("{:,}".format, report["sizes"]),
        "Weight": map(_percent, report["weights"]),
        "Tail weight": (f"{3 / tail:.2f}" for tail in report["tails"]),
    }
    hints = [
        "Each row is counted in its most probable cluster; the weight is the model's estimate."
    ]
    hints.append(wording.TAIL_LEGEND)
    if report["n_uncertain"] is not None and report["n_components"] > 1:
        columns["Uncertain rows"] = map("{:,}".format, report["n_uncertain"])
        hints.append(wording.UNCERTAIN_LEGEND)
    if measured := report["stability"]:
        columns["Jaccard"] = map("{:.2f}".format, measured["jaccard"])
        columns["Stability"] = map(stability.verdict, measured["jaccard"])
        hints.append(stability.LEGEND)
    yield table(list(columns), zip(*columns.values(), strict=True))
    yield _hint(" ".join(hints))
    if text := wording.separation(described):
        yield tag("p", f"{text.removesuffix('.')}.")


def _pictures(pictures: Pictures, sample: str) -> Iterator[Markup]:
    scene, images, hints = pictures.scene, [], []
    names, count = scene.names, len(scene.sizes)
    yield tag("h2", "The rows by cluster")
    if len(names) == 1:
        images.append(_image(pictures.histogram(), f"Histogram of {names[0]}"))
        hints.append("The histogram of the rows, with the fitted density and its clusters.")
    elif len(names) == 2:
        images.append(_image(pictures.scatter(None), f"{names[1]} against {names[0]}, by cluster"))
    else:
        if count > 1:
            images.append(_image(pictures.scatter(None), "The discriminant directions"))
            hints.append(
                "The first picture shows the discriminant directions: the two linear combinations "
                "of all columns that separate the clusters best. The others show the pairs of "
                "columns that do so, each chosen for the clusters that still overlap."
            )
        for x, y in separating_pairs(
            scene.values, scene.labels, PAIRS, pictures.summary._ranking[0]
        ):
            images.append(
                _image(pictures.scatter((x, y)), f"{names[y]} against {names[x]}, by cluster")
            )
    if len(names) > 1 and scene.has_contours:
        hints.append("The contours hold 50%, 80% and 95% of each cluster's fitted density.")
    elif len(names) > 1:
        hints.append("Each cluster's number stands on its most central row.")
    yield tag("div", *images, class_="pictures")
    yield _hint(" ".join(hints) + sample)


def _regression(described: MixtureSummary, pictures: Pictures) -> Iterator[Markup]:
    if described.coef is None:
        return
    yield tag("h2", "Regression on the covariates")
    shown = np.sort(described._ranking[0][: wording.SHOWN_COLUMNS])
    rows = (
        ["" if cluster else described.columns[column], _named(cluster), *figures]
        for column in shown
        for cluster, figures in enumerate(wording.regressions(described, column))
    )
    yield table(["Column", "Cluster", "Intercept", *described.covariates], rows)
    images = [
        _image(pictures.scatter((name, at)), f"{described.columns[at]} against {name}")
        for name, at in pictures.scene.strongest_regressions(PAIRS + 1)
    ]
    yield tag("div", *images, class_="pictures")
    text = "A cluster's mean is its intercept plus each covariate times its slope. A category is "
    text += "compared with its column's first level. The other pictures and the heat map show the "
    text += "rows as they would be at the covariates' mean."
    rest = len(described.columns) - len(shown)
    yield _hint(text + f" summary.txt has {rest:,} more columns." * bool(rest))


def _heat_map(names: Sequence[str], pictures: Pictures, sample: str) -> Iterator[Markup]:
    yield tag("h2", "Heat map of clusters by columns")
    shown = np.sort(pictures.summary._ranking[0][:MAP_COLUMNS])
    frame = pd.DataFrame(pictures.scene.values[:, shown], dtype=float)
    discrete = frame.apply(lambda cells: cells.value_counts(normalize=True).max()) >= COMMON_VALUE
    discrete &= frame.nunique() < frame.count()
    by_cluster = frame.groupby(pictures.scene.labels)
    figures = by_cluster.median()
    figures.loc[:, discrete] = by_cluster.mean().loc[:, discrete]
    # Against the rows' range, so that a column in which no cluster differs stays one colour.
    low = np.fmin(frame.quantile(0.01), figures.min())
    spread = np.fmax(frame.quantile(0.99), figures.max()) - low
    levels = ((figures - low) / spread).fillna(0.5)
    rows = (
        [_named(cluster), *map(_shaded, map(_figure, own, spread), levels.loc[cluster])]
        for cluster, own in figures.iterrows()
    )
    header = [names[at] + " (mean)" * mean for at, mean in zip(shown, discrete, strict=True)]
    yield table(["Cluster", *header], rows, _map_class(header))
    text = "The median of each cluster's rows, in the units that were modelled. "
    if discrete.any():
        text += "A column with many equal values, such as a 0/1 column, shows the mean instead. "
    text += f"Colour runs from each column's low values (pale) to its high ones (dark).{sample}"
    if len(shown) < len(names):
        text += f" These {len(shown)} of {len(names):,} columns separate the clusters best."
    yield _hint(text)


def _categories(report: dict[str, Any]) -> Iterator[Markup]:
    if not report["categories"] or report["n_components"] == 1:
        return
    yield tag("h2", "Categorical columns by cluster")
    rest = len(report["categories"]) - SHOWN_CATEGORIES
    yield _hint(
        "These columns had no part in the fit. Colour shows each level's part of a cluster's rows. "
        "Cramér's V runs from 0, for no association with the clusters, to 1."
        + f" summary.txt has {rest:,} more columns."
        * (rest > 0)
    )
    for entry in report["categories"][:SHOWN_CATEGORIES]:
        found = CrossTable(**entry)
        yield tag("h3", found.column, tag("span", f" — {found.association}"))
        rows = (
            [_named(cluster), *(_shaded(f"{n:,}", 0.8 * n / max(sum(own), 1)) for n in own)]
            for cluster, own in enumerate(zip(*found.counts, strict=True))
        )
        yield table(["Cluster", *found.levels], rows, _map_class(found.levels))


def _alternatives(report: dict[str, Any], pictures: Pictures) -> Iterator[Markup]:
    measured = report["stability"]
    if not (report["rivals"] or measured):
        return
    yield tag("h2", "Alternative numbers of clusters")
    margins = {
        each["n_components"]: each["margin"]
        for each in report["rivals"]
        if abs(each["n_components"] - report["n_components"]) <= NEAR_COUNTS
    }
    found = (
        {each["n_components"]: each["resamples"] for each in measured["counts"]} if measured else {}
    )

    def row(count: int) -> list[str]:
        note = "a close call" if margins.get(count, np.inf) <= CLOSE_MARGIN else ""
        return [
            str(count),
            wording.margin_text(margins[count]) if count in margins else "–",
            *([f"{found.get(count, 0)} of {measured['n_resamples']}"] if measured else []),
            tag("b", "chosen") if count == report["n_components"] else note,
        ]

    header = ["Clusters", "Margin", *["Resamples"] * bool(measured), ""]
    parts = [table(header, map(row, sorted({*margins, *found})))]
    if pictures.summary.rivals:
        parts.append(_image(pictures.alternatives(), "The margin of each number of clusters"))
    yield tag("div", *parts, class_="pictures")
    text = f"{wording.MARGIN_LEGEND} {wording.ONE_SEARCH} "
    if measured:
        text += "The resamples show how often each number was found in about 63% of the rows. "
    else:
        text += "--stability measures how often each number is found when the rows are resampled. "
    yield _hint(text + "--n-components asks for another number.")


def _group_proportions(shares: Sequence[dict[str, Any]]) -> Iterator[Markup]:
    if not shares:
        return
    yield tag("h2", "Proportions by group")
    groups: dict[str, list[dict[str, Any]]] = {}
    for entry in shares:
        groups.setdefault(entry["group"], []).append(entry)

    def cell(entry: dict[str, Any]) -> Markup:
        interval = f"{_percent(entry['lower'])[:-1]}–{_percent(entry['upper'])[:-1]}"
        bar = f"background:linear-gradient(to right,#cfe3f3 {entry['share']:.1%},#f6f6f6 0)"
        return tag("td", _percent(entry["share"]), tag("small", interval), style=bar)

    rows = [
        [name, f"{sum(entry['count'] for entry in own):,}", *map(cell, own)]
        for name, own in list(groups.items())[:SHOWN_GROUPS]
    ]
    yield table(["Group", "Rows", *map(_named, range(len(rows[0]) - 2))], rows, "map")
    rest = f" These are the first {len(rows)}; shares.csv has all." * (len(rows) < len(groups))
    yield _hint(f"Each cluster's proportion of each group, with its 95% interval.{rest}")


def _map_class(header: Sequence[str]) -> str:
    return "map upright" if sum(max(len(name), 6) for name in header) > 110 else "map"


def _image(picture: bytes, description: str) -> Markup:
    png = base64.b64encode(picture).decode()
    return tag("img", src=f"data:image/png;base64,{png}", alt=description)


def _shaded(text: str, level: float) -> Markup:
    if not text:
        return tag("td", "–")
    ink = "#fff" if level > 0.58 else "#111"
    return tag("td", text, style=f"background:{to_hex(colormaps['YlGnBu'](level))};color:{ink}")


def _figure(value: float, spread: float) -> str:
    """A number to about a hundredth of its column's spread."""
    if np.isnan(value):
        return ""
    if not 1e-4 < spread < 1e9:
        return f"{value:.3g}"
    return f"{value:z,.{max(0, 2 - int(np.floor(np.log10(2 * spread))))}f}"


def _percent(value: float) -> str:
    return f"{value:.1%}" if value >= 0.01 else f"{value:.2%}"


def _hint(text: str) -> Markup:
    return tag("p", text, class_="hint")
