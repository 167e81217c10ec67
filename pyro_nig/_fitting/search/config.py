"""The search's constants: those that define a cluster, and those that only bound its effort.

``docs/clustering.md`` gives the equations in which they stand.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class SeparationConfig:
    """What a cluster is."""

    # The separation test.
    #: A dip must be significant in a sample of this many rows, however many there are.
    reference_rows: float = 500.0
    #: With more tests than this, a dip's threshold grows as the root of their log. Two groups with
    #: more components than this are also separated if their nearest two are.
    few_components: int = 4
    #: A rare cluster never makes such a dip, so a valley counts too if its log density is this far
    #: below the lower of its two modes, by this many standard errors.
    valley_depth: float = math.log(5)
    valley_z: float = 2.5
    #: A shoulder's z-score is at most this times the root of the smaller group's rows.
    shoulder_credit: float = 0.5
    #: Of the kernel density estimate, in standard deviations within the two groups.
    bandwidth: float = 0.35
    #: The proportion of each column's variance that is added to it in Fisher's discriminant. It
    #: keeps the direction out of the nearly flat dimensions that derived columns make.
    ridge: float = 0.1
    #: Groups whose means are this many standard deviations apart are also tested without it.
    far_apart: float = 6.0
    #: About 2√2; see `separation.selection_bound`, which applies from this many columns on.
    selection_bound: float = 3.0
    selection_columns: int = 8
    #: Up to this many columns, the test uses correlations even if the components have none.
    correlated_columns: int = 64

    # The test for nearly empty space.
    #: How far the log density there must lie below that of the modes on both sides.
    antimode_depth: float = math.log(10)
    #: Bounds the probability of finding such space in a table that is one unimodal cluster.
    false_alarm: float = 0.01

    # Merging components.
    #: Groups with less clear dips between them are one cluster if a uniform distribution fits them.
    certain_z: float = 4.0
    #: It must do so by this many nats for each cell, as overlapping clusters are nearly flat too.
    flat_gain: float = 0.04
    #: It must also gain this many nats in all, which few rows would otherwise give it by chance.
    flat_evidence: float = 3.0
    #: The largest proportion of the rows that may be a background.
    max_background: float = 0.15
    #: Its components are at least this wide in every column, relative to the uniform distribution.
    background_spread: float = 1 / 3
    #: A component with less of its cluster's weight may be dropped for covering others' tails.
    minor_component: float = 1 / 3
    #: One component replaces a cluster's several if it takes this proportion of their rows.
    agreement: float = 0.97

    # Choosing components.
    #: The effective sample size of the coarsened posterior: rows a column, within these bounds.
    coarse_rows_per_column: float = 80.0
    coarse_rows: tuple[float, float] = (500.0, 1000.0)
    #: It grows with the components, to this many rows for each, and so does `reference_rows`.
    rows_per_component: float = 50.0
    #: A move must raise the ELBO by this many nats, and this many more for each row.
    min_gain: float = 1.0
    gain_per_row: float = 1e-3
    #: A component with fewer rows is an outlier or two.
    min_component_rows: float = 2.5
    #: With fewer rows for each of the clusters asked for, the separation test has no power.
    rows_per_cluster: int = 20
    #: If one cluster has this proportion of the rows, further ones are sought among its components.
    dominant_cluster: float = 0.9

    # Projecting many columns.
    #: Bounds the probability that some column of noise seems to be bimodal.
    column_false_alarm: float = 0.1
    #: A principal score is added if the bimodal columns leave this proportion of its variance.
    new_variance: float = 0.3
    #: Columns are principal scores if their spreads fall with this rank correlation, and the first
    #: have this proportion of the variance that as many principal axes have.
    principal_likeness: float = 0.8
    #: Columns keep their relative scale if none has this many times the median spread.
    common_scale: float = 10.0
    #: The power of that scale which they keep: a half is Pareto scaling.
    scale_power: float = 0.5


@dataclass(frozen=True)
class SearchBudget:
    """How hard the search tries."""

    # Samples.
    #: Components are chosen on a first sample, and tested for separation on a larger one.
    first_rows: int = 2048
    max_rows: int = 32768
    max_cells: int = 2**24
    #: The least well explained of all rows, which are added to the larger sample.
    unexplained_rows: int = 1024

    # Repeated searches.
    max_searches: int = 9
    #: They may work on this many rows and components in all, so a large fit is searched once.
    repeated_rows: int = 65536
    repeated_components: int = 192
    #: There is no repeat if every other count is at least this far from winning...
    decisive_margin: float = 2.0
    #: ...and no further one once most of them have this adjusted Rand index with the best.
    same_clustering: float = 0.95

    # Starts.
    #: The numbers of k-means centres, in the batches in which they are tried.
    start_counts: tuple[tuple[int, ...], ...] = ((1, 2, 3, 4, 6, 8), (12, 20), (40,))
    fixed_count_starts: int = 4
    start_rows: int = 1024
    start_rows_per_centre: tuple[int, int] = (10, 32)  # the fewest, and as many as are of use

    #: With up to this many columns, touching clusters can tile the space. Finer starts are then
    #: tried, on this many rows for each centre, if the fit misses this many nats a row.
    tiled_columns: int = 3
    fine_rows: int = 256
    shortfall: float = 0.05

    # Successive halving.
    #: Up to this many rows, further candidates cost next to nothing.
    thorough_rows: int = 1000
    #: For each round, its cycles and the number of candidates that go on from it.
    thorough_rounds: tuple[tuple[int, int], ...] = ((2, 12), (2, 4))
    quick_rounds: tuple[tuple[int, int], ...] = ((1, 4), (1, 2))
    final_cycles: int = 12
    #: A candidate has converged when a cycle gains under this many nats, plus this many a row.
    converged_gain: tuple[float, float] = (0.05, 5e-4)

    # Moves.
    births: int = 3
    birth_rows: int = 256
    #: A move is tried on this many of its components' rows, for this many cycles.
    local_rows: int = 512
    local_cycles: int = 2
    #: The components in all the single moves that are tried on the whole fit.
    final_components: int = 24
    #: A component whose size and mean have moved by less has the same moves as before.
    unchanged: float = 0.1
    #: Splits whose assignments have more entropy, for each row of the smaller half, have no valley.
    max_overlap: float = 0.5
    #: A group of components is tested against this many of its nearest.
    neighbours: int = 4

    # Looking for modes.
    #: The principal axes, and the axes of extreme kurtosis, on which rows are projected.
    mode_axes: int = 4
    #: With more columns than this, only the columns themselves are looked at.
    mode_columns: int = 256
    #: The most promising cuts, whose directions are refined by Fisher's discriminant.
    refined_cuts: int = 3
    #: Pieces of a cluster are tested if they have between these numbers of rows.
    probe_rows: tuple[int, int] = (64, 2048)
    #: The times that clusters are split at their modes and fitted again.
    mode_rounds: int = 4
    #: The global steps in which the prior of the new components is learned.
    prior_steps: int = 8

    # The form of the scale matrices.
    #: Another form within this many nats of the best gets a search of its own.
    close_form: float = 25.0
    form_sweeps: int = 6
    #: With no more columns, a full matrix never costs much more than factors do.
    narrow_columns: int = 20
    #: The largest projection of many columns, and the rows that each principal score needs.
    max_scores: int = 24
    max_bimodal_columns: int = 12
    rows_per_score: int = 8

    def sample_rows(self, columns: int) -> int:
        """The size of the larger sample."""
        return min(max(self.max_cells // columns, self.first_rows), self.max_rows)
