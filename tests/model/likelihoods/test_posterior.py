"""Posteriors on tiny tables against importance sampling, with SciPy's likelihoods."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit, logsumexp, softmax

from skhmogp import HMOGPLVRegressor
from skhmogp._model.likelihoods import code_of
from skhmogp._model.terms.axis import make_axis
from skhmogp._solvers.em.model.noise import Noise
from skhmogp._solvers.em.posterior.sites import first_sites, review
from skhmogp._solvers.workers import Workers, in_turn
from skhmogp._table.rows import Data, Rows

from .support import COLUMNS, CONTINUOUS, distribution, log_likelihood, make_curves

pytestmark = pytest.mark.filterwarnings("ignore:.*never seen in fit")


def sampled(values, weights):
    mean = values @ weights
    return mean, np.sqrt((values - mean[:, None]) ** 2 @ weights)


@pytest.mark.parametrize(
    ("name", "y", "sides", "tolerance"),
    [
        ("poisson", [0, 0, 3, 7], 0, 0.04),
        ("negative_binomial", [0, 5, 1, 12], 0, 0.04),
        ("bernoulli", [0, 0, 1, 1], 0, 0.04),
        ("gaussian", [0.5, 0.5, 1.0, 1.2], [-1, -1, 0, 1], 0.08),
        # Its sites cannot widen a belief, so they are less exact.
        ("student_t", [0.2, 0.4, 0.9, 0.7], 0, 0.15),
        ("student_t", [0.2, 15.0, 0.9, 0.7], [0, 0, -1, 0], 0.15),
    ],
)
def test_settled_sites_give_the_posterior_and_the_evidence(name, y, sides, tolerance):
    x, zeros = np.linspace(0, 2, 4)[:, None], np.zeros(4, dtype=np.intp)
    prior, axis = np.exp(-0.5 * (x - x.T) ** 2), make_axis(x, False)
    rows = replace(Rows(zeros, zeros[:, None], x), censored=zeros + sides)
    data = Data(rows, np.array(y, dtype=float), 0.0 * zeros, likelihood=zeros + code_of(name))
    noise = Noise.start(data, "output", False)
    sites = first_sites(data, noise, axis)
    for _ in range(60):
        total = prior + np.diag(1 / sites.precision)
        alpha = np.linalg.solve(total, sites.value)
        variance = np.diag(prior - prior @ np.linalg.solve(total, prior))
        found = review(data, noise, axis, sites, alpha, variance, Workers(in_turn, True))
        sites = found.sites
    evidence = (
        found.bound - (alpha @ sites.value + np.linalg.slogdet(total * sites.precision)[1]) / 2
    )

    curves = np.linalg.cholesky(prior) @ np.random.default_rng(0).standard_normal((4, 150_000))
    each_row = zip(y, rows.censored, curves, noise.of(rows, data.likelihood, axis), strict=True)
    degrees = noise.learned[name].of_outputs.get("degrees_of_freedom", [None])[0]
    logs = sum(log_likelihood(name, *row, degrees) for row in each_row)
    mean, std = sampled(curves, softmax(logs))
    assert found.change_from(0) < 1e-10
    assert_allclose((prior @ alpha - mean) / std, 0, atol=tolerance)
    assert_allclose(np.sqrt(variance), std, rtol=tolerance)
    assert evidence == pytest.approx(logsumexp(logs, b=1 / len(logs)), abs=0.1)


@cache
def model_of(name):
    """Replicas differ widely, so a new one's rows have much to say."""
    table = make_curves(n_outputs=1, n_replicas=24, n_points=8)
    level = np.random.default_rng(1).normal(0, 2 if name == "bernoulli" else 0.8, 24)
    curve = table.curve.to_numpy() + level[table.replica] + (name != "bernoulli")
    options = {"censored_col": "side"} if name in CONTINUOUS else {}
    X = table[COLUMNS].assign(side=0) if options else table[COLUMNS]
    model = HMOGPLVRegressor(likelihood=name, drift=False, **options)
    return model.fit(X, distribution(name, curve, 0.2).rvs(random_state=2))


@pytest.mark.parametrize(
    ("name", "y", "sides"),
    [
        ("poisson", [0, 2, 0], [0, 0, 0]),
        ("poisson", [14, 9, 3], [0, 0, 0]),
        ("negative_binomial", [0, 0, 0], [0, 0, 0]),
        ("negative_binomial", [25, 9, 4], [0, 0, 0]),
        ("bernoulli", [1, 1, 1], [0, 0, 0]),
        ("bernoulli", [0, 1, 0], [0, 0, 0]),
        ("gaussian", [1.5, 1.5, 0.0], [-1, -1, 0]),
        ("gaussian", [2.5, 2.0, 1.0], [1, 1, 1]),
        ("student_t", [2.2, 1.8, 0.6], [0, 0, 0]),
        ("student_t", [1.2, 9.0, -0.5], [0, 0, 0]),
        ("student_t", [1.0, 1.0, 0.0], [-1, -1, -1]),
        ("lognormal", [20.0, 12.0, 3.0], [0, 0, 0]),
        ("lognormal", [3.0, 3.0, 0.5], [-1, -1, 1]),
    ],
)
def test_a_models_posterior_is_the_samplers(name, y, sides):
    """Conditioning leaves kernels and noise alone, so a model's draws are new rows' prior.

    The tolerance is that of the factorised posterior, which a plain lognormal row needs too.
    """
    model = model_of(name)
    X = pd.DataFrame({"output": 0, "replica": 99, "x": [10 / 7, 30 / 7, 50 / 7], "side": sides})
    X = X[model.feature_names_in_]
    parameters = model.likelihood_params_
    noise = np.nan_to_num(parameters.dispersion[0], nan=model.noise_variance_[0])
    expected = model.sample_y(X, 100_000, include_noise=False)
    link = {"gaussian": np.array, "student_t": np.array, "bernoulli": logit}.get(name, np.log)
    curves = link(expected) - noise / 2 * (name == "lognormal")
    weights = softmax(
        sum(
            log_likelihood(name, *row, noise, parameters.degrees_of_freedom[0])
            for row in zip(y, sides, curves, strict=True)
        )
    )
    mean, std = sampled(expected, weights)
    assert np.max(np.abs(mean - expected.mean(axis=1)) / std) > 0.4

    found_mean, found_std = model.condition(X, y).predict(X, return_std=True, include_noise=False)
    assert_allclose((found_mean - mean) / std, 0, atol=0.25)
    assert_allclose(found_std, std, rtol=0.2)
