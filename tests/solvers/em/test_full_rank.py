"""The route for many outputs against each output's exact Gaussian process."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from skhmogp import HMOGPLVRegressor
from skhmogp._solvers.em.conditioning import for_outputs
from skhmogp._solvers.em.model.basis import BLOCK, HEAD
from skhmogp._solvers.em.posterior.sites import review
from skhmogp._solvers.em.routes import choice as routes
from skhmogp._solvers.em.routes.full_rank.expectations import Expectations
from skhmogp._solvers.em.routes.full_rank.space import OnFeatures
from skhmogp._solvers.em.routes.full_rank.splitting import resplit
from skhmogp._solvers.workers import Workers, in_turn
from skhmogp._table.rows import Data, stack_rows

from ..forcing import at_full_rank
from .dense import Dense, features, fit, make_table, prior

POOL = Workers(in_turn, True)


@pytest.fixture(scope="module", params=["plain", "designed", "irregular"])
def case(request):
    data, hidden = make_table(0, designed=request.param == "designed", n_inputs=4, n_outputs=60)
    if irregular := request.param == "irregular":
        moved = data.rows.x + np.random.default_rng(0).uniform(-0.3, 0.3, data.rows.x.shape)
        data = Data(replace(data.rows, x=moved), data.y, data.known_variance)
    with at_full_rank():
        posterior = fit(data, **{"n_inducing": 4, "sample_effects": False} if irregular else {})
    route = routes.full_rank(posterior.model, data, POOL)
    assert posterior.model.wishart
    assert isinstance(route.batches.each[0], OnFeatures) == irregular
    return data, hidden, posterior, route


def covariances(model, rows):
    """Each output's rows, and the prior covariance of its curves at them."""
    by_layer = features(model, rows)
    curves = sum(
        by_layer[name] @ part.mean.reshape(-1, model.n_dimensions)
        for name, part in model.shared.items()
    )
    for output in np.unique(rows.output):
        (mine,) = np.nonzero(rows.output == output)
        total = model.latent_variance.of(np.r_[output])[0, 0] * curves[mine] @ curves[mine].T
        for name in (HEAD, BLOCK):
            own = prior(model, name, model.own.of(np.r_[output])[0])
            total += by_layer[name][mine] @ own @ by_layer[name][mine].T
        yield mine, total


def evidence(model, data):
    value, noise = model.sites.value, 1 / model.sites.precision
    return sum(
        multivariate_normal.logpdf(value[mine], cov=total + np.diag(noise[mine]))
        for mine, total in covariances(model, data.rows)
    )


def test_the_bound_is_the_exact_evidence(case):
    data, _, posterior, route = case
    model, expected = posterior.model, route.expect(posterior.model, False)
    axis = model.basis.axis
    rest = review(data, model.noise, axis, model.sites, expected.alpha, expected.variance, POOL)
    assert expected.bound + rest.bound == pytest.approx(evidence(model, data), abs=1e-3)


@pytest.mark.parametrize(
    ("part", "field"), [("own", "own_evidence"), ("latent_variance", "scale_evidence")]
)
def test_the_variances_gradients_agree_with_finite_differences(case, part, field):
    data, _, posterior, route = case
    model, pooled, step = posterior.model, getattr(posterior.model, part), 1e-5
    direction = np.random.default_rng(0).standard_normal(pooled.offsets.shape)
    above, below = (
        evidence(replace(model, **{part: replace(pooled, offsets=pooled.offsets + move)}), data)
        for move in (step * direction, -step * direction)
    )
    signal, dof = getattr(route.expect(model, False), field)
    expected = (above - below) / (2 * step)
    assert np.sum(direction * (signal - dof)) / 2 == pytest.approx(expected, abs=1e-3)


def test_the_rows_posteriors_are_exact(case):
    data, _, posterior, route = case
    sites, expected = posterior.model.sites, route.expect(posterior.model, False)
    for mine, total in covariances(posterior.model, data.rows):
        gain = total @ np.linalg.inv(total + np.diag(1 / sites.precision[mine]))
        mean = sites.value[mine] - expected.alpha[mine] / sites.precision[mine]
        assert_allclose(mean, gain @ sites.value[mine], atol=1e-7)
        assert_allclose(expected.variance[mine], np.diag(total - gain @ total), atol=1e-7)


def test_outputs_that_are_alike_are_visited_once_and_all_count(case):
    data, _, posterior, _ = case
    codes = np.repeat(np.arange(60), np.arange(60) % 3 + 1)
    parts = [np.flatnonzero(data.rows.output == code) for code in codes]
    data = data.take(np.concatenate(parts))
    output = np.repeat(np.arange(len(codes)), list(map(len, parts)))
    data = replace(data, rows=replace(data.rows, output=output))
    model = for_outputs(posterior.model, codes, data)
    route = routes.full_rank(model, data, POOL)
    found = Expectations(model, route.space, route.batches, POOL, True, True)
    rest = review(
        data, model.noise, model.basis.axis, model.sites, found.alpha, found.variance, POOL
    )
    assert found.bound + rest.bound == pytest.approx(evidence(model, data), abs=1e-3)

    offsets = model.own.offsets + 1e-11 * np.arange(len(codes))[:, None]
    apart = replace(model, own=replace(model.own, offsets=offsets))
    each = Expectations(apart, route.space, route.batches, POOL, True, True)
    for name in "alpha", "variance", "own_evidence", "sums", "latent_mean":
        assert_allclose(getattr(found, name), getattr(each, name), rtol=1e-5, atol=1e-6)


def test_predictions_on_the_grid():
    data, hidden = make_table(1, n_inputs=4, n_outputs=30)
    with at_full_rank():
        posterior = fit(data)
    assert posterior.model.wishart
    mean, covariance = Dense(posterior.model, data, stack_rows([data.rows, hidden])).moments()
    expected = np.array([mean, posterior.trained.widening * np.diag(covariance)])
    assert_allclose(posterior.moments(hidden, True), expected[:, len(data.y) :], atol=1e-7)


def test_a_component_that_all_replicas_follow_becomes_trend_and_the_samples_see_no_change():
    rng, frame = np.random.default_rng(0), np.c_[np.tile(np.eye(6), (4, 1)), np.eye(24)]
    matrices = np.array([np.diag(np.arange(30) < 6), np.diag(np.arange(30) >= 6)], dtype=float)
    variances = np.array([0.1, 1.0])
    prior = np.tensordot(variances, matrices, 1)
    rhythm = 5 * np.sin(np.arange(6.0))
    seen = np.tile(rhythm, 4) + 0.3 * rng.normal(size=24)
    lifted = prior @ frame.T @ np.linalg.solve(frame @ prior @ frame.T, seen)
    before = 0.1 * prior + np.outer(lifted, lifted)
    after = resplit(before, frame, matrices, variances)
    assert_allclose(frame @ after @ frame.T, frame @ before @ frame.T, atol=1e-8)
    assert np.linalg.eigvalsh(after).min() > -1e-8
    shares = [np.trace(each[:6, :6]) / (rhythm @ rhythm) for each in (before, after)]
    assert shares[0] < 0.2 and shares[1] == pytest.approx(1, abs=0.15)


def test_subjects_levels_do_not_pass_for_noise_with_one_output_for_each_sample():
    rng, (output, subject, visit) = np.random.default_rng(0), np.indices((60, 30, 2)).reshape(3, -1)

    def fading(count):
        loadings = rng.normal(size=(60, count)) * np.arange(1, count + 1) ** -0.7
        return loadings @ rng.normal(size=(count, count))

    y = fading(60)[output, 2 * subject + visit] / 4 + fading(30)[output, subject] / 2
    y += rng.normal(0, 0.1, len(y))
    X, hidden = np.column_stack([output, subject, visit]), rng.random(len(y)) < 0.05
    model = HMOGPLVRegressor().fit(X[~hidden], y[~hidden])
    assert model._fitted.posterior.model.wishart
    mean, std = model.predict(X[hidden], return_std=True)
    assert 0.8 < np.mean(((y[hidden] - mean) / std) ** 2) < 1.25
    assert np.std(y[hidden] - mean) < 0.39
