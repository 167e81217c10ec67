"""Where a uniform distribution explains rows as well as the components do.

NIG components cannot follow a sharp edge or a flat top, so several are spent on such rows, with
slight dips between them. Those rows are either a thin background or one flat cluster.
"""

import math
from contextlib import suppress

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from pyro_nig._fitting.search.separation import Sample

HULL_COLUMNS = 4  # with more, a convex hull is slow and nearly every row is a vertex
#: Of the rows. A hull with more vertices hugs any rows so closely that they would seem flat.
MOST_VERTICES = 0.2


def background(
    sample: Sample,
    responsibilities: np.ndarray,
    log_density: np.ndarray,
    seen: np.ndarray,
    kept: np.ndarray,
) -> list[int]:
    """The thinnest components, if a uniform distribution over the data's range would do as well.

    `log_density` is the mixture's, over the `seen` cells. Outliers are not `kept`.
    """
    if len(responsibilities) < 2:
        return []
    rows, weight = sample.rows[kept], sample.weight * kept
    widths = np.ptp(rows, axis=0) + np.sqrt(12 * sample.noise)
    log_uniform = -(seen @ np.log(widths + 1e-300)) - log_density
    mass = responsibilities @ weight
    thinness = responsibilities @ (weight * log_uniform) / (mass + 1e-300)
    found: list[int] = []
    best, order = 0.0, np.argsort(-thinness).tolist()
    for size in range(1, len(order)):
        chosen = order[:size]
        # A flat cluster can suit the uniform in most columns, and yet be narrow in one.
        spread = np.sqrt(12 * sample.group(responsibilities[chosen[-1]]).variances)
        if (spread < sample.config.background_spread * widths).any():
            break
        if (
            not 0
            < (proportion := mass[chosen].sum() / sample.total)
            <= sample.config.max_background
        ):
            break
        others = np.log(np.maximum(1 - responsibilities[chosen].sum(0), 1e-300))
        gain = weight @ np.logaddexp(others, np.log(proportion) + log_uniform)
        if gain > best:
            best, found = gain, chosen
    return found


def is_flat(sample: Sample, responsibility: np.ndarray, log_density: np.ndarray) -> bool:
    """Whether some components' rows are likelier under a uniform distribution on a convex set.

    `log_density` is the whole mixture's, and NaN for a row with a missing value.
    """
    own = (responsibility > 1 / 2) & ~np.isnan(log_density)
    rows, weight = sample.rows[own], sample.weight[own]
    if (count := len(rows)) <= 2 * (rows.shape[1] + 1):
        return False
    proportion = responsibility @ sample.weight / sample.total
    fitted = weight @ (log_density[own] + np.log(responsibility[own] / proportion)) / weight.sum()
    # A constant column says nothing, but its uniform noise would count against the components.
    fitted += (np.ptp(rows, axis=0) == 0).sum() * math.log(math.pi * math.e / 6) / 2
    rows = rows + np.sqrt(12 * sample.noise) * np.random.default_rng(0).random(rows.shape)
    # Both volumes are enlarged to what a further row would need.
    log_volume = np.log(np.ptp(rows, axis=0) * (count + 1) / (count - 1)).sum()
    if 1 < rows.shape[1] <= HULL_COLUMNS:
        with suppress(QhullError):  # the rows may lie in a plane
            hull = ConvexHull(rows)
            if (outside := len(hull.vertices) / count) <= MOST_VERTICES:
                log_volume = min(log_volume, math.log(hull.volume / (1 - outside)))
    needed = sample.config.flat_gain * rows.shape[1] + sample.config.flat_evidence / count
    return bool(-log_volume - fitted > needed)
