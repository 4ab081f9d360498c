"""The pieces of a test, against dense algebra, quadrature and simulation."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from skhmogp.analysis import _response
from skhmogp.analysis._candidates import Candidates
from skhmogp.analysis._design import Design
from skhmogp.analysis._evidence import Evidence
from skhmogp.analysis._factors import Factors
from skhmogp.analysis._pooling import _inverse_gamma, common_shape
from skhmogp.analysis._rotation import _rotated_shares, rotation_p_values
from skhmogp.analysis._system import System
from skhmogp.analysis._tail import ratio_tail

from .support import grid_rows, noise, p_values, scattered


def systems_of(design, residual, weight=None, factors=None):
    weight = np.ones(len(residual)) if weight is None else weight
    outputs = np.arange(design.rows.output.max() + 1)
    response = _response.Response(residual, weight, 0.0 * outputs)
    factors = Factors.none(design) if factors is None else factors
    return [System.of(design, response, factors, b) for b in design.layout.blocks(outputs)]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 12), st.floats(3, 500), st.floats(-25, -0.01))
def test_equal_weights_give_the_f_distribution(count, df, log_p):
    ratio = count * stats.f.isf(np.exp(log_p), count, df)
    tail = ratio_tail(np.ones((1, count)), np.array([ratio]), np.array([df]))[0]
    assert tail == pytest.approx(np.exp(log_p), rel=0.2)


def test_unequal_weights_agree_with_simulation():
    rng, weights = np.random.default_rng(0), np.array([2.0, 0.7, 0.1, 0.0])
    draws = rng.chisquare(1, (400_000, 4)) @ weights / (rng.chisquare(9, 400_000) / 9)
    ratios = np.r_[0, weights.sum(), np.quantile(draws, [0.1, 0.95, 0.995])]
    tails = ratio_tail(np.tile(weights, (5, 1)), ratios, np.full(5, 9.0))
    np.testing.assert_allclose(tails, (draws[:, None] >= ratios).mean(axis=0), rtol=0.08)


@pytest.mark.parametrize(("column", "crossed"), [(0, False), (0, True), (None, False)])
def test_evidence_is_dense_least_squares(column, crossed):
    rng = np.random.default_rng(1)
    rows = scattered(grid_rows(1, (4, 4), 18, crossed), rng)
    rows = rows.take(rng.random(len(rows)) < 0.85)
    y, weight = noise(rows, rng), rng.uniform(0.5, 2, len(rows))
    weight /= weight.mean()
    design, index = Design(rows, column), np.arange(len(rows))
    shared = rng.normal(size=(len(rows), 2))
    factors = Factors(shared[None], rows.output, np.zeros(1, int), index, index)
    candidates = Candidates.of(design).take(np.array([0, 3, 25])).with_loadings()
    evidence = Evidence.of(systems_of(design, y, weight, factors), candidates)

    columns, same = design.columns(index, weight), design.unit[:, None] == design.unit
    null = columns.nuisance
    tested = np.column_stack([null, columns.tested])
    full = np.column_stack([tested, columns.spare])
    for at, (shape, loading) in enumerate(
        zip(candidates.covariances(), candidates.loading, strict=True)
    ):
        covariance = np.diag(1 / weight) + same * (columns.random @ shape @ columns.random.T)
        lower = np.linalg.cholesky(covariance + loading * shared @ shared.T)
        squares = [
            np.linalg.lstsq(np.linalg.solve(lower, X), np.linalg.solve(lower, y))[1][0]
            for X in (null, tested, full)
        ]
        white = np.linalg.solve(lower, full)
        log_det = 2 * np.log(np.diag(lower)).sum() + np.linalg.slogdet(white.T @ white)[1]
        assert evidence.squares[0, at] == pytest.approx(squares[2], rel=1e-5)
        assert (evidence.score[0, at] ** 2).sum() == pytest.approx(squares[0] - squares[1], 1e-5)
        assert evidence.log_det[0, at] == pytest.approx(log_det + np.log(weight).sum(), abs=1e-3)
    assert evidence.df[0, 0] == len(rows) - full.shape[1]


@pytest.mark.parametrize("sizes", [(3, 5), (4, 2, 3)])
def test_one_value_for_each_replica_gives_the_analysis_of_variance(sizes):
    rows = grid_rows(20, sizes, points=1)
    y = np.random.default_rng(2).normal(size=len(rows)) + rows.group[:, 0]
    by_group = np.split(y.reshape(20, -1), np.cumsum(sizes)[:-1], axis=1)
    expected = stats.f_oneway(*by_group, axis=1).pvalue
    np.testing.assert_allclose(p_values(rows, y), expected, rtol=0.1)


def test_replicas_that_differ_only_in_level_rotate_to_the_t_test_of_their_means():
    rng, rows = np.random.default_rng(3), grid_rows(20, (3, 5), points=10)
    levels = rng.normal(size=(20, 8)) + (np.arange(8) > 2)
    y = (levels - levels.mean(axis=1, keepdims=True)).repeat(10)
    design = Design(rows, 0)
    (block,), (system,) = design.layout.blocks(np.arange(20)), systems_of(design, y)
    covariance = np.tile(design.shapes()[0], (20, 1, 1))
    found = rotation_p_values(design, block, np.ones(len(y)), system, covariance)
    expected = stats.ttest_ind(levels[:, :3], levels[:, 3:], axis=1).pvalue
    assert np.all(np.abs(found - expected) < 4 * np.sqrt(expected / 20_000))


@pytest.mark.parametrize(("dimensions", "directions", "axes"), [(4, 1, 4), (9, 2, 3), (4, 3, 3)])
def test_a_rotated_share_is_a_beta_variable(dimensions, directions, axes):
    beta = stats.beta(directions / 2, (dimensions - directions) / 2)
    for shares in _rotated_shares(dimensions, directions, axes):
        assert stats.kstest(shares, beta.cdf).statistic < 0.015


@pytest.mark.parametrize("mean", [0.3, 4.0, 900.0])
@pytest.mark.parametrize("place", [3, 18])
def test_moments_of_transformed_counts(mean, place):
    size, counts = 1 / _response._DISPERSIONS[place], np.arange(40_000)
    values = _response._stabilised(counts, place)

    def moments(mean):
        mass = stats.nbinom.pmf(counts, size, size / (size + mean))
        return mass @ values, mass @ (values - mass @ values) ** 2

    centre, variance = moments(mean)
    slope = (moments(mean * 1.001)[0] - centre) / np.log(1.001)
    found = [
        np.interp(np.log(mean), _response._LOG_MEANS, t) for t in _response._count_moments(place)
    ]
    bias = centre - _response._stabilised(np.array(mean), place)
    assert found[0] == pytest.approx(bias, abs=0.005 * np.sqrt(variance))
    assert found[1:] == pytest.approx([slope, variance], rel=0.03)


def test_the_mean_of_a_censored_count():
    counts = np.arange(500)
    mass = stats.nbinom.pmf(counts, 3, 3 / (3 + 7))
    expected = [np.average(counts[kept], weights=mass[kept]) for kept in (counts <= 4, counts >= 9)]
    found = _response._mean_beyond(np.array([4, 9]), np.array([-1, 1]), np.array(7.0), np.array(3))
    np.testing.assert_allclose(found, expected)


def test_the_prior_of_the_variances_is_recovered():
    rng, rows = np.random.default_rng(4), grid_rows(1500, points=4)
    variance = 2.5 * 6 / rng.chisquare(6, 1500)
    design = Design(rows, 0)
    y = np.sqrt(variance)[rows.output] * rng.normal(size=len(rows))
    evidence = Evidence.of(systems_of(design, y), Candidates.of(design).take(np.array([0])))
    assert np.exp(_inverse_gamma(evidence, np.ones(1))) == pytest.approx([6, 2.5], rel=0.12)


def test_the_replicas_shape_is_recovered():
    rng, rows = np.random.default_rng(5), grid_rows(200, points=8)
    rows = replace(rows, x=rows.x**2)
    design = Design(rows, 0)
    random = design.columns(np.arange(len(rows))).random
    root = rng.normal(size=(random.shape[1], 2))
    coefficients = (rng.normal(size=(200, 6, 2)) @ root.T)[rows.output, rows.replica[:, 0]]
    systems = systems_of(design, (random * coefficients).sum(axis=1) + rng.normal(size=len(rows)))
    candidates = Candidates.of(design).take(np.arange(11))
    shape = common_shape(systems, Evidence.of(systems, candidates), candidates, 0.0)
    np.testing.assert_allclose(shape, root @ root.T / (root**2).sum(), atol=0.04)
