"""The band around a fitted difference, with stand-ins for the fit."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from skhmogp.analysis._band import band_deviation, half_width
from skhmogp.analysis._design import Design
from skhmogp.analysis._response import Values

from .support import grid_rows, noise


def deviations(rows, y, trend, size, likelihood="gaussian", outputs=None):
    """Of the last group minus the first, in the middle of the inputs."""
    design, count = Design(rows, 0), rows.output.max() + 1
    outputs = np.arange(count) if outputs is None else outputs
    contrast = design.difference(np.full((len(outputs), 1), 0.5), rows.group.max(), 0)
    values = Values.plain(y.astype(float), np.full(count, likelihood))
    return band_deviation(design, values, trend.take, outputs, contrast, np.full(count, size))


def test_the_half_width_holds_95_per_cent_of_the_mixture():
    rng = np.random.default_rng(0)
    chances, mean = rng.dirichlet(np.ones(4), 50), rng.normal(0, 3, (50, 4))
    deviation = rng.lognormal(0, 2, (50, 4))
    width, parts = half_width(chances, mean, deviation)[:, None], stats.norm(mean, deviation)
    less, more = (
        (chances * (parts.cdf(each) - parts.cdf(-each))).sum(axis=1)
        for each in (0.995 * width, 1.005 * width)
    )
    assert np.all((less < 0.95) & (more > 0.95))


@pytest.mark.parametrize(
    ("likelihood", "sizes"),
    [
        ("gaussian", (4, 4)),
        ("gaussian", (3, 2, 5)),
        ("student_t", (4, 4)),
        ("lognormal", (4, 4)),
        ("negative_binomial", (4, 4)),
        ("bernoulli", (25, 25)),
    ],
)
def test_the_band_holds_a_difference_that_the_fit_has_halved(likelihood, sizes):
    rng, rows = np.random.default_rng(1), grid_rows(200, sizes)
    unit = {"negative_binomial": 0.3, "bernoulli": 0.4}.get(likelihood, 1.0)
    side = (rows.group[:, 0] == rows.group.max()) - 0.5
    link = unit * (4 * side + noise(rows, rng, replica=0.5))
    y = {
        "lognormal": np.exp(link),
        "negative_binomial": rng.poisson(100 * np.exp(link)),
        "bernoulli": rng.random(len(rows)) < expit(link),
    }.get(likelihood, link)
    std = deviations(rows, y, 2 * unit * side, 2 * unit, likelihood)
    assert 0.88 < np.mean(2 * unit < 1.96 * std) < 0.995


def test_a_band_does_not_depend_on_what_else_is_asked():
    rng, rows = np.random.default_rng(2), grid_rows(320, points=3)
    y, trend = rng.poisson(20 * np.exp(0.3 * noise(rows, rng))), np.zeros(len(rows))
    some = np.array([8, 319, 8, 24])
    np.testing.assert_allclose(
        deviations(rows, y, trend, 0.1, "poisson", some),
        deviations(rows, y, trend, 0.1, "poisson")[some],
        rtol=0.01,
    )


def test_the_band_holds_a_quick_difference_that_the_fit_has_missed():
    rng, rows = np.random.default_rng(3), grid_rows(20, points=7)
    y = noise(rows, rng, replica=0) + 10 * rows.group[:, 0] * np.cos(10 * (rows.x[:, 0] - 0.5))
    assert np.mean(1.96 * deviations(rows, y, np.zeros(len(y)), 0.0) > 10) > 0.8
