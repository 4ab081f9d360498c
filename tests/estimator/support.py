"""Small tables, and quick fits for tests in which accuracy is not the point."""

import warnings

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skhmogp import HMOGPLVRegressor

GENES = ("Adh", "bcd", "eve", "ftz", "hb", "kni")


def table(n_outputs=3, n_replicas=2, n_points=8, noise=0.1, seed=0):
    """Waves of differing phase over ten hours, with a shift for each replicate."""
    rng = np.random.default_rng(seed)
    gene, replicate, point = np.indices((n_outputs, n_replicas, n_points)).reshape(3, -1)
    hour = np.linspace(0, 10, n_points)[point]
    y = np.sin(0.6 * hour + gene) + 0.2 * rng.normal(size=n_replicas)[replicate]
    X = pd.DataFrame({"gene": np.take(GENES, gene), "replicate": replicate + 1, "hour": hour})
    return X, y + noise * rng.normal(size=len(y))


def quick(**params):
    return HMOGPLVRegressor(
        **{"max_iter": 5, "latent_kernel": "linear", "random_state": 0} | params
    )


def fit(X, y, noise_variance=None, **params):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return quick(**params).fit(X, y, noise_variance)


def moments(model, X):
    """(2, rows) the mean and the standard deviation."""
    return np.array(model.predict(X, return_std=True))


def assert_sound(model, X):
    mean, std = moments(model, X)
    assert np.isfinite(mean).all() and np.isfinite(std).all() and (std > 0).all()
    assert (model.predict(X, return_std=True, include_noise=False)[1] <= std).all()
    assert np.isfinite(model.elbo_) and (model.noise_variance_ > 0).all()
