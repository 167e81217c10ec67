"""`fit(distributed=...)`: one mixture for the rows of every rank."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pyro_nig._data import labels
from pyro_nig._data.groups import encode
from pyro_nig._data.source import Rows
from pyro_nig._estimators import covariates as coding
from pyro_nig._estimators.inference import Inference
from pyro_nig._fitting.large_data.link import Link
from pyro_nig._fitting.large_data.sharded import Shard, cooperate

if TYPE_CHECKING:
    from pyro_nig._estimators.mixture import NIGMixture

CHECKED_ROWS = 2**17  # in which the covariates' rank is checked


def fit_shards(
    model: "NIGMixture",
    link: Link,
    X: Any,
    sample_weight: Any,
    groups: Any,
    covariates: Any,
    checkpoint: Any,
) -> Rows:
    """Give `model` the fit to every rank's rows, and return this rank's rows.

    All that can fail happens inside the shard's own methods, so that every rank learns of it.
    """

    def own_labels() -> list[Any]:
        """This rank's groups and covariates, in the plain types that messages hold."""
        described = coding.describe(covariates) if coding.has_rows(covariates) else []
        return [
            None if groups is None else _plain(encode(groups)[0], "groups"),
            [(each.name, _plain(each.levels, each.title)) for each in described],
        ]

    def load(parts: list[Any]) -> Rows:
        inference, known = Inference.of(model), None
        inference.require_cavi("distributed fits")
        shard.options = inference.settings()
        if listed := [labels.as_list(_array(own)) for own, _ in parts if own is not None]:
            known = encode([label for own in listed for label in own])[0]
        described = [
            [coding.Covariate(name, _array(levels)) for name, levels in own]
            for _, own in parts
            if own
        ]
        given = None if described and not coding.has_rows(covariates) else covariates
        if described and given is not None:
            model._coding = coding.united(described)
        rows = model._load(inference, X, sample_weight, groups, given, known)
        for name, ours, theirs in [
            ("groups", groups, listed),
            ("covariates", given, described),
        ]:
            if ours is None and theirs and rows.n_samples:
                raise ValueError(f"other ranks have {name}, so these rows need them too")
        if known is not None:
            model.groups_ = known
        if described:
            model._coding = coding.united(described)
        return rows

    def lead(rows: Rows) -> tuple[Any, ...]:
        if model._coding and rows.total_weight:  # one rank's may be constant, as its batch is
            model._check_rank(rows.sample(CHECKED_ROWS, np.random.default_rng(0)))
        n_groups = len(getattr(model, "groups_", ()))
        return *Inference.of(model).fit(rows, n_groups, checkpoint), rows.head, rows.names

    shard = Shard(own_labels, load, {})
    state, run, head, names = cooperate(link, shard, lead)
    if names is not None:  # an empty shard has none of its own
        model.feature_names_in_ = np.array(names, dtype=object)
    model._device = shard.device
    model._adopt(state, run, head.dtype)
    return shard.rows


def _plain(array: np.ndarray | None, name: str) -> list[Any] | None:
    return None if array is None else list(labels.as_plain(array, name).values())


def _array(plain: list[Any] | None) -> np.ndarray | None:
    return None if plain is None else labels.from_plain(*plain)
