"""The engine's pieces, against dense algebra and simulation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from skhmogp._model.likelihoods.anscombe import anscombe_residual
from skhmogp._table.rows import Rows
from skhmogp.analysis._design.regression import Design, Regression
from skhmogp.analysis._engine.covariance import Covariance
from skhmogp.analysis._engine.estimates import estimate, joined
from skhmogp.analysis._engine.fit import LeastSquares
from skhmogp.analysis._engine.moderation import Noise
from skhmogp.analysis._engine.response import Response

from .support import grid


def regression_of(X):
    rows = Rows(X.output.to_numpy(), *(X[[name]].to_numpy() for name in ("replica", "x", "group")))
    design = Design(rows, np.array([np.nan]))
    return Regression(design, design.formula(0, (0,)))


def rows_of(regression, y, weight, factors=None):
    block = regression.layout.block(np.unique(regression.design.output))
    return LeastSquares(regression, Response(y, weight, 0 * y, 0 * y), block, factors)


@pytest.mark.parametrize("points", [1, 5, 40])
@pytest.mark.parametrize("n_factors", [0, 2])
def test_estimates_are_dense_least_squares_with_a_sandwich(points, n_factors):
    rng, X = np.random.default_rng(0), grid(1, (5, 7), points)
    X = X[(rng.random(len(X)) < 0.9) | (points == 1)]
    regression, (y, weight) = regression_of(X), rng.lognormal(0, 0.5, (2, len(X)))
    weight, shared = weight / weight.mean(), rng.normal(size=(len(X), n_factors))
    plain = Covariance.independent(regression)
    root = rng.normal(size=(1, *2 * [plain.functions.shape[1]]))
    covariance = replace(plain, root=root, spread=np.array([[0.5, 2.0]]))
    fit = rows_of(regression, y, weight, shared).fit(covariance)
    sample, width = regression.design.sample, len(regression)
    columns = np.column_stack([regression.of_samples(sample), shared])
    probe = np.r_[columns[0, :width] - columns[-1, :width], np.zeros(n_factors)]
    found = estimate(fit, probe[None, None], 1)

    same, random = (
        X.replica.to_numpy() == X[["replica"]].to_numpy(),
        plain.functions[sample] @ root[0],
    )
    spread = np.sqrt(covariance.spread[0, X.group])
    noise = np.outer(spread, spread) * (np.diag(1 / weight) + same * (random @ random.T))
    whitener = np.linalg.inv(np.linalg.cholesky(noise))
    columns, y = whitener @ columns, whitener @ y
    inverse = np.linalg.inv(columns.T @ columns + np.diag(np.arange(len(probe)) >= width))
    on_rows, hat = columns @ inverse @ probe, columns @ inverse @ columns.T
    assert found.value[0, 0] == pytest.approx(on_rows @ y, rel=1e-3)
    assert found.unit[0, 0] == pytest.approx(probe @ inverse @ probe, rel=1e-3)
    by_unit = on_rows * (X.replica.to_numpy() == np.arange(12)[:, None])
    parts = (by_unit**2).sum(axis=1)
    shown = 1 - np.einsum("un,nm,um->u", by_unit, hat, by_unit) / parts
    squares = (by_unit @ (y - hat @ y)) ** 2 / shown
    assert found.noise[0, 0] == pytest.approx(squares.sum() / parts.sum(), rel=1e-3)


def test_the_replicas_covariance_is_recovered():
    rng, X = np.random.default_rng(1), grid(30, (40, 40), 8)
    regression = regression_of(X)
    plain = Covariance.independent(regression)
    root = rng.normal(size=(plain.functions.shape[1], 2))
    coefficients = (rng.normal(size=(30, 80, 2)) @ root.T)[X.output, X.replica]
    y = (plain.functions[regression.design.sample] * coefficients).sum(axis=1)
    rows = rows_of(regression, y + rng.normal(size=len(X)), np.ones(len(X)))
    found = rows.learn(plain, pooled=True)[1].root[0]
    shapes = [each @ each.T / (each**2).sum() for each in (found, root)]
    np.testing.assert_allclose(*shapes, atol=0.03)


def test_the_prior_of_the_variances_is_recovered():
    rng, df = np.random.default_rng(2), np.full(3000, 10.0)
    squares = 2.5 * 6 / rng.chisquare(6, 3000) * rng.chisquare(df)
    noise = Noise(squares, df).with_prior(np.zeros(3000))
    assert noise.lent_df == pytest.approx(6, rel=0.15)
    assert noise.lent_squares / noise.lent_df == pytest.approx(2.5, rel=0.06)


@pytest.mark.parametrize("correlation", [0, 0.5, 1])
def test_the_cauchy_rule_keeps_its_level_however_the_tests_hang_together(correlation):
    common, *own = np.random.default_rng(3).normal(size=(11, 100_000))
    scores = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * np.array(own)
    p_value = joined(2 * stats.norm.sf(np.abs(scores.T)), np.linspace(1, 3, 10)[None])
    for alpha in 0.05, 0.002:
        assert np.mean(p_value < alpha) == pytest.approx(alpha, rel=0.25)


@pytest.mark.parametrize("mean", [0.01, 0.3, 4.0, 900.0])
@pytest.mark.parametrize("dispersion", [1e-3, 0.25])
def test_residuals_of_counts_follow_the_log_mean_and_have_their_stated_variance(mean, dispersion):
    counts, size = np.arange(40_000.0), 1 / dispersion
    residual, weight = anscombe_residual(counts, np.log(mean) + 0 * counts, dispersion + 0 * counts)
    mass, moved = (stats.nbinom.pmf(counts, size, size / (size + m)) for m in (mean, 1.001 * mean))
    assert mass @ residual == pytest.approx(0, abs=0.01 / np.sqrt(weight[0]))
    assert (moved - mass) @ residual == pytest.approx(0.001, rel=0.03)
    assert mass @ residual**2 * weight[0] == pytest.approx(1, rel=0.04)
