import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.tables.tubes import DETECTORS, SPILL, TOP, dyes, fcs, labelled, tube

SIGNAL = dyes()


def noise(names, keywords=()):
    return fcs(np.random.default_rng(0).normal(500, 100, (30, len(names))), names, keywords)


def test_the_dyes_own_signal_is_recovered(frame_of):
    frame = frame_of(tube(SIGNAL))
    assert list(frame) == ["CD4", "CD8"]
    assert list(frame.attrs["left_out"]) == ["FSC-A", "FL3-A", "Time"]
    assert_allclose(frame, np.arcsinh(SIGNAL[:, :2] / 150), atol=1e-5)


def test_each_step_has_an_option(frame_of):
    content, observed = tube(SIGNAL), SIGNAL @ SPILL
    raw = frame_of(content, raw=True)
    assert list(raw) == DETECTORS
    assert_allclose(raw[DETECTORS[1:4]], observed, rtol=1e-6)
    assert_allclose(frame_of(content, compensation=False, cofactor=0), observed[:, :2], rtol=1e-6)
    frame = frame_of(content, ["fl2-a", "CD4", "FSC-A"], cofactor={"cd8": 20})
    assert_allclose(frame[["CD4", "CD8"]], np.arcsinh(SIGNAL[:, :2] / [150, 20]), atol=1e-4)
    assert_array_equal(frame["FSC-A"], raw["FSC-A"])
    assert list(frame_of(content, exclude=["CD4"])) == ["CD8"]


def test_saturated_events_stay_tied_at_the_end(frame_of):
    signal = SIGNAL.copy()
    signal[:20, 0] = np.linspace(1.1, 1.5, 20) * TOP
    frame = frame_of(tube(signal))
    assert np.flatnonzero(frame["CD4"] == frame["CD4"].max()).tolist() == list(range(20))
    assert frame["CD4"].max() == pytest.approx(np.arcsinh(TOP / 150))
    assert "censored: CD4 20 high" in frame.attrs["notes"][-1]
    assert frame_of(tube(signal), censoring=False)["CD4"][:20].nunique() == 20


def test_a_lower_limit_censors_no_more_other_events_than_it_holds(frame_of):
    observed = SIGNAL @ SPILL + 200
    observed[200:205, 0] = 0
    spill = ",".join(map(str, [3, 2, 3, 4, *SPILL.ravel()]))  # detectors by number
    values = frame_of(tube(observed, spill=None, keywords={"SPILL": spill}))["CD4"]
    tied = np.flatnonzero(values == values.min())
    assert set(range(200, 205)) <= set(tied)
    assert len(tied) <= 11


def test_a_missing_value_spoils_only_what_depends_on_it(frame_of):
    observed = SIGNAL @ [[1, 0.2, 0], [0, 1, 0], [0, 0.1, 1]]
    observed[0, 2] = np.nan
    keywords = {"SPILL": "3,FL1-A,FL2-A,FL3-A,1,0.2,0,0,1,0,0,0.1,1"}
    frame = frame_of(tube(observed, spill=None, keywords=keywords))
    assert frame.iloc[0].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("names", "keywords", "columns", "cofactor"),
    [
        (["HDR-T", "HDR-V", "FSC-A", "B1-A", "B1-H", "B1-W"], {}, ["B1-A"], 150),
        (["FS Lin", "SS Lin", "FL1 Lin", "FL1 Log", "Event #"], {}, ["FL1 Log"], 150),
        (["FL1-A", "FL1-H", "FL2-A"], labelled("CD4", "CD4", "FL2-A"), ["CD4"], 150),
        (["FL1-A", "FL2-A"], labelled("CD4", "CD4"), ["CD4 (FL1-A)", "CD4 (FL2-A)"], 150),
        (["FITC-A", "Comp-FITC-A"], {}, ["Comp-FITC-A"], 150),
        (["FITC-A", "<FITC-A>"], labelled("CD3", "CD3"), ["CD3"], 150),
        (["525/50-A", "FJComp-525_50-A"], labelled("CD3"), ["FJComp-525_50-A"], 150),
        (
            ["B1-A", "FITC-A"],
            {"$P1TYPE": "Raw_Fluorescence", "$P2TYPE": "Unmixed_Fluorescence"},
            ["FITC-A"],
            150,
        ),
        ([*(f"V{n}-A" for n in range(1, 17)), "BV421-A"], {}, ["BV421-A"], 150),
        (["Y89Di", "BCKG190Di", "ArAr80Di", "Xe131Di", "Ir191Di"], {}, ["Y89Di"], 5),
        (
            ["Y89Di", "BCKG190Di", "ArAr80Di", "Ce140Di", "I127Di", "Yb171Di"],
            labelled("CD45", "190BCKG", "80ArAr", "140Ce_EQBeads", "127I_IdU", "171Yb_DNAM-1"),
            ["CD45", "127I_IdU", "171Yb_DNAM-1"],
            5,
        ),
        (["P1", "P2", "P3"], {"$P1TYPE": "Time", "$P2TYPE": "Side Scatter"}, ["P3"], 150),
        (["SSC-B-A", "BV421-A"], {"$P2R": 2**22}, ["BV421-A"], 2400),
        (["FSC-A", "SSC-A", "Time"], {}, ["FSC-A", "SSC-A"], None),
        (
            ["Event_length", "Y89Di", "Ba138Di", "Ir191Di", "Nd142Di", "Residual"],
            labelled("", "CD45", "138Ba", "191Ir_DNA1", "142Nd_CD19"),
            ["CD45", "142Nd_CD19"],
            5,
        ),
    ],
)
def test_the_stained_channels_and_their_cofactor(frame_of, names, keywords, columns, cofactor):
    frame = frame_of(noise(names, keywords))
    assert list(frame) == columns
    assert {column["cofactor"] for column in frame.attrs["preparation"]["columns"]} == {cofactor}


@pytest.mark.parametrize("converted", [False, True], ids=["as stored", "converted to floats"])
def test_a_log_amplified_height_beats_a_nearly_empty_area(frame_of, converted):
    height = np.random.default_rng(0).integers(0, 500, 200)
    linear = 10 ** (4 * height / 1024)
    events, names = np.c_[linear if converted else height, linear // 20], ["FL1-H", "FL1-A"]
    keywords = {"$DATATYPE": "I", "$P1E": "4,0", "$P1R": 1024, "$P2R": 1024}
    stored = {"keywords": keywords, "data": events.astype("<u4").tobytes()}
    assert list(frame_of(fcs(events, names, **{} if converted else stored))) == ["FL1-H"]


def test_transformed_values_are_not_transformed_again(frame_of):
    values = np.arcsinh(SIGNAL / 150)
    frame = frame_of(fcs(values, ["CD4", "CD8", "CD3"]))
    assert_allclose(frame, values, rtol=1e-6)
    assert "transformed already" in frame.attrs["notes"][-1]


def test_another_kind_of_file_is_refused(frame_of):
    with pytest.raises(ValueError, match="not an FCS file"):
        frame_of(b"x,y\n1.5,2\n")
