import pickle
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_nig import load
from pyro_nig.storage import ModelFileError


@given(st.floats(0, 0.9999))
def test_a_truncated_file_is_refused(format_1, tmp_path, proportion):
    content = (format_1 / "mixture.nig").read_bytes()
    (tmp_path / "cut").write_bytes(content[: int(proportion * len(content))])
    with pytest.raises(ModelFileError, match="cut is damaged or truncated"):
        load(tmp_path / "cut")


@settings(max_examples=150)
@given(st.floats(0, 0.9999), st.integers(0, 7))
def test_a_flipped_bit_is_refused_or_harmless(format_1, tmp_path, place, bit):
    original = (format_1 / "mixture.nig").read_bytes()
    content = bytearray(original)
    content[int(place * len(content))] ^= 1 << bit
    (tmp_path / "flipped").write_bytes(content)
    try:
        loaded = load(tmp_path / "flipped")
    except ModelFileError:
        return
    loaded.save(tmp_path / "again")
    load(format_1 / "mixture.nig").save(tmp_path / "intact")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "intact").read_bytes()


def test_foreign_files_are_refused(tmp_path):
    (tmp_path / "table").write_text("a,b\n1,2\n")
    (tmp_path / "pickle").write_bytes(pickle.dumps({"a": 1}))
    np.savez(tmp_path / "arrays.npz", a=np.ones(3))
    with zipfile.ZipFile(tmp_path / "other", "w") as archive:
        archive.writestr("model.json", "[]")
    for path in tmp_path.iterdir():
        with pytest.raises(ModelFileError, match=f"{path.name} is not a pyro-nig model file"):
            load(path)


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"format_version": 99}, {}, "newer format version 99.*upgrade"),
        ({"format_version": "x"}, {}, "format version is 'x'"),
        ({"estimator": "Other"}, {}, "unknown entry 'Other'"),
        ({"n_features": 3}, {}, r"units/centre has shape \(2,\), not \(3,\)"),
        ({"feature_names": ["a"]}, {}, "1 names for 2 columns"),
        ({"covariance_type": "factor"}, {}, "n_factors contradicts"),
        ({"arcsinh": -1}, {}, "arcsinh must be"),
        ({}, {"posterior/mean": None}, "missing.*posterior/mean"),
        ({}, {"rows/labels": None}, "missing.*rows/labels"),
        ({}, {"units/scale": np.array([1, np.nan])}, "units/scale is not finite"),
        ({}, {"units/scale": np.array([1, 0.0])}, "units/scale is not positive"),
        ({}, {"units/scale": np.array([1, None])}, "[Oo]bject arrays cannot be loaded"),
    ],
)
def test_wrong_contents_are_named(edited, header, arrays, message):
    with pytest.raises(ModelFileError, match=message):
        load(edited(header, arrays))


def test_a_parameter_added_since_takes_its_default(edited):
    assert load(edited({"parameters": {"n_init": 4}})).get_params()["max_iter"] == 2000
