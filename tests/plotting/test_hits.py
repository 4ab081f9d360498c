"""The heat map, the clusters of some outputs, and the change from a baseline."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

from skhmogp import HMOGPLVRegressor
from skhmogp.analysis import cluster_outputs, effect_curve
from skhmogp.plotting import plot_clusters, plot_difference, plot_groups, plot_heatmap

from ..analysis.support import grid
from .test_designs import no_display  # noqa: F401

pytest.importorskip("matplotlib.pyplot")
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

HITS = [11, 0, 7, 2, 4, 9]


@pytest.fixture(scope="module")
def model():
    """Even outputs peak late and odd ones early, and twice as high in group 1."""
    X = grid(12, (3, 3), 9)
    y = (1 + X.group) * np.exp(-(((X.x - 0.75 + X.output % 2 / 2) / 0.2) ** 2))
    y = (1 + X.output) * (y + np.random.default_rng(0).normal(0, 0.05, len(X)))
    return HMOGPLVRegressor(group_col="group", max_iter=30).fit(X, y)


def test_the_heat_map_has_the_standardised_trends_in_the_order_of_their_peaks(model):
    axes = plot_heatmap(model, HITS, n_clusters=2)
    assert [ax.get_title() for ax in axes] == ["group 0", "group 1"]
    shown = [int(label.get_text()) for label in axes[0].get_yticklabels()]
    assert sorted(shown) == sorted(HITS)
    assert [each % 2 for each in shown] == [1, 1, 1, 0, 0, 0]
    values = np.hstack([ax.collections[0].get_array() for ax in axes])
    X = grid(1, (1, 1), values.shape[1] // 2)
    for output, row in zip(shown, values, strict=True):
        trend = model.predict_trend(X.assign(output=output))
        assert_allclose(row, (trend - trend.mean()) / trend.std(), atol=1e-5)
    with pytest.raises(ValueError, match="outputs holds 12"):
        plot_heatmap(model, [12])
    with pytest.raises(ValueError, match=r"outputs_\[mask\]"):
        plot_heatmap(model, model.outputs_ < 5)


def test_only_the_hits_are_clustered(model):
    assert adjusted_rand_score(np.mod(HITS, 2), cluster_outputs(model, 2, outputs=HITS).labels) == 1
    axes = plot_clusters(model, 2, outputs=HITS, by_group=True)
    assert all(": 3 outputs" in ax.get_title() for ax in axes)
    lines, names = axes[0].get_legend_handles_labels()
    assert names == ["group 0", "group 1"]
    assert np.ptp(lines[1].get_ydata()) / np.ptp(lines[0].get_ydata()) == pytest.approx(2, abs=0.2)
    with pytest.raises(ValueError, match="1 to the 6 outputs"):
        cluster_outputs(model, 7, outputs=HITS)


def test_the_change_from_a_baseline_is_that_of_effect_curve(model):
    (ax,) = plot_difference(model, outputs=3, baseline=0.25)
    curve = effect_curve(model, column="group", baseline=0.25, simultaneous=False)
    assert_allclose(ax.get_legend_handles_labels()[0][0].get_ydata(), curve.estimate[3])
    assert ax.get_ylabel().startswith("change from baseline")


def test_the_heat_map_shows_an_interaction():
    X = grid(3, (4, 4)).assign(sex=lambda rows: rows.replica % 2)
    y = X.group * X.sex + np.random.default_rng(1).normal(0, 0.05, len(X))
    axes = plot_heatmap(HMOGPLVRegressor(group_col=["group", "sex"], max_iter=30).fit(X, y))
    means = [ax.collections[0].get_array().mean() for ax in axes]
    assert_allclose(means, np.array([-1, -1, -1, 3]) / np.sqrt(3), atol=0.1)


def test_a_panel_keeps_to_its_own_outputs_range():
    X = grid(2)
    y = X.x + np.random.default_rng(2).normal(0, 0.05, len(X))
    model = HMOGPLVRegressor(group_col="group", max_iter=5).fit(
        X.assign(x=X.x / (1 + 3 * X.output)), y
    )
    for plot in plot_groups, plot_difference:
        lines = [ax.get_legend_handles_labels()[0] for ax in plot(model)]
        drawn = [
            next(each for each in own if hasattr(each, "get_xydata")).get_xydata() for own in lines
        ]
        assert_allclose([own[~np.isnan(own[:, 1]), 0].max() for own in drawn], [1, 0.25], atol=0.02)
