"""The engine's pieces, against dense algebra and simulation."""

import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning

from skhmogp.analysis import effect
from skhmogp.analysis._design.question import Question
from skhmogp.analysis._engine import solution
from skhmogp.analysis._engine.covariance import Panel
from skhmogp.analysis._engine.estimates import Sandwich, estimate, joined
from skhmogp.analysis._engine.fit import LeastSquares
from skhmogp.analysis._engine.moderation import Noise
from skhmogp.analysis._engine.study import study_of

from .support import grid, noise, read


def solution_of(X, y, **parameters):
    model = read(X, y, **parameters)
    (cohort,) = study_of(model._fitted).cohorts
    return cohort.pool(Question({0: np.arange(2)})).plain


def dense(solved, theta):
    """The first output's columns, working values and covariance, by the formula in the manual."""
    regression, structure, response = solved.regression, solved.structure, solved.response
    design, size = regression.design, structure.size
    (own,) = np.nonzero(design.output == 0)
    sample, unit = design.sample[own], regression.unit[design.sample[own]]
    shape, functions = np.tensordot(np.exp(theta[1:size]), structure.shapes, 1), structure.functions
    single = 1 / design.repeats[own] - 1 / design.repeats.max()
    inner = np.diag(1 + np.exp(theta[0]) * single)
    inner += (unit[:, None] == unit) * (functions[sample] @ shape @ functions[sample].T)
    spread = np.exp(structure.spreads[sample] @ theta[size:] / 2)
    covariance = np.diag(response.base[own]) + np.outer(spread, spread) * inner
    return regression.of_samples(sample), response.value[own], covariance, unit


def restricted_likelihood(solved, theta):
    columns, y, covariance, _ = dense(solved, theta)
    inverse = np.linalg.inv(covariance)
    gram = columns.T @ inverse @ columns
    residual = y - columns @ np.linalg.solve(gram, columns.T @ inverse @ y)
    logs = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(gram)[1]
    return -(logs + residual @ inverse @ residual) / 2


def counts_with_gaps_and_repeats(points, crossed=False):
    rng, X = np.random.default_rng(0), grid(1, (7, 7), points, crossed)
    X = X.loc[
        X.index.repeat(rng.choice(3, len(X), p=[0.1 * (points > 1), 0.6, 0.4 - 0.1 * (points > 1)]))
    ]
    return solution_of(X, rng.poisson(np.exp(3 + 0.4 * noise(X, rng))), likelihood="poisson")


@pytest.mark.parametrize(("points", "crossed"), [(1, False), (5, False), (4, True)])
def test_the_score_is_the_slope_of_the_restricted_likelihood(points, crossed):
    solved = counts_with_gaps_and_repeats(points, crossed)
    theta = np.random.default_rng(1).normal(-0.5, 0.5, len(solved.common))
    panel = Panel(solved.regression, solved.structure, solved.blocks[0])
    found = LeastSquares(panel, theta[None], solved.response).score()[0][0]
    expected = optimize.approx_fprime(theta, lambda at: restricted_likelihood(solved, at), 1e-6)
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_the_covariance_is_the_posterior_mode(monkeypatch):
    monkeypatch.setattr(solution, "_SETTLED", 1e-3)
    solved = counts_with_gaps_and_repeats(5)
    prior, found = solved.prior, solved.theta.values[0]

    def loss(theta):
        penalty = np.sum((theta - prior.centre) ** 2 / prior.variance) / 2
        return penalty - restricted_likelihood(solved, theta)

    assert not solved.unsettled.any()
    np.testing.assert_allclose(found, optimize.minimize(loss, found + 0.3).x, atol=0.01)


@pytest.mark.parametrize("points", [1, 5, 40])
def test_estimates_are_dense_least_squares_with_a_sandwich(points):
    solved = counts_with_gaps_and_repeats(points)
    fit, (columns, y, covariance, unit) = solved.fit(0), dense(solved, solved.theta.values[0])
    group = solved.regression.group[solved.regression.design.sample, 0]
    probe = columns[group == 0][0] - columns[group == 1][-1]
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    columns, y = whitener @ columns, whitener @ y
    on_rows, hat = probe @ np.linalg.pinv(columns), columns @ np.linalg.pinv(columns)
    found = estimate(fit, probe[None, None], np.zeros(1), 1)
    assert found.value[0, 0] == pytest.approx(on_rows @ y, rel=1e-3)
    assert (found.unit * found.working)[0, 0] == pytest.approx(on_rows @ on_rows, rel=1e-3)
    by_unit = on_rows * (unit == np.unique(unit)[:, None])
    parts = (by_unit**2).sum(axis=1)
    shown = 1 - np.einsum("un,nm,um->u", by_unit, hat, by_unit) / parts
    squares = (by_unit @ (y - hat @ y)) ** 2 / shown
    ratio = Sandwich(fit, probe[None, None], 1).ratio[0, 0]
    assert ratio == pytest.approx(squares.sum() / parts.sum(), rel=1e-3)


def test_the_replicas_covariance_is_recovered():
    rng, X = np.random.default_rng(1), grid(30, (40, 40), 8)
    solved = solution_of(X, noise(X, rng) * (1 + X.group))
    _, _, covariance, unit = dense(solved, solved.common)
    chosen = solved.regression.unit[np.unique(solved.regression.group, return_index=True)[1]]
    first, last = (covariance[np.ix_(unit == at, unit == at)] for at in chosen)
    x = np.linspace(0, 1, 8)
    expected = 1 + np.outer(x, x) + np.eye(8)
    np.testing.assert_allclose(first / first.mean(), expected / expected.mean(), atol=0.1)
    assert abs(np.log(first.mean() / last.mean())) == pytest.approx(np.log(4), abs=0.1)


def test_an_output_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(solution, "_MOST_STEPS", 2)
    rng, X = np.random.default_rng(2), grid(1, (8, 8))
    with pytest.warns(ConvergenceWarning, match=r"did not converge for 1 of the outputs \(0\)"):
        effect(read(X, noise(X, rng, replica=10)), column="group")


def test_the_prior_of_the_variances_is_recovered():
    rng, df = np.random.default_rng(2), np.full(3000, 10.0)
    squares = 2.5 * 6 / rng.chisquare(6, 3000) * rng.chisquare(df)
    noise = Noise(squares, df, 0 * df).with_prior(np.zeros(3000))
    assert noise.lent_df == pytest.approx(6, rel=0.15)
    assert noise.lent_squares / noise.lent_df == pytest.approx(2.5, rel=0.06)


@pytest.mark.parametrize("correlation", [0, 0.5, 1])
def test_the_cauchy_rule_keeps_its_level_however_the_tests_hang_together(correlation):
    common, *own = np.random.default_rng(3).normal(size=(11, 100_000))
    scores = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * np.array(own)
    p_value = joined(2 * stats.norm.sf(np.abs(scores.T)), np.linspace(1, 3, 10)[None])
    for alpha in 0.05, 0.002:
        assert np.mean(p_value < alpha) == pytest.approx(alpha, rel=0.25)
