"""Each bound against the paper's equations, written densely and without whitening."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from skhmogp._solvers.inducing.inference import kronecker
from skhmogp._solvers.inducing.inference.chunks import Chunker
from skhmogp._solvers.inducing.training.fit import solve_weights
from skhmogp._table.rows import Rows

from . import dense
from .problems import random_data, random_problem


class Paper:
    """K_UU, and each output's ψ_d, Ψ_d and Φ_d, the last two through Σ_d⁻¹."""

    def __init__(self, problem):
        self.problem, params, block = problem, problem.params, problem.model.block
        z = params.get("inducing_inputs", block.x)[block.x_index]
        self.inducing = Rows(np.zeros(len(z), dtype=int), block.unit_index[:, 1:], z)
        self.inputs = dense.hierarchical(problem, self.inducing, self.inducing)
        self.inputs += 1e-8 * np.diag(self.inputs).mean() * np.eye(len(z))
        self.latent = np.eye(3)
        if "latent_inducing" in problem.params:
            self.latent = dense.rbf(params, *[params["latent_inducing"]] * 2) + 1e-6 * np.eye(3)
        self.prior = np.kron(self.latent, self.inputs)
        self.outputs = [self._statistics(output) for output in range(3)]

    def _statistics(self, output):
        problem, params = self.problem, self.problem.params
        mine = problem.data.rows.output == output
        rows, y = problem.data.rows.take(mine), problem.data.y[mine]
        sigma = dense.own(problem, rows, rows) + np.diag(dense.noise(problem)[mine])
        positions, weights = dense.quadrature(params, output)
        if "latent_inducing" in problem.params:
            k_hu, psi0 = dense.rbf(params, positions, params["latent_inducing"]), 1.0
        else:
            k_hu = dense.linear_features(params, positions)
            psi0 = weights @ np.sum(k_hu**2, axis=1)
        k_fu = dense.hierarchical(problem, rows, self.inducing)
        return {
            "constant": -0.5
            * (np.linalg.slogdet(2 * np.pi * sigma)[1] + y @ np.linalg.solve(sigma, y)),
            "psi": psi0 * np.trace(np.linalg.solve(sigma, dense.hierarchical(problem, rows, rows))),
            "y_Psi": np.linalg.solve(sigma, y) @ np.kron(weights @ k_hu, k_fu),
            "Phi": np.kron(k_hu.T * weights @ k_hu, k_fu.T @ np.linalg.solve(sigma, k_fu)),
        }

    def bound(self, mean, covariance):
        """F − KL(q(U) ‖ p(U)) − KL(q(H) ‖ p(H)), with F for different inputs."""
        inverse, moment = np.linalg.inv(self.prior), np.outer(mean, mean) + covariance
        expected = sum(
            each["constant"]
            + each["y_Psi"] @ inverse @ mean
            - 0.5 * (each["psi"] - np.trace(inverse @ each["Phi"]))
            - 0.5 * np.trace(inverse @ each["Phi"] @ inverse @ moment)
            for each in self.outputs
        )
        divergence = dense.gaussian_divergence(mean, covariance, self.prior)
        return expected - divergence - dense.latent_divergence(self.problem.params)

    def best_bound(self):
        phi, y_psi = (sum(each[name] for each in self.outputs) for name in ("Phi", "y_Psi"))
        gain = self.prior @ np.linalg.inv(self.prior + phi)
        return self.bound(gain @ y_psi, gain @ self.prior)


DATA = {
    "different inputs": {"on_grid": False},
    "common inputs": {"keep": 1},
    "two inputs": {"on_grid": False, "inputs": 2},
    "three levels": {"on_grid": False, "levels": 2, "known": True},
}


def papers_model(data, latent_kernel, **settings):
    options = {"output_effects": False, "n_inducing": 3, "latent_kernel": latent_kernel}
    return random_problem(random_data(**DATA[data]), **options, **settings)


@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("latent_kernel", ["linear", "rbf"])
def test_collapsed_bound_is_the_papers_at_the_best_q(data, latent_kernel):
    problem = papers_model(data, latent_kernel)
    assert problem.posterior.bound == pytest.approx(Paper(problem).best_bound(), rel=1e-6)


@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("latent_kernel", ["linear", "rbf"])
def test_kronecker_bound_is_the_papers(data, latent_kernel):
    problem = papers_model(data, latent_kernel, inference="kronecker")
    paper, params = Paper(problem), problem.params
    root = np.linalg.cholesky(paper.prior)
    covariance = np.kron(params["u_latent_covariance"], params["u_block_covariance"][0])
    expected = paper.bound(root @ params["u_block_mean"].ravel(), root @ covariance @ root.T)
    assert problem.posterior.bound == pytest.approx(expected, rel=1e-6)


def test_collapsed_bound_with_own_effects_in_the_covariance():
    problem = random_problem(random_data())
    assert problem.posterior.bound == pytest.approx(Paper(problem).best_bound(), abs=1e-4)


@pytest.mark.parametrize("split", [0, 1])
@pytest.mark.parametrize("output_effects", [True, False])
@pytest.mark.parametrize("latent_kernel", ["linear", "rbf", "linear+rbf"])
def test_kronecker_bound_is_never_above_the_collapsed(split, output_effects, latent_kernel):
    options = {"output_effects": output_effects, "latent_kernel": latent_kernel, "n_inducing": 3}
    problem = random_problem(random_data(on_grid=False), split, inference="kronecker", **options)
    others = {name: value for name, value in problem.params.items() if name[:2] != "u_"}
    model = replace(problem.model, inference="collapsed")
    collapsed = replace(problem, model=model, params=others).posterior
    counts = Chunker(problem.model, problem.data).counts
    best = replace(problem, params=solve_weights(problem.objective, problem.params, counts))
    assert problem.posterior.bound < best.posterior.bound <= collapsed.bound
    # The covariance's form does not bind the mean.
    difference = best.posterior.weights.block_mean - collapsed.weights.block_mean
    assert np.abs(difference).max() < 0.02


def test_divergence_of_an_arrow_shaped_q():
    params = random_problem(random_data(), split=1, inference="kronecker").params
    head, cross = params["u_head_covariance"], params["u_cross"].reshape(-1, 5)
    explained = cross @ np.linalg.solve(head, cross.T)
    own_blocks = block_diag(*params["u_block_covariance"])
    inside = block_diag(*np.ones((4, 5, 5))) > 0
    inputs = np.block([[head, cross.T], [cross, np.where(inside, own_blocks, explained)]])
    mean = np.hstack([params["u_head_mean"], *params["u_block_mean"]]).ravel()
    covariance = np.kron(params["u_latent_covariance"], inputs)
    expected = dense.gaussian_divergence(mean, covariance, np.eye(len(mean)))
    assert kronecker.divergence(params) == pytest.approx(expected)
