"""`fit(distributed=...)`: one mixture for the rows of every rank."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pyro_nig._data import labels
from pyro_nig._data.groups import encode
from pyro_nig._data.source import Rows
from pyro_nig._estimators.inference import Inference
from pyro_nig._fitting.large_data.link import Link
from pyro_nig._fitting.large_data.sharded import Shard, cooperate

if TYPE_CHECKING:
    from pyro_nig._estimators.mixture import NIGMixture


def fit_shards(
    model: "NIGMixture", link: Link, X: Any, sample_weight: Any, groups: Any, checkpoint: Any
) -> Rows:
    """Give `model` the fit to every rank's rows, and return this rank's rows.

    All that can fail happens inside the shard's own methods, so that every rank learns of it.
    """

    def own_labels() -> Any:
        if groups is None:
            return None
        return list(labels.as_plain(encode(groups)[0], "groups").values())

    def load(parts: list[Any]) -> Rows:
        inference = Inference.of(model)
        inference.require_cavi("distributed fits")
        shard.options = inference.settings()
        if not parts:
            return model._load(inference, X, sample_weight, None)
        known = encode([each for part in parts for each in _listed(part)])[0]
        rows = model._load(inference, X, sample_weight, groups, known)
        if groups is None and rows.n_samples:
            raise ValueError("other ranks have groups, so these rows need them too")
        model.groups_ = known
        return rows

    def lead(rows: Rows) -> tuple[Any, ...]:
        n_groups = len(getattr(model, "groups_", ()))
        return *Inference.of(model).fit(rows, n_groups, checkpoint), rows.head, rows.names

    shard = Shard(own_labels, load, {})
    state, run, head, names = cooperate(link, shard, lead)
    if names is not None:  # an empty shard has none of its own
        model.feature_names_in_ = np.array(names, dtype=object)
    model._device = shard.device
    model._adopt(state, run, head.dtype)
    return shard.rows


def _listed(plain: list[Any]) -> list[Any]:
    return labels.as_list(labels.from_plain(*plain))
