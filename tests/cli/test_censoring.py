import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pyro_nig import load
from pyro_nig.cli.censoring import log_jacobian

VALUES = np.random.default_rng(0).normal([1, 50], [1, 10], (200, 2))
INF = np.inf


@pytest.fixture
def assay(tmp_path):
    def assay(name="assay.csv", limit=0.5):
        frame = pd.DataFrame(VALUES, columns=["lead", "zinc"]).astype(object)
        frame.loc[VALUES[:, 0] < limit, "lead"] = f"<{limit}"
        frame.to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return assay


def test_censored_cells_and_stated_limits_reach_the_model(run, assay, tmp_path):
    flags = "--limits", "ZINC=:60", "--arcsinh", 2, "--n-components", 1, "--out", tmp_path
    report = run("fit", assay(), *flags, "--json").json
    wanted = np.arcsinh(np.array([[0.5, INF], [-INF, 60]]) / 2)
    np.testing.assert_allclose(load(tmp_path / "model.nig")[-1].censoring_, wanted)
    assert f"{(VALUES[:, 0] < 0.5).sum()} values are censored at or below 0.5" in str(
        report["notes"]
    )
    assert not run("predict", tmp_path / "model.nig", assay(limit=0.2), "--json").json["warnings"]
    assert "no limit there" in run("predict", tmp_path / "model.nig", assay(limit=0.9)).err


def test_several_files_take_the_highest_limit(run, assay):
    report = run("fit", assay("a.csv", 0.3), assay("b.csv"), "--n-components", 1, "--json").json
    measured = ((VALUES[:, 0] > 0.3) & (VALUES[:, 0] < 0.5)).sum()
    assert f"at or below 0.5, {measured} of them written as numbers" in report["notes"][-1]


@pytest.mark.parametrize("flags", [["--limits", "debt=none"], ["--no-censoring"]])
def test_censoring_can_be_turned_off(run, tmp_path, flags):
    pd.DataFrame({"debt": VALUES[:, 0].clip(0.7)}).to_csv(tmp_path / "debts.csv", index=False)
    assert run("fit", tmp_path / "debts.csv", *flags, "--out", tmp_path).code == 0
    assert load(tmp_path / "model.nig").censoring_.tolist() == [[-INF, INF]]


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        (["--limits", "lead=0.2:"], 1, "may not lie below the limit 0.2"),
        (["--limits", "lead=none"], 1, "has cells such as <0.5"),
        (["--limits", "zinc=1:", "--columns", "lead"], 1, "'zinc' is not modelled"),
        (["--limits", "zinc=1:", "--no-censoring"], 1, "contradict"),
        (["--limits", "zinc=3:1"], 2, "LOW below HIGH"),
        (["--limits", "zinc=3"], 2, "NAME=LOW:HIGH"),
    ],
)
def test_limits_that_cannot_hold(run, assay, flags, code, message):
    outcome = run("fit", assay(), *flags)
    assert (outcome.code, message in outcome.err) == (code, True)


def test_one_high_bound_does_not_censor_a_whole_column(run, assay):
    path = assay()
    path.write_text(path.read_text() + "<3,50\n")
    assert "Accept that with --limits 'lead'=3:" in run("fit", path).err


def test_the_jacobian_turns_a_normal_density_into_johnson_s():
    x, y = VALUES[:, 1], np.arcsinh(VALUES / 7)
    seen = x < 60
    limits = np.array([[-INF, INF], [-INF, np.arcsinh(60 / 7)]])
    wanted = stats.johnsonsu(0, 1, scale=7).logpdf(x[seen]) - stats.norm.logpdf(y[seen, 1])
    assert log_jacobian([y[:50], y[50:]], [None, 7], limits) == pytest.approx(wanted.sum())


def test_a_nearly_linear_arcsinh_leaves_the_elbo_as_it_was(run, faithful):
    plain, scaled = (
        run("fit", faithful, *flags, "--json").json["elbo"] for flags in ([], ["--arcsinh", 1e5])
    )
    assert scaled == pytest.approx(plain, abs=0.1)
