"""The local step under a factor scale, against the same distribution with a dense matrix."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from pyro_nig._vi.backends import local
from pyro_nig._vi.statistics import Statistics
from pyro_nig.distributions import MultivariateNormalInverseGaussian
from tests.vi.backends.cases import assert_same_summary, make_case, with_and_without_missing


def factor_case(factors=2, columns=6, **options):
    case = make_case(columns=columns, diagonal=True, **options)
    shape = (*case.point.tail.shape, factors, columns)
    loadings = torch.from_numpy(np.random.default_rng(1).normal(size=shape))
    return replace(case, point=replace(case.point, loadings=loadings))


def dense_log_joint(point, rows):
    """``(n, G)``, each row's from the rows and columns of Σ that it shows."""
    noise = torch.diag_embed(point.scale_tril.flatten(-3).square())
    matrix, found = point.loadings.mT @ point.loadings + noise, []
    for row in rows:
        seen = row.isfinite()
        factor = torch.linalg.cholesky(matrix[:, seen][..., seen])
        own = point.loc[:, seen], point.drift[:, seen], point.tail, factor
        found.append(MultivariateNormalInverseGaussian(*own).log_prob(row[seen]))
    return torch.stack(found) + point.weights.log()


@with_and_without_missing
@pytest.mark.parametrize("factors", [1, 4])
@pytest.mark.parametrize("tail", [0.01, 1.0, 100.0])
def test_density_and_memberships_are_those_of_the_dense_matrix(missing, factors, tail):
    case = factor_case(factors, missing=missing, tail=tail, rows=30)
    point = case.point.transformed(case.scaler.centre, case.scaler.scale)
    expected = dense_log_joint(point, case.values)
    found = local.assign(case.point.expectations(), case.scaler, case.values)
    torch.testing.assert_close(found.log_mixture, expected.logsumexp(-1), rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(found.responsibilities.T, expected.softmax(-1))


@with_and_without_missing
def test_statistics_give_the_gradient_of_the_weighted_likelihood(missing):
    """Fisher's identity: it is the expected gradient with u, f and the missing cells seen."""
    case = factor_case(missing=missing, rows=30)
    point = case.point.map(lambda value: value.clone().requires_grad_())
    rows = case.scaler.observe(case.values)[0].where(case.values.isfinite(), torch.nan)
    total = case.weights @ dense_log_joint(point, rows).logsumexp(-1)
    free = point.loc, point.drift, point.loadings, point.scale_tril, point.tail
    loc, drift, loadings, scale, tail = torch.autograd.grad(total, free)

    point = case.point
    sums = local.summarise(point.expectations(), case.scaler, case.values, case.weights).statistics
    sums, root = sums.about(point.loc), point.scale_tril.flatten(-3)
    means = torch.cat([0 * point.loc[:, None], point.drift[:, None], point.loadings], 1)
    left = sums.cross - sums.gram @ means
    expected = torch.cat([loc[:, None], drift[:, None], loadings], 1)
    torch.testing.assert_close(left / root[:, None] ** 2, expected)
    squares = sums.scatter.flatten(-3) - (means * (sums.cross + left)).sum(1)
    torch.testing.assert_close(squares / root**3 - sums.count[:, None] / root, scale.flatten(-3))
    torch.testing.assert_close(sums.count - point.tail * sums.mixing, tail)


@with_and_without_missing
def test_void_factors_leave_a_diagonal_scale_with_its_point_masses_and_rounding(missing):
    case = make_case(columns=4, diagonal=True, missing=missing)
    point_masses = (
        torch.tensor([0.0, 1.0, 0.3, 0.2], dtype=torch.float64).view(4, 1, 1).repeat(1, 1, 4)
    )
    scaler, plain = replace(case.scaler, point_masses=point_masses), case.expectations
    void = replace(case.point, loadings=0 * case.point.loc.unsqueeze(-2)).expectations().loadings
    expected = local.summarise(plain, scaler, case.values, case.weights)
    found = local.summarise(replace(plain, loadings=void), scaler, case.values, case.weights)
    sums = found.statistics
    sums = Statistics(sums.origin, sums.gram[:, :2, :2], sums.cross[:, :2], sums.scatter)
    assert_same_summary(replace(found, statistics=sums), expected)


def test_missing_cells_are_filled_as_under_the_dense_matrix():
    case = factor_case(missing=0.3)
    found, expected = (
        local.missing_means(point.expectations(), case.scaler, case.values)
        for point in (case.point, case.point.dense())
    )
    torch.testing.assert_close(found, expected)


@with_and_without_missing
def test_candidates_in_a_batch_are_summed_as_if_alone(missing):
    case = factor_case(shape=(2, 3), missing=missing)
    both = local.summarise(*case.inputs, case.weights)
    for at in range(2):
        alone = local.summarise(case.expectations[at], case.scaler, case.values, case.weights)
        assert_same_summary(both[at], alone)
