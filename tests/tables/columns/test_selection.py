from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pyro_nig._tables import TableError, read_table, select_columns, select_model_columns

CRABS = Path(__file__).parents[3] / "examples" / "data" / "crabs.csv"
SMALL = "Body Mass,x,X,kind\n1.5,2,3,a\n4.5,7,9,b\n"
RNG = np.random.default_rng(0)


def beside_a_measurement(name, cells):
    return pd.DataFrame({name: cells, "x": np.linspace(0, 1, len(cells))}).to_csv(index=False)


def test_crabs_agrees_with_pandas():
    frame = pd.read_csv(CRABS)
    data = select_columns(read_table(CRABS), truth="SP, sex")
    assert_array_equal(data.values, frame[["FL", "RW", "CL", "CW", "BD"]])
    assert list(data.left_out) == ["sp", "sex", "index"]
    assert [data.truth_classes[code] for code in data.truth] == list(frame.sp + "/" + frame.sex)


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("a", np.arange(101, 131), "row numbers"),
        ("a", np.r_[1:12, 1:20], "restart within groups"),
        ("a", RNG.permutation(30), "another order"),
        ("", [7, 3, 12], "row names"),
        ("Unnamed: 0", [7, 3, 12], "row names"),
        ("PatientID", [7, 7, 12], "identifiers"),
        ("sample_id", ["7", "8a", "12"], "identifiers"),
        ("a", ["2024-01-02", "3/4/2024", "5 Mar 2024"], "dates"),
        ("date", [20240102, 20240107], "dates"),
        ("a", [None, None], "empty"),
        ("a", [4, 4, 4], "same value"),
        ("a", [True, False], "text"),
        ("a", ["u", "v", "w", "4"], "mostly text"),
        ("class", [1, 2, 2, 1, 1, 2], "class codes"),
    ],
)
def test_what_is_no_measurement_is_left_out_with_its_reason(load, name, cells, reason):
    data = load(beside_a_measurement(name, cells))
    assert data.columns == ("x",)
    assert reason in next(iter(data.left_out.values()))


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("age", np.sort(RNG.integers(20, 40, 60))),
        ("rating", RNG.integers(1, 4, 60)),
        ("acid", [7, 3, 12]),
        ("NO", RNG.integers(0, 30, 60)),
        ("index", [0.5, 0.7, 0.1]),
        ("target", RNG.normal(size=30)),
    ],
)
def test_measurements_that_resemble_identifiers_are_kept(load, name, cells):
    assert load(beside_a_measurement(name, cells)).columns == (name, "x")


def test_a_column_of_mostly_one_word_is_not_dropped(load):
    with pytest.raises(TableError, match="row 3, column 'a': '<LOD'"):
        load(beside_a_measurement("a", [1.5, *["<LOD"] * 9, 2.5, 3.5]))


@pytest.mark.parametrize("typed", [" body  mass , X", "BODY_MASS,X,", "1,3", ["body mass", "X"]])
def test_columns_are_found_as_people_type_them(load, typed):
    data = load(SMALL, typed)
    assert data.columns == ("Body Mass", "X")
    assert_array_equal(data.values, [[1.5, 3], [4.5, 9]])
    assert data.left_out == {"x": "not in --columns", "kind": "not in --columns"}


@pytest.mark.parametrize(
    ("columns", "truth", "message"),
    [
        ("body mas", None, "Did you mean 'Body Mass'"),
        (None, "knd", "--truth: there is no column 'knd'. Did you mean 'kind'"),
        ("x,x", None, "twice"),
        (" ", None, "names no column"),
        ("kind", None, "'kind' is categorical, and only numeric"),
        ("x", "x", "both"),
    ],
)
def test_a_bad_choice_is_explained(load, columns, truth, message):
    with pytest.raises(TableError, match=message):
        load(SMALL, columns, truth)


def test_faults_in_other_columns_do_not_matter(load):
    assert load("a,a,b,x\n1,2,3,1.5\n4,5,inf,2.5\n", "x").columns == ("x",)


def test_labels_are_trimmed_and_may_be_unknown(load):
    data = load("c,x\nNone,1.5\n None ,2\nNA,3\nAa,5\nAA,7\n", truth="c")
    assert data.truth_classes == ("AA", "Aa", "None")
    assert data.truth.tolist() == [2, 2, -1, 1, 0]
    assert any("look alike" in note for note in data.notes)


def test_a_model_finds_its_columns_by_name(read):
    data = select_model_columns(read("Y,note,x\n2,a,\n"), ["x", "y"])
    assert_array_equal(data.values, [[np.nan, 2]])
    assert data.left_out == {"note": "not in the model"}
    with pytest.raises(TableError, match="the model's columns: there is no column 'z'"):
        select_model_columns(read(SMALL), ["x", "z"])


def test_a_model_is_matched_by_position_only_where_names_are_lacking(read):
    assert select_model_columns(read("1.5,2\n"), ["x", "y"]).values.tolist() == [[1.5, 2]]
    assert select_model_columns(read(SMALL), 3).columns == ("Body Mass", "x", "X")
    with pytest.raises(TableError, match="the model has 2 columns and the file has 3"):
        select_model_columns(read("1.5,2,7\n2.5,4,9\n"), ["x", "y"])


def sized(header, cell):
    """Thirty rows of a measurement and one more column."""
    return "\n".join([f"size,{header}", *(f"{i * 7 % 30}.5,{cell(i)}" for i in range(30))])


@pytest.mark.parametrize(
    ("name", "cell", "reason"),
    [
        ("visit", lambda i: f"2024{i % 12 + 1:02}{i * 5 % 28 + 1:02}", "dates or times"),
        ("revenue", lambda i: 20240101 + 977 * i, None),
        ("ZIP code", lambda i: f"{i * 3571:05}", "identifiers"),
        ("phone calls", lambda i: i * i % 17, None),
    ],
)
def test_dates_and_addresses_in_digits(load, name, cell, reason):
    assert load(sized(name, cell)).left_out.get(name) == reason


def test_the_results_of_an_earlier_run_are_not_measurements(load):
    text = sized("cluster_2,probability,outlier_score", lambda i: f"{i % 2},0.{i},1.{i}")
    assert load(text).columns == ("size",)
    assert load(text, "size,probability").columns == ("size", "probability")
    assert load(sized("probability", lambda i: f"0.{i}")).columns == ("size", "probability")


@pytest.mark.parametrize(
    ("code", "step", "noted"),
    [(-999, 100, True), (9999, 3, True), (999, 33, False), (-99, -3, False)],
)
def test_a_likely_code_for_missing_is_pointed_out(load, code, step, noted):
    text = sized("mass", lambda i: i * step if i else code)
    assert any(f"--missing={code}" in note for note in load(text).notes) == noted
    assert not any("--missing" in note for note in load(text, missing=(str(code),)).notes)


@pytest.mark.parametrize(
    ("name", "cell", "reason"),
    [
        ("Time", lambda i: i * i / 7, "clock"),
        ("time (s)", lambda i: i // 2, "clock"),
        ("Time", lambda i: i * 11 % 30 / 7, None),
        ("reaction time", lambda i: i * i / 7, None),
        ("Event #", lambda i: i * i, "row numbers"),
        ("events", lambda i: i * i, None),
        ("patient", lambda i: 101 + i // 8, "--groups"),
        ("Batch No.", lambda i: i * i % 3, "--groups"),
        ("batch size", lambda i: 2 ** (i // 8), None),
    ],
)
def test_an_export_s_bookkeeping(load, name, cell, reason):
    found = load(sized(name, cell)).left_out.get(name)
    assert reason in found if reason else found is None


def test_sorted_times_alone_are_measurements(load):
    assert load("time\n" + "\n".join(f"{i * i}.5" for i in range(30))).columns == ("time",)


def test_codes_in_runs_under_another_name_get_a_hint(load):
    assert "--groups" in load(beside_a_measurement("k", np.repeat([3, 1, 7], 30))).notes[-1]


def test_exclude_and_groups(read):
    table = read(SMALL)
    data = select_columns(table, exclude="body mass,3", groups="kind")
    assert (data.columns, data.left_out["X"]) == (("x",), "in --exclude")
    assert data.groups.tolist() == ["a", "b"]
    assert select_columns(table, "x,X", exclude="x").columns == ("X",)
    with pytest.raises(TableError, match="--exclude: there is no column 'z'"):
        select_columns(table, exclude="z")
    with pytest.raises(TableError, match=r"names no group.*row 3"):
        select_columns(read("x,g\n1.5,a\n2.5,\n"), groups="g")
