"""A device's results and speed beside the CPU's: ``python -m benchmarks --device cuda``."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score
from torch import Tensor

from benchmarks import many as sets
from benchmarks.timing import print_table, wall_seconds
from pyro_nig import NIGClassifier, NIGMixture
from pyro_nig import _devices as devices
from pyro_nig._data.source import Chunk
from pyro_nig._fitting import driver
from pyro_nig._fitting.specification import Specification
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import CAVI
from pyro_nig.models import NIGMixtureModel

CLUSTERS, COMPONENTS, REPEATS = 4, 10, 3
#: Rows, columns and the proportion of missing cells.
SIZES = ((10_000, 10, 0.0), (1_000_000, 2, 0.0), (1_000_000, 10, 0.0), (1_000_000, 30, 0.0))
SIZES += ((100_000, 10, 0.15), (100_000, 200, 0.0))
#: More rows than the search samples, and than one of CUDA's triangular solves may have.
FIT_ROWS, DENSITY_ROWS = 40_000, 600_000
LEAST_INDEX, TOLERANCE = 0.99, 1e-3

Check = Callable[[], float]


def clusters(rows: int, columns: int, missing: float = 0.0) -> tuple[Tensor, Tensor]:
    """Rows in float32 from skewed clusters that overlap a little, and their labels."""
    rng = np.random.default_rng(columns)
    centres, drifts = rng.normal(size=(2, CLUSTERS, columns)) / np.sqrt(columns)
    labels, mixing = rng.integers(CLUSTERS, size=rows), rng.wald(1, 2, (rows, 1))
    noise = np.sqrt(mixing) * rng.normal(size=(rows, columns))
    values = 6 * centres[labels] + mixing * drifts[labels] + noise
    values[:, 1:][rng.random((rows, columns - 1)) < missing] = np.nan
    return torch.from_numpy(values).float(), torch.from_numpy(labels)


def error(found: Tensor, expected: Tensor) -> float:
    """The largest difference, relative to values above one."""
    return float(((found.cpu() - expected).abs() / expected.abs().clamp(min=1)).max())


def checks(device: torch.device, rows: int, many: int) -> Iterator[tuple[str, Check, float]]:
    """Each check's name, what measures its difference from the CPU, and the most allowed."""
    (plain, labels), (holed, _) = clusters(rows, 6), clusters(rows, 6, 0.1)
    new = partial(NIGMixture, n_components=CLUSTERS, random_state=0)
    order = torch.arange(rows)

    def fits(values: Tensor, options: dict[str, object], **arguments: Tensor) -> float:
        here, there = (new(**options).fit(x, **arguments) for x in (values, values.to(device)))
        return 1 - adjusted_rand_score(here.labels_, there.labels_)

    for name, fit in {
        "full scale": partial(fits, plain, {"covariance_type": "full"}),
        "diagonal scale": partial(
            fits, plain.to(devices.widest(device)), {"covariance_type": "diag"}
        ),
        "factor scale": partial(fits, plain, {"n_factors": 1}),
        "missing values": partial(fits, holed, {"covariance_type": "full"}),
        "weights and groups": partial(
            fits, plain, {}, sample_weight=order % 2 + 1, groups=order % 3
        ),
    }.items():
        yield f"fit, {name}: 1 − index", fit, 1 - LEAST_INDEX

    fitted = new(covariance_type="full").fit(plain)

    def same(method: Callable[[Tensor], Tensor], values: Tensor) -> float:
        return error(method(values.to(device)), method(values))

    for method in ("predict_proba", "score_samples", "impute"):
        yield (
            f"{method}, with missing values",
            partial(same, getattr(fitted, method), holed),
            TOLERANCE,
        )

    def classifier() -> float:
        model = NIGClassifier(1, random_state=0)
        here, there = (model.fit(x, labels).predict(x) for x in (plain, plain.to(device)))
        return float((here != there).mean())

    def density() -> float:
        model, values = new().fit(plain.to(device)), clusters(many, 6)[0]
        return error(model.distribution_.log_prob(values.to(device)), model.score_samples(values))

    def steps() -> float:
        losses = []
        for values in (plain, plain.to(device)):
            torch.manual_seed(0)
            cavi = CAVI(model := NIGMixtureModel(CLUSTERS), MeanFieldGuide(model))
            losses.append(torch.tensor([cavi.step(values) for _ in range(5)]))
        return error(losses[1], losses[0])

    def batch() -> float:
        values = sets.simulate(max(2, rows // 400))[0]
        here, there = (sets.fit(x)[0].elbo for x in (values, values.to(device)))
        return error(there, here)

    yield "classifier: proportion of labels", classifier, 1 - LEAST_INDEX
    yield f"log_prob of {many:,} rows", density, TOLERANCE
    if devices.has_float64(device):
        yield "five losses of CAVI.step", steps, TOLERANCE
        yield "the ELBOs of many sets", batch, TOLERANCE


def sweep(values: Tensor, form: str = "full") -> Callable[[], float]:
    """The global step, the local step and the ELBO, for which the host waits."""
    specification, rows = Specification(COMPONENTS, covariance_type=form), Chunk(values)
    state = driver.initial_state(specification, rows, np.random.default_rng(0))
    loop = driver.make_loop(specification, rows, state.scaler)
    fit = loop.evaluate(state.prior, state.posterior)
    return lambda: float(loop.sweep(fit.prior, fit.statistics, fit.active).elbo)


def speeds(device: torch.device, rows: int, columns: int, missing: float) -> list[object]:
    values, cells = clusters(rows, columns, missing)[0], [f"{rows:,}", columns, f"{missing:.0%}"]
    places = values, values.to(device)
    here, there = (min(wall_seconds(task) for _ in range(REPEATS)) for task in map(sweep, places))
    cells += [f"{1e3 * here:,.1f}", f"{1e3 * there:,.1f}", f"{here / there:.1f}"]
    here, there = (wall_seconds(partial(NIGMixture(random_state=0).fit, x)) for x in places)
    return [*cells, f"{here:.1f}", f"{there:.1f}", f"{here / there:.1f}"]


def many_speeds(device: torch.device, count: int) -> list[object]:
    values = sets.simulate(count)[0]
    here, there = (wall_seconds(partial(sets.fit, x)) for x in (values, values.to(device)))
    return [f"{count:,}", f"{here:.2f}", f"{there:.2f}", f"{here / there:.1f}"]


def main(
    name: str,
    sizes: Sequence[tuple[int, int, float]] = SIZES,
    rows: int = FIT_ROWS,
    many: int = DENSITY_ROWS,
) -> int:
    """The exit status: 1 if the device disagrees with the CPU."""
    try:
        device = devices.resolve(name)
    except ValueError as fault:
        print(f"Nothing was run: {fault}")
        return 0
    failed = []

    def results() -> Iterator[list[str]]:
        for title, measure, limit in checks(device, rows, many):
            try:
                found = f"{(difference := measure()):.1e}"
            except Exception as fault:  # the other checks still tell something
                found, difference = f"{type(fault).__name__}: {fault}".partition("\n")[0], np.nan
            if not difference <= limit:
                failed.append(title)
            yield [title, found, f"{limit:.0e}", "FAILED" if title in failed else "ok"]

    print(f"torch {torch.__version__}, {device} against {torch.get_num_threads()} CPU threads\n")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* set aside as outlying")
        print_table(["check", "difference from the CPU", "limit", "verdict"], results())
        print()
        header = ["rows", "columns", "missing", "sweep on CPU, ms", "on device", "times faster"]
        header += ["fit on CPU, s", "on device", "times faster"]
        print_table(header, (speeds(device, *size) for size in sizes))
        if devices.has_float64(device):
            print()
            header = ["sets of 200 × 2", "fit on CPU, s", "on device", "times faster"]
            counts = sorted({max(1, size[0] // 200) for size in sizes})
            print_table(header, (many_speeds(device, count) for count in counts))
    return int(bool(failed))
