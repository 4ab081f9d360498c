"""The defaults resolve what an exact hierarchical GP for each output does."""

import numpy as np
import pytest

from skhmogp import HMOGPLVRegressor
from skhmogp.baselines import HGPRegressor
from skhmogp.metrics import nmse

from .curves import draw, table

pytestmark = pytest.mark.slow


def error_over_exact(X, y, rng):
    hidden = rng.random(len(y)) < 0.4
    ours, exact = (
        nmse(y[hidden], model.fit(X[~hidden], y[~hidden]).predict(X[hidden]))
        for model in (HMOGPLVRegressor(), HGPRegressor())
    )
    return ours / exact


@pytest.mark.parametrize("seed", range(3))
def test_animals_weighed_at_slightly_different_times_are_not_taken_for_noise(seed):
    rng = np.random.default_rng(seed)
    animal, visit = np.indices((20, 8)).reshape(2, -1)
    x = (visit + rng.uniform(0.3, 0.7, len(visit))) / 8
    size, rate, onset = rng.normal([1, 7, 0.5], [0.1, 1, 0.04], (20, 3))[animal].T
    y = size / (1 + np.exp(rate * (onset - x))) + 0.02 * rng.normal(size=len(x))
    assert error_over_exact(np.column_stack([animal % 2, animal, x]), y, rng) < 1.25


@pytest.mark.parametrize("n_points", [24, 25, 34, 44])
def test_a_longer_schedule_of_inputs_does_not_coarsen_the_model(n_points):
    rng, x = np.random.default_rng(0), np.arange(float(n_points))
    loadings = rng.normal(size=(8, 2))
    curves = np.einsum("dq,qrn->drn", loadings, draw(rng, x, 2, 4, lengthscale=4))
    assert error_over_exact(*table(curves, x, rng, noise=0.2), rng) < 0.5


@pytest.mark.parametrize("seed", range(2))
def test_precise_measurements_get_the_inducing_inputs_that_they_need(seed):
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, 120)
    phase = rng.uniform(0, 2 * np.pi, (1, 3, 1))
    curves = np.sin(20 * x) + 0.5 * np.sin(45 * x + 1) + 0.1 * np.sin(30 * x + phase)
    X, y = table(curves, x, rng, noise=0.01)
    X[:, 2] += rng.normal(0, 1e-5, len(X))
    assert error_over_exact(X, y, rng) < 1.25
