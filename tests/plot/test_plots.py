import io
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from matplotlib.collections import PathCollection
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.path import Path
from scipy.integrate import trapezoid
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import NotFittedError

from pyro_nig import NIGMixture, plot
from pyro_nig.plot import style
from pyro_nig.plot.pairs import separating_pairs

NAMES = ["$x^$", "noise", "cost $"]


@pytest.fixture(scope="module")
def frame():
    rows = np.random.default_rng(0).gamma(3, size=(300, 3))
    return pd.DataFrame(rows + np.outer(np.arange(300) % 3 == 0, [20, 0, 30]), columns=NAMES)


@pytest.fixture(scope="module")
def model(frame):
    return NIGMixture(n_components=2, random_state=0).fit(frame)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def drawn(ax, kind):
    return [artist for artist in ax.collections if isinstance(artist, kind)]


def test_the_histogram_and_the_curves_are_densities(model, frame, ax):
    plot.plot_histogram(model, frame, ax=ax).savefig(io.BytesIO())
    heights, edges, _ = ax.patches[0].get_data()
    areas = [trapezoid(line.get_ydata(), line.get_xdata()) for line in ax.lines]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("cost $", "density")
    assert heights @ np.diff(edges) == pytest.approx(1)
    assert areas == pytest.approx([1, *model.weights_], abs=0.01)


def test_bins_of_rounded_values_hold_equal_numbers_of_steps(model, frame, ax):
    even = pd.DataFrame(np.tile(np.arange(37.0), (3, 8)).T, columns=NAMES)
    plot.plot_histogram(model, even, "cost $", ax=ax)
    heights = ax.patches[0].get_data().values
    assert len(set(heights[heights > 0].round(12))) == 1


def test_contours_hold_the_stated_mass_of_their_component(model, frame, ax):
    plot.plot_scatter(model, frame, [0, 2], ax=ax).savefig(io.BytesIO())
    assert [ax.get_xlabel(), ax.get_ylabel()] == NAMES[::2]
    draws = model.distribution_.components.sample((20_000,)).numpy()[..., ::2]
    contours = drawn(ax, ContourSet)
    assert len(contours) == 2
    for cluster, lines in enumerate(contours):
        paths = [Path(path.vertices) for path in lines.get_paths()]
        masses = [path.contains_points(draws[:, cluster]).mean() for path in paths]
        assert masses == pytest.approx([0.5, 0.8, 0.95], abs=0.015)


def test_outliers_and_missing_values_are_counted_and_do_not_stretch_the_axes(model, frame, ax):
    dirty = frame.copy()
    dirty.iloc[0, 0], dirty.iloc[1:3, 2] = 1e9, np.nan
    plot.plot_scatter(model, dirty.astype("Float64"), [0, -1], ax=ax)
    assert ax.get_xlim()[1] < 50
    assert ax.get_title("left") == "1 row beyond the axes; 2 rows with missing values"


def test_many_rows_are_sampled_and_a_rare_cluster_stays(model, frame, ax):
    common = frame[model.labels_ == 0].sample(100_000, replace=True, random_state=0)
    plot.plot_scatter(model, pd.concat([common, frame[model.labels_ == 1]]), ax=ax)
    sizes = [len(points.get_offsets()) for points in drawn(ax, PathCollection)]
    assert sizes == [pytest.approx(15_000, abs=300), 100]
    assert "of 100,100 rows" in ax.get_title("left")


def test_pairs_label_their_outer_axes(model, frame):
    figure = plot.plot_pairs(model, frame, figure=Figure())
    assert [ax.get_xlabel() for ax in figure.axes] == ["", "", "", *NAMES]
    assert [ax.get_ylabel() for ax in figure.axes if ax.get_ylabel()] == ["density", *NAMES[1:]]


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_one_column_from_a_tensor(frame, preset, ax):
    X = torch.tensor(frame.to_numpy()[:, :1], dtype=torch.float32)
    model = NIGMixture(2, preset=preset, tol=1e-3, random_state=0).fit(X)
    plot.plot_histogram(model, X, names=["mass"], ax=ax)
    assert ax.get_xlabel() == "mass"
    assert len(plot.plot_pairs(model, X, figure=Figure()).axes) == 1
    with pytest.raises(ValueError, match="needs two columns"):
        plot.plot_scatter(model, X)


@pytest.mark.parametrize(("factor", "form"), [(1e200, "full"), (1e-200, "diag")])
def test_any_scale_and_form_can_be_drawn(frame, ax, factor, form):
    model = NIGMixture(n_components=2, covariance_type=form, random_state=0).fit(frame * factor)
    plot.plot_scatter(model, frame * factor, ax=Figure().add_subplot())
    plot.plot_scatter(model, frame * factor, [0, 2], ax=ax)
    innermost = drawn(ax, ContourSet)[0].get_paths()[0].vertices / factor
    assert Path(innermost).contains_point(frame[model.labels_ == 0].median().to_numpy()[::2])


def test_history_in_a_new_figure_leaves_the_settings_alone(model):
    pyplot.switch_backend("agg")
    settings = dict(matplotlib.rcParams)
    figure = plot.plot_history(model)
    pyplot.close(figure)
    elbos, counts = (ax.lines[0].get_ydata() for ax in figure.axes)
    assert (elbos[-1], counts[-1]) == (pytest.approx(model.elbo_, abs=0.1), 2)
    assert dict(matplotlib.rcParams) == settings


def test_the_history_tells_what_the_summary_does(frame):
    model = NIGMixture(random_state=0).fit(frame)
    top, summary = plot.plot_history(model, figure=Figure()).axes[0], model.summary()
    steps, scores = top.lines[0].get_data()
    assert top.get_title("left") in str(summary)
    assert (len(steps), steps[-1]) == (model.n_iter_, summary.n_search_iter + model.n_iter_)
    assert np.diff(scores).min() > -1e-6
    assert 0 < top.collections[0].get_offsets()[:, 0].max() < steps[0]


def test_comparison_draws_both_runs_against_time(ax):
    cavi = SimpleNamespace(times=[0, 0.1, 0.2], elbos=[-40, -9, -5], elbo=-5, seconds=0.2)
    svi = SimpleNamespace(times=[0, 1, 20], elbos=[-40, -30, -6], elbo=-6, seconds=20)
    plot.plot_comparison(SimpleNamespace(cavi=cavi, svi=svi), ax=ax)
    assert [list(line.get_xdata()) for line in ax.lines[:2]] == [[0.1, 0.2], [1, 20]]
    assert ax.get_legend_handles_labels()[1][:2] == ["CAVI: -5.0 in 0.2 s", "SVI: -6.0 in 20 s"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["noise", "absent"]}, "no column 'absent'"),
        ({"columns": [0, 3]}, "no column 3"),
        ({"columns": [1, "noise"]}, "distinct"),
        ({"names": ["a"]}, "1 names for 3 columns"),
    ],
)
def test_bad_columns_are_named(model, frame, options, message):
    with pytest.raises(ValueError, match=message):
        plot.plot_scatter(model, frame, **options)


def test_only_a_fitted_mixture_is_drawn(frame):
    with pytest.raises(NotFittedError):
        plot.plot_history(NIGMixture())
    with pytest.raises(TypeError, match="got DataFrame"):
        plot.plot_pairs(frame, frame)


def test_the_readme_picture(tmp_path, capsys):
    from examples import readme_picture

    readme_picture.main(tmp_path / "picture.png", rows=300)
    assert "NIG mixture: 3 clusters" in capsys.readouterr().out
    assert pyplot.imread(tmp_path / "picture.png").std() > 0.05


def test_long_names_do_not_run_into_each_other_in_a_pairs_plot(model, frame):
    names = [f"Mean amount of compound {letter} in the blood" for letter in "ABC"]
    figure = plot.plot_pairs(model, frame, names=names, figure=Figure((5, 5), layout="constrained"))
    figure.draw_without_rendering()
    first, second, third = (ax.xaxis.label.get_window_extent() for ax in figure.axes[-3:])
    assert first.x1 < second.x0 < second.x1 < third.x0


def test_pairs_are_judged_by_what_they_separate_jointly():
    rng = np.random.default_rng(0)
    labels = np.arange(600) % 3
    values = rng.normal(size=(600, 5))
    values[:, 0] += 0.8 * (labels == 1)
    # Neither of columns 1 and 3 separates cluster 1 alone; their difference does.
    values[:, 1] *= 10
    values[:, 3] = values[:, 1] + 0.1 * values[:, 3] + (labels == 1)
    values[:, 4] += 8 * (labels == 2)
    values[0, 0] = np.nan
    first, second = separating_pairs(values, labels, 2, range(5))
    assert first == (1, 3)
    assert 4 in second
    assert len(separating_pairs(values, 0 * labels, 4, range(5))) == 1


def hidden_clusters(count, correlated):
    """Clusters that differ in contrasts of columns, under a large factor that all share."""
    rng, labels = np.random.default_rng(0), np.arange(900) % count
    X = (
        rng.normal(size=(900, 5))
        + 9 * np.array([[0] * 5, [1, -1, 0, 0, 0], [0, 0, 1, -1, 0]])[labels]
    )
    return X + 30 * correlated * rng.normal(size=(900, 1))


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("form", ["full", "diag", "factor"])
def test_many_columns_are_drawn_along_fishers_directions(count, form, ax):
    X = hidden_clusters(count, form != "diag")
    model = NIGMixture(n_components=count, covariance_type=form, random_state=0).fit(X)
    plot.plot_scatter(model, X, ax=ax).savefig(io.BytesIO())
    points = [np.asarray(each.get_offsets()) for each in drawn(ax, PathCollection)]
    scores = LinearDiscriminantAnalysis().fit_transform(X, model.labels_)
    scores = scores[np.argsort(model.labels_, kind="stable")]
    plane = np.column_stack([np.concatenate(points), np.ones(len(X))])
    assert (np.linalg.lstsq(plane, scores, None)[1] < 0.01 * (scores**2).sum(0)).all()
    for own, lines in zip(points, drawn(ax, ContourSet), strict=True):
        masses = [Path(path.vertices).contains_points(own).mean() for path in lines.get_paths()]
        assert masses == pytest.approx([0.5, 0.8, 0.95], abs=0.08)
    assert ax.get_xlabel().startswith("direction 1")


def test_a_row_with_missing_values_has_a_place_along_the_directions(model, frame, ax):
    plot.plot_scatter(model, frame.mask(np.eye(300, 3, dtype=bool)), ax=ax)
    assert all(np.isfinite(each.get_offsets().data).all() for each in drawn(ax, PathCollection))


def legend_counts(ax):
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    return [int(text.split("(")[1][:-1].replace(",", "")) for text in texts if "(" in text]


def test_legends_count_the_rows_under_their_groups():
    rng, groups = np.random.default_rng(0), np.repeat([0, 1], 400)
    X = rng.normal(size=(800, 2)) + [3, 0] * (rng.random(800) < 0.6 * groups)[:, None]
    model = NIGMixture(n_components=2, random_state=0).fit(X, groups=groups)
    assert (model.predict(X) != model.labels_).any()
    for rows, options in [(X, {}), (X[::-1], {"groups": groups[::-1]})]:
        ax = plot.plot_scatter(model, rows, ax=Figure().add_subplot(), **options).axes[0]
        assert legend_counts(ax) == model.summary().sizes.tolist()
    ax = plot.plot_scatter(model, X[::-1], names={0: "first"}, ax=Figure().add_subplot()).axes[0]
    assert legend_counts(ax) == np.bincount(model.predict(X)).tolist()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("first", "x1")


def test_many_clusters_get_numbers_and_colours_of_their_own(ax):
    X = (
        np.random.default_rng(0).normal(size=(300, 2))
        + 12 * np.c_[np.divmod(np.arange(300) % 10, 3)]
    )
    model = NIGMixture(n_components=10, random_state=0).fit(X)
    plot.plot_scatter(model, X, ax=ax)
    assert not drawn(ax, ContourSet)
    assert [text.get_text() for text in ax.texts] == list(map(str, range(10)))
    assert model.predict([text.xy for text in ax.texts]).tolist() == list(range(10))
    assert len({style.colour(cluster) for cluster in range(200)}) == 200
