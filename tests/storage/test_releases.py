"""What each release pickled or saved through torch still loads, and means the same.

The files in ``first_release`` and ``second_release`` were written by those releases, and never
change.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

from pyro_nig import NIGMixture, Priors
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import CAVI
from pyro_nig.models import NIGMixtureModel

ESTIMATORS = ["mixture", "stream", "univariate", "classifier", "pipeline"]


class Release:
    def __init__(self, name, version):
        self.folder, self.version = Path(__file__).parent / f"{name}_release", version
        self.expected = json.loads((self.folder / "expected.json").read_text())
        self.rows = np.array(self.expected["rows"])

    def unpickled(self, name):
        return pickle.loads((self.folder / f"{name}.pickle").read_bytes())

    def __str__(self):
        return self.version


FIRST, SECOND = Release("first", "0.1.0"), Release("second", "0.2.0")
each_release = pytest.mark.parametrize("release", [FIRST, SECOND], ids=str)


@pytest.mark.parametrize(
    ("release", "name"),
    [(FIRST, name) for name in ESTIMATORS]
    + [(SECOND, name) for name in [*ESTIMATORS, "censored", "groups", "factor"]],
    ids=str,
)
def test_estimators_predict_as_they_did(release, name):
    estimator = release.unpickled(name)
    rows = release.rows[:, :1] if name == "univariate" else release.rows
    if name == "pipeline" and release is FIRST:
        rows = pd.DataFrame(rows, columns=["eruptions", "waiting"])
    for method, expected in release.expected[name].items():
        np.testing.assert_allclose(getattr(estimator, method)(rows), expected, 1e-7, 1e-12)


def test_a_pipeline_prepares_events_as_it_did():
    expected = SECOND.expected["cytometry"]
    readings = pd.DataFrame(expected["rows"], columns=expected["columns"])
    found = SECOND.unpickled("cytometry").score_samples(readings)
    np.testing.assert_allclose(found, expected["score_samples"], 1e-6)


@each_release
def test_a_stream_carries_on(public_data, release):
    stream = release.unpickled("stream").partial_fit(public_data("faithful")[0][180:])
    assert stream.summary().n_rows == 272
    assert stream.n_components_ == 2


def assert_keeps_its_fit(release, name, source, data, **arguments):
    guide = MeanFieldGuide(NIGMixtureModel(4, priors=Priors(tail_loc=3.0)))
    if source == "pickle":
        guide = release.unpickled(name)
    elif source == "state dict":
        guide.load_state_dict(torch.load(release.folder / f"{name}.pt"))
    else:
        state = torch.load(release.folder / "store.pt", weights_only=False)
        pyro.get_param_store().set_state(state)
    expected = release.expected[name]
    loss = CAVI(guide.model, guide).evaluate_loss(torch.tensor(data), **arguments)
    assert loss == pytest.approx(expected["loss"], 1e-9)
    found = guide.distribution.log_prob(torch.tensor(release.rows))
    np.testing.assert_allclose(found, expected["log_prob"], 1e-9)


@each_release
@pytest.mark.parametrize("source", ["pickle", "state dict", "param store"])
def test_guides_keep_their_fit(public_data, release, source):
    assert_keeps_its_fit(release, "guide", source, public_data("faithful")[0])


@pytest.mark.parametrize("source", ["pickle", "state dict"])
def test_guides_keep_their_groups_and_censoring(public_data, source):
    data = np.minimum(public_data("faithful")[0], [4.5, 100])
    data[::11, 1] = np.nan
    assert_keeps_its_fit(SECOND, "censored_guide", source, data, groups=torch.arange(272) % 3)


@each_release
def test_the_other_public_objects_load(public_data, release):
    found = release.unpickled("others")
    assert found["unfitted"].fit(public_data("faithful")[0]).skew_
    assert found["priors"].dof == 9
    assert found["posterior"].sample(2, seed=0)["weights"].shape == (2, 2)
    assert str(found["summary"]).startswith("2 clusters in 272 rows")
    assert found["run"].n_components == 2
    density = found["distribution"].log_prob(torch.tensor(release.rows))
    np.testing.assert_allclose(density, release.expected["mixture"]["score_samples"], 1e-9)


def test_a_driver_and_a_censored_posterior_load(public_data):
    found, data = SECOND.unpickled("others"), torch.tensor(public_data("faithful")[0])
    assert found["cavi"].step(data) == pytest.approx(SECOND.expected["guide"]["loss"], 1e-9)
    assert found["censored_posterior"].sample(2, seed=0)["weights"].shape == (2, 2)
    assert [each.n_components for each in found["run"].rivals if each.chosen] == [2]


@each_release
def test_a_checkpoint_is_refused_with_its_reason_and_left_alone(public_data, tmp_path, release):
    content = (release.folder / "fit.checkpoint").read_bytes()
    (path := tmp_path / "fit.checkpoint").write_bytes(content)
    model = NIGMixture(2, n_components=2, max_iter=20, random_state=0)
    with pytest.raises(ValueError, match=f"written by pyro-nig {release.version}"):
        model.fit(public_data("faithful")[0], checkpoint=path)
    assert path.read_bytes() == content
