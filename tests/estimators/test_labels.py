"""Labelled input is matched by its labels, and labels survive a model file."""

import datetime
import enum
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pyro_nig import NIGClassifier, NIGMixture, load
from pyro_nig._data.groups import encode
from pyro_nig._data.labels import as_list, as_plain, from_plain

DAYS = pd.date_range("2024-03-30", periods=3)
KINDS = {
    "text": ["b", "é", "1"],
    "floats": [0.1, np.inf, 2.0],
    "booleans": [True, False],
    "huge": [2**70, 1],
    "tuples": [(1, "a"), (2, "b")],
    "nested": pd.Series([(np.int64(1), (DAYS[0], 0.5)), (np.int64(2), (DAYS[1], 1.0))]),
    "multi-index": pd.MultiIndex.from_product([["a", "b"], [1, 2]]),
    "intervals": pd.cut([1, 30, 70], [-np.inf, 20, 50, np.inf]),
    "time intervals": pd.interval_range(DAYS[0], periods=2, closed="left"),
    "times": DAYS + pd.Timedelta(1, "ns"),
    "zoned": DAYS.tz_localize("Europe/Berlin"),
    "fixed offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=2))),
    "dates": DAYS.date,
    "clock": [datetime.time(9), datetime.time(17, 30)],
    "durations": pd.to_timedelta([1, 90], "min"),
    "quarters": pd.period_range("2020", periods=3, freq="Q-MAR"),
    "weeks": DAYS.to_period("W"),
    "bytes": np.array([b"a", b"\xff"]),
    "decimals": [Decimal("0.10"), Decimal(2)],
}


@pytest.fixture(scope="module")
def frame(X):
    return pd.DataFrame(X, columns=["a", "b", "c"])


@pytest.mark.parametrize("kind", KINDS)
def test_labels_come_back_as_they_went_in(kind):
    labels = encode(KINDS[kind])[0]
    found = from_plain(**as_plain(labels, "groups"))
    assert as_list(found) == as_list(labels)
    assert list(map(type, found)) == list(map(type, labels))


def test_a_loaded_model_knows_its_groups_or_was_not_saved(X, tmp_path):
    groups = pd.cut(X[:, 0], [-np.inf, 0, np.inf])
    model = NIGMixture(n_components=2, random_state=0).fit(X, groups=groups)
    model.save(tmp_path / "model")
    found = load(tmp_path / "model").predict_proba(X[:3], groups[:3])
    assert (found == model.predict_proba(X[:3], groups[:3])).all()
    model.groups_ = np.array([enum.Enum("Arm", "A B").A, None])
    with pytest.raises(ValueError, match=r"labels of groups cannot be written.*Arm"):
        model.save(tmp_path / "other")
    assert not (tmp_path / "other").exists()


def test_resolution_is_matched_by_name(frame, tmp_path):
    def fit(resolution):
        return NIGMixture(n_components=2, resolution=resolution, random_state=0).fit(frame)

    found = fit(pd.Series({"c": 0.02, "a": 0.0, "b": 10.0}))
    assert found.elbo_ == fit([0, 10, 0.02]).elbo_
    found.save(tmp_path / "model")
    assert load(tmp_path / "model").resolution == {"c": 0.02, "a": 0.0, "b": 10.0}
    for bad, message in [({"a": 1, "d": 1}, "no column 'd'"), ({"a": 1, 2: 1}, "column 'b'")]:
        with pytest.raises(ValueError, match=message):
            fit(bad)


def test_the_distribution_knows_the_columns(frame):
    found = NIGMixture(n_components=1, random_state=0).fit(frame).distribution_
    assert_allclose(found.affine({"c": 1, "a": 0, "b": 0}).mean, frame["c"].mean(), 1e-3)


def test_an_index_in_another_order_brings_a_warning(frame):
    weights = pd.Series(1.0, frame.index[::-1])
    with pytest.warns(UserWarning, match=r"sample_weight.loc\[X.index\]"):
        NIGMixture(n_components=1).fit(frame, sample_weight=weights)


def test_class_priors_follow_bayes_rule_by_label(X, tmp_path):
    y = np.where(np.arange(400) % 4 == 0, "rare", "common")
    plain = NIGClassifier(n_components=1, random_state=0).fit(X, y)
    given = pd.Series({"rare": 0.9, "common": 0.1})
    model = NIGClassifier(n_components={"rare": 1, "common": 1}, class_prior=given, random_state=0)
    model.fit(X, y).save(tmp_path / "model")
    expected = plain.predict_proba(X) * [0.1, 0.9] / plain.class_prior_
    for each in (model, load(tmp_path / "model")):
        assert each.class_prior_.tolist() == [0.1, 0.9]
        assert_allclose(each.predict_proba(X), expected / expected.sum(1, keepdims=True))
        assert_allclose(each.score_samples(X), plain.score_samples(X) + np.log(expected.sum(1)))
    assert set(model.set_params(class_prior=[1, 0]).fit(X, y).predict(X)) == {"common"}


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ([1.0], "1 entries for 2 classes"),
        ([1.5, -0.5], "at least 0"),
        ({0: 0.5, 2: 0.5}, r"the classes are \[0, 1\]"),
        ("uniform", "a probability for each class"),
        ([0, 0], "every entry"),
    ],
)
def test_bad_class_priors_are_named(X, prior, message):
    with pytest.raises(ValueError, match=message):
        NIGClassifier(class_prior=prior).fit(X, np.arange(400) % 2)
