import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks

from pyro_nig import NIGClassifier, Priors


def blobs(centres, labels, rows=40, seed=0):
    """Unit Gaussians, each with a label."""
    X = np.repeat(np.array(centres, float), rows, 0)
    return X + np.random.default_rng(seed).normal(size=X.shape), np.repeat(labels, rows)


def plain(**options):
    return NIGClassifier(**{"n_components": 1, "random_state": 0, **options})


# Choosing the form and the skew takes most of a small fit's time.
ONE_FORM = {"covariance_type": "full", "skew": False, "tol": 1e-4, "random_state": 0}
TWO = [(0, 0), (6, 6)], [0, 1]
CROSSED = [(0, 0), (9, 9), (0, 9), (9, 0)], [0, 0, 1, 1]


@parametrize_with_checks([plain(**ONE_FORM)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_probabilities_follow_from_the_fitted_distribution_by_bayes_rule():
    X, y = blobs(*CROSSED)
    model = NIGClassifier(n_components=[2, 3], **ONE_FORM).fit(X, y)
    mixture = model.distribution_
    each = (mixture.components.log_prob(torch.tensor(X)[:, None]) + mixture.weights.log()).numpy()
    joint = np.stack([special.logsumexp(each[:, :2], 1), special.logsumexp(each[:, 2:], 1)], 1)
    assert model.n_components_.tolist() == [2, 3]
    np.testing.assert_allclose(model.predict_log_proba(X), special.log_softmax(joint, 1), atol=1e-8)
    np.testing.assert_allclose(model.score_samples(X), special.logsumexp(joint, 1), atol=1e-8)
    np.testing.assert_allclose(model.class_prior_, 0.5, atol=0.01)


def test_each_class_gets_the_components_it_needs():
    centres, labels = [*CROSSED[0], (20, 4)], [*CROSSED[1], 2]
    model = NIGClassifier(random_state=0).fit(*blobs(centres, labels))
    assert model.n_components_.tolist() == [2, 2, 1]
    assert model.score(*blobs(centres, labels, seed=1)) > 0.98


def test_beats_qda_on_skewed_heavy_tailed_classes():
    rng = np.random.default_rng(0)
    y, mixing = np.arange(4400) % 2, rng.wald(2.5, 1, (4400, 1))
    X = 2.5 * y[:, None] + mixing + np.sqrt(mixing) * rng.normal(size=(4400, 3)) * 0.7
    ours, qda = (
        model.fit(X[:400], y[:400]).score(X[400:], y[400:])
        for model in (plain(), QuadraticDiscriminantAnalysis())
    )
    assert ours > qda + 0.05


def test_unlabelled_rows_inform_the_components(public_data):
    X, y = public_data("crabs")
    known = np.arange(len(y)) % 25 == 12
    alone = plain().fit(X[known], y[known])
    model = plain().fit(X, np.where(known, y, -1))
    assert model.classes_.tolist() == [0, 1, 2, 3]
    assert model.score(X, y) > max(0.88, alone.score(X, y) + 0.1)
    np.testing.assert_array_equal(model.transduction_, np.where(known, y, model.predict(X)))
    assert np.diff(model.elbo_trace_).min() > -1e-9 * abs(model.elbo_)


def test_one_label_in_each_subgroup_is_enough():
    X, y = blobs(*CROSSED)
    model = NIGClassifier(2, **ONE_FORM).fit(X, np.where(np.arange(160) % 40 == 0, y, -1))
    assert model.score(X, y) > 0.98


@pytest.mark.parametrize(
    "wrap", [list, lambda y: np.array(y, object), lambda y: pd.Series(y, dtype="category")]
)
@pytest.mark.parametrize("names", [("ant", "bee"), (3, 7)])
def test_labels_of_any_kind_with_unknowns(wrap, names):
    X, codes = blobs(*TWO, rows=12)
    y = wrap([-1 if row % 3 else names[code] for row, code in enumerate(codes)])
    model = plain(**ONE_FORM).fit(X, y)
    assert model.classes_.tolist() == list(names)
    assert model.predict(X).tolist() == [names[code] for code in codes]
    assert model.score(X, y) == 1


def test_minus_one_and_one_alone_are_two_classes():
    X, y = blobs(TWO[0], [-1, 1])
    model = plain().fit(X, y)
    assert model.classes_.tolist() == [-1, 1]
    assert model.score(X, np.full(80, -1)) == 0.5


def test_integer_weights_equal_repeated_rows_with_unlabelled_ones_too():
    X, y = blobs([(0, 0), (3, 3)], [0, 1], rows=15)
    y[::3], weights = -1, np.arange(30) % 4
    weighted = plain(**ONE_FORM).fit(X, y, weights)
    repeated = plain(**ONE_FORM).fit(X.repeat(weights, 0), y.repeat(weights))
    np.testing.assert_allclose(weighted.predict_proba(X), repeated.predict_proba(X), atol=1e-7)


def test_missing_values_are_integrated_out():
    X, y = blobs([(0, 0, 0), (6, 6, 6)], [0, 1])
    X[np.random.default_rng(0).random(X.shape) < 0.2] = np.nan
    X[y == 1, 2] = np.nan
    model = NIGClassifier(random_state=0).fit(X, y)
    seen = ~np.isnan(X[:, :2]).all(1)
    assert model.score(X[seen], y[seen]) > 0.97
    np.testing.assert_allclose(model.predict_proba([[np.nan] * 3])[0], model.class_prior_)


def test_more_columns_than_rows():
    centres = np.random.default_rng(5).normal(size=(3, 100))
    model = NIGClassifier(random_state=0).fit(*blobs(centres, [0, 1, 2], rows=5))
    assert model.converged_
    assert model.score(*blobs(centres, [0, 1, 2], seed=1)) > 0.97


@pytest.mark.parametrize("place", [12, 1e4])
def test_a_class_of_one_row(place):
    X, y = blobs(*TWO)
    model = plain().fit(np.r_[X, [[place, -place]]], np.r_[y, 2])
    assert model.predict([[place + 0.5, -place], [0, 0], [6, 6]]).tolist() == [2, 0, 1]


def test_a_wild_value_does_not_spoil_its_class():
    X, y = blobs([(0, 0), (3, 3)], [0, 1])
    clean = plain().fit(X, y).predict_proba(X)
    spoilt = plain().fit(np.r_[X, [[1e9, 0]]], np.r_[y, 0]).predict_proba(X)
    np.testing.assert_allclose(spoilt, clean, atol=0.05)


def test_many_rows_keep_the_share_of_a_rare_class():
    X, y = blobs([(0, 0)] * 199 + [(6, 6)], [0] * 199 + [1], rows=60)
    np.testing.assert_allclose(plain().fit(X, y).class_prior_, [0.995, 0.005], atol=3e-4)


def test_tensors_stay_tensors_of_their_dtype():
    X, y = map(torch.tensor, blobs(*TWO))
    model = plain(priors=Priors(drift=0.5)).fit(X.float(), y)
    assert model.predict_proba(X.float()).dtype == torch.float32
    assert model.score(X, y) == 1


def test_warns_when_it_stops_early():
    with pytest.warns(ConvergenceWarning, match="2 sweeps"):
        assert not plain(max_iter=2).fit(*blobs(*TWO)).converged_


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({}, [-1] * 8, "at least 2 classes"),
        ({}, [0, -1] * 4, "at least 2 classes"),
        ({}, ["a", None] * 4, "mark an unknown class with -1"),
        ({}, [0, 1] * 3, "inconsistent numbers"),
        ({"n_components": [1, 1, 1]}, [0, 1] * 4, "3 entries for 2 classes"),
        ({"n_components": 5}, ["a", "b"] * 4, "4 labelled rows of class 'a'"),
        ({"n_components": 0}, [0, 1] * 4, "n_components must be"),
    ],
)
def test_bad_input_is_named(options, y, message):
    model = plain(**options)
    with pytest.raises(ValueError, match=message):
        model.fit(blobs(*TWO, rows=4)[0], y)
    with pytest.raises(NotFittedError):
        model.predict([[0, 0]])


def test_a_failed_refit_does_not_leave_new_columns_on_the_old_fit():
    X, y = blobs(*TWO)
    model = plain().fit(X, y)
    with pytest.raises(ValueError, match="at least 2 classes"):
        model.fit(X[:, :1], 0 * y)
    assert model.score(X, y) == 1


@pytest.mark.parametrize(("columns", "spread"), [(10, 5), (60, 10), (20, 100)])
def test_a_small_wide_class_keeps_its_rows(columns, spread):
    y = np.repeat([0, 1], [200, 3])
    X = np.random.default_rng(0).normal(size=(len(y), columns)) * np.where(y, spread, 1)[:, None]
    assert plain(skew=False).fit(X, y).class_prior_[1] == pytest.approx((3 + 2) / (203 + 4))


def test_warnings_point_at_the_caller():
    with pytest.warns(UserWarning, match="sample_weight|converge") as caught:
        plain(max_iter=1, tol=0).fit(*blobs(*TWO), sample_weight=0.1)
    assert [warning.filename for warning in caught] == [__file__] * 2


@pytest.mark.parametrize("labels", [[-1, 0, 1], ["-1", "0", "1"], [0, -1, 1], [-2, -1, 0]])
def test_a_class_called_minus_one_brings_a_warning(labels):
    X = np.random.default_rng(0).normal(size=(180, 2)) + 3 * (np.arange(180) % 3)[:, None]
    with pytest.warns(UserWarning, match="60 rows labelled -1 were taken as unlabelled"):
        plain().fit(X, labels * 60)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("proportion", [0.05, 0.5, 0.95])
def test_rows_that_are_only_unlabelled_bring_none(proportion):
    rng, y = np.random.default_rng(0), np.arange(300) % 2
    X = rng.normal(size=(300, 2)) + 6 * y[:, None]
    plain().fit(X, np.where(rng.random(300) < proportion, -1, y))
