import math

import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal
from torch.utils._python_dispatch import TorchDispatchMode

from pyro_nig.distributions import MNIG, NIG, InverseGaussian
from tests.reference.tables import double, error, load


def example(columns, batch=()):
    loc, drift, root = (
        torch.randn(*batch, *shape, dtype=torch.float64)
        for shape in [(columns,), (columns,), (columns, columns)]
    )
    return MNIG(loc, drift, 1.5, scale_matrix=root @ root.mT / columns + torch.eye(columns))


@pytest.mark.parametrize("columns", [1, 2, 3, 8, 41, 300])
def test_density_is_the_normal_mixture(columns):
    d = example(columns)
    x = torch.cat([d.sample((2,)), (d.loc - 3 * d.drift)[None], d.loc[None]])
    log_u = torch.linspace(-9, 5, 1401, dtype=torch.float64).unsqueeze(-1)
    u = log_u.exp().unsqueeze(-1)
    noise = MultivariateNormal(torch.zeros_like(d.loc), scale_tril=d.scale_tril)
    joint = noise.log_prob((x - d.loc - d.drift * u) / u.sqrt()) + (1 - columns / 2) * log_u
    joint += InverseGaussian(1 / d.tail, 1.0).log_prob(log_u.exp())
    assert error(d.log_prob(x), joint.logsumexp(0) + math.log(0.01)).max() < 1e-12


def test_one_column_matches_the_reference_table():
    table = load("nig")
    line = NIG.from_alpha_beta(*table[:4])
    loc, drift, scale = (v.unsqueeze(-1) for v in (line.loc, line.scale * line.skew, line.scale))
    d = MNIG(loc, drift, line.tail, scale.unsqueeze(-1))
    assert error(d.log_prob(table[4].unsqueeze(-1)), table[5]).max() < 1e-11


def test_normal_limit_with_a_large_drift():
    direction, x = double([3.0, -1.0, 2.0], [0.5, 1.0, -2.0])
    d = MNIG(-1e6 * direction, 1e30 * direction, 1e24, 1e12 * torch.eye(3, dtype=x.dtype))
    assert error(d.log_prob(x), MultivariateNormal(0 * x, torch.eye(3).double()).log_prob(x)) < 1e-8
    d = MNIG(0 * x, 1e12 * direction, 1e12, 1e6 * torch.eye(3, dtype=x.dtype))
    assert error(d.log_prob(x), MultivariateNormal(d.mean, d.covariance_matrix).log_prob(x)) < 1e-9


@pytest.mark.parametrize("batch", [(), (4,), (4, 1), (1, 3), (4, 3)])
@pytest.mark.parametrize("rows", [(), (3,), (5, 4, 1), (5, 1, 1)])
def test_broadcasting(batch, rows):
    if batch == (4,):
        rows = (*rows, 1)
    d, x = example(2, batch), torch.randn(*rows, 2, dtype=torch.float64)
    shape = torch.broadcast_shapes(batch, rows)
    full = d.expand(shape)
    flat = MNIG(
        full.loc.reshape(-1, 2), full.drift.reshape(-1, 2), 1.5, full.scale_tril.reshape(-1, 2, 2)
    )
    expected = flat.log_prob(x.expand(*shape, 2).reshape(-1, 2)).reshape(shape)
    torch.testing.assert_close(d.log_prob(x), expected)


def test_infer_shapes():
    assert MNIG.infer_shapes(loc=(2,), drift=(3, 2), tail=(4, 1), scale_matrix=(2, 2)) == (
        (4, 3),
        (2,),
    )


def test_no_matrix_is_copied_for_each_row():
    sizes = []

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor):
                sizes.append(result.untyped_storage().nbytes() // 8)
            return result

    d = example(30, (4,)).expand((200, 4))
    with Sizes():
        d.log_prob(d.sample()[:, :1])
    assert max(sizes) == 200 * 4 * 30


@pytest.mark.parametrize("columns", [2, 100])
def test_projections_of_draws_follow_the_affine_image(columns):
    d = example(columns)
    x = d.sample((3000,))
    for weights in torch.randn(3, columns, dtype=x.dtype):
        assert stats.kstest(d.affine(weights, 2.0).cdf(x @ weights + 2), "uniform").pvalue > 1e-3


def test_moments_follow_affine_maps():
    d, matrix = example(4, (3,)), torch.randn(2, 4, dtype=torch.float64)
    image = d.affine(matrix, torch.tensor([1.0, 2.0]))
    torch.testing.assert_close(image.mean, d.mean @ matrix.T + torch.tensor([1.0, 2.0]))
    torch.testing.assert_close(image.covariance_matrix, matrix @ d.covariance_matrix @ matrix.T)
    torch.testing.assert_close(d.variance, d.covariance_matrix.diagonal(dim1=-2, dim2=-1))


def test_marginal_integrates_the_density():
    d = example(2)
    grid = torch.linspace(-150, 150, 6001, dtype=torch.float64)
    joint = d.log_prob(torch.stack([grid, torch.full_like(grid, 0.3)], -1))
    assert error(d.marginal(1).log_prob(0.3), joint.logsumexp(0) + math.log(0.05)) < 1e-10


@pytest.mark.parametrize("indices", [-1, torch.tensor(1), [2, 0], slice(1, 3), torch.tensor([3])])
def test_marginal_indexes_like_a_tensor(indices):
    d = example(4, (3,))
    for name in ("mean", "variance", "skewness", "kurtosis"):
        torch.testing.assert_close(getattr(d.marginal(indices), name), getattr(d, name)[:, indices])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda d: MNIG(d.loc, d.drift, 1.0), "exactly one"),
        (lambda d: MNIG(d.loc, d.drift, 1.0, d.scale_tril, d.scale_matrix), "exactly one"),
        (lambda d: MNIG(d.loc, d.drift[:2], 1.0, d.scale_tril), "must have shapes"),
        (lambda d: MNIG(d.loc, d.drift, 1.0, scale_matrix=-d.scale_matrix), "positive definite"),
        (lambda d: d.marginal([0, -3]), "distinct integers"),
        (lambda d: d.marginal(3), "below 3"),
        (lambda d: d.marginal([]), "distinct integers"),
        (lambda d: d.affine(torch.ones(2)), "3 columns"),
        (lambda d: d.affine(torch.ones(4, 3)), "1 to 3 rows"),
        (lambda d: d.affine(torch.ones(2, 3)), "independent"),
        (lambda d: d.affine(torch.zeros(3)), "independent"),
    ],
)
def test_errors_name_the_cause(action, message):
    with pytest.raises(ValueError, match=message):
        action(example(3))
