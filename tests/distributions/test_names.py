"""Labelled input is aligned by name or refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from pyro_nig.distributions import MNIG, NIG, MixtureOfNIG

NAMES, SHUFFLED = ["stock", "bond", "gold"], ["gold", "stock", "bond"]
RETURNS = pd.DataFrame(
    np.random.default_rng(0).standard_t(4, (200, 3)) * [2, 0.2, 1] + [0, 1, -1], columns=NAMES
)
WEIGHTS = pd.Series([0.7, 0.2, 0.1], NAMES)


@pytest.fixture(scope="module", params=["single", "mixture"])
def named(request):
    fit = MNIG.fit(RETURNS)
    if request.param == "single":
        return fit
    components = MNIG(torch.stack([fit.loc, -fit.loc]), fit.drift, fit.tail, fit.scale_tril)
    return MixtureOfNIG([0.75, 0.25], components, names=np.array(NAMES))


def test_a_portfolio_is_aligned(named):
    expected = named.affine(WEIGHTS.to_numpy()).icdf(0.01)
    for weights in (WEIGHTS[SHUFFLED], WEIGHTS[SHUFFLED].to_dict(), pd.Series(WEIGHTS.to_numpy())):
        assert_close(named.affine(weights).icdf(0.01), expected)


def test_a_frame_of_portfolios_names_the_result(named):
    matrix = pd.DataFrame([WEIGHTS, WEIGHTS * [1, -1, 0]], ["long", "short"])
    shift = pd.Series({"short": 5.0, "long": 0.0})
    image = named.affine(matrix[SHUFFLED], shift)
    assert image.names == ("long", "short")
    expected = matrix @ pd.Series(named.mean.numpy(), NAMES) + shift
    assert image.marginal("short").mean.item() == pytest.approx(expected["short"])


def test_rows_are_aligned(named):
    expected = named.log_prob(RETURNS.to_numpy())
    copy = pickle.loads(pickle.dumps(named.expand((1,))))
    assert_close(copy.log_prob(RETURNS[SHUFFLED]), expected)
    assert_close(named.log_prob(RETURNS[SHUFFLED].iloc[3]), expected[3])


@pytest.mark.parametrize(
    ("chosen", "positions"),
    [
        ("bond", 1),
        (["gold", 0], [2, 0]),
        (pd.Index(["bond"]), [1]),
        (np.array(SHUFFLED), [2, 0, 1]),
    ],
)
def test_names_work_where_positions_do(named, chosen, positions):
    marginal = named.marginal(chosen)
    assert_close(marginal.mean, named.mean[positions])
    assert marginal.names == (None if positions == 1 else tuple(NAMES[at] for at in positions))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda d: d.affine(WEIGHTS[:2]), "matrix lacks 'gold'"),
        (lambda d: d.affine({**WEIGHTS, "oil": 1.0}), "has 'oil'"),
        (lambda d: d.affine(WEIGHTS[[*NAMES, "bond"]]), "a name is repeated"),
        (lambda d: d.log_prob(RETURNS.rename(columns=str.upper)), "value lacks 'stock'"),
        (lambda d: d.marginal("oil"), "no column is named 'oil'"),
        (lambda d: d.marginal(["bond", 1]), "distinct integers below 3 or names"),
        (lambda d: d.marginal(slice("stock", "bond")), "distinct integers below 3 or names"),
        (lambda d: d.affine(torch.eye(3)).marginal("bond"), "give a position"),
        (lambda d: d.affine(torch.eye(3)).affine(dict(WEIGHTS)), "have no names"),
    ],
)
def test_other_labels_are_refused(named, action, message):
    with pytest.raises(ValueError, match=message):
        action(named)


def test_labelled_parameters_are_aligned():
    loc, matrix = RETURNS.mean(), RETURNS.cov()
    shuffled = matrix.loc[SHUFFLED, SHUFFLED[::-1]]
    built = MNIG(loc, WEIGHTS[SHUFFLED], 2.0, scale_matrix=shuffled)
    fitted = MNIG.fit(RETURNS, loc=loc[SHUFFLED], drift=WEIGHTS[SHUFFLED], scale_matrix=shuffled)
    for each in (built, fitted, fitted.horizon(1)):
        assert each.names == tuple(NAMES)
        for found, given in [(each.loc, loc), (each.drift, WEIGHTS), (each.scale_matrix, matrix)]:
            np.testing.assert_allclose(found, given)
    with pytest.raises(ValueError, match="cannot be reordered"):
        MNIG.fit(RETURNS, scale_tril=shuffled)
    with pytest.raises(ValueError, match="each of the 3 columns"):
        MNIG(built.loc, built.drift, 1.0, built.scale_tril, names=NAMES[:2])


def test_the_fit_to_each_column_keeps_its_name():
    counts = pd.DataFrame(np.arange(600).reshape(200, 3) % [2, 5, 7], columns=NAMES)
    fit = NIG.fit(RETURNS, counts[SHUFFLED], loc=WEIGHTS[SHUFFLED])
    plain = NIG.fit(RETURNS.to_numpy(), counts.to_numpy(), dim=0, loc=WEIGHTS.to_numpy())
    for method in ("log_prob", "cdf"):
        assert_close(getattr(fit, method)(RETURNS[SHUFFLED]), getattr(plain, method)(RETURNS))
    assert_close(fit.horizon(2).icdf(dict(WEIGHTS[SHUFFLED])), plain.horizon(2).icdf(WEIGHTS))
    assert NIG.fit(RETURNS[["bond"]]).log_prob(RETURNS["bond"]).shape == (200,)


def test_a_batch_of_rows_has_a_shortfall_for_each():
    weights, loc = torch.rand(4, 2).double().softmax(-1), torch.randn(4, 2, 3).double()
    batch = MixtureOfNIG(weights, MNIG(loc, torch.ones(3), 2.0, torch.eye(3)), names=NAMES)
    levels = torch.tensor([[0.01], [0.05]])
    for row in (0, 3):
        one = MixtureOfNIG(weights[row], MNIG(loc[row], torch.ones(3), 2.0, torch.eye(3)))
        for method in ("icdf", "expected_shortfall"):
            found = getattr(batch.affine(WEIGHTS[SHUFFLED]), method)(levels)[:, row]
            assert_close(found, getattr(one.affine(WEIGHTS), method)(levels[:, 0]))
