import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pyro_nig.cli import console
from tests.tables.tubes import SPILL, TOP, dyes, tube

SIZES = {"b.fcs": (270, 30), "a/x.fcs": (100, 100), "c/x.fcs": (150, 50)}


def test_several_tubes_share_clusters_and_keep_their_own_proportions(run, tmp_path, monkeypatch):
    monkeypatch.setattr(console, "on_terminal", lambda: True)
    signals = [dyes(sizes, seed) for seed, sizes in enumerate(SIZES.values())]
    contents = [
        tube(signals[0]),
        tube(signals[1], spill=SPILL.T),
        tube(signals[2][:, [2, 1, 0]], (None, "CD8", "CD4"), order=[4, 3, 2, 1, 0]),
    ]
    for name, content in zip(SIZES, contents, strict=True):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    out = tmp_path / "out"
    outcome = run("fit", *(tmp_path / name for name in SIZES), "--json", "--out", out)
    report = outcome.json
    assert (report["n_rows"], report["columns"]) == (700, ["CD4", "CD8"])
    assert "checking" in outcome.err
    assert_allclose(report["mean"], [[4, 0], [0, 4.5]], atol=0.1)
    assert sorted(map(str, out.iterdir())) == sorted(report["files"])

    shares = pd.read_csv(out / "shares.csv")
    assert list(shares) == ["group", "cluster", "count", "share", "lower", "upper"]
    assert shares["group"].tolist() == np.repeat(list(SIZES), 2).tolist()
    assert shares["count"].tolist() == np.ravel(list(SIZES.values())).tolist()
    true = np.array([0.9, 0.1, 0.5, 0.5, 0.75, 0.25])
    assert_allclose(shares["share"], true, atol=0.03)
    assert ((shares["lower"] < true) & (true < shares["upper"])).all()
    assert "a/x.fcs" in (out / "report.html").read_text("utf-8")
    for stem, (name, sizes) in zip(["b", "a_x", "c_x"], SIZES.items(), strict=True):
        labels = np.repeat([0, 1], sizes).tolist()
        assert pd.read_csv(out / f"{stem}.clusters.csv")["cluster"].tolist() == labels
        assert (
            run("predict", out / "model.nig", tmp_path / name, "--json").json["cluster"] == labels
        )

    assert run("fit", tmp_path / "b.fcs", "--columns", "CD4", "--out", out).code == 0
    assert [path.name for path in out.glob("*.csv")] == ["clusters.csv"]


def test_a_limit_found_in_one_tube_holds_for_the_study(run, tmp_path):
    bright = dyes(seed=1)
    bright[:20, 0] = 2 * TOP
    (tmp_path / "a.fcs").write_bytes(tube(dyes()))
    (tmp_path / "b.fcs").write_bytes(tube(bright))
    report = run("fit", tmp_path / "a.fcs", tmp_path / "b.fcs", "--n-components", 1, "--json").json
    assert report["preparation"]["columns"][0]["high"] == {"reading": TOP, "end": TOP}
    assert report["notes"][-1].startswith("b.fcs: Events at a detector's limit")


@pytest.fixture
def geyser(faithful):
    frame = pd.read_csv(faithful)
    return frame.assign(kind=np.where(frame["eruptions"] > 3, "long", "short"))


def test_a_column_of_groups(run, geyser, tmp_path):
    geyser["site"] = np.where(geyser.index < 100, "north", "=south")
    geyser.to_csv(path := tmp_path / "in.csv", index=False)
    assert "Proportions by group" in run("fit", path, "--groups", "site", "--out", tmp_path).out
    shares, rows = pd.read_csv(tmp_path / "shares.csv"), pd.read_csv(tmp_path / "clusters.csv")
    assert shares["group"].tolist() == ["north"] * 2 + ["'=south"] * 2
    assert shares["count"][:2].tolist() == np.bincount(rows["cluster"][:100]).tolist()
    again = run("predict", tmp_path / "model.nig", path, "--groups", "site", "--json").json
    assert_allclose(again["probability"], rows["probability"])


def test_several_tables_are_matched_by_name(run, geyser, tmp_path):
    geyser[geyser["kind"] == "short"].to_csv(tmp_path / "a.csv", index=False)
    geyser[geyser["kind"] == "long"].iloc[:, ::-1].to_csv(tmp_path / "b.csv", index=False)
    report = run("fit", tmp_path / "a.csv", tmp_path / "b.csv", "--truth", "kind", "--json").json
    assert report["ari"] > 0.9
    assert [entry["group"] for entry in report["shares"]] == ["a.csv"] * 2 + ["b.csv"] * 2


def test_categories_that_are_left_out_are_tabulated(run, geyser, tmp_path):
    geyser["note"] = [f"row {number}" for number in geyser.index]
    for name, rows in geyser.groupby("kind"):
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    geyser.to_csv(tmp_path / "all.csv", index=False)
    one, several = (
        run("fit", *(tmp_path / f"{name}.csv" for name in names), "--json").json["categories"]
        for names in (["all"], ["long", "short"])
    )
    for (table,) in (one, several):
        assert (table["column"], table["levels"]) == ("kind", ["long", "short"])
        assert np.sum(table["counts"], axis=1).tolist() == [175, 97]


def test_a_warning_names_its_file(run, tmp_path):
    keywords = {"$SPILLOVER": "2,FL1-A,FL9-A,1,0.1,0.2,1"}
    (tmp_path / "a.fcs").write_bytes(tube(dyes()))
    (tmp_path / "b.fcs").write_bytes(tube(dyes(), spill=None, keywords=keywords))
    report = run("fit", tmp_path / "a.fcs", tmp_path / "b.fcs", "--n-components", 2, "--json").json
    assert "b.fcs: not compensated" in report["warnings"][0]
