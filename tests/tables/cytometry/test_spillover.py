import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pyro_nig._tables import TableError
from pyro_nig._tables.cytometry.spillover import own_spillover
from pyro_nig._tables.tube import Tube
from tests.tables.tubes import SPILL, dyes, fcs, labelled, tube

SIGNAL = dyes()
PREPARED = np.arcsinh(SIGNAL / 150)
NAMES = ["525/50 B-A", "PE-Cy5.5-A", "APC-A"]
R_NAMES = ["X525.50.B.A", "PE.Cy5.5.A", "APC.A"]
FLOWJO_NAMES = [f"{name.replace('/', '_')} :: CD{n}" for n, name in enumerate(NAMES)]


@pytest.fixture
def with_matrix(frame_of, tmp_path):
    def with_matrix(matrix, spill=SPILL, **writing):
        matrix.to_csv(tmp_path / "spill.csv", **writing)
        return frame_of(fcs(SIGNAL @ spill, NAMES), spillover=tmp_path / "spill.csv")

    return with_matrix


@pytest.mark.parametrize("columns", [NAMES, R_NAMES, FLOWJO_NAMES, [f"Comp-{n}" for n in NAMES]])
@pytest.mark.parametrize("rows", [NAMES, R_NAMES, FLOWJO_NAMES, [name[:-2] for name in NAMES]])
def test_rows_and_columns_are_matched_by_name(with_matrix, rows, columns):
    matrix = pd.DataFrame(SPILL, rows, columns).iloc[[2, 0, 1], [1, 0, 2]]
    assert_allclose(with_matrix(matrix), PREPARED, atol=1e-5)


@pytest.mark.parametrize(
    "writing", [{"index": False}, {"index": True}, {"sep": ";", "decimal": ","}], ids=str
)
@pytest.mark.parametrize("scale", [1, 100])
def test_rows_without_names_follow_the_columns(with_matrix, writing, scale):
    matrix = pd.DataFrame(scale * SPILL, [1, 2, 3], NAMES)
    assert_allclose(with_matrix(matrix, **writing), PREPARED, atol=1e-5)


@pytest.mark.parametrize("scale", [1, 100])
def test_a_detector_may_lack_a_row_and_then_the_file_may_lack_it(with_matrix, scale):
    spill = SPILL * [[1], [1], [0]] + np.diag([0, 0, 1])
    matrix = pd.DataFrame(spill, NAMES, NAMES).iloc[:2].assign(unused=0.1)
    assert_allclose(with_matrix(scale * matrix, spill), PREPARED, atol=1e-5)


@pytest.mark.parametrize(
    ("rows", "columns", "message"),
    [
        (["CD3", "CD4", "CD8"], NAMES, "'CD3' is none of the columns"),
        ([*NAMES[:2], R_NAMES[0]], NAMES, "two rows for"),
        ([*NAMES[:2], "FITC-A"], [*NAMES[:2], "FITC-A"], "needs 'FITC-A', which the file lacks"),
    ],
)
def test_names_that_do_not_match_are_refused(with_matrix, rows, columns, message):
    with pytest.raises(ValueError, match=message):
        with_matrix(pd.DataFrame(SPILL, rows, columns))


@pytest.mark.parametrize("matrix", ["2,FL1-A,FL2-A,1,1,1,1", "2,FL1-A,FL2-A,1,0,0"])
def test_a_bad_keyword_names_the_way_round_it(frame_of, matrix):
    content = tube(SIGNAL, keywords={"$SPILLOVER": matrix})
    with pytest.raises(ValueError, match="--no-compensation"):
        frame_of(content)
    assert len(frame_of(content, compensation=False)) == len(SIGNAL)


def keyword(matrix, form):
    numbers = (format(value, form).replace(".", ",") for value in np.ravel(matrix))
    return Tube((), ",".join([str(len(matrix)), *"abcd"[: len(matrix)], *numbers]))


@pytest.mark.parametrize("form", [".4f", "g"])
def test_decimal_commas_in_the_keyword(form):
    assert_allclose(own_spillover(keyword(SPILL, form)).matrix, SPILL)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0, 0, 0.1, 0.01, 0.25, -0.02, 1e-5]), min_size=16, max_size=16))
def test_decimal_commas_are_read_rightly_or_refused(values):
    matrix = np.where(np.eye(4), 1, np.reshape(values, (4, 4)))
    try:
        found = own_spillover(keyword(matrix, "g")).matrix
    except TableError as error:
        found = str(error)
    assert "more than one way" in found if isinstance(found, str) else np.allclose(found, matrix)


def test_a_keyword_of_names_alone_is_no_matrix(frame_of):
    frame = frame_of(tube(SIGNAL, spill=None, keywords={"$SPILLOVER": "2,FL1-A,FL2-A"}))
    assert_allclose(frame, PREPARED[:, :2], atol=1e-5)
    assert "lists no numbers" in frame.attrs["notes"][0]


def test_the_readings_that_the_matrix_covers_are_modelled(frame_of):
    heights, areas = ([f"FL{n}-{pulse}" for n in "123"] for pulse in "HA")
    keywords = labelled(*["CD4", "CD8", "CD3"] * 2)
    keywords["SPILL"] = ",".join(map(str, [3, *heights, *SPILL.ravel()]))
    content = fcs(np.c_[2 * SIGNAL @ SPILL, SIGNAL @ SPILL], areas + heights, keywords)
    assert_allclose(frame_of(content), PREPARED, atol=1e-5)
    note = frame_of(content, ["FL1-H", "FL2-A"]).attrs["notes"][0]
    assert note.endswith("not compensated: CD8.")
    with pytest.warns(UserWarning, match="covers none of"):
        frame_of(content, areas)
