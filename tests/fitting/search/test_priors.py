"""Priors mean what their documentation says, in the data's own units."""

import numpy as np
import pytest

from pyro_nig import NIGMixture, Priors

UNITS = np.array([1.0, 1000.0])
X = (np.random.default_rng(0).normal(size=(100, 2)) + 50) * UNITS
SCALE = np.array([[4.0, 1.0], [1.0, 2.0]]) * np.outer(UNITS, UNITS)


@pytest.mark.parametrize(
    ("priors", "name", "expected"),
    [
        (Priors(loc=51 * UNITS, loc_precision=1e8), "loc", 51 * UNITS),
        (Priors(drift=0.5 * UNITS, drift_precision=1e8), "drift", 0.5 * UNITS),
        (Priors(scale_matrix=SCALE, dof=1e8), "scale_matrix", SCALE),
        (Priors(tail_loc=7, tail_precision=1e8), "tail", 7),
    ],
)
def test_an_overwhelming_prior_fixes_its_parameter(priors, name, expected):
    model = NIGMixture(n_components=1, priors=priors, random_state=0).fit(X)
    found = getattr(model.distribution_.components, name)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_weight_concentration_counts_as_rows():
    rows = np.concatenate([X, X[:20] + 30 * UNITS])
    model = NIGMixture(n_components=2, priors=Priors(weight_concentration=40), random_state=0)
    assert model.fit(rows).weights_ == pytest.approx([140 / 200, 60 / 200], abs=1e-3)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"loc": [1, 2, 3]}, "loc must be one number, or one for each of the 2 columns"),
        ({"drift": np.nan}, "drift must be a finite number"),
        ({"scale_matrix": [[1, 2], [2, 1]]}, "positive definite"),
        ({"dof": 0.5}, "dof must be above"),
        ({"tail_precision": 0}, "tail_precision must be a finite number above 0"),
    ],
)
def test_a_bad_prior_is_named(priors, message):
    with pytest.raises(ValueError, match=message):
        NIGMixture(priors=Priors(**priors)).fit(X)
