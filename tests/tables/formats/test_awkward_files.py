import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from pyro_nig._tables import TableError
from pyro_nig._tables.formats import compression, isolated_cells

NAN = np.nan
TEXT = b"x,y\n1.5,2\n3.5,7\n"
VALUES = [[1.5, 2], [3.5, 7]]


def saved(save):
    stream = io.BytesIO()
    save(stream)
    return stream.getvalue()


def zipped(content, *names):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names or ("data/", "data/a.csv", "__MACOSX/._a.csv"):
            archive.writestr(name, content)
    return stream.getvalue()


def workbook(rows, **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    return saved(book.save)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compressed_tables(load, pack, monkeypatch):
    assert_array_equal(load(pack(TEXT)).values, VALUES)
    assert_array_equal(load(pack(workbook([["x", "y"], *VALUES]))).values, VALUES)
    with pytest.raises(TableError, match="damaged"):
        load(pack(TEXT)[:-12])
    monkeypatch.setattr(compression, "ALWAYS_UNPACKED", 1000)
    with pytest.raises(TableError, match="unpack it first"):
        load(pack(TEXT * 100_000))


def test_an_archive_of_several_tables_is_refused(load):
    with pytest.raises(TableError, match=r"holds 2 files \('a', 'b'\)"):
        load(zipped(TEXT, "a", "b"))


@pytest.mark.parametrize("place", ["Z1048576", "XFD900", "C600000"])
def test_a_stray_cell_never_reaches_the_workbook_reader(load, place):
    content = workbook([["x", "y"], *VALUES], **{place: 5})
    trimmed = openpyxl.load_workbook(io.BytesIO(isolated_cells.without_strays(content)[0]))
    assert trimmed.active.dimensions == "A1:B3"
    data = load(content)
    assert_array_equal(data.values, VALUES)
    assert place in data.notes[-1]


@pytest.mark.parametrize(
    "row", ["NA,NA", "-,-", "--,--", "na,n/a", "(null),(null)", "#DIV/0!,#REF!"]
)
def test_a_first_row_of_missing_values_is_kept(load, row):
    assert_array_equal(load(f"x,y\n{row}\n1.5,2\n3.5,7\n").values, [[NAN, NAN], *VALUES])


@pytest.mark.parametrize("row", ["---,---,---", "-,kg,", "mm,NA,", "-,-,"])
def test_a_rule_or_units_are_still_skipped(load, row):
    assert_array_equal(load(f"x,y,z\n{row}\n1.5,2,a\n3.5,7,b\n").values, VALUES)


@pytest.mark.parametrize(
    ("fields", "tickers", "names"),
    [
        ("Close,High", "SPY,SPY", ("Close", "High")),
        ("Close,Close", "SPY,QQQ", ("SPY", "QQQ")),
        ("Close,High", "SPY,QQQ", ("Close SPY", "High QQQ")),
    ],
)
def test_a_header_of_several_levels(load, fields, tickers, names):
    top = f"Price,{fields}\nTicker,{tickers}\nDate,,\n"
    data = load(top + "2024-01-01,,\n2024-01-02,1.5,2\n2024-01-03,3.5,7\n")
    assert (data.columns, data.left_out) == (names, {"Date": "dates or times"})
    assert_array_equal(data.values, [[NAN, NAN], *VALUES])


@pytest.mark.parametrize("opening", [[["Annual factors"], ["", "x", "y"]], [["year", "u", "v"]]])
@pytest.mark.parametrize("sheet", [False, True])
def test_only_the_first_of_two_tables_is_read(load, opening, sheet):
    rows = [["Made from a database"], [], ["", "x", "y"], [192607, 1.5, 2], [192608, 3.5, 7], []]
    rows += [*opening, [1927, 20.5, 30], [1928, 21.5, 35], [], ["Copyright"]]
    content = workbook(rows) if sheet else "\r\n".join(",".join(map(str, row)) for row in rows)
    data = load(content)
    assert_array_equal(data.values, VALUES)
    assert any("another starts at row 7" in note for note in data.notes)


def test_a_gap_alone_does_not_end_the_table(load):
    assert len(load(TEXT + b"\n" + TEXT).values) == 4
    with pytest.raises(TableError, match="'lost' is not a number"):
        load(TEXT + b"\nlost,lost\n2.5,4\n")


@pytest.mark.parametrize("cell", ["word " * 32_000, "1" * 160_000 + "x"], ids=["words", "digits"])
def test_a_very_long_cell(read, load, cell):
    limit, text = csv.field_size_limit(), f'x,y,note\n1.5,2,"{cell}"\n3.5,7,short\n'
    assert_array_equal(load(text).values, VALUES)
    assert next(read(text).text_rows())[2] == cell
    assert csv.field_size_limit() == limit


def test_a_parquet_index_and_periods_are_not_measurements(read, load):
    frame = pd.DataFrame(VALUES, pd.Index([40, 7], name="key"), ["x", "y"])
    frame["month"] = pd.PeriodIndex(["2024-03", None], freq="M")
    content = saved(frame.to_parquet)
    assert load(content).left_out == {"month": "dates or times", "key": "row names"}
    assert [row[2] for row in read(content).text_rows()] == ["2024-03", ""]


def test_a_nested_date_beyond_python_is_set_aside(load):
    far = pa.array([{"when": 2**60}] * 2, pa.struct([("when", pa.timestamp("us"))]))
    data = load(saved(lambda stream: pq.write_table(pa.table({"x": [1.5, 3], "far": far}), stream)))
    assert data.left_out == {"far": "lists or records"}
