"""CAVI and Pyro's SVI on Old Faithful: the same model, guide and start.

Run ``python examples/cavi_vs_svi.py [PICTURE]``; the picture shows the ELBO against time.
"""

import sys
from pathlib import Path

import pandas as pd

from pyro_nig.infer import Comparison, compare
from pyro_nig.plot import plot_comparison

DATA = Path(__file__).resolve().parent / "data" / "faithful.csv"


def main(picture: str | Path | None = None, max_iter: int = 2000, seed: int = 0) -> Comparison:
    eruptions = pd.read_csv(DATA)[["eruptions", "waiting"]]
    comparison = compare(eruptions, seed=seed, max_iter=max_iter, progress_bar=True)
    print(comparison)
    if picture is not None:
        plot_comparison(comparison).savefig(picture)
    return comparison


if __name__ == "__main__":
    main(*sys.argv[1:2])
