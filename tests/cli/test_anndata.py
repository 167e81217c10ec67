import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tests.tables.tubes import dyes

VALUES = np.arcsinh(dyes((60, 40)) / 150)


@pytest.fixture
def anndata():
    return pytest.importorskip("anndata")


@pytest.fixture
def cells(anndata, tmp_path):
    obs = pd.DataFrame({"kind": pd.Categorical(["T"] * 60 + ["B"] * 40), "cluster": 1.5})
    data = anndata.AnnData(sparse.csr_matrix(VALUES), obs.rename(index="cell{}".format))
    data.var_names, data.obsm["X_pca"], data.uns["lab"] = ["CD4", "CD8", "CD3"], VALUES[:, :2], "x"
    data.write_h5ad(tmp_path / "cells.h5ad")
    return tmp_path / "cells.h5ad"


def test_results_join_the_annotations(run, anndata, cells, tmp_path):
    report = run("fit", cells, "--truth", "kind", "--json", "--out", tmp_path).json
    assert (report["columns"], report["ari"]) == (["CD4", "CD8", "CD3"], 1)
    assert run("predict", tmp_path / "model.nig", cells, "--out", tmp_path).code == 0
    for name in ("clusters.h5ad", "predictions.h5ad"):
        data = anndata.read_h5ad(tmp_path / name)
        assert list(data.obs) == ["kind", "cluster", "cluster_2", "probability", "outlier_score"]
        assert data.obs["cluster_2"].tolist() == ["0"] * 60 + ["1"] * 40
        assert (data.uns["lab"], list(data.obsm)) == ("x", ["X_pca"])
        np.testing.assert_array_equal(data.X.toarray(), VALUES)


def test_another_matrix(run, cells):
    assert run("fit", cells, "--layer", "X_pca", "--json").json["columns"] == ["X_pca1", "X_pca2"]
    assert "from: 'X_pca'" in run("fit", cells, "--layer", "pca").err
    cells.write_bytes(cells.read_bytes()[:900])
    assert "damaged" in run("fit", cells).err


def test_the_extra_is_named(run, tmp_path, monkeypatch):
    (tmp_path / "cells").write_bytes(b"\x89HDF\r\n\x1a\n")
    monkeypatch.setitem(sys.modules, "anndata", None)
    assert "pyro-nig[anndata]" in run("fit", tmp_path / "cells").err


def test_predict_reads_the_layer_of_the_fit(run, anndata, tmp_path):
    data = anndata.AnnData(np.sinh(VALUES), layers={"arcsinh": VALUES})
    data.obs["barcode"] = pd.array([None, *map(str, range(99))], dtype="string")
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write_h5ad(path := tmp_path / "cells.h5ad")
    assert run("fit", path, "--layer", "arcsinh", "--out", tmp_path).code == 0
    written = anndata.read_h5ad(tmp_path / "clusters.h5ad").obs
    assert written["barcode"].equals(data.obs["barcode"])
    report = run("predict", tmp_path / "model.nig", path, "--json").json
    np.testing.assert_allclose(report["outlier_score"], written["outlier_score"])
    assert "fitted to arcsinh" in run("predict", tmp_path / "model.nig", path, "--layer", "X").err


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_raw_counts_with_a_repeated_name(run, anndata, tmp_path):
    data = anndata.AnnData(VALUES, var=pd.DataFrame(index=["A", "B", "A"]))
    data.raw = data
    data[:, :1].copy().write_h5ad(tmp_path / "cells.h5ad")
    report = run("fit", tmp_path / "cells.h5ad", "--layer", ".raw", "--json").json
    assert (report["columns"], report["sizes"]) == (["A", "B", "A-1"], [60, 40])


@pytest.mark.parametrize(
    ("array", "at", "value"),
    [("indices", 10, 10**9), ("indices", 10, 3), ("indices", 10, -1), ("indptr", 5, 10**9)],
)
def test_a_sparse_matrix_is_checked_before_it_is_used(run, cells, array, at, value):
    with pytest.importorskip("h5py").File(cells, "r+") as file:
        file["X"][array][at] = value
    assert "damaged" in run("fit", cells).err
