import csv
import io
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_nig._tables import TableError, read_table, spreadsheet_safe, write_table


def rows_of(path, encoding="utf-8"):
    with path.open(newline="", encoding=encoding) as stream:
        return list(csv.reader(stream))


def test_cells_keep_their_text_and_results_their_rows(read, tmp_path):
    table = read("Title\n\ncode;x;Cluster\n007;-1,50; a \n\n008;NA;b\nTotal;-1,5;\n")
    path = tmp_path / "new" / "rows.csv"
    names = write_table(path, table, {"cluster": [1, 2], "score": [-0.25, np.nan]})
    assert names == {"cluster": "cluster_2", "score": "score"}
    assert rows_of(path) == [
        ["code", "x", "Cluster", "cluster_2", "score"],
        ["007", "-1,50", " a ", "1", "-0.25"],
        ["008", "NA", "b", "2", ""],
    ]


@pytest.mark.parametrize(
    "text", ["=1+1", "+A1", "-1+1", "@SUM(A1)", " =1", "\t=1", "＝1", "-2+3+cmd|' /C x'!A0", "-e1"]
)
def test_no_cell_or_header_becomes_a_formula(read, tmp_path, text):
    table = read(f'"{text}",x\n"{text}",-1.5\nb,+2e-3\n')
    write_table(tmp_path / "rows.csv", table, {"=r": [text, "c"]})
    assert rows_of(tmp_path / "rows.csv") == [
        ["'" + text, "x", "'=r"],
        ["'" + text, "-1.5", "'" + text],
        ["b", "+2e-3", "c"],
    ]


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_stay_numbers(value):
    for text in (repr(value), f"{value:+,.2f}", repr(value).replace(".", ",")):
        assert spreadsheet_safe(text) == text


@settings(max_examples=60)
@given(st.lists(st.text('ab é,;"\n\r#', max_size=6), min_size=1, max_size=6))
def test_any_text_survives_the_round_trip(read, tmp_path, cells):
    rows = [["x", "text"], *([f"{i}.50", "t" + cell] for i, cell in enumerate(cells))]
    stream = io.StringIO(newline="")
    csv.writer(stream).writerows(rows)
    write_table(tmp_path / "rows.csv", read(stream.getvalue()), {})
    assert rows_of(tmp_path / "rows.csv") == rows


def test_an_unknown_code_page_is_written_back_as_it_came(read, tmp_path):
    write_table(tmp_path / "rows.csv", read("имя,x\nЗоя,1.5\n".encode("cp1251")), {"c": [1]})
    assert rows_of(tmp_path / "rows.csv", "cp1251") == [["имя", "x", "c"], ["Зоя", "1.5", "1"]]


def test_an_array_is_written_with_names_and_its_own_precision(tmp_path):
    np.save(tmp_path / "x.npy", np.array([[0.1, 2], [np.nan, -3]], dtype=np.float32))
    write_table(tmp_path / "rows.tsv", read_table(tmp_path / "x.npy"), {"c": [1, 2]})
    assert (tmp_path / "rows.tsv").read_text() == "V1\tV2\tc\n0.1\t2\t1\n\t-3\t2\n"


def test_the_input_is_never_overwritten(tmp_path):
    source = tmp_path / "rows.csv"
    source.write_text("x\n1.5\n")
    (tmp_path / "link").symlink_to(tmp_path)
    with pytest.raises(TableError, match="is the input file"):
        write_table(tmp_path / "link" / "rows.csv", read_table(source), {"c": [1]})
    assert source.read_text() == "x\n1.5\n"


def test_a_failed_write_leaves_the_old_file(read, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "rows.csv"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(TableError, match=r"cannot write .*No space left"):
        write_table(path, read("x\n1.5\n"), {"c": [1]})
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("rows.csv", "old")]
