"""The figures of ``docs/gpu.md``, from the tests' simulated device.

``python -m benchmarks.simulated`` counts syncs and operations. Given CSV files whose last column
is ``label``, it compares each one's clusters in float32 with those in float64 instead.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

import pandas as pd
from sklearn.metrics import adjusted_rand_score

from benchmarks.device import clusters, sweep
from benchmarks.timing import print_table
from pyro_nig import NIGMixture
from pyro_nig._vi.backends import accelerator
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import CAVI
from pyro_nig.models import NIGMixtureModel
from tests.simulated import Simulated

ROWS, COLUMNS = 50_000, 10


def counts() -> Iterator[list[object]]:
    with Simulated() as gpu:

        def count(task: Callable[[], object]) -> list[str]:
            gpu.reset()
            before = gpu.used
            task()
            megabytes = round((gpu.peak - before) / 1e6)
            return [f"{each:,}" for each in (gpu.syncs, gpu.uploads, gpu.launches, megabytes)]

        plain, holed = (clusters(ROWS, COLUMNS, missing)[0].cuda() for missing in (0.0, 0.1))
        for form in ("full", "diag", "factor"):
            yield [f"a sweep, {form}", *count(sweep(plain, form))]
        yield ["a sweep, full, with missing values", *count(sweep(holed))]
        cavi = CAVI(model := NIGMixtureModel(10), MeanFieldGuide(model))
        for which in ("the first", "a later"):
            yield [f"{which} `CAVI.step`", *count(partial(cavi.step, plain))]
        for values in (plain[:2000], plain):
            found = count(partial((fit := NIGMixture(random_state=0)).fit, values))
            title = f"a default fit of {len(values):,} rows, with {fit.n_iter_} final sweeps"
            yield [title, *found]
        yield ["`predict_proba`", *count(partial(fit.predict_proba, plain))]
        many = sweep(clusters(20 * ROWS, COLUMNS)[0].cuda())
        yield [f"a sweep, full, of {20 * ROWS:,} rows", *count(many)]


def precision(path: Path) -> list[object]:
    table = pd.read_csv(path)
    values, count = table.drop(columns="label").to_numpy(float), table["label"].nunique()
    new, suited = partial(NIGMixture, n_components=count, random_state=0), []
    expected, judge = new().fit(values), accelerator.suits_float32

    def noted(*fit: object) -> bool:
        suited.append(judge(*fit))
        return suited[-1]

    with Simulated(), patch.object(accelerator, "suits_float32", noted):
        found = new(device="cuda").fit(values)
    index = adjusted_rand_score(expected.labels_, found.labels_)
    difference, sweeps = (
        (found.elbo_ - expected.elbo_) / len(values),
        f"{found.n_iter_}, {expected.n_iter_}",
    )
    return [
        path.stem,
        f"{sum(suited) / len(suited):.0%}",
        f"{index:.4f}",
        f"{difference:.1e}",
        sweeps,
    ]


def main(*paths: str) -> None:
    warnings.simplefilter("ignore")
    if not paths:
        return print_table(["work", "syncs", "uploads", "operations", "peak, MB"], counts())
    header = ["data", "sweeps in float32", "index", "ELBO gained a row", "sweeps there, here"]
    print_table(header, map(precision, map(Path, paths)))


if __name__ == "__main__":
    main(*sys.argv[1:])
