import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from torch.utils.data import DataLoader, TensorDataset

from pyro_nig import NIGMixture
from pyro_nig._data import source as rows_module
from pyro_nig._data.batches import Batches
from pyro_nig._data.source import Chunk
from tests.fitting.large_data.cases import clusters
from tests.fitting.large_data.ranks import QUICK

SMALL = clusters((120, 80))[0]


def quick():
    return NIGMixture(n_components=2, skew=True, covariance_type="full", random_state=0)


@pytest.fixture(scope="module")
def small():
    return quick().fit(SMALL)


@given(st.lists(st.integers(0, 50), max_size=8), st.integers(2, 120))
def test_any_batches_give_the_chunks_of_one_tensor(cuts, cells):
    values, weights = torch.arange(100.0).view(50, 2), torch.arange(50.0).double()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rows_module, "CHUNK_CELLS", cells)
        found = Batches(lambda: values.tensor_split(sorted(cuts)), weights).chunks()
        for ours, theirs in zip(found, Chunk(values, weights).chunks(), strict=True):
            assert torch.equal(ours.values, theirs.values)
            assert torch.equal(ours.weights, theirs.weights)


def test_a_reader_that_refills_one_buffer_gives_the_fit_in_memory(large, in_memory):
    def read():
        buffer = np.empty((777, 2))
        for start in range(0, len(large), 777):
            part = large[start : start + 777]
            buffer[: len(part)] = part
            yield buffer[: len(part)]

    fitted = NIGMixture(3, random_state=0).fit(read)
    assert fitted.elbo_ == in_memory.elbo_
    assert_array_equal(fitted.labels_, in_memory.labels_)


def test_a_mapped_file_of_integers_with_weights(tmp_path, monkeypatch, large):
    monkeypatch.setattr(rows_module, "CHUNK_CELLS", 30_000)
    counts, weights = (large * 100).astype(">i2"), np.arange(len(large)) % 3
    np.save(tmp_path / "counts.npy", counts)
    fitted = quick().fit(np.load(tmp_path / "counts.npy", mmap_mode="r"), sample_weight=weights)
    expected = quick().fit(counts.astype(float), sample_weight=weights)
    assert fitted.elbo_ == expected.elbo_
    assert_array_equal(fitted.predict_proba(counts), expected.predict_proba(counts.astype(float)))


def test_a_mapped_file_is_not_converted_whole(tmp_path, monkeypatch, small):
    monkeypatch.setattr(rows_module, "CHUNK_CELLS", 10_000)
    mapped = np.memmap(tmp_path / "cells", np.uint8, "w+", shape=(400_000, 2))
    small.score(mapped[:10])
    tracemalloc.start()
    try:
        small.score(mapped)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < mapped.size * 8 / 4


def test_a_data_loader_and_a_csv_reader(small):
    loader = DataLoader(TensorDataset(torch.tensor(SMALL), torch.arange(200)), batch_size=64)
    assert quick().fit(loader).elbo_ == small.elbo_
    text = pd.DataFrame(SMALL, columns=["a", "b"]).to_csv(index=False)
    named = quick().fit(lambda: pd.read_csv(io.StringIO(text), chunksize=30))
    assert_allclose(named.elbo_, small.elbo_, rtol=1e-6)
    assert named.feature_names_in_.tolist() == ["a", "b"]


def test_prediction_reads_once_and_in_pieces(small, monkeypatch):
    expected = small.predict_proba(SMALL)
    monkeypatch.setattr(rows_module, "MEMBERSHIP_CELLS", 14)
    batches = iter([SMALL[:0], SMALL[:9], SMALL[9:]])
    assert_allclose(small.predict_proba(batches), expected, rtol=1e-12)
    assert_allclose(small.predict_proba(torch.tensor(SMALL)), expected, rtol=1e-12)


def test_the_worst_rows_do_not_depend_on_chunks_or_count_weightless_rows(small, monkeypatch):
    state, scores = small._state, small.score_samples(SMALL)
    weights = torch.ones(200).double().index_fill(0, torch.tensor(scores.argmin()), 0)
    monkeypatch.setattr(rows_module, "CHUNK_CELLS", 14)
    rows = Chunk(torch.tensor(SMALL), weights)
    worst = rows.worst(state.posterior.point().expectations(), state.scaler, 10)
    assert_array_equal(worst.values, SMALL[scores.argsort()[1:11]])


def test_later_sweeps_do_not_ask_again_whether_values_are_missing(small, monkeypatch):
    """Each answer would be a host sync on an accelerator."""
    monkeypatch.setattr(rows_module, "CHUNK_CELLS", 100)
    rows, fit = Chunk(torch.tensor(SMALL)), (small._state.expectations(), small._state.scaler)
    first = rows.summarise(*fit)
    monkeypatch.setattr(torch.Tensor, "isnan", None)
    assert torch.equal(rows.summarise(*fit).totals, first.totals)


def exhausted():
    batches = iter([SMALL])
    return lambda: batches


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (iter([SMALL]), "one-shot iterator.*partial_fit"),
        (exhausted(), "gave 200 rows and then 0"),
        (DataLoader(torch.tensor(SMALL), batch_size=50, shuffle=True), "do not shuffle"),
        ([SMALL, SMALL[:, :1]], "batch 1 of X.*1 features"),
        ([SMALL, SMALL + [0, np.inf]], "column 1 holds infinity at row 200"),  # noqa: RUF005
        (lambda: iter(SMALL), "batch 0 of X.*must be 2D"),
        (lambda: [], "X is empty"),
        (lambda: 3, "must return an iterable of batches"),
    ],
)
def test_bad_sources_are_named(source, message):
    with pytest.raises(ValueError, match=message):
        quick().fit(source)


@pytest.mark.parametrize("count", [199, 201])
def test_weights_must_cover_a_source(count):
    with pytest.raises(ValueError, match=f"{count} entries for 200 rows"):
        quick().fit([SMALL], sample_weight=np.ones(count))


@pytest.mark.parametrize("most", [4, 60])
def test_the_worst_rows_are_the_same_for_weights_and_repeats(small, monkeypatch, most):
    monkeypatch.setattr(rows_module, "CHUNK_CELLS", 1400)
    rng, fit = np.random.default_rng(0), small._state
    counts = rng.integers(0, most, len(SMALL))
    order = [at for at in small.score_samples(SMALL).argsort() if counts[at]][:10]
    for rows in (
        Chunk(torch.tensor(SMALL), torch.tensor(counts).double()),
        Chunk(torch.tensor(rng.permutation(SMALL.repeat(counts, 0)))),
    ):
        worst = rows.worst(fit.posterior.point().expectations(), fit.scaler, 10)
        assert_array_equal(worst.values, SMALL[order])
        assert_array_equal(worst.row_weights, counts[order])


def test_weights_equal_repeats_beyond_the_samples(large):
    counts = np.random.default_rng(0).integers(0, 4, len(large))
    weighted = NIGMixture(**QUICK).fit(large, sample_weight=counts)
    repeated = NIGMixture(**QUICK).fit(large.repeat(counts, 0))
    assert_array_equal(weighted.labels_.repeat(counts), repeated.labels_)
    assert_allclose(weighted.elbo_, repeated.elbo_, rtol=1e-9)
