"""`compare` with the methods on the collapsed model."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from matplotlib.figure import Figure

from pyro_nig import NIGMixture
from pyro_nig.cli import main
from pyro_nig.infer import compare, samplers
from pyro_nig.models import NIGMixtureModel
from pyro_nig.plot import plot_comparison
from tests.mixtures import two_clusters

QUICK = {"n_components": 2, "seed": 0, "max_iter": 20, "num_samples": 100}


@cache
def compared():
    model, methods = NIGMixtureModel(skew=False), ["full_rank", "mean_field"]
    return compare(two_clusters(rows=150), model, methods=methods, n_seeds=2, **QUICK)


def test_the_frame_has_a_row_for_each_method_and_seed():
    frame = compared().to_frame()
    assert list(frame["method"]) == ["cavi", "calibrated", "mean_field", "full_rank"] * 2
    assert list(frame["seed"]) == [0] * 4 + [1] * 4
    assert list(frame["elbo"].isna()) == [False, True, False, False] * 2
    assert frame["elbo"][2] != frame["elbo"][6]
    assert np.ptp(frame["elbo"].dropna()) < 10
    assert np.ptp(frame["held_out"]) < 0.1
    assert (frame["ari"] == 1).all()
    assert frame["width_tail"][0] < 0.7 < frame["width_tail"][1] == 1


def test_the_held_out_density_is_that_of_a_fit_to_the_other_rows():
    result, X = compared(), two_clusters(rows=150).numpy()
    assert len(result.fitted_rows) == len(result.cavi.labels) == 120
    fit = NIGMixture(n_components=2, skew=False, random_state=0).fit(X[result.fitted_rows])
    expected = fit.score(np.delete(X, result.fitted_rows, 0))
    assert result.to_frame()["held_out"][0] == pytest.approx(expected, abs=0.05)


def test_the_report_the_json_and_the_plot_cover_every_method():
    result = compared()
    assert "collapsed, full rank" in str(result)
    assert len(json.loads(json.dumps(result.to_dict(), allow_nan=False))["trials"]) == 8
    top, seconds, *_ = plot_comparison(result, figure=Figure()).axes
    assert len(top.get_legend_handles_labels()[1]) == 4
    assert list(seconds.collections[0].get_offsets()[:, 0]) == list(result.to_frame()["seconds"])
    with pytest.raises(ValueError, match="'svi' was not among the methods"):
        _ = result.ari


def test_the_users_optimiser_particles_and_minibatch_are_used(monkeypatch):
    steps, step = [], pyro.infer.SVI.step

    def spy(svi, data, **options):
        steps.append((svi.loss.__self__.num_particles, options["subsample_size"]))
        return step(svi, data, **options)

    monkeypatch.setattr(pyro.infer.SVI, "step", spy)
    frozen, options = pyro.optim.SGD({"lr": 0.0}), QUICK | {"max_iter": 2}
    settings = {"optim": frozen, "num_particles": 3, "subsample_size": 16}
    result = compare(two_clusters(), methods=["svi", "mean_field"], **settings, **options)
    assert steps == [(3, 16)] * 4
    assert all(np.ptp(trial.elbos) < 1e-6 for trial in result.trials[2:])
    assert not frozen.optim_objs


def test_nuts_agrees_with_the_calibrated_intervals(monkeypatch):
    monkeypatch.setattr(samplers, "SHORT_WARMUP", 15)
    monkeypatch.setattr(samplers, "MAX_TREE_DEPTH", 2)
    before, model = torch.get_rng_state(), NIGMixtureModel(skew=False)
    options = QUICK | {"n_components": 1, "num_samples": 60}
    result = compare(two_clusters(1, rows=150)[50:], model, methods="nuts", **options)
    _, calibrated, nuts = result.trials
    assert nuts.widths["mean"] == pytest.approx(1, abs=0.4)
    assert nuts.held_out == pytest.approx(calibrated.held_out, abs=0.05)
    assert torch.get_rng_state().equal(before)


def test_the_command_writes_the_frame(tmp_path, capsys):
    table = pd.DataFrame(two_clusters().numpy(), columns=["a", "b"])
    table.assign(kind=np.where(table["a"] < 80, "low", "high")).to_csv(
        tmp_path / "t.csv", index=False
    )
    command = ["compare", str(tmp_path / "t.csv"), "--truth", "kind", "--max-iter", "2", "--json"]
    flags = ["--methods", "full-rank", "--optim", "clippedadam", "--out", str(tmp_path / "out")]
    assert main(command + flags) == 0
    assert json.loads(capsys.readouterr().out)["truth_ari"] == {"cavi": 1, "full_rank": 1}
    written = pd.read_csv(tmp_path / "out" / "comparison.csv")
    assert list(written["method"]) == ["cavi", "calibrated", "full_rank"]
    assert main([*command, "--methods", "hmc"]) == 1
    assert "--methods takes svi, mean-field" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["hmc"]}, "each of methods must be one of"),
        ({"held_out": 20}, "held_out must be a fraction"),
        ({"n_seeds": 0}, "n_seeds"),
        ({"subsample_size": 0.5}, "subsample_size"),
        ({"optim": torch.optim.Adam}, "pyro.optim"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compare(two_clusters(), **options)
