"""A latent kernel from outside the package needs one class and an entry in the registry."""

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skhmogp
from skhmogp._solvers.inducing.declaration import Parameter
from skhmogp._solvers.inducing.latent import LATENT_KERNELS, Expectations, LatentKernel

from ...estimator.support import fit, moments, table
from .problems import random_data, random_problem
from .test_gradients import check_gradient

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
X, y = table(6, 2, 10)


class Cosine(LatentKernel):
    """cos(w·(h − h')), whose features are the cosine and the sine of the angle w·h."""

    name, n_features = "cosine", 2

    def kernel_parameters(self, n_weights, error):
        return {"frequency": Parameter((self.dimension,), 1.0, limits=(0.1, 1.5))}

    def feature_moments(self, params):
        angle = params["latent_mean"] @ params["frequency"]
        spread = anp.exp(params["latent_log_variance"]) @ params["frequency"] ** 2
        first = anp.exp(-spread / 2) * anp.stack([anp.cos(angle), anp.sin(angle)])
        cos, sin = (anp.exp(-2 * spread) * wave(2 * angle) for wave in (anp.cos, anp.sin))
        second = anp.stack([1 + cos, sin, sin, 1 - cos], axis=1).reshape(-1, 2, 2) / 2
        return Expectations(np.ones(len(angle)), first.T, second)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(LATENT_KERNELS, Cosine.name, Cosine)


@pytest.mark.parametrize("split", [0, 1])
def test_its_gradients_are_right(split):
    data = random_data(on_grid=False)
    check_gradient(random_problem(data, split, latent_kernel="cosine", n_inducing=3))


@pytest.mark.parametrize(
    "params",
    [{"max_iter": 60}, {"batch_size": 3, "max_iter": 250, "learning_rate": 0.05}],
    ids=["L-BFGS-B", "Adam"],
)
def test_it_fits_waves_of_any_phase_and_the_rest_of_the_interface_follows(params, tmp_path):
    # The outputs are one wave at different phases, which is all that this kernel can share.
    hidden = (X.gene == "eve") & (X.hour > 6)
    options = {"latent_kernel": "cosine", "latent_dim": 1, "normalize_y": False}
    model = fit(X[~hidden], y[~hidden], output_effects=False, **options, **params)
    assert np.sqrt(np.mean((model.predict(X[hidden]) - y[hidden]) ** 2)) < 0.3
    frequency = model._fitted.posterior.to_state()["values"]["frequency"]
    assert frequency != 1.0 and 0.1 <= frequency <= 1.5

    skhmogp.save(model, tmp_path / "model")
    assert_array_equal(moments(skhmogp.load(tmp_path / "model"), X), moments(model, X))
    assert_allclose(np.diag(model.predict(X, return_cov=True)[1]), moments(model, X)[1] ** 2)
    again = X[X.gene == "bcd"].assign(gene="new")
    assert model.condition(again, y[X.gene == "bcd"]).score(again, y[X.gene == "bcd"]) > 0.8
