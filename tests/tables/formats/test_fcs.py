import io

import flowio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import datasets
from pyro_nig._tables import TableError, read_table
from tests.tables.tubes import fcs, labelled

EVENTS = np.array([[3, 700], [258, 54], [1023, 0]])
NAMES = ["FL1-A", "FL2-A"]
PUBLIC = datasets.folder().parent / "files"


def integers(bits, order, byte_order):
    data = b"".join(int(value).to_bytes(bits // 8, order) for value in EVENTS.ravel())
    keywords = {"$DATATYPE": "I", "$P1B": bits, "$P2B": bits, "$BYTEORD": byte_order}
    return fcs(EVENTS, NAMES, keywords, data=data)


def stored(dtype, keywords, events=EVENTS):
    return fcs(EVENTS, NAMES, keywords, data=events.astype(dtype).tobytes())


def ascii_file(text, width):
    return fcs(EVENTS, NAMES, {"$DATATYPE": "A", "$P1B": width, "$P2B": width}, data=text)


WORD_SWAPPED = EVENTS.astype("<f4").view("<u2").reshape(-1, 2)[:, ::-1].tobytes()
MIXED = np.rec.fromarrays(EVENTS.T, formats="<u2,<f4").tobytes()
WRITTEN = {
    "plain": fcs(EVENTS, NAMES),
    "big-endian doubles": stored(">f8", {"$DATATYPE": "D", "$BYTEORD": "4,3,2,1"}),
    "16 bits": integers(16, "little", "1,2"),
    "24 bits": integers(24, "big", "4,3,2,1"),
    "64 bits": integers(64, "little", "1,2,3,4"),
    "flags above the range": stored("<u4", {"$DATATYPE": "I"}, EVENTS + 2**20),
    "swapped words": fcs(EVENTS, NAMES, {"$BYTEORD": "3,4,1,2"}, data=WORD_SWAPPED),
    "3.2": fcs(
        EVENTS, NAMES, {"$P1DATATYPE": "I", "$P1B": 16, "$MODE": None}, data=MIXED, version="3.2"
    ),
    "2.0": fcs(EVENTS, NAMES, dict.fromkeys(["$TOT", "$BEGINDATA", "$ENDDATA"]), version="2.0"),
    "blank offsets": fcs(EVENTS, NAMES, header_offsets=False),
    "offsets that disagree": fcs(EVENTS, NAMES, {"$BEGINDATA": 4000}),
    "end one over": fcs(EVENTS, NAMES, end=1),
    "end one short": fcs(EVENTS, NAMES, end=-1),
    "padding": fcs(EVENTS, NAMES, end=64) + bytes(64),
    "floats that claim a log scale": fcs(EVENTS, NAMES, {"$P1E": "4,1"}),
    "gain": stored("<f4", {"$P1G": "2,5"}, EVENTS * [2.5, 1]),
    "an empty value": fcs(EVENTS, NAMES, {"$COM": "", "$P1G": 1, "$OP": "/"}),
    "lower case": fcs(EVENTS, NAMES).replace(b"$BYTEORD", b"$byteord"),
    "a pointer to nothing": fcs(EVENTS, NAMES, {"$NEXTDATA": 99999}),
    "fixed text": ascii_file(b"000307000258005410230000", 4),
    "delimited text": ascii_file(b"3,700\n258 54\n1023\t0", "*"),
}


@pytest.mark.parametrize("content", WRITTEN.values(), ids=WRITTEN)
def test_a_file_as_instruments_write_it(read, content):
    table = read(content)
    assert table.names == NAMES
    assert_array_equal(np.transpose(table.columns), EVENTS)


def test_log_scale_and_clock_follow_the_standard(read):
    keywords = {"$DATATYPE": "I", "$P1E": "4,0", "$P1R": 1024, "$TIMESTEP": "0,01", "$P2G": 7}
    table = read(fcs(EVENTS, ["FL1-H", "Time"], keywords, data=EVENTS.astype("<u4").tobytes()))
    assert_allclose(table.columns[0], 10 ** (EVENTS[:, 0] / 256))
    assert_allclose(table.columns[1], [7, 0.54, 0])


def test_agrees_with_flowio_on_its_own_file(read):
    stream, events = io.BytesIO(), np.random.default_rng(0).normal(size=60).tolist()
    flowio.create_fcs(stream, events, NAMES, ["NK1/1", "γδ"], {"p1g": "2"})
    table = read(stream.getvalue())
    assert_array_equal(np.transpose(table.columns), flowio.FlowData(stream).as_array())
    assert list(table.aliases.values()) == ["NK1/1", "γδ"]


def test_supplemental_keywords(read):
    content = fcs(EVENTS, NAMES, {"$BEGINSTEXT": 4120, "$ENDSTEXT": 4129}) + b"/$P2S/CD8/"
    assert read(content).aliases[1] == "CD8"


def test_several_data_sets(read):
    content = fcs(EVENTS, NAMES, {"$NEXTDATA": 4120}) + fcs(EVENTS[:2], ["a", "b"])
    assert "first of the file's 2 data sets" in read(content).notes[0]
    assert read(content, dataset=2).names == ["a", "b"]
    with pytest.raises(TableError, match="has only 2"):
        read(content, dataset=3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"$TOT": 4}, "declares 4 events and holds 3"),
        ({"$TOT": 1}, "declares 1 events and holds 3"),
        ({"$TOT": 0}, "no events"),
        ({"$PAR": None}, "PAR is absent"),
        ({"$MODE": "U"}, "histograms"),
        ({"$BYTEORD": "1,1"}, "BYTEORD is '1,1'"),
        ({"$DATATYPE": "I", "$P1B": 10}, "packed in 10 bits"),
    ],
)
def test_a_fault_is_named(read, keywords, message):
    with pytest.raises(TableError, match=message):
        read(fcs(EVENTS, NAMES, keywords))


@settings(max_examples=300)
@given(st.dictionaries(st.integers(10, 290), st.sampled_from(b"/0 9-,*AI\0\xff"), max_size=3))
def test_a_changed_byte_is_read_or_refused_with_a_table_error(read, changes):
    content = bytearray(fcs(EVENTS, NAMES, labelled("CD4", "CD8")))
    for at, byte in changes.items():
        content[at] = byte
    try:
        table = read(bytes(content))
    except TableError:
        return
    assert {len(column) for column in table.columns} == {table.n_rows}


@pytest.mark.parametrize(
    ("name", "events"),
    [("SG_2014-09-26_Duplicate_Names.fcs", 8129), ("Cytek_xP5.fcs", 23126), ("coulter.lmd", 18110)],
)
def test_public_files(name, events):
    if not (PUBLIC / name).exists():
        pytest.skip(f"{name} is not redistributed")
    assert read_table(PUBLIC / name).n_rows == events
