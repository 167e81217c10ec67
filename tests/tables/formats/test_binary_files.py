import datetime
import decimal
import io
import sys

import flowio
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyro_nig._tables import TableError

VALUES = np.array([[3.5, 79], [-1.75, 54], [3.125, 1074]])
ROWS = [["x", "y"], *VALUES.tolist()]


def saved(save):
    stream = io.BytesIO()
    save(stream)
    return stream.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def npy(array):
    return saved(lambda stream: np.save(stream, array))


def fcs():
    events = np.column_stack([VALUES, [0.1, 0.2, 0.4]]).ravel().tolist()
    channels, markers = ["FL1-A", "FL2-A", "Time"], ["CD3", "CD4", ""]
    return saved(lambda stream: flowio.create_fcs(stream, events, channels, markers))


FILES = {
    "excel": lambda: workbook(data=ROWS),
    "parquet": lambda: saved(pd.DataFrame(VALUES, columns=["x", "y"]).to_parquet),
    "npy": lambda: npy(VALUES),
    "fcs": fcs,
}


@pytest.mark.parametrize("kind", FILES)
def test_each_format_is_told_by_content_and_takes_a_cofactor(load, kind):
    assert_array_equal(load(FILES[kind]()).values, VALUES)
    assert_allclose(np.sinh(load(FILES[kind](), arcsinh=5).values) * 5, VALUES)


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("length", [20, -10])
def test_a_truncated_file_is_refused(load, kind, length):
    with pytest.raises(TableError, match="damaged"):
        load(FILES[kind]()[:length])


@pytest.mark.parametrize(
    ("extra", "module"),
    [("excel", "python_calamine"), ("parquet", "pyarrow.parquet")],
)
def test_a_missing_extra_is_named(load, monkeypatch, extra, module):
    content = FILES[extra]()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(TableError, match=rf"pip install 'pyro-nig\[{extra}\]'"):
        load(content)


def test_a_sheet_laid_out_by_hand(load):
    day = datetime.date(2024, 1, 2)
    rows = [
        [],
        [None, "Report"],
        [None, "day", "x", "y"],
        [None, day, "3,5", 79],
        [],
        [None, day, "-1,75", "54"],
        [None, day, 3.125, 1074],
        [None, "Total", 4.875, 1207],
    ]
    data = load(workbook(notes=[["About this file"]], data=rows))
    assert_array_equal(data.values, VALUES)
    assert data.left_out["day"] == "dates or times"
    rows[5][3] = "lost"
    with pytest.raises(TableError, match="row 6, column 'y': 'lost'"):
        load(workbook(data=rows))


def test_several_sheets_of_data_need_a_choice(load):
    content = workbook(First=ROWS, Second=ROWS[:3])
    with pytest.raises(TableError, match="--sheet: 'First', 'Second'"):
        load(content)
    with pytest.raises(TableError, match="not one of the sheets"):
        load(content, sheet="Third")
    for sheet in ("second", "2"):
        assert_array_equal(load(content, sheet=sheet).values, VALUES[:2])


def test_parquet_types(load):
    frame = pd.DataFrame(
        {
            "count": pd.array([4, None, 9], dtype="Int64"),
            "price": [decimal.Decimal(text) for text in ("1.125", "2.500", "0.125")],
            "when": pd.date_range("2024-01-01", periods=3),
            "kind": pd.Categorical(["a", "b", "a"]),
            "flag": [True, False, None],
            "parts": [[1, 2], [3, 4], [5, 6]],
        },
        index=[7, 3, 11],
    )
    data = load(saved(frame.to_parquet), truth="kind")
    assert_array_equal(data.values, [[4, 1.125], [np.nan, 2.5], [9, 0.125]])
    assert list(data.left_out) == ["when", "kind", "flag", "parts", "__index_level_0__"]
    assert data.truth.tolist() == [0, 1, 0]


def test_npy_stays_on_disk(load):
    values = load(npy(VALUES.astype(np.float32))).values
    assert isinstance(values, np.memmap)
    assert values.dtype == np.float32


def test_npy_vectors_and_records(load):
    assert_array_equal(load(npy(VALUES[:, 0])).values, VALUES[:, :1])
    data = load(npy(np.rec.fromarrays([*VALUES.T, [b"a", b"b", b"c"]], names="x,y,z")))
    assert data.columns == ("x", "y")
    assert_array_equal(data.values, VALUES)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}, {}]), "Python objects"),
        (np.zeros((2, 2, 2)), "shape"),
        (np.zeros((0, 2)), "no rows"),
        (VALUES * 1j, "real number"),
        (np.array([[1.5, 2], [3, -np.inf]]), "row 2, column 'V2': '-inf' is infinite"),
    ],
)
def test_unusable_arrays_are_refused(load, array, message):
    with pytest.raises(TableError, match=message):
        load(npy(array))


def test_fcs_channels_answer_to_their_markers(load):
    assert load(fcs()).left_out == {"Time": "acquisition time"}
    assert load(fcs(), "cd4,FL1-A").columns == ("FL2-A", "FL1-A")


def test_a_parquet_page_that_fails_its_checksum_is_refused(read):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    values, stream = np.linspace(0.1, 1, 20), io.BytesIO()
    plain = {"compression": "none", "use_dictionary": False}
    parquet.write_table(arrow.table({"x": values}), stream, write_page_checksum=True, **plain)
    assert read(stream.getvalue()).n_rows == 20
    with pytest.raises(TableError, match="damaged"):
        read(stream.getvalue().replace(values[5].tobytes(), values[6].tobytes()))
