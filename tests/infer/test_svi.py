"""Whole fits by SVI, beside CAVI's."""

import json
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO, TraceEnum_ELBO, TraceGraph_ELBO, TraceMeanField_ELBO
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from pyro_nig import NIGMixture
from pyro_nig._data.source import Chunk
from pyro_nig.infer import compare, comparison
from pyro_nig.models import NIGMixtureModel
from tests.mixtures import with_missing


def test_svi_reaches_cavis_clusters_and_elbo(paper_data):
    result = compare(paper_data, seed=0, max_iter=50)
    assert result.n_components == 2
    assert result.ari >= 0.98
    assert result.svi.elbos[0] == pytest.approx(result.cavi.elbos[0])
    assert result.cavi.elbos[0] < result.cavi.elbo - 3 < result.svi.elbo < result.cavi.elbo
    assert result.svi.elbo == pytest.approx(result.cavi.elbo, rel=0.01)
    assert result.parameter_gaps["mean"] < 0.2


def test_report_and_global_state(two_clusters):
    pyro.param("mine", torch.ones(()))
    before, model = torch.get_rng_state(), NIGMixtureModel(3, skew=False)
    first, second = (
        compare(pd.DataFrame(two_clusters().numpy()), model, seed=3, max_iter=4) for _ in range(2)
    )
    assert first.svi.elbos.tolist() == second.svi.elbos.tolist()
    assert torch.get_rng_state().equal(before)
    assert list(pyro.get_param_store()) == ["mine"]
    assert not model.state_dict()
    assert not first.svi.parameters["skewness"].round(9).any()
    assert json.loads(json.dumps(first.to_dict(), allow_nan=False))["svi"]["n_iter"] == 4
    assert f"{first.cavi.elbo:.2f}" in str(first)
    assert "not converged" in str(first)


def test_estimator_fits_weighted_rows_by_svi(two_clusters):
    X, weight = two_clusters().float().numpy(), np.arange(60) % 3
    exact = NIGMixture(random_state=0).fit(X, sample_weight=weight)
    with torch.no_grad():
        mixture = NIGMixture(inference="svi", random_state=0, tol=1e-3).fit(X, sample_weight=weight)
    assert mixture.converged_
    assert adjusted_rand_score(mixture.labels_, exact.labels_) == 1
    assert mixture.elbo_trace_[0] < exact.elbo_ - 1 < mixture.elbo_ < exact.elbo_ + 0.01
    assert not pyro.get_param_store()


@pytest.mark.parametrize("columns", [1, 2])
def test_estimator_warns_when_svi_is_cut_short(two_clusters, columns):
    mixture = NIGMixture(
        n_components=2, preset="paper", inference="svi", max_iter=3, tol=1e-3, random_state=0
    )
    with pytest.warns(ConvergenceWarning, match="SVI did not converge in 3 steps"):
        mixture.fit(two_clusters(columns).numpy())
    assert np.isfinite(mixture.elbo_)


@pytest.mark.parametrize(
    ("data", "message"),
    [([["a", "b"]], "numbers only"), ([[1, np.nan]] * 3, "column 1"), ([1, 2], "rows, columns")],
)
def test_compare_refuses_bad_data(data, message):
    with pytest.raises(ValueError, match=message):
        compare(data)


@pytest.mark.parametrize("kind", [Trace_ELBO, TraceEnum_ELBO, TraceGraph_ELBO, TraceMeanField_ELBO])
def test_stock_losses_train_a_cold_guide(new_cavi, two_clusters, kind):
    cavi, data = new_cavi(2), two_clusters().float()
    svi = SVI(cavi.model, cavi.guide, pyro.optim.Adam({"lr": 0.05}), kind(max_plate_nesting=1))
    cavi.guide(data)
    before = cavi.evaluate_loss(data)
    for _ in range(25):
        svi.step(data)
    assert cavi.evaluate_loss(data) < before - 3


def test_a_reading_of_cavi_has_the_time_of_its_own_updates(fitted, monkeypatch):
    (cavi, data), passes = fitted(), []
    summarise = Chunk.summarise
    monkeypatch.setattr(Chunk, "summarise", lambda *args: passes.append(1) or summarise(*args))
    monkeypatch.setattr(comparison, "time", SimpleNamespace(process_time=passes.__len__))
    trajectory = comparison.run_cavi(cavi.model, cavi.guide.get_state(), Chunk(data), 4)
    assert [reading.seconds for reading in trajectory.readings] == [0, 1, 2, 3, 4]


def test_svi_follows_cavi_through_missing_values(two_clusters):
    result = compare(with_missing(two_clusters(rows=120)), n_components=2, seed=0, max_iter=30)
    assert result.ari > 0.95
    assert result.svi.elbos[0] == pytest.approx(result.cavi.elbos[0])
    assert result.svi.elbos[0] + 1 < result.svi.elbo < result.cavi.elbo < result.svi.elbo + 4


@pytest.mark.filterwarnings("ignore:SVI did not converge")
def test_a_fit_is_the_same_in_threads_and_with_local_parameters(two_clusters):
    X, weight = two_clusters().numpy(), np.arange(60) % 3 + 1

    def fit(inference):
        mixture = NIGMixture(n_components=2, inference=inference, max_iter=6, random_state=0)
        return mixture.fit(X, sample_weight=weight).elbo_

    alone = [fit("svi"), fit("cavi")]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(fit, ["svi", "cavi"] * 2)) == alone * 2
    assert not pyro.poutine.runtime.am_i_wrapped()
    with pyro.settings.context(module_local_params=True):
        assert fit("svi") == alone[0]
        assert pyro.settings.get("module_local_params")
