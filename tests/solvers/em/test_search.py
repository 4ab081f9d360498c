"""The objective, and the proposals that it judges."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skhmogp
from skhmogp import HMOGPLVRegressor
from skhmogp._solvers.em.model import variances
from skhmogp._solvers.em.prediction.fitted import EMPosterior

from ...estimator.generated import design
from .dense import Dense, fit, make_table
from .known import COLUMNS, draw, rms


def fitted(table, **params):
    return HMOGPLVRegressor(**params).fit(table[COLUMNS], table.y)


@pytest.mark.parametrize("shape", [(1, 6, 8), (6, 3, 10), (40, 3, 5)])
def test_the_objective_never_falls_within_a_run(shape, tmp_path):
    model = fitted(draw(0, shape, sample=0.2))
    trace = pd.DataFrame(model.trace_)
    assert trace.groupby("run").objective.diff().min() >= 0
    assert trace.objective.iloc[-1] > trace.objective.iloc[0] + 10
    assert trace.groupby("run").size().max() > model.n_iter_ > 2
    skhmogp.save(model, tmp_path / "model")
    pd.testing.assert_frame_equal(pd.DataFrame(skhmogp.load(tmp_path / "model").trace_), trace)


def test_the_objectives_bound_is_that_of_dense_algebra():
    """The E step adds up its bound from the gains of its parts."""
    data = make_table(0)[0]
    posterior = fit(data, max_iter=40, latent_kernel="linear")
    found, exact = (
        posterior.trained.objective.bound,
        Dense(posterior.model, data, data.rows).bound(),
    )
    assert exact - 0.2 < found <= exact + 1e-6


def test_the_steps_of_variances_end_at_the_peak_of_their_priors():
    squares, dof = np.random.default_rng(0).chisquare(3, (4, 3)), np.full((4, 3), 3.0)
    found = np.ones((4, 3))
    for _ in range(300):
        found = variances.crossed_step(found, squares / found, dof)

    def objective(each):
        return variances.crossed_log_prior(each) - np.sum(squares / each + dof * np.log(each)) / 2

    for factor in np.exp(np.random.default_rng(1).normal(0, 0.1, (20, 4, 3))):
        assert objective(found * factor) < objective(found)


def test_the_calibration_moves_no_mean():
    data, hidden = make_table(0)
    posterior = fit(data)
    model = replace(posterior.model, split=posterior.model.split[:0])
    raw = EMPosterior(data, replace(posterior.trained, model=model, widening=1.0))
    rows = replace(hidden, replica=0 * hidden.replica - 1)
    (mean, wide), (same, narrow) = (each.moments(rows, True, True) for each in (posterior, raw))
    assert_array_equal(mean, same)
    assert (wide > narrow).all()


def test_a_rhythm_is_kept_and_reported():
    table = draw(0, (3, 2, 90), cycles=9)
    model = fitted(table.assign(hour=45 * table.hour))
    assert model.period_ == pytest.approx(5, rel=0.01)
    assert "period found" in model.summary() and "rhythm" in model.summary()


def test_visits_off_schedule_are_no_rhythm():
    rng, table = np.random.default_rng(3), design(1, 12, [0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    hour = table.hour * rng.normal(1, 0.03, len(table))
    uptake = rng.lognormal(0.4, 0.6, 12)[table.replicate]
    y = np.exp(-0.1 * hour) * (1 - np.exp(-uptake * hour)) * rng.lognormal(0, 0.08, len(table))
    model = fitted(table.assign(hour=hour, y=y), likelihood="lognormal")
    assert model.period_ is None
    assert (np.diff(model.predict_trend(design(1, 1, np.arange(6, 23.0))[COLUMNS])) < 0).all()


@pytest.mark.parametrize("slope", [0, 4])
def test_over_one_cycle_the_data_say_whether_the_ends_join(slope):
    table = draw(0, (3, 4, 7), noise=0.15, replica=0)
    table = table.assign(y=table.y + slope * table.hour * (table.gene == 0))
    model = fitted(table, period=1)
    start, end = model.predict_trend(design(1, 1, [0.0, 1.0])[COLUMNS])
    assert end - start == pytest.approx(slope, abs=0.25) and model.period_ == pytest.approx(1)


@pytest.mark.parametrize("far", [[-6, 2, 6, 25], [700]])
def test_remote_visits_leave_the_others_their_detail(far):
    table = draw(0, (2, 4, 15 + len(far)), 1.5, 0.1, 0, hours=np.r_[np.linspace(0, 1, 15), far])
    near = table[table.hour.between(0, 1)]
    with warnings.catch_warnings(action="ignore"):
        model = fitted(table)
    assert rms(model.predict_trend(near[COLUMNS]) - near.trend) < 0.07


@pytest.mark.parametrize("effect", [0.0, 0.25])
def test_only_idle_inputs_are_left_out(effect):
    table, rng = draw(0, (3, 8, 10), cycles=1.5, noise=0.15), np.random.default_rng(0)
    X = table[COLUMNS].assign(**{name: np.tile(rng.normal(size=80), 3) for name in ("u", "v")})
    model = HMOGPLVRegressor().fit(X, table.y + effect * X.v)
    moved = {name: rms(model.predict(X.assign(**{name: 0.0})) - model.predict(X)) for name in "uv"}
    assert moved["u"] == 0 and moved["v"] == pytest.approx(effect, abs=0.07)
    assert len(model.kernel_.k2.length_scale) == 3
    later = model.condition(X[:5].assign(replicate=99), table.y[:5])
    assert_allclose(later.predict(X), model.predict(X), atol=0.2)


def test_a_few_pulses_among_flat_outputs_are_no_noise():
    rng, table = np.random.default_rng(0), design(100, 3, np.arange(16.0))
    peaks, is_rare = rng.uniform(2, 13, 100)[table.gene], table.gene < 4
    truth = is_rare * 5 * np.exp(-0.5 * ((table.hour - peaks) / 1.2) ** 2)
    model = fitted(table.assign(y=rng.normal(truth, 0.3)))
    trend = model.predict_trend(table[COLUMNS])
    assert rms((trend - truth)[is_rare]) < 0.3 and rms(trend[~is_rare]) < 0.08
    assert 0.25 < np.sqrt(model.noise_variance_[:4].mean()) < 0.4


def test_without_an_optimiser_gaussian_rows_take_no_sweep():
    table = draw(0, (8, 3, 10), noise=0.1)
    model = fitted(table, optimizer=None)
    assert len(model.trace_.run) == 1 and rms(model.predict(table[COLUMNS]) - table.curve) < 0.2
