"""The sweeps' bound, gradients and predictions against dense algebra and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from skhmogp._solvers.em.posterior import shared
from skhmogp._solvers.em.posterior.chunks import make_chunks
from skhmogp._solvers.em.posterior.expectations import Expectations
from skhmogp._solvers.em.posterior.sites import review
from skhmogp._solvers.em.prediction.means import fitted_means
from skhmogp._solvers.em.routes import low_rank
from skhmogp._solvers.em.updates.step import solve_shared
from skhmogp._solvers.workers import Workers, in_turn
from skhmogp._table.rows import Rows, stack_rows

from .dense import Dense, fit, make_table

POOL = Workers(in_turn, True)
DESIGNS = {
    "plain": ({}, {}),
    "nested": ({"levels": 2}, {}),
    "groups and covariates": ({"designed": True}, {}),
    "no replicas": ({"levels": 0}, {"sample_effects": False}),
    "sample layer": ({"n_inputs": 9}, {"n_inducing": 5}),
}


@pytest.fixture(params=DESIGNS)
def case(request):
    table, options = DESIGNS[request.param]
    data, hidden = make_table(0, **table)
    return data, hidden, fit(data, **options)


def expectations_of(model, data):
    chunks = list(make_chunks(data.rows, model.basis, model.n_dimensions))
    return Expectations(model, chunks, POOL, dict.fromkeys(model.shared, True))


def test_the_bound_and_the_rows_posteriors(case):
    data, _, posterior = case
    dense, expected = (
        Dense(posterior.model, data, data.rows),
        expectations_of(posterior.model, data),
    )
    mean, covariance = dense.moments()
    sites = posterior.model.sites
    assert posterior.bound == pytest.approx(dense.bound(), abs=1e-3)
    assert_allclose(sites.value - expected.alpha / sites.precision, mean, atol=1e-8)
    assert_allclose(expected.variance, np.diag(covariance), atol=1e-8)


def test_conjugate_gradients_reach_the_best_means(case):
    data, _, posterior = case
    solved = solve_shared(posterior.model, expectations_of(posterior.model, data), POOL, 200, 1e-14)
    found = np.vstack(
        [part.mean.reshape(-1, part.mean.shape[-1]) for part in solved.shared.values()]
    )
    assert_allclose(found, Dense(posterior.model, data, data.rows).best_mean(), atol=1e-5)


def test_the_variances_gradients_agree_with_finite_differences(case):
    data, _, posterior = case
    model, step = posterior.model, 1e-5
    expected = expectations_of(model, data)
    direction = np.random.default_rng(0).standard_normal(model.own.offsets.shape)

    def slope(change):
        above, below = (Dense(change(side * step), data, data.rows).outputs for side in (1, -1))
        return sum(a["bound"] - b["bound"] for a, b in zip(above, below, strict=True)) / (2 * step)

    def of_own(size):
        return replace(model, own=replace(model.own, offsets=model.own.offsets + size * direction))

    def of_noise(size):
        variance = (1 / model.sites.precision - data.known_variance) * np.exp(size)
        return replace(
            model, sites=replace(model.sites, precision=1 / (variance + data.known_variance))
        )

    signal, dof = expected.own_evidence
    assert np.sum(direction * (signal - dof)) / 2 == pytest.approx(slope(of_own), abs=1e-4)
    found = review(
        data, model.noise, model.basis.axis, model.sites, expected.alpha, expected.variance, POOL
    )
    assert np.sum(found.signal - found.dof) / 2 == pytest.approx(slope(of_noise), abs=1e-4)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(1, 2), st.booleans(), st.booleans())
def test_predictions_on_the_grid(seed, levels, designed, joint):
    data, hidden = make_table(seed, levels, designed)
    with pytest.MonkeyPatch.context() as patch:
        if not joint:
            patch.setattr(low_rank, "_JOINT_BUDGET", 0)
        posterior = fit(data)
    rows = stack_rows([data.rows, hidden])
    mean, covariance = Dense(posterior.model, data, rows).moments()
    covariance *= posterior.trained.widening
    assert_allclose(posterior.moments(rows, True), [mean, np.diag(covariance)], atol=1e-8)
    assert_allclose(posterior.covariance(rows), covariance, atol=1e-8)


def test_the_means_at_the_fits_own_rows_are_its_predictions(case):
    data, _, posterior = case
    (index,) = np.nonzero(data.rows.output % 2)
    found, rows = fitted_means(posterior.trained, data.rows, index), data.rows.take(index)
    assert_allclose(found.smooth, posterior.moments(rows, False, trend=True)[0], atol=1e-6)
    rows = replace(rows, replica=0 * rows.replica - 1)
    assert_allclose(found.trend, posterior.moments(rows, False, trend=True)[0], atol=1e-6)


@pytest.mark.parametrize("levels", [1, 2])
def test_outputs_with_replicas_of_their_own_go_together(levels):
    data = make_table(0, levels, n_outputs=6)[0]
    labels = data.rows.replica + 4 * data.rows.output[:, None]
    replica = np.column_stack([np.unique(each, return_inverse=True)[1] for each in labels.T])
    data = replace(data, rows=replace(data.rows, replica=replica))
    model = fit(data, sample_effects=False).model
    padded, private = (
        Expectations(model, chunks, POOL, dict.fromkeys(model.shared, True), for_kernels=True)
        for flag in (False, True)
        for chunks in [list(make_chunks(data.rows, model.basis, model.n_dimensions, None, flag))]
    )
    assert all(chunk.units["block"].ndim == 2 for chunk, _, _ in private.operators)
    mean, covariance = Dense(model, data, data.rows).moments()
    assert_allclose(model.sites.value - private.alpha / model.sites.precision, mean, atol=1e-8)
    assert_allclose(private.variance, np.diag(covariance), atol=1e-8)
    assert_allclose(private.own_evidence, padded.own_evidence, atol=1e-8)
    for pair in zip(private.kernel_evidence["block"], padded.kernel_evidence["block"], strict=True):
        assert_allclose(*pair, atol=1e-8)


def test_the_covariance_off_the_grid_is_valid_and_has_the_marginals(case):
    data, hidden, posterior = case
    moved = replace(hidden, x=hidden.x * 1.7)
    unseen = replace(
        hidden, output=hidden.output + 3, replica=hidden.replica + 4, group=hidden.group + 1
    )
    rows = stack_rows([moved, unseen, hidden])
    covariance = posterior.covariance(rows)
    assert_allclose(np.diag(covariance), posterior.moments(rows, True)[1], rtol=1e-5, atol=1e-8)
    assert np.linalg.eigvalsh(covariance).min() > -1e-7


def test_the_trend_is_what_unseen_replicas_have_in_common():
    data, _ = make_table(1, designed=True)
    posterior, count = fit(data), 5
    x = np.linspace(-2, 2, count)[:, None]
    rows = Rows(
        np.ones(count, int), np.full((count, 1), -1), x, np.arange(count)[:, None] % 2, x / 2
    )
    pair = stack_rows([replace(rows, replica=rows.replica + shift) for shift in (10, 11)])
    mean, covariance = posterior.trend_blocks(rows, count)
    assert_allclose(mean[0], posterior.moments(pair, False)[0][:count], atol=1e-8)
    assert_allclose(covariance[0], posterior.covariance(pair)[:count, count:], atol=1e-7)
    assert_allclose(np.diag(covariance[0]), posterior.moments(rows, True, trend=True)[1], atol=1e-7)


@pytest.mark.parametrize("entries", [1, 10**9])
def test_the_joint_covariance_of_each_unit(monkeypatch, entries):
    monkeypatch.setattr(shared, "LARGEST_CHUNK", entries)
    rng, layouts = np.random.default_rng(0), np.array([1, 0, 1])
    roots, loads = rng.normal(size=(2, 2, 4, 9)), rng.normal(size=(3, 8, 9))
    prior, whole = shared.Prior(roots @ roots.mT, layouts), loads @ loads.mT
    pairs = whole.reshape(3, 2, 4, 2, 4).transpose(1, 3, 0, 2, 4).reshape(4, 3, 4, 4)
    found, log_determinant, left = shared.best_covariance(pairs, prior)
    exact = np.linalg.inv(whole + [block_diag(*prior.inverse[:, each]) for each in layouts])
    assert_allclose(found[1], exact[:, :4, 4:], atol=1e-10)
    assert_allclose(left[1], (whole - whole @ exact @ whole)[:, 4:, 4:], atol=1e-10)
    assert log_determinant == pytest.approx(np.linalg.slogdet(exact)[1].sum())
