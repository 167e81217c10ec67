"""What the first release pickled or saved through torch still loads, and means the same.

The files in ``first_release`` were written by that release, and never change.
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

FOLDER = Path(__file__).parent / "first_release"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
ROWS = np.array(EXPECTED["rows"])


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", ["mixture", "stream", "univariate", "classifier", "pipeline"])
def test_estimators_predict_as_they_did(name):
    estimator, rows = unpickled(name), ROWS[:, :1] if name == "univariate" else ROWS
    if name == "pipeline":
        rows = pd.DataFrame(rows, columns=["eruptions", "waiting"])
    for method, expected in EXPECTED[name].items():
        np.testing.assert_allclose(getattr(estimator, method)(rows), expected, 1e-7, 1e-12)


def test_a_stream_carries_on(public_data):
    stream = unpickled("stream").partial_fit(public_data("faithful")[0][180:])
    assert stream.summary().n_rows == 272
    assert stream.n_components_ == 2


@pytest.mark.parametrize("source", ["pickle", "state dict", "param store"])
def test_guides_keep_their_fit(public_data, source):
    data = torch.tensor(public_data("faithful")[0])
    guide = MeanFieldGuide(NIGMixtureModel(4, priors=Priors(tail_loc=3.0)))
    if source == "pickle":
        guide = unpickled("guide")
    elif source == "state dict":
        guide.load_state_dict(torch.load(FOLDER / "guide.pt"))
    else:
        pyro.get_param_store().set_state(torch.load(FOLDER / "store.pt", weights_only=False))
    expected = EXPECTED["guide"]
    assert CAVI(guide.model, guide).evaluate_loss(data) == pytest.approx(expected["loss"], 1e-9)
    found = guide.distribution.log_prob(torch.tensor(ROWS))
    np.testing.assert_allclose(found, expected["log_prob"], 1e-9)


def test_the_other_public_objects_load(public_data):
    found = unpickled("others")
    assert found["unfitted"].fit(public_data("faithful")[0]).skew_
    assert found["priors"].dof == 9
    assert found["posterior"].sample(2, seed=0)["weights"].shape == (2, 2)
    assert str(found["summary"]).startswith("2 clusters in 272 rows")
    assert found["run"].n_components == 2
    density = found["distribution"].log_prob(torch.tensor(ROWS))
    np.testing.assert_allclose(density, EXPECTED["mixture"]["score_samples"], 1e-9)


def test_a_checkpoint_is_refused_with_its_reason_and_left_alone(public_data, tmp_path):
    content = (FOLDER / "fit.checkpoint").read_bytes()
    (path := tmp_path / "fit.checkpoint").write_bytes(content)
    model = NIGMixture(2, n_components=2, max_iter=20, random_state=0)
    with pytest.raises(ValueError, match=r"written by pyro-nig 0\.1\.0"):
        model.fit(public_data("faithful")[0], checkpoint=path)
    assert path.read_bytes() == content
