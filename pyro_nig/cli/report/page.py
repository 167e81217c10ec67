"""The sections of the report."""

import base64
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from pyro_nig import __version__, plot
from pyro_nig._estimators.summary import counted, margin_text
from pyro_nig.cli.data import by_reason, listed
from pyro_nig.cli.pictures import as_png
from pyro_nig.cli.report.markup import Markup, table, tag
from pyro_nig.plot.style import colour
from pyro_nig.plot.views import telling_pairs

MAP_COLUMNS, PAIRS, OPEN_NOTES, SHOWN_GROUPS = 60, 4, 12, 500
NEAR_COUNTS = 5
VERDICTS = ((1, "the best count"), (1.5, "a close call"), (3, "possible"), (np.inf, "unlikely"))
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
.pictures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(30rem, 100%), 1fr));
  gap: 1rem } img { width: 100% } #rivals tr > :last-child { text-align: left }
.warning { background: #fff4d6; padding: .5rem .8rem }
"""


def page(
    sources: Sequence[str],
    report: dict[str, Any],
    model: Any,
    X: Any,
    labels: np.ndarray,
    axes: Sequence[str],
) -> str:
    """The page of a fit, from the `report` that ``--json`` prints and a sample of labelled rows."""
    files = ["standard input" if source == "-" else Path(source).name for source in sources]
    title = f"Clusters of {files[0] if len(files) == 1 else counted(len(files), 'file')}"
    values, order = np.asarray(X), model.summary()._ranking[0]
    sample = f" Drawn from {len(X):,} of the rows." if len(X) < report["n_rows"] else ""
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
        tag("section", *_account(files, report), id="account"),
        tag("section", *_clusters(report), id="clusters"),
        tag("section", *_heat_map(report["columns"], values, labels, order, sample), id="heat-map"),
        tag("section", *_pictures(model, X, labels, axes, order, sample), id="pictures"),
        *([tag("section", *_rivals(report, model), id="rivals")] if report["rivals"] else []),
        *([tag("section", *_shares(report["shares"]), id="shares")] if "shares" in report else []),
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
    if "ari" in report:
        text += f" Adjusted Rand index against the known classes: {report['ari']:.3f}."
    yield tag("p", text)
    for warning in report["warnings"]:
        yield tag("p", f"Warning: {warning}", class_="warning")


def _account(files: Sequence[str], report: dict[str, Any]) -> Iterator[Markup]:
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
    }
    yield tag(
        "dl", *(part for term, own in entries.items() if own for part in (tag("dt", term), *own))
    )


def _named(cluster: int) -> Markup:
    return tag(
        "span", tag("span", class_="key", style=f"background:{colour(cluster)}"), str(cluster)
    )


def _clusters(report: dict[str, Any]) -> Iterator[Markup]:
    yield tag("h2", "Clusters")
    rows = (
        [_named(cluster), f"{size:,}", _percent(weight)]
        for cluster, (size, weight) in enumerate(
            zip(report["sizes"], report["weights"], strict=True)
        )
    )
    yield table(["Cluster", "Rows", "Share"], rows)
    yield _hint("Rows counts each row in its most probable cluster; the share is the model's.")
    if len(report["columns"]) > 1 and (names := report["separating_columns"]):
        yield tag("p", f"Columns that separate the clusters, best first: {listed(names)}.")


def _heat_map(
    names: Sequence[str], values: np.ndarray, labels: np.ndarray, order: Sequence[int], sample: str
) -> Iterator[Markup]:
    yield tag("h2", "Heat map of clusters by columns")
    shown = np.sort(order[:MAP_COLUMNS])
    frame = pd.DataFrame(values[:, shown], dtype=float)
    medians = frame.groupby(labels).median()
    # Against the rows' range, so that a column in which no cluster differs stays one colour.
    low = np.fmin(frame.quantile(0.01), medians.min())
    spread = np.fmax(frame.quantile(0.99), medians.max()) - low
    levels = ((medians - low) / spread).fillna(0.5)
    rows = (
        [_named(cluster), *map(_shaded, map(_figure, own, spread), levels.loc[cluster])]
        for cluster, own in medians.iterrows()
    )
    header = [names[position] for position in shown]
    kind = "map upright" if sum(max(len(name), 6) for name in header) > 110 else "map"
    yield table(["Cluster", *header], rows, kind)
    text = "The median of each cluster's rows, in the units that were modelled. Colour runs from "
    text += f"each column's low values (pale) to its high ones (dark).{sample}"
    if len(shown) < len(names):
        text += f" These {len(shown)} of {len(names):,} columns separate the clusters best."
    yield _hint(text)


def _pictures(
    model: Any, X: Any, labels: np.ndarray, axes: Sequence[str], order: Sequence[int], sample: str
) -> Iterator[Markup]:
    def picture(draw: Any, columns: Any, description: str) -> Markup:
        return _image(lambda ax: draw(model, X, columns, names=axes, ax=ax), description)

    if len(axes) == 1:
        yield tag("h2", "The fitted density")
        pictures = [picture(plot.plot_histogram, 0, f"Histogram of {axes[0]}")]
        text = "The rows' histogram under the fitted density and its clusters."
    else:
        yield tag("h2", "The most telling pairs")
        pictures = [
            picture(plot.plot_scatter, [x, y], f"{axes[y]} against {axes[x]}, by cluster")
            for x, y in telling_pairs(np.asarray(X), labels, PAIRS, order)
        ]
        text = "Each pair best parts the clusters that those before it leave mixed. "
        text += "The contours are the fitted density's."
        if len(axes) > 2 and model.n_components_ > 1:
            pictures.append(picture(plot.plot_scatter, None, "The discriminant directions"))
            text += " The last picture combines all columns into the two best directions."
    yield tag("div", *pictures, class_="pictures")
    yield _hint(text + sample)


def _rivals(report: dict[str, Any], model: Any) -> Iterator[Markup]:
    yield tag("h2", "Rival counts")

    def verdict(rival: dict[str, Any]) -> str:
        if rival["chosen"]:
            return tag("b", "chosen")
        return next(text for most, text in VERDICTS if rival["margin"] <= most)

    rows = (
        [str(rival["n_components"]), margin_text(rival["margin"]), verdict(rival)]
        for rival in report["rivals"]
        if abs(rival["n_components"] - report["n_components"]) <= NEAR_COUNTS
    )
    picture = _image(lambda ax: plot.plot_rivals(model, ax=ax), "The margin of each count")
    yield tag("div", table(["Clusters", "Margin", "Verdict"], rows), picture, class_="pictures")
    yield _hint(
        "The best count has a margin of 1. A margin of 2 means that a boundary between clusters "
        "would have to need twice, or half, the clearness for that count to win. --n-components "
        "asks for another count."
    )


def _shares(shares: Sequence[dict[str, Any]]) -> Iterator[Markup]:
    yield tag("h2", "Shares by group")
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
    yield _hint(f"Each cluster's share of each group, with its 95% interval.{rest}")


def _image(draw: Callable[[Any], object], description: str) -> Markup:
    png = base64.b64encode(as_png(lambda figure: draw(figure.add_subplot()))).decode()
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


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.01 else f"{share:.2%}"


def _hint(text: str) -> Markup:
    return tag("p", text, class_="hint")
