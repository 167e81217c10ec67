import ast
import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from pyro_nig import NIGMixture


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@estimator_checks.parametrize_with_checks([NIGMixture(2)])
def test_common_checks(estimator, check):
    check(estimator)


def test_column_name_checks():
    estimator_checks.check_dataframe_column_names_consistency("NIGMixture", NIGMixture(2))


def test_grid_search_through_a_pipeline_prefers_the_true_count(X):
    pipeline = make_pipeline(StandardScaler(), NIGMixture(random_state=0))
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline, {"nigmixture__n_components": [1, 2]}, cv=folds).fit(X)
    assert search.best_params_ == {"nigmixture__n_components": 2}
    assert np.bincount(search.predict(X)).tolist() == [250, 150]


def test_pickle_after_the_pyro_views_were_built(model, X):
    assert model.guide_.model is model.model_
    copy = pickle.loads(pickle.dumps(model))
    assert_array_equal(copy.predict_proba(X), model.predict_proba(X))
    assert_array_equal(copy.covariances_, model.covariances_)


@pytest.mark.parametrize("name", ["covariances_", "distribution_", "posterior_", "guide_"])
def test_a_clone_has_no_fitted_attributes(model, name):
    assert not hasattr(clone(model), name)


@pytest.mark.parametrize("method", ["score_samples", "bic", "outlier_score", "impute", "sample"])
def test_methods_need_a_fit(method, X):
    with pytest.raises(NotFittedError):
        getattr(NIGMixture(), method)(1 if method == "sample" else X)


def test_the_docstring_states_every_default():
    for name, default in NIGMixture().get_params().items():
        stated = re.search(rf"\b{name} : .*(?:optional|default=(.*))", NIGMixture.__doc__)[1]
        assert ast.literal_eval(stated or "None") == default, name
