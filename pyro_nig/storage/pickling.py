"""An estimator's pickled state: versioned, and in plain types, so that it names nothing private."""

from dataclasses import fields, replace
from typing import Any

import torch

from pyro_nig._data.source import Chunk
from pyro_nig._devices import HOST
from pyro_nig._fitting.large_data.stream import Anchor, Reservoir, Stream
from pyro_nig._vi.statistics import Statistics, Summary
from pyro_nig.storage import schema
from pyro_nig.storage.archive import FORMAT_VERSION

MARK = "_pyro_nig_format"
#: Attributes that an estimator's `_adopt` builds again.
DERIVED = ("_derived", "_point", "_limits", "_outlier_scores", "history_")


def plain_state(attributes: dict[str, Any]) -> dict[str, Any]:
    plain = {name: value for name, value in attributes.items() if name not in DERIVED}
    if "_state" in plain:
        options = attributes["_derived"].model_options if "_derived" in attributes else None
        plain["_fit"] = schema.record(plain.pop("_state"), plain.pop("_run")), HOST, options
    if "_coding" in plain:
        plain["_coding"] = list(map(tuple, plain["_coding"]))
    if "_stream" in plain:
        plain["_stream"] = _plain_stream(plain["_stream"])
    return plain | {MARK: FORMAT_VERSION}


def take_fit(attributes: dict[str, Any]) -> tuple[Any, ...] | None:
    """Undo `plain_state` in place, and return the arguments of `_adopt` if there is a fit."""
    version = attributes.pop(MARK, None)
    if version is None:  # the first release pickled the objects themselves
        fit = [attributes[name] for name in ("_state", "_run") if name in attributes]
        options = attributes.pop("_views").model_options if "_views" in attributes else None
    elif version > FORMAT_VERSION:
        raise ValueError(
            f"this pickle has format {version}, but this version of pyro-nig reads up to "
            f"{FORMAT_VERSION}; upgrade pyro-nig"
        )
    else:
        record, _, options = attributes.pop("_fit", (None, None, None))
        fit = [] if record is None else list(schema.recall(record[0], record[1], HOST))
        if "_stream" in attributes:
            attributes["_stream"] = _stream(attributes["_stream"])
    return (*fit, attributes["_dtype"], *([options] if options else [])) if fit else None


def _by_name(record: Any, **changes: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)} | changes


def _plain_stream(stream: Stream) -> dict[str, Any]:
    plain, anchor = _by_name(stream), stream.anchor
    if stream.reservoir is not None:
        plain["reservoir"] = _by_name(stream.reservoir, rows=_by_name(stream.reservoir.rows))
    if anchor is not None:
        plain["anchor"] = {
            "fit": schema.record(anchor.state, anchor.run),
            "outlier_rate": anchor.expectations.outlier_rate,
            "statistics": _by_name(anchor.totals.statistics),
            "totals": anchor.totals.totals,
            "strange": (anchor.floor, anchor.chance),
        }
    return plain


def _stream(plain: dict[str, Any]) -> Stream:
    reservoir, anchor = plain["reservoir"], plain["anchor"]
    if reservoir is not None:
        reservoir = Reservoir(**reservoir | {"rows": Chunk(**reservoir["rows"])})
    if anchor is not None:
        totals: torch.Tensor = anchor["totals"]
        header, arrays = anchor["fit"]
        state, run = schema.recall(header, arrays, totals.device)
        prior = state.prior.with_outlier_rate(anchor["outlier_rate"])
        summary = Summary(Statistics(**anchor["statistics"]), totals)
        expectations = replace(state, prior=prior).expectations()
        anchor = Anchor(state, run, expectations, summary, *anchor["strange"])
    return Stream(**plain | {"reservoir": reservoir, "anchor": anchor})
