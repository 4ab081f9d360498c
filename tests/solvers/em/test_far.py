"""A replica far from all others keeps its curve, however it reaches the model."""

import numpy as np
import pytest

import skhmogp
from skhmogp import HMOGPLVRegressor
from skhmogp._solvers.em.model.far import far_curves, lasting_squares
from skhmogp._table.rows import Rows

SUBJECT, VISIT = np.indices((100, 10)).reshape(2, -1)
X, IS_FAR = np.column_stack([0 * SUBJECT, SUBJECT, VISIT]), SUBJECT == 0
ROWS = Rows(0 * SUBJECT, SUBJECT[:, None], VISIT[:, None] / 9)


def cohort(level, noise):
    """Subjects differ in their noise. The first has this level and noise, where 1 is usual."""
    rng = np.random.default_rng(0)
    levels, slopes, logs = rng.normal(size=(3, 100))
    levels[0], logs[0] = level, np.log(noise) / 0.4
    truth = np.sin(VISIT / 2) + levels[SUBJECT] + slopes[SUBJECT] * VISIT / 10
    return truth, rng.normal(truth, 0.5 * np.exp(0.4 * logs)[SUBJECT])


def error(model, truth):
    return np.sqrt(np.mean((model.predict(X[IS_FAR]) - truth[IS_FAR]) ** 2))


@pytest.fixture(scope="module")
def others():
    return HMOGPLVRegressor().fit(X[~IS_FAR], cohort(0, 1)[1][~IS_FAR])


def test_the_lasting_square_is_that_of_the_level_whatever_the_noise():
    values = np.random.default_rng(0).normal(4, 2, len(X))
    # 16, less the noise's standard error 4 / 3.
    assert lasting_squares(ROWS, values)[1].mean() == pytest.approx(16 - 4 / 3, rel=0.07)


def test_normal_levels_are_seldom_far():
    rng = np.random.default_rng(0)
    far = far_curves(ROWS, rng.normal(size=100)[SUBJECT] + 10 * IS_FAR)
    assert [0, 0] in far.keys.tolist()
    assert len(far.keys) <= 3


@pytest.mark.parametrize(("level", "noise"), [(15, 5), (30, 8)])
def test_a_fit_follows_it_and_is_stored(level, noise, tmp_path):
    truth, y = cohort(level, noise)
    skhmogp.save(HMOGPLVRegressor().fit(X, y), tmp_path / "model")
    assert error(skhmogp.load(tmp_path / "model"), truth) < 0.3 * noise


@pytest.mark.parametrize("is_population", [False, True])
@pytest.mark.parametrize("first_visits", [1, 10])
def test_a_newcomer_is_followed(others, is_population, first_visits):
    (truth, y), model = cohort(15, 1), others.population() if is_population else others
    for new in IS_FAR & (first_visits > VISIT), IS_FAR & (first_visits <= VISIT):
        model = model.condition(X[new], y[new]) if new.any() else model
    assert error(model, truth) < 0.4


def test_a_newcomer_that_is_only_noisy_is_still_smoothed(others):
    truth, y = cohort(0, 8)
    model = others.condition(X[IS_FAR], y[IS_FAR])
    assert error(model, truth) < 1
    assert model.predict(X[IS_FAR], return_std=True)[1].min() > 2
