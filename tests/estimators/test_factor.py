"""What an estimator offers, on a fit with a factor scale."""

import inspect
import json
import pickle
from copy import deepcopy

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode

from pyro_nig import NIGClassifier, NIGMixture, load, plot
from pyro_nig.infer import CAVI
from tests.mixtures import factor_rows, with_missing

X, LABELS, _ = factor_rows(columns=12)
OPTIONS = {"n_components": 2, "n_factors": 3, "skew": True, "tol": 1e-5, "random_state": 0}


@pytest.fixture(scope="module")
def model():
    return NIGMixture(**OPTIONS).fit(X)


def test_scores_are_those_of_the_dense_distribution_however_far_out(model):
    rows = np.r_[X[:20], X[:1] * [[1e3], [1e20], [1e60], [1e120]]]
    assert_allclose(model.score_samples(rows), model.distribution_.log_prob(torch.tensor(rows)))


def test_draws_have_the_fitted_moments_and_uniform_rarities(model):
    rows, labels = model.sample(40_000)
    for cluster, covariance in enumerate(model.covariances_):
        std, own = np.sqrt(covariance.diagonal()), rows[labels == cluster]
        assert np.abs((np.cov(own.T) - covariance) / np.outer(std, std)).max() < 0.06
        assert_allclose(model.summary().std[cluster], std)
    assert stats.kstest(10 ** -model.outlier_score(rows[:2000]), "uniform").pvalue > 1e-3


def test_imputing_uses_the_correlations(model):
    incomplete = with_missing(torch.tensor(X)).numpy()
    errors = (model.impute(incomplete) - X)[8:][
        np.isnan(incomplete[8:])
    ]  # earlier rows are nearly empty
    assert np.mean(errors**2) < 1.7  # the noise gives 1, and a cluster's mean would give 4


def test_the_pyro_pair_and_copies_hold_the_same_fit(model, tmp_path):
    model.save(tmp_path / "model")
    with np.load(tmp_path / "model") as archive:
        header = json.loads(archive["model.json"])
    assert (header["covariance_type"], header["n_factors"]) == ("factor", 3)
    for twin in (load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        loss = CAVI(twin.model_, twin.guide_).evaluate_loss(torch.tensor(X))
        assert -loss == pytest.approx(model.elbo_)


def test_weights_count_as_repeated_rows():
    weight = np.arange(len(X)) % 3
    weighted = NIGMixture(**OPTIONS).fit(X, sample_weight=weight)
    repeated = NIGMixture(**OPTIONS).fit(X.repeat(weight, 0))
    assert weighted.elbo_ == pytest.approx(repeated.elbo_, abs=0.5)


def test_batches_and_a_resumed_checkpoint_give_the_same_fit(model, tmp_path):
    for _ in range(2):
        found = NIGMixture(**OPTIONS).fit(np.array_split(X, 3), checkpoint=tmp_path / "fit")
        assert found.elbo_ == pytest.approx(model.elbo_)


def test_a_stream_goes_on_through_pickles():
    rows, labels, _ = factor_rows(rows=1500, columns=12)
    stream = NIGMixture(**OPTIONS).fit(rows[:100])
    before = stream.score(rows[1000:])
    for batch in np.split(rows[100:1000], 3):
        stream = pickle.loads(pickle.dumps(stream.partial_fit(batch)))
    assert stream.n_factors_ == 3
    assert stream.score(rows[1000:]) > before + 0.3
    assert len(set(zip(stream.predict(rows), labels, strict=True))) == 2


def test_groups_get_their_own_weights():
    groups = (np.arange(len(X)) % 5 > 0) == LABELS
    found = NIGMixture(**OPTIONS).fit(X, groups=groups)
    proportions = [np.bincount(found.labels_[groups == group]) / 150 for group in found.groups_]
    lower, upper = found.group_intervals()
    assert_allclose(found.group_weights_, proportions, atol=0.02)
    assert_allclose(upper - lower, 2 * 1.96 * np.sqrt(0.8 * 0.2 / 150), rtol=0.15)


def test_svi_climbs_towards_the_closed_form(model):
    found = deepcopy(model).set_params(inference="svi", max_iter=40)
    with pytest.warns(match="SVI did not converge"):
        found.fit(X)
    assert 0 < model.elbo_ - found.elbo_ < 0.5 * (model.elbo_ - found.elbo_trace_[0])


def test_a_classifier_tells_classes_apart_by_their_factors_alone():
    rows, labels, _ = factor_rows(rows=600, columns=70, apart=0.0)
    rows, train = rows / np.array([rows[0::2].std(0), rows[1::2].std(0)])[labels], slice(100)
    found, diagonal = (
        NIGClassifier(1, covariance_type=form, random_state=0).fit(rows[train], labels[train])
        for form in ("auto", "diag")
    )
    assert (found.n_factors_, diagonal.n_factors_) == (3, 0)
    assert found.score(rows[100:], labels[100:]) > 0.97
    assert diagonal.score(rows[100:], labels[100:]) < 0.7


@pytest.mark.parametrize(("form", "rows", "most"), [("auto", 16, 0), ("factor", 24, 4)])
def test_small_classes_limit_a_classifiers_factors(form, rows, most):
    values, labels, _ = factor_rows(rows=rows, columns=200, factors=8)
    found = NIGClassifier(1, covariance_type=form, skew=False, tol=1e-3, random_state=0)
    assert found.fit(values, labels).n_factors_ <= most


def test_a_classifier_takes_its_factors_from_unlabelled_rows_with_missing_values():
    rows, labels, _ = factor_rows(rows=200, columns=30)
    few = np.where(np.arange(len(rows)) < 6, labels, -1)
    found = NIGClassifier(1, covariance_type="factor", skew=False, random_state=0)
    found.fit(with_missing(torch.tensor(rows)).numpy(), few)
    assert found.n_factors_ == 3
    assert np.mean(found.transduction_ == labels) > 0.98


class Largest(TorchDispatchMode):
    """Records the most cells that any tensor has."""

    cells = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.cells = max(self.cells, result.numel())
        return result


def test_wide_rows_never_give_a_matrix_of_columns_by_columns(tmp_path):
    rows, labels, _ = factor_rows(rows=40, columns=1200, factors=2)
    options = {"n_factors": 2, "skew": False, "tol": 1.0, "random_state": 0}
    with Largest() as largest:
        mixture = NIGMixture(n_components=2, **options).fit(rows)
        for each in (mixture, NIGClassifier(1, **options).fit(rows, labels)):
            each.predict(rows), each.score_samples(rows), each.save(tmp_path / "model")
            each._repr_mimebundle_(), inspect.getmembers(load(tmp_path / "model"))
        mixture.impute(with_missing(torch.tensor(rows))), mixture.sample(5), str(mixture.summary())
        assert isinstance(plot.plot_scatter(mixture, rows), Figure)
    assert rows.size <= largest.cells < 1200**2 / 2


def test_narrow_fits_list_the_attributes_that_are_built_on_demand(model):
    assert {"covariances_", "distribution_", "posterior_", "means_"} <= set(dir(model))
