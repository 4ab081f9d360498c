"""The plots of groups, covariates, exposure, censoring and other likelihoods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skhmogp import HMOGPLVRegressor
from skhmogp.analysis import cluster_outputs, group_difference
from skhmogp.plotting import plot_calibration, plot_clusters, plot_curves, plot_difference

plt = pytest.importorskip("matplotlib.pyplot")
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

RNG = np.random.default_rng(0)
X = pd.DataFrame(np.indices((8, 10, 6)).reshape(3, -1).T, columns=["gene", "mouse", "hour"])
DIET = np.where(X.mouse < 8, "lean", "fat")
CURVE = np.where(X.gene % 2, np.sin(X.hour), X.hour / 3) + 2 * (X.gene == 7) * (DIET == "fat")
CURVE = np.asarray(CURVE)
Y = RNG.normal(CURVE, 0.2)
DEPTH = RNG.uniform(5, 20, len(X))
COUNTS = RNG.poisson(DEPTH * np.exp(CURVE - 2))
GRID = np.linspace(0, 5, 200)


@pytest.fixture(autouse=True)
def no_display():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def grouped():
    return fit(X.assign(diet=DIET), Y, group_col="diet")


def fit(X, y, **params):
    return HMOGPLVRegressor(max_iter=10, random_state=0, **params).fit(X, y)


def drawn(ax, label):
    return [artist for artist in [*ax.lines, *ax.collections] if artist.get_label() == label]


def edges(band):
    points = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1]
    return points.min().to_numpy(), points.max().to_numpy()


def query(**columns):
    return pd.DataFrame({"gene": 7, "mouse": 9, "hour": GRID} | columns)


def test_each_group_is_shown_in_its_colour(grouped):
    (axes,) = plot_curves(grouped, outputs=7)
    assert [ax.get_title() for ax in axes] == [f"mouse {m}" for m in (8, 9, 0, 1, 2, 3, 4, 5)]
    colours = [drawn(ax, "mean")[0].get_color() for ax in axes]
    assert colours == colours[:1] * 2 + colours[-1:] * 6
    assert colours[0] != colours[-1]
    alone = plot_curves(grouped, outputs=7, replicas=0)[0, 0]
    assert drawn(alone, "mean")[0].get_color() == colours[-1]
    assert_allclose(
        drawn(axes[1], "trend")[0].get_ydata(), grouped.predict_trend(query(diet="fat"))
    )
    legend = [text.get_text() for text in axes[0].figure.legends[0].get_texts()]
    assert legend[-2:] == ["diet fat", "diet lean"]


def test_crossed_groups_share_a_panel_at_the_curves_covariate():
    crossed = X.assign(mouse=X.mouse // 2 + 5, drug=X.mouse % 2, age=30.0 + X.mouse // 2)
    model = fit(crossed, Y, group_col="drug", covariate_col="age")
    ((ax,),) = plot_curves(model, outputs=7, replicas=9)
    assert len(drawn(ax, "mean")) == 2
    for drug, line in enumerate(drawn(ax, "mean")):
        assert_allclose(line.get_ydata(), model.predict(query(drug=drug, age=34.0)), atol=1e-7)


def test_counts_are_drawn_at_the_outputs_exposure():
    model = fit(X.assign(depth=DEPTH), COUNTS, likelihood="poisson", exposure_col="depth")
    ((ax,),) = plot_curves(model, outputs=1, replicas=9)
    own = (X.gene == 1) & (X.mouse == 9)
    depth = np.median(DEPTH[X.gene == 1])
    rows = query(gene=1, depth=depth)
    assert_array_equal(edges(*drawn(ax, "95% band")), model.predict_interval(rows))
    assert_allclose(drawn(ax, "trend")[0].get_ydata(), depth * model.predict_trend(rows))
    assert_allclose(drawn(ax, "training")[0].get_offsets()[:, 1], (COUNTS * depth / DEPTH)[own])


def test_a_sign_gets_the_band_of_its_probability():
    model = fit(X, Y > 0.5, likelihood="bernoulli")
    ((ax,),) = plot_curves(model, outputs=7, replicas=9)
    expected = model.predict_interval(query(), include_noise=False)
    assert_allclose(edges(*drawn(ax, "95% band of the probability")), expected, atol=1e-7)


def test_censored_points_have_their_own_markers():
    limit = (Y > 0.6).astype(int) - (Y < -0.5)
    model = fit(X.assign(limit=limit), Y.clip(-0.5, 0.6), censored_col="limit")
    ((ax,),) = plot_curves(model, outputs=1, replicas=9)
    own = (X.gene == 1) & (X.mouse == 9)
    for label, code in ("at most", -1), ("training", 0), ("at least", 1):
        assert_allclose(
            drawn(ax, label)[0].get_offsets()[:, 0], X.hour[own & (limit == code)], atol=1e-6
        )


@pytest.mark.parametrize(
    "likelihood, y",
    [
        ("student_t", Y + RNG.standard_t(3, len(Y))),
        ("lognormal", np.exp(3 * Y)),
        ("poisson", COUNTS // 4),
        ("negative_binomial", COUNTS),
        ("bernoulli", Y > 0.5),
    ],
)
def test_a_models_own_draws_follow_the_diagonal(likelihood, y):
    model = fit(X, y, likelihood=likelihood)
    draws = model.sample_y(X[::4], 40).T.ravel()
    line = plot_calibration(model, pd.concat([X[::4]] * 40), draws).lines[-1]
    assert_allclose(line.get_ydata(), line.get_xdata(), atol=3)


def test_censored_draws_follow_the_diagonal():
    model = fit(X.assign(limit=0), Y, censored_col="limit")
    rows = pd.concat([X[::4]] * 40)
    draws = model.sample_y(X[::4].assign(limit=0), 40).T.ravel()
    rows["limit"] = (draws > 1).astype(int) - (draws < 0.2)
    line = plot_calibration(model, rows, draws.clip(0.2, 1)).lines[-1]
    assert_allclose(line.get_ydata(), line.get_xdata(), atol=3)


def test_the_clearest_difference_comes_first(grouped):
    axes = plot_difference(grouped, "fat", "lean")
    assert (axes.shape, axes[0].get_title(), axes[0].get_ylabel()) == ((6,), "gene 7", "fat − lean")
    mean, std = group_difference(grouped, query(diet="fat"), "fat", "lean")
    assert_allclose(drawn(axes[0], "difference")[0].get_ydata(), mean, atol=1e-7)
    band = mean - 1.96 * std, mean + 1.96 * std
    assert_allclose(edges(*drawn(axes[0], "95% band")), band, atol=1e-4)
    ax = plt.subplots()[1]
    assert plot_difference(grouped, outputs=7, axes=ax).tolist() == [ax]
    assert_allclose(drawn(ax, "difference")[0].get_ydata(), -mean, atol=1e-7)


def test_clusters_hold_their_outputs_trends():
    model = fit(X, Y)
    clusters = cluster_outputs(model, 2)
    for k, ax in enumerate(plot_clusters(model, 2)):
        assert_allclose(
            drawn(ax, "cluster's shape")[0].get_data(), (clusters.x, clusters.centres[k]), atol=1e-7
        )
        genes = model.outputs_[clusters.labels == k]
        assert ax.get_title().startswith(f"cluster {k}: {len(genes)} outputs")
        trends = [model.predict_trend(query(gene=gene, hour=clusters.x)) for gene in genes]
        expected = np.sort([(trend - trend.mean()) / trend.std() for trend in trends], axis=0)
        shown = np.sort([line.get_ydata() for line in drawn(ax, "trend")], axis=0)
        assert_allclose(shown, expected, atol=1e-6)


def test_several_inputs_and_dates():
    dates = pd.Timestamp("2024") + pd.to_timedelta(X.hour, "D")
    model = fit(X.assign(hour=dates, dose=X.index % 2, diet=DIET), Y, group_col="diet")
    for axes in plot_clusters(model, 2), plot_difference(model, outputs=[0, 1]):
        axes[0].figure.canvas.draw()
        assert axes[0].lines[-1].get_xdata()[0] == dates[0]
    assert plot_difference(model, along="dose")[-1].get_xlabel() == "dose"


@pytest.mark.parametrize(
    "plot, arguments, message",
    [
        (plot_difference, {"a": "fat"}, "b=None. Give both.*'fat', 'lean'"),
        (plot_difference, {"a": "fat", "b": "fat"}, "both 'fat'"),
        (plot_difference, {"a": "Fat", "b": "lean"}, "a='Fat' is not a group"),
        (plot_difference, {"column": "hour"}, "column='hour' is not one"),
        (plot_difference, {"axes": []}, "0 Axes, but there are 6 outputs"),
        (plot_clusters, {"n_clusters": 2, "axes": []}, "0 Axes, but there are 2 clusters"),
        (plot_clusters, {"n_clusters": 0}, "n_clusters must be"),
    ],
)
def test_a_bad_argument_is_named_and_leaves_no_figure(grouped, plot, arguments, message):
    with pytest.raises(ValueError, match=message):
        plot(grouped, **arguments)
    assert plt.get_fignums() == []
