"""The checks of a finished fit. Each doubt becomes a warning, and is kept with the fit."""

from collections.abc import Iterator

import numpy as np
import torch

from pyro_nig._data.source import Chunk, Rows
from pyro_nig._fitting import clusters
from pyro_nig._fitting.options import Options
from pyro_nig._fitting.regression import proportions
from pyro_nig._fitting.search import modes
from pyro_nig._fitting.search.plan import Clustering, fits_in_sample
from pyro_nig._vi.state import State

#: The weight of the median row, below which the rows no longer add up to clusters.
NEGLIGIBLE_WEIGHT = 0.02


def doubts(
    state: State, found: Clustering, options: Options, limit: int | None, rows: Rows, sample: Chunk
) -> Iterator[str]:
    """`limit` is `max_components`, if it limited the result."""
    fit = found.fit
    labels = torch.cat([clusters.labels(each) for _, each in clusters.memberships(state, sample)])
    unsplit = ""
    if sample.covariates is None and not found.unimodal:
        unsplit = _named(multimodal(state, options, sample, labels.numpy(), limit is not None))
    if limit is not None:
        heavy = rows.total_weight > 2 * rows.n_samples
        advice = ", or rescale the weights if they are not counts of rows" if heavy else ""
        cause = unsplit or "the data support more clusters"
        yield f"max_components={limit} limited the result: {cause}; raise it{advice}"
    elif unsplit:
        advice = "raise n_components" if options.n_components else "fit such a cluster on its own"
        yield f"{unsplit}; to divide them, {advice}"
    if not fit.converged:
        yield f"the fit did not converge in {len(fit.trace)} sweeps; raise max_iter or tol"
    if options.n_components not in (None, state.n_clusters):
        yield (
            f"n_components={options.n_components}, but only {state.n_clusters} kept enough rows "
            "for preset='paper'"
        )
    empty = labels.bincount(minlength=state.n_clusters) == 0
    if not fits_in_sample(rows, options.budget):  # the sample may have missed a rare cluster
        counts = state.posterior.concentration - state.prior.concentration
        empty &= clusters.ownership(state) @ counts < 1
    if empty.any():
        yield (
            f"{int(empty.sum())} of the {state.n_clusters} clusters are empty: no row is most "
            "likely theirs; the data hold fewer, so lower n_components"
        )
    weight = sample.row_weights
    if weight.median() < NEGLIGIBLE_WEIGHT * min(1.0, float(weight.mean())):
        yield (
            f"half of the rows have a weight of {float(weight.median()):.2g} or less, and weights "
            "count as rows, so clusters among them may be missed; multiply the weights by a "
            "constant if those rows matter"
        )
    if sample.covariates is not None:
        yield from proportions.doubts(state, sample)


def multimodal(
    state: State, options: Options, sample: Chunk, labels: np.ndarray, constrained: bool
) -> list[int]:
    """The clusters whose rows have nearly empty space between them."""
    used, rows = modes.testable(sample, state.scaler, state.prior.noise)
    finder = modes.ModeFinder(options.separation, options.budget, 1.0, len(used))
    found = []
    for cluster in np.unique(labels[used]).tolist():
        own = rows[labels[used] == cluster]
        # Half of a horseshoe has two modes, so pieces are not looked at if components may form one.
        whole = constrained or options.n_components or state.owners.count(cluster) == 1
        cut = finder.cut(own)
        if cut and (cut.significant or (whole and finder.hides_modes(own, cut))):
            found.append(cluster)
    return found


def _named(found: list[int]) -> str:
    if not found:
        return ""
    subject = f"cluster {found[0]} has" if len(found) == 1 else f"clusters {str(found)[1:-1]} have"
    return f"{subject} several modes, with nearly empty space between them"
