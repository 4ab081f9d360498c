"""The plots hold the model's numbers, in the user's names and units."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import ColumnTransformer
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skhmogp import HMOGPLVRegressor, plotting
from skhmogp.datasets import make_hierarchical
from skhmogp.metrics import coverage
from skhmogp.model_selection import WithinCurveKFold
from skhmogp.plotting import plot_calibration, plot_curves, plot_latent, plot_output_correlation

plt = pytest.importorskip("matplotlib.pyplot")
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
MODEL_PLOTS = [plot_curves, plot_latent, plot_output_correlation]


@pytest.fixture(autouse=True)
def no_display():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def table(n_outputs=3, n_replicas=2, n_points=8, **options):
    X, y = make_hierarchical(
        n_outputs=n_outputs,
        n_replicas=n_replicas,
        n_points=n_points,
        as_frame=True,
        random_state=0,
        **options,
    )
    genes = [f"g{number:04d}" for number in X["output"]]
    return pd.DataFrame({"gene": genes, "dish": X["replica"], "hour": X["x"]}), 100 + 10 * y


def fit(X, y, **params):
    return HMOGPLVRegressor(**{"max_iter": 3, "latent_kernel": "linear"} | params).fit(X, y)


def drawn(ax, label):
    (artist,) = (artist for artist in [*ax.lines, *ax.collections] if artist.get_label() == label)
    return artist


def texts(items):
    return [item.get_text() for item in items if item.get_text()]


def note(axes):
    return axes[0, 0].figure.legends[0].get_title().get_text()


X, Y = table()


@pytest.fixture(scope="module")
def model():
    return fit(X[::2], Y[::2], latent_dim=2)


def test_a_panel_holds_the_predictions_and_points_of_its_curve(model):
    axes = plot_curves(
        model, outputs=["g0002", "g0000"], replicas=[1, 0], X_test=X[1::2], y_test=Y[1::2]
    )
    assert [ax.get_ylabel() for ax in axes[:, 0]] == ["gene g0002", "gene g0000"]
    assert [ax.get_title() for ax in axes[0]] == ["dish 1", "dish 0"]
    ax = axes[1, 0]
    assert ax.get_xlabel() == "hour"
    hours, curve = drawn(ax, "mean").get_data()
    rows = pd.DataFrame({"gene": "g0000", "dish": 1, "hour": hours})
    mean, std = model.predict(rows, return_std=True)
    assert_allclose(curve, mean)
    assert_allclose(drawn(ax, "trend").get_ydata(), model.predict_trend(rows))
    band = drawn(ax, "95% band").get_paths()[0].vertices[:, 1]
    expected = (mean - 1.96 * std).min(), (mean + 1.96 * std).max()
    assert_allclose((band.min(), band.max()), expected, rtol=1e-4)
    points = np.c_[X["hour"], Y][(X["gene"] == "g0000") & (X["dish"] == 1)]
    assert_allclose(drawn(ax, "training").get_offsets(), points[::2], atol=1e-6)
    assert_allclose(drawn(ax, "test").get_offsets(), points[1::2], atol=1e-6)


def test_test_points_may_have_new_labels(model):
    new = pd.DataFrame({"gene": ["g0001", "new"], "dish": [7, 0], "hour": [30.0, 1.0]})
    axes = plot_curves(model, X_test=new, y_test=[95.0, 105.0])
    assert axes.shape == (4, 3)
    hours, curve = drawn(axes[1, 2], "mean").get_data()
    assert hours[-1] == pytest.approx(30)
    assert_allclose(curve, model.predict(pd.DataFrame({"gene": "g0001", "dish": 7, "hour": hours})))
    assert_allclose(drawn(axes[3, 0], "test").get_offsets(), [[1, 105]], atol=1e-6)


def test_plots_draw_on_given_axes_and_open_no_figure(model):
    figure, axes = plt.subplots(1, 5)
    assert plot_curves(model, outputs="g0001", axes=axes[:2]).tolist() == [list(axes[:2])]
    assert plot_latent(model, ax=axes[2]) is axes[2]
    assert plot_output_correlation(model, ax=axes[3]) is axes[3]
    assert plot_calibration(model, X, Y, ax=axes[4]) is axes[4]
    assert all(ax.has_data() for ax in axes)
    assert plt.get_fignums() == [figure.number]


def test_a_search_over_a_pipeline_plots_as_its_regressor():
    select = ColumnTransformer([("kept", "passthrough", list(X))], verbose_feature_names_out=False)
    pipeline = make_pipeline(select.set_output(transform="pandas"), HMOGPLVRegressor(max_iter=2))
    wider = X.assign(comment="unused")
    folds = list(WithinCurveKFold(2).split(X))
    search = GridSearchCV(pipeline, {"hmogplvregressor__latent_dim": [2]}, cv=folds).fit(wider, Y)
    regressor = search.best_estimator_[-1]
    for wrapper in search, search.best_estimator_, FrozenEstimator(search.best_estimator_):
        ax = plot_curves(wrapper, outputs="g0000", replicas=0, X_test=wider, y_test=Y)[0, 0]
        assert_allclose(drawn(ax, "test").get_offsets()[:, 1], Y[:8])
        assert len(plot_latent(wrapper).collections[0].get_offsets()) == 3
        assert plot_output_correlation(wrapper).images[0].get_array().shape == (3, 3)
        assert_allclose(
            plot_calibration(wrapper, wider, Y).lines[-1].get_ydata(),
            plot_calibration(regressor, X, Y).lines[-1].get_ydata(),
        )


def test_one_curve_without_labels():
    single = fit(X[["hour"]][:8], Y[:8], output_col=None, replica_col=None)
    ((ax,),) = plot_curves(single)
    assert ax.get_legend_handles_labels()[1] == ["mean", "95% band", "training"]
    assert plot_output_correlation(single).images[0].get_array().tolist() == [[1.0]]
    assert len(plot_latent(single).collections[0].get_offsets()) == 1
    with pytest.raises(ValueError, match=r"replicas=\[0\], but the model has none"):
        plot_curves(single, replicas=[0])


def test_nested_replicas_are_chosen_and_titled_by_their_path():
    X, y = table(2, 4)
    X = X.assign(batch=np.where(X["dish"] < 2, "a", "b"), dish=X["dish"] % 2)
    nested = fit(X, y, replica_col=["batch", "dish"])
    assert plot_curves(nested, replicas=nested.replicas_[:3]).shape == (2, 3)
    ((ax,),) = plot_curves(nested, outputs="g0001", replicas=("b", 0))
    assert ax.get_title() == "batch b\ndish 0"
    hours, curve = drawn(ax, "mean").get_data()
    rows = pd.DataFrame({"gene": "g0001", "dish": 0, "hour": hours, "batch": "b"})
    assert_allclose(curve, nested.predict(rows))


@pytest.mark.parametrize(("zone", "title"), [(None, "hour"), ("Asia/Tokyo", "hour (UTC)")])
def test_dates_stay_dates(zone, title):
    dates = pd.Timestamp("2024-03-01", tz=zone) + pd.to_timedelta((9 * X["hour"]).round(), "D")
    ((ax,),) = plot_curves(fit(X.assign(hour=dates), Y), outputs="g0000", replicas=0)
    ax.figure.canvas.draw()
    assert drawn(ax, "mean").get_xdata()[0] == dates.min().asm8
    assert "Apr" in texts(ax.get_xticklabels())
    assert ax.get_xlabel() == title


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_ticks_ignore_the_time_zone_of_matplotlib(zone):
    dates = pd.Timestamp("2024-03-01 02:00", tz=zone) + pd.to_timedelta(X["hour"].round(), "h")
    timed, ticks = fit(X.assign(hour=dates), Y), []
    for setting in "UTC", "Asia/Kolkata":
        with plt.rc_context({"timezone": setting}):
            ((ax,),) = plot_curves(timed, outputs="g0000", replicas=0)
            ax.figure.canvas.draw()
            ticks.append((ax.get_xticks().tolist(), texts(ax.get_xticklabels())))
    assert ticks[0] == ticks[1]


@pytest.mark.parametrize("unit", ["days", "hours", "seconds"])
def test_durations_get_a_unit_that_suits_them(unit):
    timed = fit(X.assign(hour=pd.to_timedelta(X["hour"], unit)), Y)
    ((ax,),) = plot_curves(timed, outputs="g0000", replicas=0)
    assert ax.get_xlabel() == f"hour ({unit})"
    assert_allclose(drawn(ax, "training").get_offsets()[:, 0], X["hour"][:8], atol=1e-6)


def test_replicas_in_separate_periods_get_their_own_range():
    axes = plot_curves(fit(X.assign(hour=X["hour"] + 1000 * X["dish"]), Y), outputs="g0000")
    assert axes[0, 0].get_xlim()[1] < 20
    assert axes[0, 1].get_xlim()[0] > 990


def test_other_inputs_are_held_at_the_median_of_the_curve():
    several = X.assign(age=30.0 + X["dish"], dose=np.tile([1.0, 1, 1, 5], 12))
    several = several[["gene", "dish", "age", "hour", "dose"]]
    sliced = fit(several, Y)
    axes = plot_curves(sliced, outputs="g0000", replicas=1)
    hours, curve = drawn(axes[0, 0], "mean").get_data()
    rows = pd.DataFrame({"gene": "g0000", "dish": 1, "age": 31.0, "hour": hours, "dose": 1.0})
    assert_allclose(curve, sliced.predict(rows))
    assert drawn(axes[0, 0], "training").get_facecolors()[:, 3].tolist() == [1, 1, 1, 0.25] * 2
    assert "age, dose held" in note(axes)
    for along in "dose", 4:
        assert plot_curves(sliced, outputs="g0000", along=along)[0, 0].get_xlabel() == "dose"


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_without_inputs_only_the_curves_are_refused():
    levels = fit(X[["gene", "dish"]], Y)
    with pytest.raises(ValueError, match="no input to draw curves along"):
        plot_curves(levels)
    assert len(plot_latent(levels).collections[0].get_offsets()) == 3
    assert np.isfinite(plot_output_correlation(levels).images[0].get_array()).all()


@pytest.mark.parametrize("latent_dim", [1, 2])
def test_labels_are_never_read_as_formulas(latent_dim):
    labels = {"g0000": "$5_a", "g0001": r"$\nonsense_$", "g0002": "_x"}
    columns = {"$a_$": X["gene"].map(labels), "$b_$": X["dish"].map({0: "$_$", 1: "$^$"})}
    columns |= {"$c_$": X["hour"], "$d_$": X["hour"] ** 2}
    frame = pl.DataFrame({name: list(column) for name, column in columns.items()})
    awkward = fit(frame, Y, latent_dim=latent_dim, optimizer=None)
    for plot in MODEL_PLOTS:
        figure = np.ravel(plot(awkward))[0].figure
        figure.canvas.draw()
        assert any("$5_a" in text for text in texts(figure.findobj(plt.Text)))


def test_latent_positions_are_those_of_the_model():
    wide = fit(*table(20), latent_dim=14, optimizer=None)
    ax = plot_latent(wide, outputs=["g0003"])
    shown = [int(title.split()[2]) - 1 for title in (ax.get_xlabel(), ax.get_ylabel())]
    assert_allclose(ax.collections[0].get_offsets(), wide.latent_mean_[:, shown])
    assert texts(ax.texts) == ["g0003"]
    assert_allclose(ax.texts[0].xy, wide.latent_mean_[3, shown])


def test_one_latent_dimension_ranks_the_outputs():
    narrow = fit(X, Y, latent_dim=1)
    ranked = narrow.outputs_[np.argsort(narrow.latent_mean_[:, 0])]
    assert texts(plot_latent(narrow).get_yticklabels()) == list(ranked)


@pytest.mark.parametrize("outputs", [None, ["g0002", "g0000"]])
def test_the_heat_map_matches_its_names(model, outputs):
    ax = plot_output_correlation(model, outputs=outputs)
    names = texts(ax.get_yticklabels())
    assert names == texts(ax.get_xticklabels()) == (outputs or names)
    order = np.searchsorted(model.outputs_, names)
    expected = model.output_correlation()[np.ix_(order, order)]
    assert_allclose(ax.images[0].get_array(), expected, atol=1e-6)


def test_calibration_is_the_coverage_at_each_level(model):
    line = plot_calibration(model, X[1::2], Y[1::2]).lines[-1]
    mean, std = model.predict(X[1::2], return_std=True)
    expected = [100 * coverage(Y[1::2], mean, std, level / 100) for level in line.get_xdata()]
    assert_allclose(line.get_ydata(), expected)
    assert f"{coverage(Y[1::2], mean, std):.1%} of 24 rows" in line.get_label()


def test_thousands_of_outputs_stay_legible():
    X, y = table(3590, 2, 3, common_inputs=True)
    large = fit(X, y, latent_dim=2, optimizer=None)
    axes = plot_curves(large, X_test=X[-1:], y_test=y[-1:])
    assert note(axes) == "6 of 3,590 outputs"
    assert axes[-1, 0].get_ylabel() == "gene g3589"
    assert len(texts(plot_latent(large).texts)) == 12
    assert len(plot_output_correlation(large).get_yticklabels()) == 30
    with pytest.raises(ValueError, match="3,590 × 2 panels"):
        plot_curves(large, outputs=large.outputs_)


def test_of_hundreds_of_replicas_the_fullest_are_shown():
    X, y = table(2, 312, 3)
    kept = (X["dish"] >= 304) | (X.index % 3 > 0)
    axes = plot_curves(fit(X[kept], y[kept], optimizer=None))
    assert [ax.get_title() for ax in axes[0]] == [f"dish {dish}" for dish in range(304, 312)]
    assert note(axes) == "8 of 312 replicas"


@pytest.mark.parametrize(
    ("plot", "arguments", "error", "message"),
    [
        (plot_curves, {"outputs": ["G0001"]}, ValueError, "outputs holds 'G0001'.*mean 'g0001'"),
        (plot_curves, {"replicas": "1"}, ValueError, "replicas holds '1'.*mean 1"),
        (plot_curves, {"along": "dish"}, ValueError, r"along must.*\['hour'\].*got 'dish'"),
        (plot_curves, {"X_test": X}, ValueError, "y_test is None"),
        (plot_curves, {"y_test": Y}, ValueError, "X_test is None"),
        (plot_curves, {"axes": "left"}, TypeError, "axes must be matplotlib Axes"),
        (plot_latent, {"outputs": []}, ValueError, "outputs is empty"),
        (plot_latent, {"ax": []}, TypeError, "ax must be one matplotlib Axes"),
        (plot_output_correlation, {"outputs": 5}, ValueError, "outputs holds 5"),
    ],
)
def test_a_bad_argument_is_named_and_leaves_no_figure(model, plot, arguments, error, message):
    with pytest.raises(error, match=message):
        plot(model, **arguments)
    assert plt.get_fignums() == []


@pytest.mark.parametrize("shape", [(2, 3), (1, 2)])
def test_axes_of_another_shape_are_refused(model, shape):
    with pytest.raises(ValueError, match=r"axes has the shape.*need \(3, 2\)"):
        plot_curves(model, axes=plt.subplots(*shape)[1])


@pytest.mark.parametrize("plot", MODEL_PLOTS)
def test_only_a_fitted_regressor_of_ours_is_drawn(plot):
    with pytest.raises(NotFittedError):
        plot(HMOGPLVRegressor())
    with pytest.raises(ValueError, match="without a best_estimator_"):
        plot(GridSearchCV(HMOGPLVRegressor(), {}))
    with pytest.raises(TypeError, match="got DummyRegressor"):
        plot(DummyRegressor())


def test_calibration_needs_a_spread():
    with pytest.raises(TypeError, match="model must offer.*return_std.*got LinearRegression"):
        plot_calibration(LinearRegression().fit(X[["hour"]], Y), X[["hour"]], Y)


def test_without_matplotlib_the_error_says_what_to_install(model, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib", None)
        for plot in [*MODEL_PLOTS, lambda model: plot_calibration(model, X, Y)]:
            with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
                plot(model)


def test_importing_leaves_matplotlib_alone():
    code = "import sys, skhmogp.plotting; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_only_the_plots_are_public():
    public = [name for name in dir(plotting) if not name.startswith("_")]
    kinds = "calibration", "clusters", "curves", "difference", "factors", "groups", "heatmap"
    kinds += "latent", "output_correlation"
    assert public == [f"plot_{kind}" for kind in kinds]
