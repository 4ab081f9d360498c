"""What a likelihood says about one row, against brute force on SciPy's distributions."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from .support import (
    BY_NAME,
    CONTINUOUS,
    COUNTS,
    DISCRETE,
    belief,
    distribution,
    fine_grid,
    log_likelihood,
    student,
)

quick = settings(max_examples=20, deadline=None, derandomize=True, database=None)
EXACT = np.zeros(1)


def logarithmic(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


means, variances, noises = st.floats(-6, 8), logarithmic(1e-3, 100), logarithmic(3e-3, 10)
shares, sides = st.floats(0.002, 0.998), st.sampled_from([-1, 0, 1])


def noise_of(name, noise):
    return noise * (name not in ("poisson", "bernoulli"))


def tilted(name, y, censored, mean, variance, noise, shape=4.0):
    """The log evidence, and the curve's posterior mean and variance."""
    near = {"bernoulli": 0.0, **dict.fromkeys(COUNTS, np.log(abs(y) + 0.5))}.get(name, y)
    curve, weights = fine_grid(mean, variance, near)
    weights *= np.exp(log_likelihood(name, y, censored, curve, noise, shape))
    centre = np.average(curve, weights=weights)
    return np.log(weights.sum()), centre, np.average((curve - centre) ** 2, weights=weights)


def plausible(name, share, mean, variance, noise):
    curve = mean + min(np.sqrt(variance), 2) * stats.norm.ppf(share)
    return float(distribution(name, curve, noise).ppf(share))


@pytest.mark.parametrize("name", DISCRETE)
@quick
@given(means, variances, noises, shares)
def test_a_whole_numbers_evidence(name, mean, variance, noise, share):
    noise = noise_of(name, noise)
    y, at = plausible(name, share, mean, variance, noise), belief(mean, variance, noise)
    log_mass, centre, spread = tilted(name, y, 0, mean, variance, noise)
    found = BY_NAME[name].evidence(np.r_[y], EXACT, at)
    assert_allclose(BY_NAME[name].log_density(np.r_[y], EXACT, at), log_mass, atol=1e-6)
    assert_allclose(found.log_density, log_mass, atol=2e-3)
    assert_allclose(mean + variance * found.slope, centre, atol=0.01 * np.sqrt(spread))
    assert_allclose(variance - variance**2 * found.curvature, spread, rtol=0.03)


@pytest.mark.parametrize("name", DISCRETE)
def test_a_fits_shortcuts_agree_with_the_exact_mass(name):
    """Its derivatives by finite differences, on both sides of each change of method."""
    rng, likelihood = np.random.default_rng(0), BY_NAME[name]
    variance, noise = np.exp(rng.uniform(-6, 1, (2, 4000)))
    at = belief(rng.uniform(-6, 7, 4000), variance, noise_of(name, noise))
    y = distribution(name, rng.normal(at.mean, np.sqrt(variance)), noise).rvs(random_state=0) * 1.0

    def exact(move=0.0, factor=0.0):
        moved = replace(at, mean=at.mean + move, noise=at.noise * np.exp(factor))
        return likelihood.log_density(y, 0 * y, moved)

    found, step = likelihood.evidence(y, 0 * y, at), 0.05 * np.sqrt(variance)
    slope = (exact(step) - exact(-step)) / (2 * step)
    curvature = (2 * exact() - exact(step) - exact(-step)) / step**2
    spread = variance * (1 - variance * curvature)
    assert_allclose(found.log_density, exact(), atol=5e-3)
    assert_allclose((found.slope - slope) * variance / np.sqrt(spread), 0, atol=0.01)
    assert_allclose(variance * (1 - variance * found.curvature), spread, rtol=0.02)
    in_noise = (exact(factor=0.01) - exact(factor=-0.01)) / 0.02
    assert_allclose((found.quadratic - found.trace) / 2, in_noise, rtol=0.01, atol=0.02)


@pytest.mark.parametrize("name", ["gaussian", "student_t"])
@quick
@given(variances, noises, st.floats(-5, 5), sides, st.sampled_from([2.5, 4.0, 20.0]))
def test_a_continuous_values_evidence(name, variance, noise, distance, side, shape):
    y, at = distance * np.sqrt(variance + noise), belief(0, variance, noise, shape=shape)
    log_density, centre, spread = tilted(name, y, side, 0, variance, noise, shape)
    found = BY_NAME[name].evidence(np.r_[y], np.r_[side], at)
    assert_allclose(BY_NAME[name].log_density(np.r_[y], np.r_[side], at), log_density, atol=1e-4)
    assert_allclose(found.log_density, log_density, atol=0.01)
    assert_allclose(variance * found.slope, centre, atol=0.01 * np.sqrt(spread))
    left = variance - variance**2 * found.curvature
    if name == "gaussian":
        assert_allclose(left, spread, rtol=1e-5)
    else:
        # No site widens the belief, as an outlier's true posterior can.
        assert 0 < left <= min(variance, 1.02 * spread)


@pytest.mark.parametrize(
    ("name", "side"),
    [("negative_binomial", 0), *((name, side) for name in CONTINUOUS[:2] for side in (-1, 0, 1))],
)
def test_the_quadratic_and_the_trace_give_the_gradient_in_the_noise(name, side):
    y, censored = np.array([0.0, 1, 3, 9, 2]), np.full(5, side)
    at = belief([0.5, 1, 1, 2, -1], np.r_[0.02, 0.3, 1, 4, 0.5], np.r_[0.3, 0.05, 1, 2, 0.4])
    up, down = (
        BY_NAME[name].log_density(y, censored, replace(at, noise=at.noise * np.exp(step)))
        for step in (1e-4, -1e-4)
    )
    found = BY_NAME[name].evidence(y, censored, at)
    assert_allclose((found.quadratic - found.trace) / 2, (up - down) / 2e-4, rtol=3e-3, atol=2e-3)


@pytest.mark.parametrize("name", COUNTS)
@quick
@given(means, variances, noises, shares)
def test_the_distribution_of_a_count(name, mean, variance, noise, share):
    noise = noise_of(name, noise)
    y = plausible(name, share, mean, variance, noise)
    curve, weights = fine_grid(mean, variance, np.log(y + 1))
    found = BY_NAME[name].distribution(np.r_[y], belief(mean, variance, noise))
    assert_allclose(found, distribution(name, curve, noise).cdf(y) @ weights, atol=1e-6)


@pytest.mark.parametrize("name", COUNTS)
@pytest.mark.parametrize("probability", [1e-6, 0.025, 0.5, 0.975, 0.9999])
def test_a_quantile_is_the_least_count_that_reaches_it(name, probability):
    rng, likelihood = np.random.default_rng(0), BY_NAME[name]
    spreads = np.exp(rng.uniform(-8, 1.5, (2, 500)))
    at = belief(rng.uniform(-8, 9, 500), spreads[0], noise_of(name, spreads[1]))
    found = likelihood.quantile(probability, at)
    assert np.all((found == np.round(found)) & (found >= 0))
    assert np.all(likelihood.distribution(found, at) >= probability - 1e-8)
    assert np.all(likelihood.distribution((found - 1).clip(0), at)[found > 0] < probability + 1e-8)


@pytest.mark.parametrize("name", COUNTS)
def test_quantiles_at_a_known_mean_are_scipys(name):
    curve, noise = np.linspace(-5, 14, 200), noise_of(name, 0.2)
    for probability in 0.025, 0.975:
        found = BY_NAME[name].quantile(probability, belief(curve, 0.0, noise))
        assert_allclose(found, distribution(name, curve, noise).ppf(probability))


@pytest.mark.parametrize("name", COUNTS)
def test_huge_counts_keep_their_digits(name):
    """Whole numbers no longer matter there: the count is its rate."""
    y, noise = 10.0 ** np.arange(9, 16), noise_of(name, 1e-8)
    at = belief(np.log(y) - 0.3, 0.25, noise)
    expected = stats.lognorm.logpdf(y, 0.5, scale=np.exp(at.mean))
    assert_allclose(BY_NAME[name].log_density(y, 0 * y, at), expected, atol=1e-4)
    assert_allclose(BY_NAME[name].evidence(y, 0 * y, at).slope, 0.3 / 0.25, rtol=1e-4)
    upper = stats.lognorm.ppf(0.9, 0.5, scale=np.exp(at.mean))
    assert_allclose(BY_NAME[name].quantile(0.9, at), upper, rtol=1e-5)


@pytest.mark.parametrize("name", DISCRETE)
def test_values_far_from_the_belief_find_their_mode(name):
    grid = np.meshgrid([0, 1, 1e3, 1e7], [-30, -5, 5, 30], [1e-4, 1, 400], [1e-4, 1, 50])
    y, mean, variance, noise = (each.ravel() for each in grid)
    y, likelihood = y.clip(max=1 if name == "bernoulli" else np.inf), BY_NAME[name]
    at = belief(mean, variance, noise_of(name, noise))
    found = likelihood.evidence(y, 0 * y, at)
    low, high = np.full(len(y), -1e3), np.full(len(y), 100.0)
    for _ in range(60):
        mode = (low + high) / 2
        rises = likelihood.derivatives(y, mode, at.noise)[0] > (mode - mean) / variance
        low, high = np.where(rises, mode, low), np.where(rises, high, mode)
    # With one mode, the mean lies within √3 deviations of it.
    left = variance - variance**2 * found.curvature
    assert np.all((mean + variance * found.slope - mode) ** 2 < 3 * left)
    assert np.all(np.isfinite(found.log_density) & (found.curvature >= 0))


@pytest.mark.parametrize("name", BY_NAME)
@pytest.mark.parametrize(("mean", "variance"), [(0.5, 0.01), (-2.0, 1.5), (4.0, 0.4)])
def test_moments(name, mean, variance):
    noise, (curve, weights) = noise_of(name, 0.3), fine_grid(mean, variance, mean)
    given, at = distribution(name, curve, noise), belief(mean, variance, noise)
    centre = given.mean() @ weights
    expected = centre, (given.mean() - centre) ** 2 @ weights, given.var() @ weights
    found = *BY_NAME[name].moments(at), BY_NAME[name].scatter(at)
    assert_allclose(np.ravel(found), expected, rtol=1e-6)


@pytest.mark.parametrize("variance", [0.0, 1.0, 100.0, 1e4])
def test_a_chance_is_the_mass_of_yes(variance):
    likelihood, at = BY_NAME["bernoulli"], belief(np.linspace(-12, 12, 7), variance)
    no, yes = (np.exp(likelihood.log_density(np.full(7, y), np.zeros(7), at)) for y in (0.0, 1.0))
    assert_allclose(no + yes, 1, atol=1e-6)
    assert_allclose(likelihood.moments(at)[0], yes, rtol=1e-5)


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize("probability", [1e-5, 0.025, 0.5, 0.9])
def test_continuous_quantiles(name, probability):
    for variance, noise, shape in (0.01, 1.0, 2.5), (2.0, 0.1, 4.0), (0.5, 0.5, 50.0):
        found = BY_NAME[name].quantile(probability, belief(1, variance, noise, shape=shape))
        curve, weights = fine_grid(1, variance, 1)
        below = distribution(name, curve, noise, shape).cdf(found) @ weights
        assert below == pytest.approx(probability, rel=1e-3)


@pytest.mark.parametrize("shape", [2.5, 10.0])
def test_students_inflation_is_one_over_the_information(shape):
    information = stats.t(shape).expect(lambda y: ((shape + 1) * y / (shape + y**2)) ** 2)
    assert BY_NAME["student_t"].inflation(student(shape)) == pytest.approx(1 / information)


@pytest.mark.parametrize("side", [-1, 0, 1])
def test_students_tails_stay_heavy_however_far(side):
    y = np.r_[10.0 ** np.array([1, 3, 5, 8, 30]), -1e3, -1e8]
    found = BY_NAME["student_t"].log_density(y, np.full(7, side), belief(0 * y, 1e-8, 1.0))
    assert_allclose(found, log_likelihood("student_t", y, side, 0.0, 1.0), atol=1e-3)
