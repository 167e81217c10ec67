"""`NIG.fit` and `MNIG.fit`."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.autograd.functional import hessian, jacobian

from pyro_nig.distributions import MNIG, NIG

NAMES = ("loc", "scale", "tail", "skew")
TRUTH = dict(zip(NAMES, (0.1, 0.02, 0.8, -0.3), strict=True))
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def returns(*shape):
    return NIG(*torch.tensor([*TRUTH.values()], dtype=torch.float64)).sample(shape)


def table(rows=300):
    tril = torch.tensor([[1.0, 0.0], [50.0, 200.0]], dtype=torch.float64)
    return MNIG([3.0, -1e3], [0.5, -100.0], 1.2, tril).sample((rows,))


def values(fitted):
    return torch.cat([getattr(fitted, name).reshape(-1) for name in fitted.arg_constraints])


def gain_over_scipy(x):
    with np.errstate(all="ignore"):
        peer = stats.norminvgauss.logpdf(x, *stats.norminvgauss.fit(x)).sum()
    return NIG.fit(x).log_prob(x).sum() - peer


@settings(max_examples=12)
@given(st.floats(-3, 2), st.floats(-2, 2), st.integers(30, 400), st.integers(0, 99))
def test_no_worse_than_scipy(log_tail, angle, count, seed):
    torch.manual_seed(seed)
    tail = torch.tensor(10**log_tail, dtype=torch.float64)
    x = NIG(5.0, 0.01, tail, tail * math.sinh(angle)).sample((count,))
    assert gain_over_scipy(x.numpy()) > -1e-5


@pytest.mark.parametrize("kind", ["standard_cauchy", "exponential", "lognormal", "uniform"])
def test_limits_of_the_family(kind):
    assert gain_over_scipy(getattr(np.random.default_rng(0), kind)(size=300)) > -1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_light_tails_give_the_normal(dtype):
    x = torch.linspace(2, 4, 500, dtype=dtype)
    normal = torch.distributions.Normal(x.mean(), x.std(correction=0))
    for fitted in (NIG.fit(x), MNIG.fit(x[:, None]).marginal(0)):
        assert fitted.loc.dtype == dtype
        assert fitted.kurtosis < 1e-3
        assert (fitted.log_prob(x) - normal.log_prob(x)).abs().max() < 5e-3


@pytest.mark.parametrize("mask", range(16))
def test_fixed_parameters_and_standard_errors(mask):
    x = returns(400)
    fixed = {name: TRUTH[name] for bit, name in enumerate(NAMES) if mask >> bit & 1}
    fitted, errors = NIG.fit(x, standard_errors=True, **fixed)
    assert {name: getattr(fitted, name).item() for name in fixed} == fixed
    free, expected = torch.tensor([name not in fixed for name in NAMES]), torch.zeros(4).double()

    def loss(parameters):
        return -NIG(*parameters).log_prob(x).sum()

    expected[free] = hessian(loss, values(fitted))[free][:, free].inverse().diag().sqrt()
    torch.testing.assert_close(torch.stack([*errors.values()]), expected, rtol=1e-3, atol=0)
    assert (jacobian(loss, values(fitted)) * expected).abs().max() < 1e-4


@pytest.mark.parametrize(
    "fixed",
    [{}, {"drift": 0}, {"tail": 2.0, "loc": [3.0, -1e3]}, {"scale_tril": [[1.0, 0], [0, 200]]}],
)
def test_multivariate_maximum_and_standard_errors(fixed):
    x = table()
    fitted, errors = MNIG.fit(x, standard_errors=True, **fixed)
    for name, value in fixed.items():
        assert (getattr(fitted, name) == torch.tensor(value)).all()

    def loss(p):
        return -MNIG(p[:2], p[2:4], p[4], p[5:].reshape(2, 2).tril()).log_prob(x).sum()

    got = torch.cat([value.reshape(-1) for value in errors.values()])
    free = torch.cat([torch.full((v.numel(),), name not in fixed) for name, v in errors.items()])
    free[6], expected = False, torch.zeros_like(got)
    expected[free] = hessian(loss, values(fitted))[free][:, free].inverse().diag().sqrt()
    torch.testing.assert_close(got, expected, rtol=1e-3, atol=1e-12)
    assert (jacobian(loss, values(fitted)) * expected).abs().max() < 1e-3


@pytest.mark.parametrize(("family", "make"), [(NIG, returns), (MNIG, table)])
def test_weights_count_rows_and_nan_is_skipped(family, make):
    x, counts = make(200), torch.randint(0, 4, (200,))
    repeated = family.fit(x.repeat_interleave(counts, 0), standard_errors=True)
    x, counts = torch.cat([x[:1] * math.nan, x]), torch.cat([torch.ones(1), counts])
    with torch.inference_mode():
        weighted = family.fit(x, counts, standard_errors=True)
    torch.testing.assert_close(values(weighted[0]), values(repeated[0]), rtol=1e-4, atol=0)
    torch.testing.assert_close(weighted[1], repeated[1], rtol=1e-3, atol=0)


def test_a_batch_is_its_series_one_by_one():
    windows = returns(2, 300).unfold(-1, 100, 40)
    tails = torch.linspace(0.5, 2, 6)
    fitted = NIG.fit(windows, tail=tails)
    assert fitted.batch_shape == (2, 6)
    alone = NIG.fit(windows[1, 4], tail=tails[4])
    torch.testing.assert_close(values(fitted).reshape(4, 2, 6)[:, 1, 4], values(alone))
    assert NIG.fit(windows[:0]).batch_shape == (0, 6)


def test_every_container_gives_the_same_fit():
    x = returns(3, 9000)
    expected, array = values(NIG.fit(x)), x.numpy()
    frame = pd.DataFrame(array.T).astype("Float64").reindex(range(9001))
    for fitted in (NIG.fit(frame), NIG.fit(array.T, dim=0), NIG.fit(array[:, ::-1])):
        torch.testing.assert_close(values(fitted), expected)
    for series in (frame[0], array[0].tolist(), np.ma.masked_equal([*array[0], 99], 99)):
        torch.testing.assert_close(values(NIG.fit(series)), expected[::3])


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_do_not_matter(unit):
    x = returns(100)
    scaled = values(NIG.fit(x * unit)) / x.new_tensor([unit, unit, 1, 1])
    torch.testing.assert_close(scaled, values(NIG.fit(x)))


def test_a_pile_of_equal_values_is_reported():
    x = returns(2, 100) - 0.1
    x[1, :70] = 0
    with pytest.warns(RuntimeWarning, match="series 1 .* repeats one value"):
        fitted = NIG.fit(x)
    assert fitted.log_prob(x.T).isfinite().all()
    assert NIG.fit(x, tail=1.0).scale.min() > 1e-4
    with pytest.warns(RuntimeWarning, match="repeat one value"):
        MNIG.fit(table(60) * (torch.arange(60) < 20)[:, None])


FIVE = [1.0, 2.0, 4.0, 8.0, 9.0]
ROWS = np.random.default_rng(0).normal(size=(9, 2))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: NIG.fit(FIVE[:4]), "too few values: the fit needs 5 .* got 4"),
        (lambda: NIG.fit([]), "too few"),
        (lambda: NIG.fit(1.0), "too few"),
        (lambda: NIG.fit(ROWS), r"series 0 \(along dim=-1\) has too few"),
        (lambda: NIG.fit(pd.DataFrame({"a": FIVE, "b": 1.0})), "column 'b' is constant"),
        (lambda: NIG.fit([*FIVE, -math.inf]), "infinity at position 5"),
        (lambda: NIG.fit([*FIVE, 1e200]), "from the median"),
        (lambda: NIG.fit(pd.Series(list("abcde"))), "real numbers"),
        (lambda: NIG.fit(pd.date_range("2020", periods=9)), "real numbers"),
        (lambda: NIG.fit(FIVE, [1, 1]), r"weights of shape \(2,\) .* shape \(5,\)"),
        (lambda: NIG.fit(FIVE, [1, 1, 1, 1, -1]), "at least 0"),
        (lambda: NIG.fit(pd.Series(FIVE), pd.Series(FIVE)[::-1]), "different indexes"),
        (lambda: NIG.fit(FIVE, tail=0), "above 0"),
        (lambda: NIG.fit(FIVE, loc=[0, 1]), "must have shape"),
        (lambda: MNIG.fit(FIVE), "rows, columns"),
        (lambda: MNIG.fit(ROWS[:5]), "too few"),
        (lambda: MNIG.fit(ROWS * [1, 0]), "column 1 is constant"),
        (lambda: MNIG.fit(ROWS * [1, math.inf]), "column 1 holds infinity"),
        (lambda: MNIG.fit(np.vstack([ROWS, [0, math.nan]])), "column 1 is missing at row 9"),
        (lambda: MNIG.fit(np.c_[ROWS, ROWS.sum(1) + 1]), "column 2 is a linear function"),
        (lambda: MNIG.fit(ROWS, scale_tril=np.ones((2, 2))), "lower triangular"),
    ],
)
def test_errors_name_the_cause(action, message):
    with pytest.raises(ValueError, match=message):
        action()
