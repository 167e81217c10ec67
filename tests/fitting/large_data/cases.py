import numpy as np

#: More rows than the search holds in memory, so that it has to pass over the source.
LARGE = (24_000, 16_000)


def clusters(sizes, columns=2, seed=0):
    """Skewed clusters one after the other, and their labels."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    mixing = rng.wald(1, 3, (len(labels), 1))
    rows = mixing + np.sqrt(mixing) * rng.normal(size=(len(labels), columns))
    rows[:, 0] += 20 * (labels % 2)
    rows[:, -1] -= 25 * (labels // 2)
    return rows, labels


def shuffled(rows, labels):
    order = np.random.default_rng(0).permutation(len(rows))
    return rows[order], labels[order]


class Counted:
    """A source of batches that counts its passes, and fails in the one numbered `failing`."""

    def __init__(self, rows, failing=None):
        self.rows, self.failing, self.passes = rows, failing, 0

    def __iter__(self):
        self.passes += 1
        if self.passes == self.failing:
            raise OSError("the disk has gone")
        return iter(np.array_split(self.rows, 3))
