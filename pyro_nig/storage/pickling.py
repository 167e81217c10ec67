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


def plain_state(attributes: dict[str, Any]) -> dict[str, Any]:
    plain = {**attributes, MARK: FORMAT_VERSION}
    if "_state" in plain:
        state, views = plain.pop("_state"), plain.pop("_views", None)
        fit = schema.record(state, plain.pop("_run"))
        plain["_fit"] = fit, HOST, views and views.model_options
        plain.pop("history_", None)
    if "_stream" in plain:
        plain["_stream"] = _plain_stream(plain["_stream"])
    return plain


def restore(estimator: Any) -> None:
    """Rebuild the private objects of an estimator whose attributes have just been unpickled."""
    attributes = vars(estimator)
    version = attributes.pop(MARK, None)
    if version is None:  # the first release pickled the objects themselves
        if "_views" in attributes:
            options = estimator._views.model_options
            estimator._adopt(estimator._state, estimator._run, estimator._dtype, options)
        return
    if version > FORMAT_VERSION:
        raise ValueError(
            f"this pickle has format {version}, but this version of pyro-nig reads up to "
            f"{FORMAT_VERSION}; upgrade pyro-nig"
        )
    if "_fit" in attributes:
        (header, arrays), _, options = attributes.pop("_fit")
        estimator._adopt(
            *schema.recall(header, arrays, HOST), estimator._dtype, *filter(None, [options])
        )
    if "_stream" in attributes:
        estimator._stream = _stream(attributes["_stream"])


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
        prior = replace(state.prior, outlier_rate=anchor["outlier_rate"])
        summary = Summary(Statistics(**anchor["statistics"]), totals)
        expectations = replace(state, prior=prior).expectations()
        anchor = Anchor(state, run, expectations, summary, *anchor["strange"])
    return Stream(**plain | {"reservoir": reservoir, "anchor": anchor})
