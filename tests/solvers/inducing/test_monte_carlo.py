"""Integrals over q(H) against sampling it."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skhmogp._solvers.inducing.prediction.joint import joint_covariance
from skhmogp._solvers.inducing.prediction.moments import CellPredictor
from skhmogp._table.rows import Rows

from . import dense
from .problems import query_rows, random_data, random_problem

KINDS = ["linear", "rbf", "linear+rbf"]


def draw_features(problem, count, rng):
    """(count, D, H) draws of φ(h), and (count, D, D) of k_H(h_d, h_d')."""
    params, _latent = problem.params, problem.model.latent
    roots = np.linalg.cholesky(dense.latent_covariances(params))
    positions = params["latent_mean"] + np.einsum(
        "dij,sdj->sdi", roots, rng.normal(size=(count, 3, 2))
    )
    flat, parts, between = positions.reshape(-1, 2), [], 0.0
    if "latent_log_scale" in params:
        parts.append(dense.linear_features(params, flat).reshape(count, 3, -1))
        between = parts[0] @ parts[0].swapaxes(1, 2)
    if "latent_inducing" in params:
        gain = np.ones((count, 3, 1))
        if "latent_gain_mean" in params:
            deviation = np.exp(params["latent_gain_log_variance"] / 2)
            draws = params["latent_gain_mean"] + deviation * rng.normal(size=(count, 3))
            gain += np.exp(params["latent_gain_log_spread"]) * draws[:, :, None]
        inducing = params["latent_inducing"]
        root = np.linalg.cholesky(dense.rbf(params, inducing, inducing) + 1e-6 * np.eye(3))
        whitened = np.linalg.solve(root, dense.rbf(params, inducing, flat)).T
        parts.append(gain * whitened.reshape(count, 3, -1))
        scaled = positions / np.exp(params["latent_log_lengthscale"])
        distances = np.sum((scaled[:, :, None] - scaled[:, None]) ** 2, axis=3)
        between = between + gain * gain.swapaxes(1, 2) * np.exp(-distances / 2)
    return np.concatenate(parts, axis=2), between


@pytest.mark.parametrize("kind", KINDS)
def test_kernel_expectations(kind):
    problem = random_problem(random_data(), latent_kernel=kind)
    features, between = draw_features(problem, 200_000, np.random.default_rng(0))
    psi0, psi1, phi = problem.model.latent.expectations(problem.params)
    assert_allclose(psi1, features.mean(axis=0), atol=5e-3)
    assert_allclose(phi, np.einsum("sdi,sdj->dij", features, features) / len(features), atol=1e-2)
    assert_allclose(psi0, np.diag(between.mean(axis=0)), atol=1e-2)
    assert_allclose(problem.model.latent.between(problem.params), between.mean(axis=0), atol=1e-2)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("inference", ["collapsed", "kronecker"])
@pytest.mark.parametrize("output_effects", [False, True])
def test_predictive_moments(kind, inference, output_effects):
    """Draw H and U, then average the moments of the new rows given them."""
    options = {"latent_kernel": kind, "inference": inference, "output_effects": output_effects}
    problem, rng, count = random_problem(random_data(), **options), np.random.default_rng(0), 40_000
    posterior, rows, seen = problem.posterior, query_rows(problem.data, count=12), problem.data.rows
    block, covariance = problem.model.block, posterior.weights.covariance
    inducing = Rows(
        np.zeros(len(block), dtype=int), block.unit_index[:, 1:], block.x[block.x_index]
    )
    root = np.linalg.cholesky(dense.hierarchical(problem, inducing, inducing))
    a_new, a_seen = (
        np.linalg.solve(root, dense.hierarchical(problem, inducing, r)).T for r in (rows, seen)
    )
    sigma = dense.own(problem, seen, seen) + np.diag(dense.noise(problem))
    gain = np.linalg.solve(sigma, dense.own(problem, seen, rows)).T
    a = a_new - gain @ a_seen

    weight_root = covariance.block_root[0]
    if inference == "kronecker":
        weight_root = np.kron(covariance.latent_root, weight_root)
    mean = posterior.weights.block_mean[0]
    weights = mean + (rng.normal(size=(count, mean.size)) @ weight_root.T).reshape(
        count, *mean.shape
    )
    features, between = draw_features(problem, count, rng)
    draws = gain @ problem.data.y + np.einsum("snm,nm->sn", (features @ weights)[:, rows.output], a)
    pairs = np.ix_(rows.output, rows.output)
    carried = (features @ features.swapaxes(1, 2)).mean(axis=0)[pairs]
    inputs = dense.hierarchical(problem, rows, rows) - a_new @ a_new.T + a @ a.T
    expected = np.cov(draws.T) + between.mean(axis=0)[pairs] * inputs - carried * (a @ a.T)
    expected += dense.own(problem, rows, rows) - gain @ sigma @ gain.T

    predictor = CellPredictor(posterior)
    mean, variance = predictor.moments(rows, True)
    assert_allclose(mean, draws.mean(axis=0), atol=0.015)
    assert_allclose(variance, np.diag(expected), rtol=0.03)
    assert_allclose(joint_covariance(predictor, rows), expected, rtol=0.03, atol=0.01)


@pytest.mark.parametrize("inference", ["collapsed", "kronecker"])
@pytest.mark.parametrize(("levels", "split"), [(1, 0), (1, 1), (2, 1), (2, 2)])
@pytest.mark.parametrize("kind", ["linear", "rbf"])
def test_joint_covariance_is_valid_and_holds_the_variances(inference, levels, split, kind):
    data = random_data(levels=levels, on_grid=False)
    problem = random_problem(data, split, inference=inference, latent_kernel=kind, n_inducing=3)
    rows = query_rows(data)
    rows = replace(rows, output=np.r_[rows.output[:-4], 3, 3, 4, 4])  # two never seen
    predictor = CellPredictor(problem.posterior)
    covariance = joint_covariance(predictor, rows)
    assert_allclose(np.diag(covariance), predictor.moments(rows, True)[1], rtol=1e-6)
    assert np.linalg.eigvalsh(covariance).min() > -1e-9
