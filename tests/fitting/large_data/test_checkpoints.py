import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pyro_nig import NIGMixture
from tests.fitting.large_data.cases import Counted, clusters

SMALL = clusters((60, 40))[0]
#: To count the rows, to hash them and to label them.
FIXED_PASSES = 3


def test_a_crashed_fit_resumes_where_it_stopped(tmp_path, large, in_memory):
    path = tmp_path / "fit.checkpoint"
    with pytest.raises(OSError, match="disk has gone"):
        NIGMixture(3, random_state=0).fit(Counted(large, failing=9), checkpoint=path)
    path.write_bytes(path.read_bytes()[:-7])  # the crash tore the last entry
    resumed = NIGMixture(3, random_state=0).fit(rest := Counted(large), checkpoint=path)
    finished = path.read_bytes()
    replayed = NIGMixture(3, random_state=0).fit(again := Counted(large), checkpoint=path)
    assert rest.passes > again.passes == FIXED_PASSES
    assert path.read_bytes() == finished
    assert resumed.elbo_ == replayed.elbo_ == in_memory.elbo_
    assert_array_equal(resumed.labels_, in_memory.labels_)


def test_an_unseeded_fit_takes_the_seed_of_its_checkpoint(tmp_path, large):
    options = {"n_components": 1, "skew": True, "covariance_type": "full"}
    first = NIGMixture(**options).fit(large, checkpoint=tmp_path / "fit")
    second = NIGMixture(**options).fit(source := Counted(large), checkpoint=tmp_path / "fit")
    assert (second.elbo_, source.passes) == (first.elbo_, FIXED_PASSES)


def test_other_data_options_and_files_are_refused_and_kept(tmp_path):
    path, notes = tmp_path / "fit", tmp_path / "notes.txt"
    NIGMixture(n_components=1, random_state=0).fit(SMALL, checkpoint=path)
    notes.write_text("not a checkpoint")
    written, nudged = path.read_bytes(), SMALL.copy()
    nudged[77, 1] += 1e-9
    for options, arguments, message in [
        ({}, {"X": nudged}, "other data"),
        ({}, {"sample_weight": np.full(100, 2)}, "other data"),
        ({"n_components": 2}, {}, r"other options \(n_components=1\)"),
        ({"random_state": 1}, {}, r"other options \(random_state=0\)"),
        ({}, {"checkpoint": notes}, "not a pyro-nig checkpoint"),
        ({}, {"checkpoint": tmp_path}, "is a folder"),
        ({}, {"checkpoint": True}, "checkpoint must be a path"),
        ({"inference": "svi"}, {}, "need inference='cavi'"),
    ]:
        model = NIGMixture(**{"n_components": 1, "random_state": 0, **options})
        with pytest.raises(ValueError, match=message):
            model.fit(**{"X": SMALL, "checkpoint": path, **arguments})
    assert (path.read_bytes(), notes.read_text()) == (written, "not a checkpoint")
