import numpy as np
import pandas as pd
import pytest

from pyro_nig import load


@pytest.fixture(scope="module")
def doses():
    """Two clusters whose response rises by 2 a dose, and by 5 on the second day."""
    rng = np.random.default_rng(0)
    kind, day, dose = rng.integers(2, size=300), rng.integers(1, 3, 300), rng.uniform(0, 10, 300)
    response = 6 * kind + 2 * dose + 5 * day + rng.normal(0, 0.5, 300)
    return pd.DataFrame({"response": response, "dose": dose, "day": day, "kind": kind})


@pytest.mark.parametrize("n_files", [1, 2])
def test_covariates_are_fitted_saved_and_found_again(run, doses, tmp_path, n_files):
    paths = [tmp_path / f"{number}.csv" for number in range(n_files)]
    for path, rows in zip(paths, np.array_split(np.arange(300), n_files), strict=True):
        doses.iloc[rows].to_csv(path, index=False)
    flags = "--covariates", "dose,C(day)", "--slopes", "shared", "--truth", "kind"
    report = run("fit", *paths, *flags, "--json", "--out", tmp_path).json
    assert (report["columns"], report["ari"]) == (["response"], 1)
    model = tmp_path / "model.nig"
    np.testing.assert_allclose(load(model).coef_[..., 0], [[2, 5]] * 2, atol=0.15)

    doses.iloc[:, ::-1].to_csv(new := tmp_path / "new.csv", index=False)
    assert run("predict", model, new, "--truth", "kind", "--json").json["ari"] == 1
    assert "has the covariates dose, day" in run("predict", model, new, "--covariates", "dose").err
    doses.assign(day=3).to_csv(new, index=False)
    assert "'day'" in run("predict", model, new).err
    doses.drop(columns="dose").to_csv(new, index=False)
    assert "no column 'dose'" in run("predict", model, new).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--slopes", "shared"], "--slopes needs --covariates"),
        (["--covariates", "day", "--columns", "day"], "both modelled and the --covariates"),
        (["--covariates", "dose"], "'dose' has no value in 1 of the rows, first in row 5"),
    ],
)
def test_mistakes(run, doses, tmp_path, flags, message):
    doses.assign(dose=doses["dose"].drop(3)).to_csv(tmp_path / "in.csv", index=False)
    assert message in run("fit", tmp_path / "in.csv", *flags).err
