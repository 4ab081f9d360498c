"""Shares and grades go with groups, tests, effects and plots."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from skhmogp import HMOGPLVRegressor, analysis, plotting

from ...estimator.generated import design


@pytest.fixture(scope="module", params=["binomial", "ordinal"])
def model(request):
    """In arm 1 the log odds of gene 0 are higher by 1.5, and there are thrice the trials."""
    rng, X = np.random.default_rng(0), design(2, 40, np.arange(4.0))
    X["arm"] = X.replicate % 2
    curve = np.sin(X.hour) + rng.normal(0, 0.5, (2, 40))[X.gene, X.replicate]
    curve += 1.5 * X.arm * (X.gene == 0)
    estimator = HMOGPLVRegressor(likelihood=request.param, group_col="arm")
    if request.param == "ordinal":
        return estimator.fit(X, np.digitize(rng.logistic(curve), [-1, 0.5, 1.5, 3]))
    X["trials"] = 10 + 20 * X.arm
    return estimator.set_params(exposure_col="trials").fit(X, rng.binomial(X.trials, expit(curve)))


def test_the_effect_is_a_log_odds_ratio(model):
    found, p_value = analysis.effect(model, between=(1, 0)), analysis.group_test(model).p_value
    assert_allclose((found.estimate - [1.5, 0]) / found.std_error, 0, atol=2.5)
    assert found.std_error.max() < 0.45 and p_value[0] < 1e-3 and p_value[1] > 0.01


def test_the_plotted_lines_stay_among_the_possible_values(model):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    panel = np.ravel(plotting.plot_groups(model))[0]
    top = 4 if model.likelihood == "ordinal" else 1
    heights = np.concatenate([line.get_ydata() for line in panel.lines])
    pyplot.close(panel.figure)
    assert 0 <= np.nanmin(heights) < np.nanmax(heights) <= top
