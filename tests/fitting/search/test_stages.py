"""Each stage of the search on its own: the two tests, the tree, the moves and the consensus."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

from pyro_nig._data.source import Chunk
from pyro_nig._fitting import driver
from pyro_nig._fitting.options import Options
from pyro_nig._fitting.search import (
    antimodes,
    consensus,
    fine_start,
    form,
    merge_tree,
    samples,
    stages,
    uniform,
)
from pyro_nig._fitting.search.config import SearchBudget, SeparationConfig
from pyro_nig._fitting.search.modes import ModeFinder
from pyro_nig._fitting.search.plan import Search
from pyro_nig._fitting.search.separation import GRID, Sample, kernel_estimate, project, separation
from pyro_nig._fitting.specification import Specification

CONFIG, BUDGET = SeparationConfig(), SearchBudget()
UNIMODAL = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "uniform": lambda rng, size: rng.random(size),
    "t3": lambda rng, size: rng.standard_t(3, size),
    "gamma": lambda rng, size: rng.gamma(2, size=size),
}


def sample_of(rows):
    return Sample(CONFIG, rows, np.ones(len(rows)), np.full(rows.shape[1], 1e-12), None, False)


def strength(rows, side):
    sample = sample_of(rows)
    found = separation(sample, sample.group(1.0 - side), sample.group(1.0 * side))
    return found.strength(sample.thresholds())


def blobs(centres, sizes, seed=0):
    truth = np.repeat(np.arange(len(centres)), sizes)
    centres = np.array(centres, float)
    return np.random.default_rng(seed).normal(size=(len(truth), centres.shape[1])) + centres[
        truth
    ], truth


def search_of(X, **options):
    rows, specification = Chunk(torch.tensor(X)), Specification()
    scaler, priors = specification.prepare(rows.values, rows.row_weights)
    loop, rng = driver.make_loop(specification, rows, scaler), np.random.default_rng(0)
    return Search(loop, rows, priors, specification, Options(**options), rng)


def fit_of(search, count):
    return search.split_merge(search.samples[0], count, fixed=True).start(
        search.priors[0], search.rng
    )


@pytest.mark.parametrize("kind", UNIMODAL)
@pytest.mark.parametrize(("rows", "most"), [(1250, 0.05), (5000, 0.02)])
def test_the_separation_test_seldom_divides_one_cluster(kind, rows, most):
    tables = (UNIMODAL[kind](np.random.default_rng(seed), (rows, 3)) for seed in range(100))
    assert np.mean([strength(X, X[:, 0] > np.median(X[:, 0])) >= 1 for X in tables]) <= most


@pytest.mark.parametrize(("rows", "distance"), [(50, 4.5), (250, 3.5), (2500, 3.5)])
def test_the_separation_test_has_power_on_two(rows, distance):
    tables = (blobs([[0, 0], [distance, 0]], rows, seed)[0] for seed in range(50))
    assert np.mean([strength(X, X[:, 0] > distance / 2) >= 1 for X in tables]) >= 0.9


@pytest.mark.parametrize("length", [30, 1000])
def test_long_tilted_clusters_are_separated(length):
    X, truth = blobs([[0, 0, 0], [9, 0, 0]], 50)
    turned = X * [1, length, 1] @ stats.ortho_group.rvs(3, random_state=0)
    assert strength(turned, truth) > 1


def test_a_few_rows_in_a_heavy_tail_make_no_shoulder():
    tails = (np.random.default_rng(seed).standard_t(1.5, (3000, 1)) for seed in range(30))
    trimmed = (X[np.abs(X[:, 0]) < 25] for X in tails)
    assert max(strength(X, X[:, 0] > np.sort(X[:, 0])[-13]) for X in trimmed) < 1


def test_the_thresholds_allow_for_many_clusters():
    sample = sample_of(np.zeros((8000, 1)))
    assert sample.thresholds(4) == (4, 4, 1)  # √(8000 / 500), and too few tests to correct for
    assert sample.thresholds(64, merged=2) == (2.5, 2.5, 1)
    assert sample.thresholds(64, merged=60) == pytest.approx((4, 4, 3**0.5))  # √log₄ 64


def test_the_kernel_estimate_is_scipys():
    X, truth = blobs([[0], [4]], 400)
    sample = sample_of(X)
    found = project(sample, sample.group(1.0 - truth), sample.group(1.0 * truth), CONFIG.ridge)
    expected = stats.norm.pdf(GRID[:, None], found.position, found.bandwidth).sum(1)
    np.testing.assert_allclose(kernel_estimate(found)[0], expected, atol=0.01 * expected.max())


@pytest.mark.parametrize("kind", UNIMODAL)
@pytest.mark.parametrize("size", [(40, 1), (50, 20), (150, 4)])
def test_the_antimode_test_keeps_its_false_alarm_rate(kind, size):
    finder = ModeFinder(CONFIG, BUDGET, 1.0, size[0])
    tables = (UNIMODAL[kind](np.random.default_rng(seed), size) for seed in range(100))
    assert sum(finder.divide(X).any() for X in tables) <= 2


def test_the_evidence_of_an_empty_interval_is_the_binomial_probability():
    # Each side has 8 spacings in a unit interval, and 3 units lie between them.
    values = np.r_[np.linspace(0, 1, 9), np.linspace(4, 5, 9)]
    found = antimodes.scan(values[None], CONFIG.antimode_depth, candidates=1)
    # The right-hand mode is charged for being the best of 9 / 8 intervals.
    assert found.deep_evidence.max() == pytest.approx(
        -stats.binom.logpmf(8, 8, 1 / 4) - np.log(9 / 8)
    )
    assert (found.low[0, 0], found.high[0, 0]) == (1, 4)


@pytest.mark.parametrize(("distance", "expected"), [(3.8, 0), (7, 10)])
def test_only_a_deep_dip_among_many_rows_is_an_antimode(distance, expected):
    # At 3.8 the dip has a third of the modes' density, and a few spacings are long by chance.
    finder = ModeFinder(CONFIG, BUDGET, 1.0, 20_000)
    tables = (blobs([[0], [distance]], 10_000, seed)[0] for seed in range(10))
    assert sum(finder.divide(X).any() for X in tables) == expected


def test_a_ring_of_clusters_is_divided_into_its_clusters():
    angle = np.arange(40) * 2 * np.pi / 40
    X, truth = blobs(60 * np.c_[np.cos(angle), np.sin(angle)], 40)
    parts = ModeFinder(CONFIG, BUDGET, 1.0, len(X)).divide(X)
    assert (
        np.mean(
            [np.bincount(truth[parts == part]).max() / (parts == part).sum() for part in set(parts)]
        )
        > 0.95
    )


def test_the_tree_merges_halves_first_and_then_small_clusters():
    X, truth = blobs([[0, 0], [9, 0], [-12, 0]], [1000, 1000, 50])
    components = np.where((truth == 1) & (X[:, 1] > 0), 3, truth)
    tree = merge_tree.agglomerate(
        sample_of(X), np.eye(4)[:, components], [], 1.0, 4, lambda _: False
    )
    assert tree.count == 3
    assert [tree.cut(count) for count in (3, 2)] == [(0, 1, 2, 1), (0, 1, 0, 1)]


def test_a_cluster_is_subdivided_into_large_parts():
    X = np.random.default_rng(0).normal(size=(2000, 1))
    components = np.searchsorted([-0.7, 0, 0.7, 2.8], X[:, 0])  # the last has a few far rows
    parts = merge_tree.subdivided(sample_of(X), np.eye(5)[:, components], [0] * 5, 2)
    assert np.unique(np.array(parts)[components], return_counts=True)[1].min() > 400


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("spread", [1.0, 1.5])
def test_the_shortfall_is_the_kullback_leibler_divergence(columns, spread):
    X = np.random.default_rng(0).normal(size=(8000, columns))
    found = fine_start.shortfall(X, stats.norm.logpdf(X, scale=spread).sum(1), len(X))
    assert found == pytest.approx(columns * (np.log(spread) + (spread**-2 - 1) / 2), abs=0.04)


@pytest.mark.parametrize("kind", ["uniform", "normal"])
def test_only_uniform_rows_are_flat(kind):
    X = UNIMODAL[kind](np.random.default_rng(0), (300, 2)) @ [[1, 1], [-1, 2]]
    fitted = stats.multivariate_normal(X.mean(0), np.cov(X.T)).logpdf(X)
    assert uniform.is_flat(sample_of(X), np.ones(300), fitted) == (kind == "uniform")


def test_the_cap_on_the_evidence_grows_with_the_components():
    search = search_of(blobs(8 * np.indices((5, 5)).reshape(2, -1).T, 80)[0])
    moves = stages.choose_coarse_components(search)
    assert (
        moves.sample.total_weight > 1.5 * samples.coarsened(search.samples[0], CONFIG).total_weight
    )
    assert moves.fit.count >= 20


def test_only_the_move_towards_the_true_count_gains():
    search = search_of(blobs([[0, 0], [8, 0], [0, 30]], 150)[0])
    moves = {k: search.split_merge(search.samples[0]).moves(fit_of(search, k)) for k in (2, 3, 4)}
    assert max(move.gain for move in moves[2].splits()) > 50
    assert max(move.gain for move in moves[3].splits() + moves[3].merges()) < 0
    assert max(move.gain for move in moves[4].merges() + moves[4].deletions()) > 0


def test_the_form_with_more_evidence_replaces_the_first():
    search = search_of(blobs([[0] * 6], 400)[0])
    assert (fit := fit_of(search, 1)).prior.block_size == 6
    assert (
        form.best_form(search.split_merge(search.samples[0]), fit, search.priors).prior.block_size
        == 1
    )


@pytest.mark.parametrize("stage", ["separated", "modes"])
def test_a_smaller_cluster_is_split_off(stage):
    search = search_of(blobs([[0, 0], [0, 40], [10, 0]], [3000, 1000, 300])[0])
    evidence = stages.gather_evidence(search, fit := fit_of(search, 2))
    if stage == "separated":
        fit = stages.split_separated(evidence, fit)
    else:
        fit, _, unimodal = stages.split_modes(evidence, fit, evidence.merging(fit))
        assert unimodal
    assert fit.statistics.count.tolist() == pytest.approx([3000, 1000, 300], abs=1)


@pytest.mark.parametrize(
    ("cuts", "elbos", "kept"),
    [
        ((20, 50, 40, 45, 90), (0, 1, 2, 3, 4), 3),  # no two agree, so the most typical
        ((30, 30, 30), (0, 1, 0), 1),
        ((30, 60, 30, 30, 60), (0, 5, 1, 2, 4), 1),  # the highest is found again
        ((30, 60, 30, 30, 30), (0, 5, 1, 2, 1), 3),  # it is not
    ],
)
def test_an_answer_that_recurs_is_kept(monkeypatch, cuts, elbos, kept):
    search = search_of(blobs([[0, 0]], 100)[0])
    search = replace(search, options=Options(budget=SearchBudget(max_searches=5)))
    fits = (SimpleNamespace(elbo=elbo, count=2) for elbo in elbos)
    answers = [
        SimpleNamespace(labels=np.arange(100) < cut, clustering=SimpleNamespace(fit=fit))
        for cut, fit in zip(cuts, fits, strict=True)
    ]
    monkeypatch.setattr(consensus, "_is_decisive", lambda *_: False)
    monkeypatch.setattr(consensus, "_labels", lambda answer: answer.labels)
    remaining = iter(answers)
    assert consensus.repeated(search, lambda _: next(remaining)) is answers[kept]
    assert next(remaining, None) is None
