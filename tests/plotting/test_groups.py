"""The groups' figure, the factors, folded cycles, and replicas of one row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skhmogp import HMOGPLVRegressor
from skhmogp._model.likelihoods import LIKELIHOODS
from skhmogp.analysis import factors
from skhmogp.plotting import plot_calibration, plot_curves, plot_factors, plot_groups

from .test_designs import COUNTS, DEPTH, DIET, X, Y, drawn, edges, fit, no_display, query  # noqa: F401

plt = pytest.importorskip("matplotlib.pyplot")
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(scope="module")
def grouped():
    return fit(X.assign(diet=DIET), Y, group_col="diet")


def dots(ax, label="measurement"):
    return np.array(sorted(np.round(drawn(ax, label)[0].get_offsets(), 6).tolist()))


def pairs(x, y):
    return np.array(sorted(np.round(np.c_[x, y], 6).tolist()))


def test_a_panel_holds_all_rows_and_each_groups_trend_and_band(grouped):
    axes = plot_groups(grouped)
    ax, mine = axes[0], X.gene == 7
    assert (len(axes), ax.get_title()) == (6, "gene 7")
    assert_allclose(dots(ax), pairs(X.hour[mine], Y[mine]), atol=2e-6)
    lines = drawn(ax, "replica")[0].get_segments()
    assert_allclose(
        sorted(line[:, 1].tolist() for line in lines),
        sorted(Y[mine].reshape(10, 6).tolist()),
        atol=1e-6,
    )
    for diet, band in zip(["fat", "lean"], drawn(ax, "95% band"), strict=True):
        mean, std = grouped.predict_trend(query(diet=diet), return_std=True)
        assert_allclose(drawn(ax, f"diet {diet}")[0].get_ydata(), mean, atol=1e-6)
        assert_allclose(edges(band), [mean - 1.96 * std, mean + 1.96 * std], atol=1e-4)
    colours = drawn(ax, "measurement")[0].get_facecolors()[:, :3]
    fat = plt.matplotlib.colors.to_rgb(drawn(ax, "diet fat")[0].get_color())
    assert (colours == fat).all(axis=1).sum() == 12


def test_other_group_columns_are_averaged_over():
    model = fit(X.assign(diet=DIET, sex=X.mouse % 2), Y + X.mouse % 2, group_col=["sex", "diet"])
    (ax,) = plot_groups(model, 7, column="diet")
    both = [model.predict_trend(query(diet="fat", sex=sex)) for sex in (0, 1)]
    assert_allclose(drawn(ax, "diet fat")[0].get_ydata(), np.mean(both, axis=0), atol=1e-6)
    assert len(plot_groups(model, 7)[0].lines) == 4


def test_counts_get_a_log_axis_that_shows_their_zeros():
    model = fit(X.assign(depth=DEPTH), COUNTS, likelihood="poisson", exposure_col="depth")
    (ax,), mine = plot_groups(model, 1), X.gene == 1
    assert ax.get_yscale() == "symlog"
    assert ax.get_ylim()[0] < 0 == COUNTS[mine].min()
    assert_allclose(dots(ax), pairs(X.hour[mine], (COUNTS / DEPTH)[mine]), atol=2e-6)
    assert plot_groups(model, 1, log=False)[0].get_yscale() == "linear"
    assert plot_curves(model, outputs=1, replicas=0)[0, 0].get_yscale() == "symlog"
    assert plot_groups(fit(X, np.exp(Y), likelihood="lognormal"), 0)[0].get_yscale() == "log"


def test_replicas_of_one_row_are_drawn_by_group():
    single = X.assign(mouse=X.mouse * 6 + X.hour, diet=DIET)
    model = fit(single, Y, group_col="diet")
    (axes,) = plot_curves(model, outputs=7)
    assert [ax.get_title() for ax in axes] == ["diet fat", "diet lean"]
    assert [len(dots(ax, "training")) for ax in axes] == [12, 48]
    expected = model.predict(query(mouse=99, diet="fat"))
    assert_allclose(drawn(axes[0], "mean")[0].get_ydata(), expected, atol=1e-6)
    assert plot_curves(model, outputs=7, replicas=[0, 1, 2]).shape == (1, 3)
    assert plot_curves(model, outputs=7, axes=plt.subplots(1, 8)[1]).shape == (1, 8)
    assert not drawn(plot_groups(model, 7)[0], "replica")


@pytest.mark.parametrize("dated", [False, True])
def test_rows_fold_onto_one_cycle(dated):
    days = pd.DataFrame(np.indices((2, 3, 36)).reshape(3, -1).T, columns=["gene", "mouse", "hour"])
    hour = days["hour"] = 2 * days.hour + 6
    y = np.cos((hour - 22) * np.pi / 12) + np.random.default_rng(0).normal(0, 0.1, len(days))
    if dated:
        days["hour"] = pd.Timestamp("2020-03-01") + pd.to_timedelta(hour, "h")
    model = HMOGPLVRegressor(period=1 if dated else 24).fit(days, y)
    for ax, of_dots, of_line in (
        (plot_groups(model, 0, fold=True)[0], "measurement", "trend"),
        (plot_curves(model, outputs=0, replicas=0, fold=True)[0, 0], "training", "mean"),
        (plot_factors(model, 1, fold=True)[0, 0], "measurement", "trend"),
    ):
        x, curve = drawn(ax, of_line)[0].get_xydata().T
        to_hours = np.poly1d([24, -24 * x[0]] if dated else [1, 0])
        assert_allclose(to_hours(x[[0, -1]]), [0, 24], atol=1e-4)
        assert_allclose(np.unique(to_hours(dots(ax, of_dots)[:, 0]).round(2)), np.arange(0, 24, 2))
        assert np.corrcoef(curve, np.cos((to_hours(x) - 22) * np.pi / 12))[0, 1] > 0.99


def test_the_factors_picture_holds_their_numbers(grouped):
    found, axes = factors(grouped, 2), plot_factors(grouped, 2, n_outputs=3)
    for factor, (left, right) in enumerate(axes):
        assert_allclose(dots(left), pairs(found.sample_x, found.scores[:, factor]), atol=2e-6)
        leading = np.argsort(-np.abs(found.loadings[:, factor]))[:3]
        assert [text.get_text() for text in right.get_yticklabels()] == list(map(str, leading))
        assert_allclose([bar.get_width() for bar in right.patches], found.loadings[leading, factor])
        x, trend = np.mean([line.get_data() for line in left.lines], axis=0)
        assert_allclose(trend, np.interp(x, found.x, found.trends[factor]), atol=0.02)


@pytest.mark.parametrize("likelihood", LIKELIHOODS, ids=lambda each: each.name)
def test_every_likelihood_is_drawn_among_its_rows(likelihood):
    table, y, options = X[X.gene < 2].copy(), np.exp(Y[X.gene < 2] / 2), {}
    if likelihood.is_discrete:
        y = (y - 0.6).round().clip(0, 1 if likelihood.is_binary else 3)
    if likelihood.takes_exposure:
        table["depth"], options = 3 + table.mouse % 2, {"exposure_col": "depth"}
    model = fit(table, y, likelihood=likelihood.name, **options)
    for ax, of_dots, of_line in (
        (plot_groups(model, 0)[0], "measurement", "trend"),
        (plot_curves(model, outputs=0, replicas=0)[0, 0], "training", "mean"),
    ):
        level = dots(ax, of_dots)[:, 1].mean()
        assert drawn(ax, of_line)[0].get_ydata().mean() == pytest.approx(level, rel=0.35)
    assert plot_factors(model, 1).shape == (1, 2)
    draws = model.sample_y(table.assign(mouse=np.arange(len(table)) + 99))[:, 0]
    line = plot_calibration(model, table.assign(mouse=np.arange(len(table)) + 99), draws).lines[-1]
    assert_allclose(*line.get_data(), atol=12)


@pytest.mark.parametrize(
    ("plot", "arguments", "message"),
    [
        (plot_groups, {"fold": True}, "has no period along 'hour'"),
        (plot_curves, {"fold": 24}, "fold must be True or False"),
        (plot_groups, {"outputs": 9}, "outputs holds 9"),
        (plot_groups, {"column": "sex"}, "not one of the model's group columns"),
        (plot_factors, {"n_factors": 0}, "n_factors must be"),
        (plot_factors, {"n_outputs": 0}, "n_outputs"),
    ],
)
def test_a_bad_argument_is_named_and_leaves_no_figure(grouped, plot, arguments, message):
    with pytest.raises(ValueError, match=message):
        plot(grouped, **arguments)
    assert plt.get_fignums() == []


@pytest.mark.parametrize("padding", ["", " and so on" * 20])
def test_long_labels_stay_apart_in_a_legend(padding):
    names = [f"dexamethasone{padding} {dose} mg twice a day{padding}" for dose in (10, 50)]
    X = pd.DataFrame(
        {"id": np.repeat(range(4), 3), "day": [0, 1, 2] * 4, "arm": np.repeat(names, 6)}
    )
    model = HMOGPLVRegressor(output_col=None, replica_col="id", group_col="arm", max_iter=50)
    axes = plot_groups(model.fit(X, np.random.default_rng(0).normal(size=12)))
    (legend,) = np.ravel(axes)[0].figure.legends
    first, second = (text.get_text() for text in legend.texts[:2])
    assert first != second and len(first) < 80
    assert padding or ("10 mg" in first and "50 mg" in second)
