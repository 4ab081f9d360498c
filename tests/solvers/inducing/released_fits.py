"""Small fits that take each of the solver's paths, and whose results a release has fixed.

`released_fits.json` holds what the first release gave for them. It is never written again.
"""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, Matern

from skhmogp import HMOGPLVRegressor

from ...estimator.support import table

PAPER = {"output_effects": False, "latent_kernel": "rbf"}
UNTRAINED = {"optimizer": None}
# The table's size (outputs, replicas, points), the share of its rows kept, and the parameters.
FITS = {
    "gathered": ((4, 3, 6), 0.7, {}),
    "common inputs": ((4, 2, 8), 1.0, PAPER),
    "learned inducing inputs": ((3, 2, 12), 0.7, PAPER | {"n_inducing": 4}),
    "kronecker": ((3, 2, 8), 0.8, PAPER | {"inference": "kronecker", "n_inducing": 4}),
    "kronecker with own terms": ((3, 3, 8), 0.8, {"inference": "kronecker"} | UNTRAINED),
    "mini-batches": ((6, 2, 6), 0.8, {"batch_size": 3}),
    "adam": ((3, 2, 6), 0.8, {"optimizer": "adam", "noise": "shared"}),
    "arrow": ((2, 70, 4), 0.9, {"latent_kernel": "rbf"}),
    "nested": ((2, 4, 5), 0.9, {"replica_col": ["batch", "replicate"], "noise": "curve"}),
    "dense curves": ((2, 2, 80), 1.0, {"n_inducing": 5}),
    "two latent kernels": ((4, 2, 6), 0.8, {"latent_kernel": "linear+rbf", "kernel": "periodic"}),
    "kernel objects": (
        (3, 2, 8),
        0.8,
        PAPER | UNTRAINED | {"kernel": 0.5 * RBF(3.0), "replica_kernel": 0.2 * Matern(4.0)},
    ),
    "restarts": ((3, 2, 6), 0.8, {"n_restarts": 1, "normalize_y": False}),
    "known variance": ((3, 2, 10), 0.8, {"n_inducing": 4} | UNTRAINED),
}


def results(name):
    """Means and deviations at new inputs, before and after conditioning on a new output."""
    size, share, params = FITS[name]
    X, y = table(*size, noise=0.01 if name == "dense curves" else 0.1)
    if name == "dense curves":
        y = y + 0.2 * np.sin(6 * X.hour + X.replicate).to_numpy()
    if name == "nested":
        X = X.assign(batch=np.where(X.replicate > 2, "late", "early"), replicate=X.replicate % 2)
    kept = np.random.default_rng(1).random(len(y)) < share
    known = np.linspace(0, 0.05, kept.sum()) if name == "known variance" else None
    rows = X[:: len(X) // 5].assign(hour=lambda rows: rows.hour + 0.05)
    rows = rows.assign(
        replicate=np.r_[99, rows.replicate[1:]], gene=[*rows.gene.to_numpy()[:-1], "new"]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", ".*never seen|.*not seen")
        model = HMOGPLVRegressor(max_iter=3, random_state=0, **params).fit(X[kept], y[kept], known)
        later = model.condition(X[:4].assign(gene="new"), y[:4])
        return {
            "fit": np.array(model.predict(rows, return_std=True)),
            "trend": np.array(model.predict_trend(rows, return_std=True)),
            "covariance": model.predict(rows, return_cov=True)[1][1],
            "conditioned": np.array(later.predict(rows, return_std=True)),
            "elbo": np.array(model.elbo_),
        }
