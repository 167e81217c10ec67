"""Tables of counts that were stored so that their grid no longer shows."""

import numpy as np

from pyro_nig._vi.ties import NEIGHBOURS, median

SPIKE_NARROWNESS = 8  # a mass cytometer's range is at least this many times one count
PROBED_ROWS = 2048
FEWEST_COLUMNS = 4


def steps(columns: np.ndarray) -> np.ndarray:
    """The size of one count in each of the `columns` of normalised counts, and zero in any other.

    Each row has its own divisor, so the table is on no grid, but each row is. Its smallest value,
    a single count, is often there twice, and the next is far above it.
    """
    columns = columns[:, :: -(-columns.shape[1] // PROBED_ROWS)]
    sparse = ((columns == 0).sum(1) > NEIGHBOURS) & ~(columns < 0).any(1)
    if sparse.sum() < FEWEST_COLUMNS:
        return np.zeros(len(columns))
    positive = np.where(columns[sparse] > 0, columns[sparse], np.inf)
    first = positive.min(0)
    second = np.where(positive > first, positive, np.inf).min(0)
    tied = ((positive == first).sum(0) > 1) & np.isfinite(second)
    sizes, taking_part = np.unique(first[tied]), (positive == first)[:, tied].any(1)
    # Ties are also made by a column that is a copy of another, and by rounding.
    if tied.mean() < 1 / 8 or taking_part.sum() < FEWEST_COLUMNS or len(sizes) <= NEIGHBOURS:
        return np.zeros(len(columns))
    if np.median(second[tied] - first[tied]) < NEIGHBOURS * np.median(np.diff(sizes)):
        return np.zeros(len(columns))
    return sparse * float(np.quantile(first[tied], 3 / 4))  # the larger counts leave the gaps


def cytometer_noise(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The standard deviation below which each of a mass cytometer's `columns` has only noise.

    The instrument stores a count of zero as a random number between −1 and 0. The narrow spike
    that results, and its absence, would each attract components. Its width shows how large one
    count is after any transformation. Other tables, which have no such spikes, get zeros.
    """
    widths = np.array([_zero_spike(column, weights) for column in columns])
    if (widths > 0).sum() < max(2, len(columns) / 4):
        return 0 * widths
    count = np.quantile(widths[widths > 0], 1 / 4)  # compensation widens some of the spikes
    if (np.abs(np.log2(widths[widths > 0] / count)) < 1).sum() < max(2, len(columns) / 4):
        return 0 * widths
    near_zero = ((columns < 0) & (columns > -count)) @ weights
    return np.where(near_zero > weights.sum() / 100, count, 0.0)


def _zero_spike(values: np.ndarray, weights: np.ndarray) -> float:
    """The width of a block of untied values just below zero, where the density halves; or zero."""
    negative = values < 0
    if negative.sum() < 4 * NEIGHBOURS or len(np.unique(values[negative])) < negative.sum() / 4:
        return 0.0
    half = median(-values[negative], weights[negative])
    if weights @ negative < weights.sum() / 10 or 2 * half > np.nanmax(values) / SPIKE_NARROWNESS:
        return 0.0
    for reach in half, half / 4:  # a smooth density falls by less over a shorter reach
        below, above = ((sign * values > 0) & (sign * values < reach) for sign in (-1, 1))
        excess, rows = weights @ below - 2 * weights @ above, below.sum() + above.sum()
        # The zero counts reach right up to zero, as a cluster that only lies near it does not.
        full = weights @ below > weights @ negative * reach / (4 * half)
        if not (full and excess > 0) or (below.sum() - above.sum()) ** 2 < 9 * rows:
            return 0.0
    return 2 * half
