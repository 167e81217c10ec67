"""The default algorithm, from rows to clusters. ``docs/clustering.md`` describes each stage.

The ELBO chooses the components. They are then merged into one cluster unless a test finds a dip
or a shoulder in the density between them.
"""

from dataclasses import replace

from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.options import OVERLAP_PENALTY
from pyro_nig._fitting.search import (
    candidates,
    consensus,
    fine_start,
    fixed_count,
    form,
    modes,
    projection,
    stages,
)
from pyro_nig._fitting.search.merging import ComponentMerging
from pyro_nig._fitting.search.plan import Clustering, Search
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi import counts
from pyro_nig._vi.backends import fused
from pyro_nig._vi.progress import Monitor


def cluster(search: Search) -> Clustering:
    """The stages of the search, in the columns as they are."""
    if not search.plan.merges:
        return fixed_count.one_component_each(search, search.options.n_components, search.warm)
    found = consensus.repeated(search, _search_once)
    if search.warm is None and (finer := fine_start.refined(found.evidence, found.merging)):
        found = _finish(found.evidence, *finer, None)
    fit = found.clustering.fit  # which need not be the last that was tried
    search.loop.monitor.report(float(fit.elbo), fit.count, search.loop.weight)
    return fixed_count.adjusted(search, *found)


def _search_once(search: Search) -> consensus.Outcome:
    moves = stages.choose_coarse_components(search)
    fit = stages.select_form(search, moves.fit) if search.plan.coarsens else moves.fit
    evidence = stages.gather_evidence(search, fit)
    if search.plan.coarsens:
        fit = stages.split_separated(evidence, fit)
    return _finish(evidence, *stages.refit(evidence, fit), search.merging(moves).next_split())


def _finish(
    evidence: stages.Evidence, fit: Fit, merging: ComponentMerging, next_split: float | None
) -> consensus.Outcome:
    search = evidence.search
    fit, merging, unimodal = stages.split_modes(evidence, fit, merging)
    found = stages.cut_tree(search, fit, merging, next_split)
    # That test serves as the final check, unless the options ask for other clusters.
    plain = found.count == merging.tree.count and search.options.overlap_penalty <= OVERLAP_PENALTY
    return consensus.Outcome(replace(found, unimodal=unimodal and plain), evidence, merging)


def find_clusters(search: Search) -> Clustering:
    """`cluster`, in a projection if the columns are many, and then the form for wide data."""
    plan, warm = search.plan, search.warm
    if warm is not None and warm.prior.n_factors:
        return Clustering(search.refit(search.loop.evaluate(warm.prior, warm.posterior)))
    if plan.projects_first:
        if projected := _cluster_projections(search):
            return form.in_all_columns(search, *projected)
        if plan.merges and not search.options.n_components:  # nothing rises above the noise
            return form.in_all_columns(search, None, search.samples[-1].row_weights[None])
    found = cluster(search)
    if plan.projects_last and found.undivided:
        projected = _cluster_projections(search)
        if projected and projected[0].count > 1:
            return form.in_all_columns(search, *projected)
    return form.with_factors(search, found) if plan.tries_factors else found


def _cluster_projections(search: Search) -> tuple[Clustering, Tensor] | None:
    """The first projection that shows several clusters, or else the first; None if none exists."""
    sample, options, first = search.samples[-1], search.options, None
    scaler = search.loop.scaler
    used, testable = modes.testable(sample, scaler, search.priors[0].noise)
    table = projection.Table(
        candidates.filled(sample, scaler),
        sample.row_weights,
        scaler.scale,
        scaler.scale.new_tensor(counts.steps(sample.values.numpy().T)),
        search.mode_finder(len(used)).multimodal_columns(testable),
        search.has_principal_scores,
    )
    for values in projection.projections(table, search.rng, options.separation, options.budget):
        projected = _cluster_projection(search, Chunk(values, sample.weights))
        if projected[0].count > 1:
            return projected
        first = first or projected
    return first


def _cluster_projection(search: Search, rows: Chunk) -> tuple[Clustering, Tensor]:
    """The clusters of projected `rows`, and the ``(G, n)`` weight of each row in each component."""
    plain = Specification(search.specification.max_components, skew=search.specification.skew)
    scaler, priors = plain.prepare(rows.values, rows.row_weights)
    learning = plain.learning(rows.total_weight, rows.values.shape[1])
    loop = CaviLoop(rows, scaler, learning, Monitor(bar=search.loop.monitor.bar))
    # Repeats would double the time, and on real wide tables they give no better clusters.
    options = replace(search.options, budget=replace(search.options.budget, max_searches=1))
    found = cluster(Search(loop, rows, priors, plain, options, search.rng))
    prior, posterior = found.fit.estimate
    assigned = fused.assign(posterior.expectations(prior), scaler, rows.values)
    return found, assigned.responsibilities * rows.row_weights * ~assigned.outlying
