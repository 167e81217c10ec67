import csv
import gzip
import io
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pyro_nig._tables import ReadOptions, TableError, read_table

NAN = np.nan
CLEAN = "name,x,y\nZoë,3.6,79\nBob,-1.8,54\nAl,3.333,1074\n"
VALUES = [[3.6, 79], [-1.8, 54], [3.333, 1074]]
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    **{
        codec: CLEAN.encode(codec)
        for codec in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "cp1251": CLEAN.replace("Zoë", "Зоя").encode("cp1251"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "  " + CLEAN.replace(",", " \t  ").replace("\n", " \n  "),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": 'name,x,y\nZ,"3,6",79\nB,"-1,8",54\nA,"3,333",1074\n',
    "thousands": CLEAN.replace("1074", '"1,074"'),
    "thousands with points": GERMAN.replace("1074", "1.074"),
    "thousands with spaces": GERMAN.replace("1074", "1\u202f074"),
    "thousands with apostrophes": CLEAN.replace("1074", "1'074"),
    "minus sign": CLEAN.replace("-", "−"),
    "brackets": CLEAN.replace("-1.8", "(1.8)"),
    "trailing minus": CLEAN.replace("-1.8", "1.8-"),
    "full width": CLEAN.replace("3.6", "３．６"),
    "extra spaces": CLEAN.replace(",", " , "),
    "space before quote": CLEAN.replace(",x,y", ', "x", "y"'),
    "title": "My report\n\n" + CLEAN,
    "padded title": "Report,,\n,,\n" + CLEAN,
    "settings": "Rows:,3,\nDate:,2024-01-01,\n" + CLEAN,
    "comments": "# a, b, c\n" + CLEAN.replace("Bob", "# one, two, three, four\nBob") + "# end\n",
    "commented header": "# " + CLEAN,
    "groups": "Who,Values,\n" + CLEAN,
    "units": f"{HEADER}\n,mm,(kg)\n{BODY}",
    "sep line": "sep=;\n" + GERMAN,
    "fence": f"```csv\n{CLEAN}```\n",
    "blank rows": "\n" + CLEAN.replace("\nBob", "\n\n,,\n  \nBob") + ",,\n\n",
    "total": CLEAN + "Total,5.133,1207\n",
    "remark": CLEAN + "\nMeasured in spring\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in the header": f"{HEADER},\n{BODY}",
    "trailing delimiter in the rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing delimiters in one row": CLEAN.replace("54", "54,,"),
    "R row names": CLEAN.replace("name", '""'),
    "R write.table": CLEAN.replace("name,", "").replace(",", " "),
    "line break in a cell": CLEAN.replace("Bob", '"Bob\nJr"').replace("Al", '\n"A\nl"'),
    "nul": CLEAN.replace("Bob", "Bob\0\0"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_as_people_save_it_equals_the_clean_one(load, content):
    data = load(content)
    assert data.columns == ("x", "y")
    assert_array_equal(data.values, VALUES)
    assert len(data.left_out) == 1


@settings(max_examples=150)
@given(
    rows=st.integers(1, 4).flatmap(
        lambda width: st.lists(
            st.lists(st.floats(allow_infinity=False), min_size=width, max_size=width), max_size=8
        ).map(lambda rows: [[0.25] * width, *rows])
    ),
    delimiter=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "Results\n\n", "# made by a script\n"]),
)
def test_every_dialect_gives_back_the_exact_numbers(
    load, rows, delimiter, decimal, line_end, quoting, encoding, title
):
    names = [f"é{j}" for j in range(len(rows[0]))]
    stream = io.StringIO(newline="")
    writer = csv.writer(stream, delimiter=delimiter, lineterminator=line_end, quoting=quoting)
    writer.writerows([names, *([repr(x).replace(".", decimal) for x in row] for row in rows)])
    data = load((title + stream.getvalue()).encode(encoding), names, skip_footer=0)
    assert_array_equal(data.values, rows)


def test_spaces_between_decimal_commas(load):
    assert load("Results\n\na b\n0,25 0,25\n100000000,0 0,0\n").columns == ("a", "b")


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from([*'12,,;\t \n\n\n"-.#a', "3.5", "NA", "\r", "é", "Total", "1e999"]),
        max_size=30,
    ).map("".join)
)
def test_any_text_is_read_or_refused_with_a_table_error(read, load, text):
    try:
        table = read(text)
        assert [len(row) for row in table.text_rows()] == [len(table.names)] * table.n_rows
        assert not np.isinf(load(text).values).any()
    except TableError:
        pass


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3.6,79\n1.8,54\n", [[3.6, 79], [1.8, 54]]),
        ("3,6;79\n1,8;54\n", [[3.6, 79], [1.8, 54]]),
        ("Old Faithful eruptions data\n\n3.6,79\n1.8,54\n", [[3.6, 79], [1.8, 54]]),
        ("NA,79\n1.8,54\n2.5,60\n", [[NAN, 79], [1.8, 54], [2.5, 60]]),
        ("NA,NA\n1.8,54\n2.5,60\n", [[NAN, NAN], [1.8, 54], [2.5, 60]]),
        ("a,3.6\nb,1.8\n", [[3.6], [1.8]]),
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("3.6\n1.8\n", [[3.6], [1.8]]),
    ],
)
def test_no_row_is_lost_without_a_header(load, text, expected):
    data = load(text)
    assert_array_equal(data.values, expected)
    assert any("no header" in note for note in data.notes)


@pytest.mark.parametrize(
    ("text", "columns", "expected"),
    [
        ("x\n0,13\n2\n1,261\n", ("x",), [[0.13], [2], [1.261]]),
        ("body mass\n1.5\n2.5\n", ("body mass",), [[1.5], [2.5]]),
        ("x\nn/a\n2.5\n3.5\n", ("x",), [[NAN], [2.5], [3.5]]),
        ("Na\n1.5\n2.5\n", ("Na",), [[1.5], [2.5]]),
        (",0,1\n0,1.5,2.5\n1,3.5,4.5\n", ("0", "1"), [[1.5, 2.5], [3.5, 4.5]]),
        ("# x y\n1.5 2\n3.5 4\n", ("x", "y"), [[1.5, 2], [3.5, 4]]),
        ("x,y\n$1.5,2%\n$3.5,4%\n", ("x", "y"), [[1.5, 2], [3.5, 4]]),
        ("c,x\nAverage,1.5\nHigh,4\nAverage,2\n", ("x",), [[1.5], [4], [2]]),
        ("c,x\n#f00,1.5\n#0f0,4\n#00f,NA\n", ("x",), [[1.5], [4], [NAN]]),
        ("x,y\n1.5,2\n3.5,4\n#N/A,#N/A\n", ("x", "y"), [[1.5, 2], [3.5, 4], [NAN, NAN]]),
    ],
)
def test_headers_and_rows_that_resemble_something_else(load, text, columns, expected):
    data = load(text)
    assert data.columns == columns
    assert_array_equal(data.values, expected)


@pytest.mark.parametrize(
    ("text", "flag", "options", "first_row"),
    [
        ("x\ty\n1,234\t5\n2,500\t7\n", "--decimal", {"decimal": "comma"}, [1.234, 5]),
        ("x;y\n1.234;5\n2.500;7\n", "--decimal", {"decimal": ","}, [1234, 5]),
        ("3,6\n1,08\n2\n", "--decimal", {"decimal": ","}, [3.6]),
        ("2019,2020\n1.5,7\n2.5,9\n", "--header", {"header": True}, [1.5, 7]),
        ("x,450\n1.5,7\n2.5,9\n", "--header", {"header": True}, [1.5, 7]),
        ("Report\nx\n1.5\n2.5\n", "--skip-rows 1", {"skip_rows": 1}, [1.5]),
        ("x,y\n1,3\n5,2\n2,8\n4,1\n3,6\n15,20\n", "--skip-footer", {"skip_footer": 1}, [1, 3]),
        ("x,y\n1.5,2\nlost,3\n2.5,7\n", "--missing", {"missing": ("LOST",)}, [1.5, 2]),
        ("x,y\n1.5,2\n-Inf,3\n2.5,7\n", "--missing", {"missing": ("-inf",)}, [1.5, 2]),
        ("x,y\n5,2\n5%,3\n2.5,7\n", "--missing", {"missing": ("5%",)}, [5, 2]),
        ("Pressures\n\n120,80\n135,85\n", "--delimiter", {"delimiter": "comma"}, [120, 80]),
        ("x:y\n1.5:2\n2.5:7\n", "--delimiter", {"delimiter": ":"}, [1.5, 2]),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(load, text, flag, options, first_row):
    with pytest.raises(TableError, match=flag):
        load(text)
    assert_array_equal(load(text, **options).values[0], first_row)


def test_a_code_page_is_reported_and_can_be_named(load):
    content = "длина,вес\n1.5,2\n2.5,7\n".encode("cp1251")
    assert "--encoding" in load(content).notes[0]
    assert load(content, encoding="cp1251").columns == ("длина", "вес")
    with pytest.raises(TableError, match=r"not utf-8 text.*--encoding"):
        load(content, encoding="utf-8")


@pytest.mark.parametrize(
    "cell", ["", " ", "NA", " n/a ", "NaN", "Null", "#N/A", "#DIV/0!", "#REF!", "?", ".", "-"]
)
@pytest.mark.parametrize("row", [0, 1, 2])
def test_missing_values_become_nan(load, cell, row):
    expected = np.array(VALUES)
    data = load(CLEAN.replace(str(expected[row, 0]), cell))
    expected[row, 0] = NAN
    assert_array_equal(data.values, expected)
    assert f"1 of 3 values missing, first in row {row + 2}" in data.notes[-1]


def test_a_missing_code_matches_by_value(load):
    data = load("x\n1.5\n-999.0\n2.5\n", missing=("-999",))
    assert_array_equal(data.values[:, 0], [1.5, NAN, 2.5])


@pytest.mark.parametrize("cell", ["about 3", "<LOD", "1.2.3", "5%", "10²", "inf", "1e999"])
@pytest.mark.parametrize("row", [0, 1, 2])
def test_a_bad_cell_is_named_by_row_and_column(load, cell, row):
    with pytest.raises(TableError, match=rf"row {row + 4}, column 'x'"):
        load("Title\n\n" + CLEAN.replace(str(VALUES[row][0]), cell))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("oops,1", "row 5002, column 'x': 'oops' is not a number"),
        ('"3,5",1', "row 5002, column 'x'.*decimal point"),
        ("1.5", "row 5002 .* has 1 cell where the table has 2"),
        ("1.5,2,3", "row 5002 .* has 3 cells where the table has 2"),
        ('"1.5,2', "row 5002: a quote"),
    ],
)
def test_a_fault_far_below_the_sampled_rows_is_found(load, row, message):
    rows = "".join(f"{i}.5,{i % 7}\n" for i in range(5000))
    with pytest.raises(TableError, match=message):
        load(f"x,y\n{rows}{row}\n{rows}")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (",x\na,oops\nb,1.5\nc,2.5\n", "row 2 .*oops"),
        ("\ufeff \n,,\n", "is empty"),
        ("x,y\n", "header but no data"),
        ("x,y\n,\n\n", "header but no data"),
        ("a,b\nu,v\nw,z\n", "no numeric column.*'a': text"),
        ("x,x\n1.5,2\n3,4\n", "'x' is duplicated, in columns 1 and 2"),
        ("x,y\n1.5,2\n3\n", "row 3 .* has 1 cell"),
        ("x,y\n1.5,2,7\n3,4\n5,6\n", "row 2 .* has 3 cells"),
        ("x,y,z\n1.5,2\n3,4\n", "row 1 .* does not name the 2 columns"),
        ("x,y\n1.5,2,7\n3.5,4,8\n", "row 2 .* has 3 cells"),
        (np.random.default_rng(0).bytes(4000), "binary data"),
        (bytes(100), "binary data"),
        (gzip.compress(CLEAN.encode())[:-9], "gzip file is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_a_file_without_a_usable_table_is_refused(load, content, message):
    with pytest.raises(TableError, match=message):
        load(content)


def test_a_path_that_is_no_file_is_refused(tmp_path):
    with pytest.raises(TableError, match="is a directory"):
        read_table(tmp_path)
    with pytest.raises(TableError, match=r"absent\.csv: No such file"):
        read_table(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    "option",
    [
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"delimiter": "::"},
        {"decimal": "x"},
        {"skip_rows": -1},
        {"arcsinh": 0},
        {"arcsinh": NAN},
    ],
)
def test_a_bad_option_names_its_flag(option):
    with pytest.raises(TableError, match="--" + next(iter(option)).replace("_", "-")):
        ReadOptions(**option)


def test_standard_input_is_read_without_torch():
    code = (
        "import sys; from pyro_nig._tables import read_table, select_columns;"
        "print(select_columns(read_table('-')).values.tolist() , 'torch' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], input=GERMAN.encode("utf-16"), capture_output=True, check=True
    )
    assert done.stdout.decode().strip() == f"{np.array(VALUES).tolist()} False"


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("header", ["a;b", '"a";"b"'])
def test_files_joined_end_to_end(load, header, mark):
    selection = load(f"{mark}{header}\n1,5;2\n3,25;7\n" * 2)
    assert selection.values.tolist() == [[1.5, 2], [3.25, 7]] * 2
    assert "Repeats of the header skipped: 1." in selection.notes


@pytest.mark.parametrize(
    ("name", "page"),
    [("Длина тела", "cp1251"), ("długość", "cp1250"), ("μήκος", "cp1253"), ("長さ", "cp932")],
)
def test_an_expected_name_tells_the_code_page(load, name, page):
    content = f"{name};b\n1,5;2\n3,25;7\n".encode(page)
    assert load(content, name.upper(), expected_names=(name.upper(),)).columns == (name,)
