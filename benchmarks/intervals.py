"""Credible intervals: their coverage over simulations.

Run ``python -m benchmarks.intervals [TABLE ...]``, with the names in `TABLES`.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from benchmarks.timing import print_table
from pyro_nig import NIGMixture, Priors
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import CAVI, MixturePosterior
from pyro_nig.models import NIGMixtureModel

KINDS = ("weights", "mean", "loc", "drift", "scale", "tail")
FORM = {"covariance_type": "full", "skew": True}
#: The rows, the distance between the two means along the first column, and the tails.
CASES = {
    "apart": (1000, 12.0, (1.0, 2.0)),
    "overlapping": (2000, 3.0, (1.0, 2.0)),
    "few rows": (200, 12.0, (1.0, 2.0)),
    "light tails": (1000, 12.0, (6.0, 12.0)),
}
ARC_WEIGHT, ARC_MEANS = 0.7, np.array([[0, 10 / np.pi], [0, -6]])


def truth(distance: float, tails: tuple[float, float]) -> dict[str, np.ndarray]:
    """Two skewed components in two columns, each about one unit wide."""
    tail, mean = np.array(tails), np.array([[0, 0], [distance, 1]])
    root = np.sqrt(tail)[:, None]
    factor = np.array([[[1, 0], [0.5, 0.8]], [[0.7, 0], [-0.4, 1.2]]]) * root[..., None]
    drift = np.array([[-0.5, 0.3], [0.4, 0.7]]) * root
    return {
        "weights": np.array([0.65, 0.35]),
        "mean": mean,
        "loc": mean - drift / tail[:, None],
        "drift": drift,
        "scale": np.linalg.norm(factor, axis=-1),
        "tail": tail,
        "scale_tril": factor,
    }


def draw(true: dict[str, np.ndarray], labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    mixing = rng.wald(1 / true["tail"][labels], 1)[:, None]
    noise = np.einsum("nij,nj->ni", true["scale_tril"][labels], rng.normal(size=(len(labels), 2)))
    return true["loc"][labels] + true["drift"][labels] * mixing + np.sqrt(mixing) * noise


def fit(data: Tensor, priors: Priors | None = None) -> CAVI:
    model = NIGMixtureModel(**FORM, priors=priors)
    cavi = CAVI(model, MeanFieldGuide(model))
    cavi.run(data, n_components=2, seed=0)
    return cavi


def covered(case: str, repeats: int, priors: Priors | None = None) -> dict[tuple[bool, str], float]:
    """How often 90% intervals hold the truth, calibrated or not, for each kind of parameter."""
    rows, *shape = CASES[case]
    true, rng, hits = truth(*shape), np.random.default_rng(0), defaultdict(list)
    for seed in range(repeats):
        data = draw(true, rng.choice(2, rows, p=true["weights"]), rng)
        posterior = MixturePosterior.from_guide(fit(torch.tensor(data), priors).guide)
        for calibrated in (True, False):
            found = posterior.interval(0.9, n_samples=1000, seed=seed, calibrated=calibrated)
            order = found["mean"].lower[:, 0].argsort()
            for kind in KINDS:
                lower, upper = (end[order].numpy() for end in found[kind])
                hits[calibrated, kind].append((lower < true[kind]) & (true[kind] < upper))
    return {key: float(np.mean(values)) for key, values in hits.items()}


def coverage(repeats: int = 100) -> Iterator[list[str]]:
    for case in CASES:
        found = covered(case, repeats)
        yield [case, *(f"{found[True, kind]:.0%} ({found[False, kind]:.0%})" for kind in KINDS)]


def other_priors(repeats: int = 40) -> Iterator[list[str]]:
    """On the overlapping clusters."""
    each = {"loc": truth(*CASES["overlapping"][1:])["mean"], "weight_concentration": (13, 7)}
    for name, priors in (
        ("stick-breaking", Priors(weight_prior="dirichlet_process")),
        ("a loc and a concentration for each component", Priors(**each)),
    ):
        found = covered("overlapping", repeats, priors)
        yield [name, *(f"{found[True, kind]:.0%}" for kind in KINDS)]


def lines(rng: np.random.Generator, shared: bool, rows: int = 600) -> tuple[np.ndarray, ...]:
    """Two regressions with skewed errors on two uncentred covariates: X, Z and the slopes."""
    true = truth(8.0, (0.7, 1.5))
    slopes = np.array([[[1, 0.5], [0, -1]], [[-1, 0.5], [2, 0]]])[[0, int(not shared)]]
    labels, covariates = rng.choice(2, rows, p=true["weights"]), rng.normal(5, 1, (rows, 2))
    explained = np.einsum("nm,nmd->nd", covariates - 5, slopes[labels])
    return draw(true, labels, rng) + explained, covariates, slopes


def coefficients(repeats: int = 40) -> Iterator[list[str]]:
    for kind in ("each", "shared"):
        rng, hits = np.random.default_rng(0), []
        for _ in range(repeats):
            X, Z, true = lines(rng, kind == "shared")
            model = NIGMixture(n_components=2, slopes=kind, random_state=0).fit(X, covariates=Z)
            lower, upper = model.posterior_.interval(0.9, n_samples=1000, by="cluster")["coef"]
            hits.append((lower.numpy() < true) & (true < upper.numpy()))
        yield [kind, f"{np.mean(hits):.0%}"]


def censored(repeats: int = 60) -> Iterator[list[str]]:
    """The first column has an upper limit, which censors part of the smaller cluster."""
    true = truth(12.0, (1.0, 2.0))
    for fraction in (0.2, 0.4, 0.6):
        rng, hits = np.random.default_rng(0), defaultdict(list)
        limit = np.quantile(draw(true, np.ones(10**5, int), rng)[:, 0], 1 - fraction)
        for _ in range(repeats):
            X = draw(true, rng.choice(2, 2000, p=true["weights"]), rng).clip(max=[limit, np.inf])
            model = NIGMixture(n_components=2, **FORM, random_state=0).fit(X)
            found = model.posterior_.interval(0.9, n_samples=1000)
            for kind in KINDS:
                lower, upper = (end[1].numpy() for end in found[kind])
                hits[kind].append(np.ravel((lower < true[kind][1]) & (true[kind][1] < upper))[0])
        yield [f"{fraction:.0%}", *(f"{np.mean(each):.0%}" for each in hits.values())]


def groups_covered(case: str, repeats: int, count: int = 20, rows: int = 300) -> float:
    true, rng, hits = truth(*CASES[case][1:]), np.random.default_rng(0), []
    group = np.repeat(np.arange(count), rows)
    for _ in range(repeats):
        proportions = rng.beta(4, 2, count)
        data = draw(true, (rng.random(len(group)) > proportions[group]).astype(int), rng)
        model = NIGMixture(n_components=2, **FORM, random_state=0).fit(data, groups=group)
        lower, upper = (end[:, model.means_[:, 0].argmin()] for end in model.group_intervals(0.9))
        hits.append((lower < proportions) & (proportions < upper))
    return float(np.mean(hits))


def groups(repeats: int = 30) -> Iterator[list[str]]:
    for case in ("apart", "overlapping"):
        yield [case, f"{groups_covered(case, repeats):.0%}"]


def arc(rng: np.random.Generator, rows: int = 1500) -> np.ndarray:
    """A half circle, which takes several components, and a ball; their means are `ARC_MEANS`."""
    angle = rng.uniform(0, np.pi, rows)
    curved = 5 * np.c_[np.cos(angle), np.sin(angle)] + 0.3 * rng.normal(size=(rows, 2))
    ball = ARC_MEANS[1] + 0.7 * rng.normal(size=(rows, 2))
    return np.where(rng.random((rows, 1)) < ARC_WEIGHT, curved, ball)


def clusters(repeats: int = 50) -> Iterator[list[str]]:
    rng, hits, counts = np.random.default_rng(0), defaultdict(list), []
    for _ in range(repeats):
        model = NIGMixture(random_state=0).fit(arc(rng))
        if model.n_components_ != 2:
            continue
        found = model.posterior_.interval(0.9, n_samples=1000, by="cluster")
        counts.append(len(model.component_clusters_))
        for kind, true in (("weights", ARC_WEIGHT), ("mean", ARC_MEANS[0])):
            lower, upper = (end[0].numpy() for end in found[kind])
            hits[kind].append((lower < true) & (true < upper))
    yield [
        str(len(counts)),
        f"{np.mean(counts):.1f}",
        *(f"{np.mean(each):.0%}" for each in hits.values()),
    ]


TABLES = {
    "coverage": (coverage, ["90% coverage (mean field)", *KINDS]),
    "priors": (other_priors, ["90% coverage", *KINDS]),
    "coef": (coefficients, ["slopes", "90% coverage of coef_"]),
    "censored": (censored, ["censored", *KINDS]),
    "groups": (groups, ["90% coverage", "groups' proportions"]),
    "clusters": (clusters, ["fits with 2 clusters", "components", "90% coverage: weight", "mean"]),
}


def main(*tables: str) -> None:
    warnings.filterwarnings("ignore", ".*set aside")
    for measure, header in (TABLES[table] for table in tables or TABLES):
        print_table(header, measure())
        print()


if __name__ == "__main__":
    main(*sys.argv[1:])
