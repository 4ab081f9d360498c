"""Gradients against central differences, along a random direction for each parameter."""

from dataclasses import replace

import numpy as np
import pytest
from autograd import grad
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from sklearn.gaussian_process import kernels as sk

from skhmogp._model.kernels.inputs import NAMED_KERNELS
from skhmogp._model.kernels.scikit_learn import to_core
from skhmogp._numerics import linalg
from skhmogp._solvers.inducing.inference import arrow, kronecker
from skhmogp._solvers.inducing.inference.arrow import arrow_evidence
from skhmogp._solvers.inducing.training.natural import natural_step

from .problems import random_covariance, random_data, random_problem

IRREGULAR = {"on_grid": False}
CASES = {
    "gathered": ({"known": True}, 0, {"noise": "curve"}),
    "gathered rbf": ({}, 0, {"latent_kernel": "rbf"}),
    "dense cells": (IRREGULAR, 0, {"latent_kernel": "linear+rbf", "n_inducing": 4}),
    "woodbury": (IRREGULAR, 0, {"n_inducing": 1}),
    "arrow": (IRREGULAR, 1, {"n_inducing": 2, "latent_kernel": "rbf", "noise": "shared"}),
    "arrow, no own": (IRREGULAR, 1, {"n_inducing": 2, "output_effects": False}),
    "shared points": ({"keep": 1}, 1, {"n_inducing": 2, "noise": "curve"}),
    "three levels": (IRREGULAR | {"levels": 2, "inputs": 2}, 1, {"n_inducing": 3}),
    "private": ({"private": True}, 1, {}),
    "common": ({"keep": 1}, 0, {"output_effects": False, "n_inducing": 3, "latent_kernel": "rbf"}),
    "paper": (IRREGULAR, 0, {"output_effects": False, "n_inducing": 3, "inference": "kronecker"}),
    "kronecker arrow": (IRREGULAR, 1, {"n_inducing": 3, "inference": "kronecker"}),
}


def check_gradient(problem, step=1e-5, rtol=2e-4):
    objective, params = problem.objective, problem.params
    value, gradient = objective(params)
    for name in [name for name, each in objective.declared.items() if not each.best]:
        direction = np.random.default_rng(len(name)).normal(size=params[name].shape)
        up, down = (
            objective(params | {name: params[name] + s * direction})[0] for s in (step, -step)
        )
        numeric = (up - down) / (2 * step)
        slope = np.sum(gradient[name] * direction)
        assert_allclose(slope, numeric, rtol=rtol, atol=1e-7 * abs(value), err_msg=name)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("scale", [1, 1000])
def test_every_path(case, scale):
    data_options, split, settings = CASES[case]
    problem = random_problem(random_data(**data_options), split, **settings)
    check_gradient(replace(problem, data=replace(problem.data, y=scale * problem.data.y)))


OBJECTS = [
    sk.ConstantKernel(0.5) * sk.RationalQuadratic(2.0, 0.7) + sk.DotProduct(0.5),
    sk.ExpSineSquared(1.0, 7.0) * sk.Matern(3.0, nu=2.5),
]


@pytest.mark.parametrize("kernel", [*NAMED_KERNELS, *OBJECTS], ids=str)
def test_every_kernel_with_learned_inducing_inputs(kernel):
    if not isinstance(kernel, str):
        kernel = to_core(kernel, "kernel", np.array([1.0]), np.array([2.0]))
    settings = {
        "kernel": kernel,
        "replica_kernel": kernel,
        "output_effects": False,
        "n_inducing": 2,
    }
    problem = random_problem(random_data(on_grid=False), **settings)
    assert "inducing_inputs" in problem.params
    check_gradient(problem, step=1e-6, rtol=2e-3)


@pytest.mark.parametrize("split", [0, 1])
def test_natural_steps_end_where_no_covariance_can_improve(split):
    problem = random_problem(random_data(), split, inference="kronecker")
    objective, params = problem.objective, problem.params
    for _ in range(60):
        params = natural_step(
            objective.declared, params, objective(params)[1], dict.fromkeys(params, slice(None))
        )
    best, rng = objective(params)[0], np.random.default_rng(0)
    for name in ("latent_covariance", *kronecker.COVARIANCES):
        if params[name].size:
            direction = 1e-4 * rng.normal(size=params[name].shape) * np.abs(params[name]).mean()
            if name != "u_cross":
                direction = direction + direction.swapaxes(-1, -2)
            for sign in (1, -1):
                assert objective(params | {name: params[name] + sign * direction})[0] < best + 1e-9


@pytest.mark.parametrize("order", [3, 12, 110])  # each takes another routine
@pytest.mark.parametrize("summed", [False, True])
def test_eliminate(order, summed):
    rng = np.random.default_rng(order)
    matrices = np.array([random_covariance(rng, order) + np.eye(order) for _ in range(2)])
    features, weights = rng.normal(size=(2, order, 4)), rng.normal(size=(4, 4))

    def ours(step, towards_matrices, towards_features):
        moved = matrices + step * towards_matrices, features + step * towards_features
        grams, log_determinant = linalg.eliminate(*moved, summed=summed)
        return (grams * weights).sum() + 0.7 * log_determinant

    grams = features.swapaxes(1, 2) @ np.linalg.solve(matrices, features)
    expected = (grams * weights).sum() + 0.7 * np.linalg.slogdet(matrices)[1].sum()
    directions = random_covariance(rng, order) * np.ones((2, 1, 1)), rng.normal(size=features.shape)
    assert ours(0.0, *directions) == pytest.approx(expected)
    numeric = (ours(1e-6, *directions) - ours(-1e-6, *directions)) / 2e-6
    assert grad(ours)(0.0, *directions) == pytest.approx(numeric, rel=1e-5)


@pytest.mark.parametrize("n_block", [2, 40])  # each takes other routines
@pytest.mark.parametrize("n_outputs", [0, 4])
@pytest.mark.parametrize("batch", [1, arrow.BATCH_ELEMENTS])
def test_arrow_evidence(monkeypatch, n_block, n_outputs, batch):
    monkeypatch.setattr(arrow, "BATCH_ELEMENTS", batch)
    rng, order, count, n_head, n_own = np.random.default_rng(0), 3, 2, 5, 3
    size = order * n_block

    def covariances(number, size):
        values = [3 * np.eye(size) + random_covariance(rng, size) for _ in range(number)]
        return np.reshape(values, (number, size, size))

    def arguments():
        return (
            covariances(count, size),
            rng.normal(size=(count, size)),
            0.05 * rng.normal(size=(count, size, n_head)),
            covariances(1, n_head)[0],
            rng.normal(size=n_head),
            rng.normal(size=(n_outputs, order)),
            0.05 * rng.normal(size=(n_outputs, count, n_block, n_own)),
            covariances(n_outputs, n_own),
            rng.normal(size=(n_outputs, n_own)),
        )

    def dense(blocks, block_target, cross, head, target, psi1, own_cross, own, own_target):
        coupling = [
            np.hstack(
                [cross[r], *(np.kron(psi1[[d]].T, own_cross[d, r]) for d in range(n_outputs))]
            )
            for r in range(count)
        ]
        coupling = np.vstack(coupling)
        matrix = np.block([[block_diag(*blocks), coupling], [coupling.T, block_diag(head, *own)]])
        vector = np.r_[block_target.ravel(), target, own_target.ravel()]
        return 0.5 * (vector @ np.linalg.solve(matrix, vector) - np.linalg.slogdet(matrix)[1])

    point = arguments()
    assert arrow_evidence(*point) == pytest.approx(dense(*point))
    gradients = grad(lambda each: 0.7 * arrow_evidence(*each))(point)
    for number, direction in enumerate(arguments()):
        up, down = (
            dense(*point[:number], point[number] + step * direction, *point[number + 1 :])
            for step in (1e-5, -1e-5)
        )
        slope = np.sum(gradients[number] * direction)
        assert slope == pytest.approx(0.7 * (up - down) / 2e-5, rel=1e-5, abs=1e-7)


def test_cholesky_adds_jitter_to_a_singular_matrix_and_refuses_an_indefinite_one():
    singular = np.ones((4, 4))
    factor = linalg.cholesky(singular)
    assert_allclose(factor @ factor.T, singular, atol=1e-9)
    with pytest.raises(np.linalg.LinAlgError):
        linalg.cholesky(np.diag([1.0, -1.0]))
