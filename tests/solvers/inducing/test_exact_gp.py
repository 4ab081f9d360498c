"""With q(H) a point and inducing points on the data, the model is the exact GP."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skhmogp._solvers.inducing.prediction.joint import joint_covariance
from skhmogp._solvers.inducing.prediction.moments import CellPredictor
from skhmogp._table.rows import Rows

from . import dense
from .problems import at_a_point, query_rows, random_data, random_problem

SHAPES = [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2)]


def check_against_exact_gp(problem):
    problem = at_a_point(problem)
    rows, posterior = query_rows(problem.data), problem.posterior
    evidence, mean, covariance = dense.exact_gp(problem, rows)
    predictor = CellPredictor(posterior)
    assert posterior.bound + dense.latent_divergence(problem.params) == pytest.approx(
        evidence, abs=5e-3
    )
    assert_allclose(predictor.moments(rows, True), [mean, np.diag(covariance)], atol=1e-4)
    assert_allclose(joint_covariance(predictor, rows), covariance, atol=1e-4)

    trend_rows = Rows(rows.output, np.full_like(rows.replica, -1), rows.x)
    _, mean, covariance = dense.exact_gp(problem, trend_rows, depth=1)
    assert_allclose(predictor.moments(trend_rows, True, 1), [mean, np.diag(covariance)], atol=1e-4)


@pytest.mark.parametrize(("levels", "split"), SHAPES)
@pytest.mark.parametrize("output_effects", [True, False])
@pytest.mark.parametrize("latent_kernel", ["linear", "rbf", "linear+rbf"])
def test_every_layout_and_latent_kernel(levels, split, output_effects, latent_kernel):
    options = {"output_effects": output_effects, "latent_kernel": latent_kernel}
    check_against_exact_gp(random_problem(random_data(levels=levels), split, **options))


@pytest.mark.parametrize(("levels", "split"), SHAPES[1:])
@pytest.mark.parametrize("output_effects", [True, False])
def test_replicas_that_belong_to_one_output(levels, split, output_effects):
    data = random_data(levels=levels, private=True)
    problem = random_problem(data, split, output_effects=output_effects)
    assert len(problem.model.shared) == levels + (not output_effects)
    check_against_exact_gp(problem)


@pytest.mark.parametrize("split", [0, 1])
@pytest.mark.parametrize("noise", ["output", "curve", "shared"])
def test_noise_settings_with_known_variance_and_two_inputs(split, noise):
    check_against_exact_gp(random_problem(random_data(inputs=2, known=True), split, noise=noise))


def test_common_inputs():
    problem = random_problem(random_data(keep=1), output_effects=False)
    assert problem.objective.chunks[0].path == "common"
    check_against_exact_gp(problem)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from(SHAPES), st.floats(0.1, 1))
def test_random_tables(seed, shape, keep):
    data = random_data(seed, levels=shape[0], keep=keep)
    check_against_exact_gp(random_problem(data, shape[1], seed))
