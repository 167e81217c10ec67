"""Many small mixtures in one batch, beside a loop over scikit-learn's and over their own fits."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from torch import Tensor

from benchmarks.timing import cpu_seconds, print_table
from pyro_nig.distributions import MixtureOfNIG
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import CAVI
from pyro_nig.models import NIGMixtureModel
from tests.simulated import Simulated

SETS, COMPARED = 1000, 40
CASES: dict[str, dict[str, Any]] = {
    "skewed": {},
    "Gaussian": {"tail": 1e6},
    "overlapping": {"apart": 3.5},
    "one cluster of 8%": {"weights": [0.92, 0.08]},
    "8 columns": {"columns": 8, "sets": 200},
    "4 clusters in 3 columns": {"weights": [0.4, 0.25, 0.2, 0.15], "columns": 3, "sets": 200},
}


def simulate(
    sets: int,
    rows: int = 200,
    columns: int = 2,
    weights: Any = (0.6, 0.4),
    apart: float = 7.0,
    tail: float = 2.0,
) -> tuple[Tensor, np.ndarray]:
    """Sets with clusters and a scale of their own, and the rows' labels."""
    rng = np.random.default_rng(0)
    centres, drifts = rng.normal(size=(2, sets, len(weights), columns))
    centres *= apart / np.linalg.norm(centres, axis=-1, keepdims=True)
    centres[:, 0] = 0
    labels = rng.choice(len(weights), (sets, rows), p=weights)
    own, mixing = (np.arange(sets)[:, None], labels), rng.wald(1, tail, (sets, rows, 1))
    noise = np.sqrt(mixing) * rng.normal(size=(sets, rows, columns))
    values = centres[own] + 0.7 * mixing * drifts[own] + noise
    return torch.from_numpy(values * 10 ** rng.uniform(-2, 2, (sets, 1, 1))), labels


def fit(data: Tensor, count: int = 2, **options: Any) -> tuple[Any, MixtureOfNIG]:
    """The run and the fitted distribution, of one set or of many."""
    guide = MeanFieldGuide(model := NIGMixtureModel())
    return CAVI(model, guide).run(data, n_components=count, seed=0, **options), guide.distribution


def labels(mixture: MixtureOfNIG, data: Tensor) -> Tensor:
    rows = data.movedim(-2, 0).unsqueeze(-2)
    return (mixture.components.log_prob(rows) + mixture.logits).argmax(-1).movedim(0, -1)


def comparison(name: str, options: dict[str, Any]) -> list[str]:
    (data, truth), count = simulate(**{"sets": SETS} | options), len(options.get("weights", "ab"))
    sets, some = len(data), data[: 2 * COMPARED].numpy()
    batch, peer = cpu_seconds(
        lambda: fit(data, count), lambda: [GaussianMixture(count).fit(x) for x in some], repeats=2
    )
    data, start = data[:COMPARED], time.process_time()
    alone = [fit(values, count) for values in data]
    loop, (run, together) = time.process_time() - start, fit(data, count)
    gain = run.elbo.numpy() - [each.elbo for each, _ in alone]
    found = (
        labels(together, data),
        [labels(each, x) for (_, each), x in zip(alone, data, strict=True)],
    )
    indices = (np.mean(list(map(adjusted_rand_score, truth, each))) for each in found)
    speeds = peer / len(some) * sets / batch, loop / COMPARED * sets / batch
    return [
        name,
        *(f"{speed:.1f}" for speed in speeds),
        f"{np.median(gain):+.1f}",
        str((gain < -1).sum()),
        " / ".join(f"{index:.3f}" for index in indices),
    ]


def on_the_simulated_device() -> Iterator[list[str]]:
    for sets in (10, 100, SETS):
        data, cells = simulate(sets)[0], [f"{sets:,}"]
        for options in ({"max_iter": 12, "tol": 0}, {}):
            with Simulated("cuda") as device:
                there = data.cuda()
                device.reset()
                fit(there, **options)
            cells.append(f"{device.syncs} / {device.launches:,}")
        yield [*cells, f"{device.peak / 1e6:.0f}"]


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    header = ["sets", "times as fast as `GaussianMixture`", "as single fits", "median ELBO gain"]
    header += ["sets over a nat lower", "adjusted Rand index, batch / single"]
    print_table(header, (comparison(*case) for case in CASES.items()))
    print()
    header = ["sets", "syncs / operations, 12 sweeps", "until all converge", "peak, MB"]
    print_table(header, on_the_simulated_device())


if __name__ == "__main__":
    main()
