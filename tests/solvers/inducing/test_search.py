"""The optimiser's coordinates, and its moves between rounds."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skhmogp._solvers.inducing.prediction.moments import CellPredictor
from skhmogp._solvers.inducing.training import lbfgs
from skhmogp._solvers.inducing.training.coordinates import Coordinates
from skhmogp._table.rows import ScalingError

from .problems import query_rows, random_data, random_problem


def moments(problem):
    return CellPredictor(problem.posterior).moments(query_rows(problem.data), True)


def tidied(problem, drop_idle):
    latent, params = problem.model.latent.tidied(problem.params, drop_idle)
    return replace(problem, model=replace(problem.model, latent=latent), params=params)


@pytest.mark.parametrize("split", [0, 1])
def test_turning_the_axes_keeps_predictions_and_no_other_frame_has_a_higher_bound(split):
    problem = random_problem(random_data(on_grid=False), split, n_inducing=3)
    turned = tidied(problem, drop_idle=False)
    assert_allclose(moments(turned), moments(problem), atol=1e-9)
    assert turned.posterior.bound > problem.posterior.bound

    params, rng = turned.params, np.random.default_rng(0)
    for angle, *stretch in 0.05 * rng.normal(size=(5, 3)):
        rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        old, new = (np.exp(params["latent_log_scale"] + each) for each in (0, np.array(stretch)))
        turn = old[:, None] * rotation / new
        other = {
            "latent_mean": params["latent_mean"] @ turn,
            "latent_covariance": turn.T @ params["latent_covariance"] @ turn,
            "latent_log_scale": np.log(new),
        }
        assert replace(turned, params=params | other).posterior.bound < turned.posterior.bound


def test_an_idle_dimension_is_dropped_only_when_asked():
    problem = random_problem(random_data())
    problem.params["latent_mean"][:, 0] = 0
    problem.params["latent_covariance"][:] = np.diag([1.0, 0.1])
    problem.params["latent_log_scale"][0] = -15
    assert tidied(problem, drop_idle=False).model.latent.dimension == 2
    smaller = tidied(problem, drop_idle=True)
    assert smaller.model.latent.dimension == 1
    assert_allclose(moments(smaller), moments(problem), atol=1e-9)


@pytest.mark.parametrize(
    "settings", [{}, {"latent_kernel": "rbf"}, {"inference": "kronecker"}], ids=str
)
def test_the_gradient_in_coordinates_is_that_of_their_map(settings):
    problem, rng = random_problem(random_data(), 1, **settings), np.random.default_rng(0)
    params, counts = problem.params, np.bincount(problem.data.rows.output)
    free = dict.fromkeys(params, slice(None))
    coordinates = Coordinates(problem.objective.declared, params, free, counts, shifts=True)
    step = rng.normal(size=coordinates.size)
    gradient = {name: rng.normal(size=value.shape) for name, value in params.items()}
    moved = coordinates.parameters(step)
    change = sum(np.vdot(gradient[name], moved[name] - params[name]) for name in moved)
    assert coordinates.gradient(gradient) @ step == pytest.approx(change)


def test_a_search_keeps_gains_and_constants_as_uncertain_as_the_scaling():
    error = ScalingError(centre=0.9, scale=0.7)
    problem = random_problem(random_data(), latent_kernel="rbf", scaling_error=error)
    start, counts = problem.objective.declared.clipped(problem.params), np.full(3, 15)
    free = dict.fromkeys(start, slice(None))
    params = lbfgs.maximise(problem.objective, start, free, counts, 60, 1e-3).params
    assert np.exp(params["latent_gain_log_spread"]) == pytest.approx(error.scale)
    assert np.exp(params["own_level"][0] + params["own_0"][-1]) == pytest.approx(error.centre**2)
