"""Events are compensated once and transformed once, or else refused."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pyro_nig._tables.cytometry.frames import prepare
from pyro_nig._tables.cytometry.preparation import Preparation
from tests.tables.tubes import DETECTORS, SPILL, dyes, fcs, labelled, tube

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SIGNAL = dyes()
PREPARED = np.arcsinh(SIGNAL / 150)
STAINS, MARKERS = DETECTORS[1:4], ("CD4", "CD8", "CD3")
MATRIX = {"SPILL": ",".join(map(str, [3, *STAINS, *SPILL.ravel()]))}


def steps(frame):
    return Preparation.from_dict(frame.attrs["preparation"])


@pytest.mark.parametrize("options", [{}, {"cofactor": 0}, {"transformed": True}], ids=str)
def test_a_transformed_export_that_kept_its_matrix_stays_as_it_is(frame_of, options):
    assert_allclose(frame_of(fcs(PREPARED, STAINS, MATRIX), **options), PREPARED, atol=1e-6)


def test_an_export_may_leave_its_unstained_detectors_linear(frame_of):
    content = fcs(np.c_[PREPARED[:, :2], SIGNAL[:, 2]], STAINS, MATRIX | labelled("CD4", "CD8"))
    assert_allclose(frame_of(content), PREPARED[:, :2], atol=1e-6)


def test_stains_on_two_scales_need_a_flag(frame_of):
    content = fcs(np.c_[PREPARED[:, :2], SIGNAL[:, 2]], STAINS, labelled(*MARKERS))
    with pytest.raises(ValueError, match=r"'CD4', 'CD8' are as small .* --cofactor NAME=0"):
        frame_of(content)
    assert_allclose(frame_of(content, cofactor={"CD4": 0, "CD8": 0}), PREPARED, atol=1e-6)


def test_small_linear_values_are_compensated_when_the_user_says_so(frame_of):
    content = fcs(SIGNAL @ SPILL / 1e4, STAINS, MATRIX)
    assert_allclose(frame_of(content, transformed=False, cofactor=0.015), PREPARED, atol=1e-5)
    with pytest.warns(UserWarning, match="taken as linear, as asked"):
        assert_allclose(frame_of(content, cofactor=0.015), PREPARED, atol=1e-5)


@pytest.mark.parametrize("form", ["FJComp-{}", "Comp-{}", "<{}>"])
@pytest.mark.parametrize("labels", [STAINS, MARKERS])
def test_channels_named_as_compensated_are_not_compensated_again(frame_of, form, labels):
    content = fcs(SIGNAL, list(map(form.format, STAINS)), MATRIX | labelled(*labels))
    assert_allclose(frame := frame_of(content), PREPARED, atol=1e-5)
    assert_allclose(prepare(SIGNAL, steps(frame)), PREPARED, atol=1e-5)


def test_compensated_values_under_their_old_names_and_matrix_need_a_flag(frame_of):
    content = fcs(SIGNAL, STAINS, MATRIX)
    with pytest.raises(ValueError, match=r"seem compensated already.* --no-compensation"):
        frame_of(content)
    assert_allclose(frame_of(content, compensation=False), PREPARED, atol=1e-5)
    twice = frame_of(content, compensation=True, cofactor=0)
    assert_allclose(twice, SIGNAL @ np.linalg.inv(SPILL), rtol=1e-3, atol=1e-2)
    assert_allclose(prepare(frame_of(content, raw=True), steps(twice)), twice)


@pytest.mark.parametrize("seed", range(20))
def test_uncompensated_events_raise_no_false_alarm(frame_of, seed):
    rng = np.random.default_rng(seed)
    spill = np.where(np.eye(6), 1, rng.uniform(0, 0.4, (6, 6)) * (rng.random((6, 6)) < 0.4))
    stained = (rng.random((5, 6)) < seed / 30)[rng.integers(5, size=500)]
    signal = stained * rng.lognormal(8, 0.5, (500, 6))
    names = [f"FL{n}-A" for n in range(6)]
    stated = spill * np.where(np.eye(6), 1, rng.uniform(0.7, 1.4, (6, 6)))  # a poor matrix
    matrix = {"SPILL": ",".join(map(str, [6, *names, *stated.ravel()]))}
    frame = frame_of(fcs(signal @ spill + rng.normal(0, 50, signal.shape), names, matrix))
    assert frame.attrs["notes"][0].startswith("Compensated")


@pytest.mark.parametrize("release", ["this", "0.2"])
def test_prepared_events_that_lost_their_attrs_are_refused(frame_of, release):
    frame = frame_of(tube(SIGNAL, MARKERS))
    if release == "0.2":
        del frame.attrs["preparation"]["appearance"]
    joined = pd.concat([frame, frame_of(tube(SIGNAL, MARKERS, SPILL.T))])
    for X in (
        joined,
        frame.to_numpy(),
        np.arcsinh(frame_of(tube(SIGNAL, MARKERS), raw=True) / 150),
    ):
        with pytest.raises(ValueError, match=r"transformed already.*model\[-1\]"):
            prepare(X, steps(frame))


def test_attrs_are_not_believed_against_the_values(frame_of):
    frame = frame_of(tube(SIGNAL, MARKERS))
    linear = 150 * np.sinh(frame)
    linear.attrs = frame.attrs
    with pytest.raises(ValueError, match="its values are linear"):
        prepare(linear, steps(frame))


def test_a_few_dim_events_are_linear_if_the_model_had_many(frame_of):
    counts = np.r_[np.abs(SIGNAL) / 20, np.abs(SIGNAL) / 2e3]
    preparation = steps(frame_of(fcs(counts, ["Sm147Di", "Nd148Di", "Sm149Di"])))
    assert_allclose(prepare(counts[-3:], preparation), np.arcsinh(counts[-3:] / 5), rtol=1e-6)


def test_a_model_of_transformed_events_refuses_linear_ones(frame_of):
    preparation = steps(frame_of(fcs(PREPARED, STAINS)))
    assert_allclose(prepare(PREPARED[:1], preparation), PREPARED[:1], rtol=1e-6)
    with pytest.raises(ValueError, match="these values are linear"):
        prepare(SIGNAL, preparation)


def test_a_study_with_many_matrices_has_none_for_a_bare_table(frame_of):
    first, second = (steps(frame_of(tube(SIGNAL, MARKERS, own))) for own in (SPILL, SPILL.T))
    with pytest.raises(ValueError, match="each file with its own matrix"):
        prepare(SIGNAL @ SPILL, first.shared_with(second))


@pytest.mark.parametrize("case", ["transformed", "labelled by detector"])
def test_a_model_of_release_0_2_repeats_its_own_steps(frame_of, case):
    """It compensated these exports, and was fitted to the result."""
    values, names, labels = PREPARED, STAINS, {}
    if case != "transformed":
        values, names, labels = SIGNAL, [f"FJComp-{n}" for n in STAINS], labelled(*STAINS)
    columns = [
        {"name": name, "detector": name, "marker": "", "cofactor": None, "low": None, "high": None}
        for name in names
    ]
    old = {"columns": columns, "compensation": "file", "spillover": None, "raw": False}
    raw = frame_of(fcs(values, names, MATRIX | labels), raw=True)
    with warnings.catch_warnings(action="ignore"):
        found = prepare(raw, Preparation.from_dict(old))
    assert_allclose(found, values @ np.linalg.inv(SPILL), rtol=1e-4, atol=1e-3)
