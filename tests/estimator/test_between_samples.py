"""Curves at inputs where nothing was measured, in designs without repeated time courses."""

import numpy as np
import pandas as pd
import pytest

from skhmogp import HMOGPLVRegressor


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("repeats", [1, 4])
def test_noise_puts_no_jumps_into_smooth_curves(seed, repeats):
    rng, grid = np.random.default_rng(seed), np.linspace(0, 1, 8)
    output, _, point = np.indices((300, repeats, 8)).reshape(3, -1)
    shapes = rng.multivariate_normal(0 * grid, np.exp(-8 * (grid[:, None] - grid) ** 2), 4)
    curves = rng.normal(size=(300, 4)) @ shapes / 2
    X = np.c_[output, grid[point]]
    y = curves[output, point] + 0.3 * repeats**0.5 * rng.normal(size=len(X))
    model = HMOGPLVRegressor(replica_col=None).fit(X, y)
    at, beside = (model.predict(X + np.array([0, step])) for step in (0, 1e-6))
    assert np.std(at - beside) < 0.1 * curves.std()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("levels", [["subject"], ["site", "subject"]])
def test_subjects_that_are_measured_once_show_a_quick_trend(seed, levels):
    rng = np.random.default_rng(seed)
    output, subject = np.indices((5, 240)).reshape(2, -1)
    age = rng.random(240)[subject]
    X = pd.DataFrame({"output": output, "site": subject % 3, "subject": subject, "age": age})
    X, trend = X[["output", *levels, "age"]], np.sin(25 * age + output)
    y = trend + 0.2 * rng.normal(size=240)[subject] + 0.3 * rng.normal(size=len(X))
    model = HMOGPLVRegressor(replica_col=levels).fit(X[subject < 120], y[subject < 120])
    assert np.mean((model.predict_trend(X) - trend)[subject >= 120] ** 2) < 0.1 * trend.var()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n_hours", [6, 9])
def test_unlabelled_repeats_keep_the_few_outputs_that_respond(seed, n_hours):
    rng = np.random.default_rng(seed)
    output, _, hour = np.indices((200, 6, n_hours)).reshape(3, -1)
    X, responds = np.c_[output, hour], output < 4
    curves = 3 * responds * np.sin(hour + rng.uniform(0, 2 * np.pi, 200)[output])
    model = HMOGPLVRegressor(replica_col=None).fit(X, curves + rng.normal(size=len(X)))
    assert model.score(X[responds], curves[responds]) > 0.9
