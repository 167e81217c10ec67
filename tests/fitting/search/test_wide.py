"""Clusters are found among many columns, and noise alone makes none."""

import numpy as np
import pytest
import torch

from pyro_nig import NIGMixture
from pyro_nig._fitting.options import Options
from pyro_nig._fitting.search.projection import Table, are_principal_scores, projections
from pyro_nig._vi import counts


def table(n, d, k, informative, gap, factors):
    rng, truth = np.random.default_rng(3), np.arange(n) % k
    X = rng.normal(size=(n, d))
    X[:, :informative] += gap * truth[:, None]
    X[:, informative:] += rng.normal(size=(n, factors)) @ rng.normal(
        size=(factors, d - informative)
    )
    return X, truth


@pytest.mark.parametrize(
    "case", [(60, 200, 2, 2, 20, 0), (200, 500, 2, 5, 4, 0), (300, 100, 3, 3, 8, 2)]
)
def test_a_few_informative_columns(recovers, case):
    model = recovers(*table(*case), at_least=0.9)
    assert model.n_factors_ == case[-1]


def test_clusters_beneath_strong_shared_factors(recovers):
    X, truth = table(300, 120, 2, 6, 4, 0)
    rng = np.random.default_rng(0)
    recovers(X + rng.normal(size=(300, 3)) @ rng.normal(0, 2, (3, 120)), truth, at_least=0.9)


@pytest.mark.parametrize(("n", "d", "factors"), [(200, 300, 0), (200, 300, 4), (40, 1000, 0)])
def test_one_gaussian_cloud_is_one_cluster_with_light_tails(n, d, factors):
    model = NIGMixture(random_state=0).fit(table(n, d, 1, 0, 0, factors)[0])
    assert (model.n_components_, model.n_factors_) == (1, factors)
    assert model.summary().kurtosis.max() < 0.5


@pytest.mark.parametrize("d", [50, 64])
def test_one_cloud_with_a_large_full_matrix_is_one_component(d):
    model = NIGMixture(random_state=0).fit(table(700, d, 1, 0, 0, 3)[0])
    assert list(model.component_clusters_) == [0]


@pytest.mark.parametrize("count", [None, 3])
def test_two_informative_columns_among_skewed_ones(recovers, count):
    truth = np.arange(1000) % 3
    X = np.random.default_rng(0).exponential(size=(1000, 50))
    X[:, :2] += np.array([[0, 0], [5, 5], [5, -5]])[truth]
    recovers(X, truth, at_least=0.9, n_components=count)


def principal_scores(X, count):
    left, values, _ = np.linalg.svd(X - X.mean(0), full_matrices=False)
    return (left * values)[:, :count]


@pytest.mark.parametrize("count", [50, 90])
def test_the_leading_principal_scores_count_most(recovers, count):
    rng, truth = np.random.default_rng(0), np.arange(120) % 4
    X = rng.normal(size=(120, 400)) + rng.normal(0, 0.3, (4, 400))[truth]
    recovers(principal_scores(X, count), truth, at_least=0.9)


def test_a_cluster_in_a_late_principal_score_is_found(recovers):
    truth = np.repeat([0, 1], [540, 60])
    X = np.random.default_rng(0).normal(size=(600, 50))
    X[:, 40] = (X[:, 40] + 12 * truth) / 3.7
    recovers(X * np.geomspace(20, 1, 50), truth)


def test_only_principal_scores_are_taken_for_them():
    def taken(X):
        rows, options = torch.tensor(X), Options()
        units = rows.new_ones(len(X)), rows.new_ones(X.shape[1])
        return are_principal_scores(rows, *units, options.separation, options.budget)

    X = table(400, 100, 3, 20, 2, 6)[0]
    scores = principal_scores(X, 50)
    assert taken(scores)
    assert taken(scores[::2])  # on some of the rows, they are no longer uncorrelated
    assert not taken(X[:, np.argsort(-X.std(0))])
    assert not taken(np.random.default_rng(0).permutation(scores, axis=1))


def test_a_cluster_that_lies_wholly_at_a_limit(recovers):
    rng, truth = np.random.default_rng(0), np.arange(450) % 3
    recovers((rng.normal(size=(450, 80)) + rng.normal(0, 5, (3, 80))[truth]).clip(0), truth)


def test_a_projected_column_keeps_its_ties():
    X = np.random.default_rng(0).normal(size=(80, 100)).round(1)
    X[:, 0] = np.where(np.arange(80) % 2, X[:, 0] + 9, 0)
    rows, ones = torch.tensor(X), torch.ones(100, dtype=torch.float64)
    wide = Table(rows, ones[:80], ones, torch.tensor(counts.steps(X.T)), [0], False)
    found = next(projections(wide, np.random.default_rng(0), Options.separation, Options.budget))
    assert any(len(column[::2].unique()) == 1 for column in found.T)
