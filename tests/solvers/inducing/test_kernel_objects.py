"""What only the paper's solver does with kernel objects, and with a search that fails."""

import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from skhmogp import HMOGPLVRegressor
from skhmogp._solvers.inducing.inference.objective import Objective
from skhmogp.datasets import make_hierarchical

from ...estimator.support import fit

X, y = make_hierarchical(5, 3, 10, random_state=1)


@pytest.mark.parametrize("latent_kernel", ["linear", "rbf", "linear+rbf"])
def test_a_fixed_variance_is_the_one_reported_and_the_one_in_the_prior(latent_kernel):
    kernel = ConstantKernel(5.0, "fixed") * RBF(0.3)
    model = fit(X, y, kernel=kernel, replica_kernel=kernel, latent_kernel=latent_kernel)
    assert model.kernel_.k1 == model.replica_kernel_.k1 == kernel.k1
    solution = model._fitted.posterior.solution
    latent = solution.model.latent
    assert latent.expectations(solution.params | latent.prior(1)).psi0 == pytest.approx(1)


def test_a_search_that_finds_no_way_up_has_not_converged(monkeypatch):
    original = Objective.__call__

    def misleading(self, params):
        value, gradient = original(self, params)
        return value, {name: -each for name, each in gradient.items()}

    monkeypatch.setattr(Objective, "__call__", misleading)
    with pytest.warns(ConvergenceWarning, match="found no way up"):
        model = HMOGPLVRegressor(latent_kernel="rbf", output_effects=False).fit(X, y)
    assert not model.converged_
