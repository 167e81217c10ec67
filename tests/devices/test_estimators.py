"""The estimators on a simulated GPU, against the same calls on the CPU."""

import pickle

import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import pyro_nig
from pyro_nig import NIGClassifier, NIGMixture
from pyro_nig._data import source
from pyro_nig._vi.backends import local
from tests.simulated import Simulated

PER_ROW = ("predict", "predict_proba", "score_samples", "outlier_score", "impute")


def mixture(count=2, **options):
    return NIGMixture(n_components=count, random_state=0, **options)


def assert_close(found, expected, device, tolerance=2e-3):
    assert (found.device, found.dtype) == (device, expected.dtype)
    torch.testing.assert_close(found.cpu(), expected, rtol=tolerance, atol=tolerance)


def assert_same_fit(found, expected):
    assert found.converged_
    assert adjusted_rand_score(found.labels_, expected.labels_) > 0.99
    assert found.elbo_ == pytest.approx(expected.elbo_, abs=2e-4 * len(found.labels_))


@pytest.mark.parametrize(
    ("options", "missing"),
    [
        ({"covariance_type": "full"}, 0.1),
        ({"covariance_type": "diag"}, 0.0),
        ({"n_factors": 1}, 0.1),
        ({"preset": "paper"}, 0.0),
    ],
    ids=["full", "diag", "factor", "paper"],
)
def test_a_weighted_fit_and_its_predictions(gpu, table, options, missing):
    values, weights = table(missing=missing), torch.arange(150.0) % 3 + 1
    there, options = values.to(gpu.device), {**options, "tol": 1e-4}
    expected = mixture(**options).fit(values, sample_weight=weights)
    assert not gpu.launches
    found = mixture(**options).fit(there, sample_weight=weights.to(gpu.device))
    assert_same_fit(found, expected)
    if "n_factors" not in options or gpu.device.type == "cuda":
        assert gpu.launches > 50 * found.n_iter_  # the final fit ran there
    for method in PER_ROW:
        assert_close(
            getattr(expected, method)(there), getattr(expected, method)(values), gpu.device
        )
    assert expected.bic(there) == pytest.approx(expected.bic(values), rel=1e-5)


def test_a_fits_objects_are_on_its_device(gpu, table, tmp_path):
    values = table()
    there = values.to(gpu.device)
    fitted = NIGMixture(random_state=0).fit(there)
    fitted.save(tmp_path / "model")
    assert pyro_nig.load(tmp_path / "model").distribution_.mean.is_cpu
    loaded = pyro_nig.load(tmp_path / "model", device=gpu.device)
    for model in (fitted, loaded, pickle.loads(pickle.dumps(fitted))):
        assert_close(model.distribution_.log_prob(there), model.score_samples(values), gpu.device)
    posterior = fitted.posterior_
    draws = posterior.sample(2)["loc"], posterior.sample_predictive(2, seed=0)
    for each in (*draws, posterior.interval(n_samples=9)["tail"].lower):
        assert (each.device, each.dtype) == (gpu.device, torch.float32)
    home = gpu.device if gpu.device.type == "cuda" else torch.device("cpu")  # it needs float64
    assert {each.device for each in fitted.guide_.parameters()} == {home}
    assert fitted.sample(3)[0].dtype == fitted.covariances_.dtype == np.float32
    assert str(fitted.summary())
    assert fitted.predict(there.long()).device == gpu.device


def test_groups_old_and_new(gpu, table):
    values, groups = table(), torch.arange(150) % 2
    there = values.to(gpu.device)
    expected = mixture().fit(values, groups=groups)
    found = mixture().fit(there, groups=groups.to(gpu.device))
    np.testing.assert_allclose(found.group_weights_, expected.group_weights_, atol=1e-3)
    proportions = found.predict_proba(there, groups + 1)
    assert_close(proportions, expected.predict_proba(values, groups + 1), gpu.device)


def test_streams_batches_and_checkpoints(gpu, table, tmp_path):
    values = table()
    batches, expected, stream = values.to(gpu.device).split(75), mixture().fit(values), mixture()
    for batch in batches:
        stream.partial_fit(batch)
    assert adjusted_rand_score(stream.predict(values), expected.labels_) == 1
    assert stream.distribution_.mean.device == gpu.device
    assert_same_fit(mixture().fit(batches, checkpoint=tmp_path / "journal"), expected)


@pytest.mark.parametrize("form", ["auto", "factor"])
def test_the_classifier(gpu, table, form):
    values, classes = table(missing=0.1 * (form == "auto")), (torch.arange(150) % 3 == 0).long()
    there, labels = (
        values.to(gpu.device),
        classes.masked_fill(torch.arange(150) > (99 if form == "auto" else 150), -1),
    )
    expected = NIGClassifier(n_components=1, covariance_type=form, tol=1e-4, random_state=0).fit(
        values, labels
    )
    found = NIGClassifier(n_components=1, covariance_type=form, tol=1e-4, random_state=0).fit(
        there, labels.to(gpu.device)
    )
    assert found.transduction_.tolist() == found.predict(there).tolist() == classes.tolist()
    for method in ("predict_proba", "score_samples"):
        assert_close(
            getattr(found, method)(there), getattr(expected, method)(values), gpu.device, 0.02
        )
    assert found.distribution_.mean.device == gpu.device


def test_float64_arrays_are_sent_to_the_device_asked_for(gpu, table):
    values = table().double().numpy() * 1e-3 + 1e6  # float32 cannot tell these apart
    expected, found = mixture().fit(values), mixture(device=gpu.device).fit(values)
    assert gpu.launches > 50 * found.n_iter_
    assert_same_fit(found, expected)
    expected_scores = expected.score_samples(values)
    expected.set_params(device=gpu.device)
    np.testing.assert_allclose(expected.score_samples(values), expected_scores, rtol=1e-10)


def test_data_on_a_device_can_be_fitted_on_the_cpu(cuda, table):
    there = table().cuda()
    assert mixture(device="cpu").fit_predict(there).is_cuda
    assert cuda.launches < 10


def test_a_whole_search_syncs_about_once_a_sweep_over_all_rows(cuda, table):
    there = table(rows=400, apart=4.0).cuda()
    cuda.reset()
    found = NIGMixture(random_state=0).fit(there)
    assert found.n_iter_ <= cuda.syncs <= found.n_iter_ + 12, cuda.waits
    assert cuda.widest_double <= 400  # of the rows, only their weights are in float64


def test_data_larger_than_the_device_go_through_it(table, monkeypatch):
    monkeypatch.setattr(source, "CHUNK_CELLS", 2**13)
    monkeypatch.setattr(local, "ACCELERATOR_CHUNK", 2**13)
    values = table(rows=100_000, columns=2).double().numpy()
    options = {"max_iter": 7, "tol": 1.0}
    with Simulated(memory=values.nbytes // 2) as small:
        found = NIGMixture(device="cuda", random_state=0, **options).fit(values)
    assert small.uploaded > 7 * values.nbytes
    assert_same_fit(found, NIGMixture(random_state=0, **options).fit(values))


def test_data_that_fit_are_sent_once(cuda, table):
    values = table(rows=3000).double().numpy()
    mixture(device="cuda").fit(values)
    assert cuda.uploaded < 3 * values.nbytes  # for the fit, and for the labels


def test_an_operation_that_the_device_lacks_is_run_on_the_host(table):
    values = table(missing=0.1)
    expected = mixture(covariance_type="full").fit(values)
    with Simulated("mps", lacks=["linalg_cholesky_ex"]), pytest.warns(match="runs on the CPU"):
        assert_same_fit(mixture(covariance_type="full").fit(values.to("mps")), expected)


def test_svi_as_the_engine(gpu, table):
    model = mixture(inference="svi", max_iter=2, device=gpu.device)
    if gpu.device.type == "mps":
        with pytest.raises(ValueError, match="float64, which mps:0 lacks"):
            model.fit(table())
        return
    with pytest.warns(match="did not converge"):
        assert np.bincount(model.fit(table()).labels_).tolist() == [100, 50]


def test_the_default_device_moves_nothing(table, tmp_path):
    values, groups = table(missing=0.1).numpy(), np.arange(150) % 2

    def results():
        fitted = NIGMixture(random_state=0).fit(values, groups=groups)
        fitted.save(tmp_path / "model")
        model = pickle.loads(pickle.dumps(pyro_nig.load(tmp_path / "model")))
        classifier = NIGClassifier(1, random_state=0).fit(values, fitted.labels_)
        return [
            *(getattr(model, method)(values) for method in (*PER_ROW, "score")),
            *model.sample(2),
            *model.group_intervals(),
            model.covariances_,
            str(model.summary()),
            model.distribution_.mean.numpy(),
            model.posterior_.sample(seed=0)["loc"].numpy(),
            model.guide_.point_estimate()["loc"].numpy(),
            classifier.predict_proba(values),
            classifier.distribution_.mean.numpy(),
            mixture().partial_fit(values).means_,
        ]

    expected = results()
    torch.set_default_device("meta")
    try:
        found = results()
    finally:
        torch.set_default_device(None)
    for ours, theirs in zip(found, expected, strict=True):
        assert ours == (theirs if isinstance(ours, str) else pytest.approx(theirs, rel=1e-4))
