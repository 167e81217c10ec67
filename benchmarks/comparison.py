"""CAVI beside SVI, autoguides and NUTS on the paper's real data sets.

Run ``python -m benchmarks.comparison [SET ...]``.
"""

import math
import sys
from collections.abc import Iterator

from benchmarks import datasets
from benchmarks.timing import print_table
from pyro_nig.infer import compare
from pyro_nig.infer.comparison import METHODS
from pyro_nig.infer.outcomes import LABELS

SETS = ("faithful", "enzyme", "fish", "crabs")
SEEDS, DRAWS = 1, 200
FORMATS = {"seconds": ".3g", "elbo": ".1f", "held_out": ".3f", "ari": ".2f"}
FORMATS |= dict.fromkeys(("width_mean", "width_scale", "width_tail"), ".2f")


def lines(name: str) -> Iterator[list[str]]:
    data = datasets.load(name)[0]
    frame = compare(data, seed=0, methods=METHODS, n_seeds=SEEDS, num_samples=DRAWS).to_frame()
    for method, runs in frame.groupby("method", sort=False):
        medians = runs[list(FORMATS)].median()
        cells = [
            "" if math.isnan(value) else format(value, FORMATS[k]) for k, value in medians.items()
        ]
        yield [name, LABELS[method] + "*" * (not runs["converged"].all()), *cells]


def main(*names: str) -> None:
    header = ["data", "method (* not converged)", *FORMATS]
    print_table(header, (line for name in names or SETS for line in lines(name)))


if __name__ == "__main__":
    main(*sys.argv[1:])
