"""Small tables for each likelihood on each route, and for designs that the fit treats apart.

Their stored models pin every kind of prediction, so that a change to a solver cannot move them.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.gaussian_process.kernels import ExpSineSquared

from ...estimator.generated import with_factors
from ...estimator.support import table

LIKELIHOODS = {
    2: ("gaussian", "student_t", "lognormal", "poisson", "negative_binomial", "bernoulli")
}
LIKELIHOODS[3] = (*LIKELIHOODS[2], "binomial", "ordinal")
LIKELIHOODS[4] = LIKELIHOODS[3]
ROUTES = ("general", "full_rank")
DESIGNS = {2: ("one_row", "periodic", "periodic_object", "periodic_paper", "groups")}
DESIGNS[3] = (*DESIGNS[2], "period")
DESIGNS[4] = (*DESIGNS[3], "batches", "responses", "population")


def forms(version):
    pairs = (f"{name}-{route}" for name in LIKELIHOODS[version] for route in ROUTES)
    return (*pairs, *DESIGNS[version])


def training_data(form):
    """X, y and the estimator's parameters."""
    rng, (name, _, route) = np.random.default_rng(0), form.partition("-")
    if route:
        sizes = (10, 2, 3) if route == "full_rank" else (2, 2, 6)
        X, curve, *_ = with_factors(0, 1, *sizes)
        return _measured(name, X, curve, rng)
    if form == "one_row":
        X, y = table(3, 3, 4)
        return X.assign(replicate=X.index % 12), y, {}
    if form in ("groups", "population"):
        X, y = table(2, 4, 4)
        X = X.assign(diet=np.where(X.replicate % 2, "fat", "chow"), age=X.replicate**2.0)
        y = y + (X.diet == "fat") * X.hour / 10 + X.age / 20
        return X, y.to_numpy(), {"group_col": "diet", "covariate_col": "age"}
    if form == "batches":
        X, y = table(2, 4, 4)
        X = X.assign(plate=rng.integers(3, size=len(y)))
        return X, y + X.plate.to_numpy() / 2, {"batch_col": "plate"}
    if form == "responses":
        gene, replicate, hour = np.indices((1, 24, 8)).reshape(3, -1)
        y = np.exp(-((hour - 3.0) ** 2)) * rng.normal(5, 3, 24)[replicate]
        X = pd.DataFrame({"gene": gene, "replicate": replicate, "hour": hour})
        return X, rng.normal(y + rng.normal(size=24)[replicate], 0.3), {}
    X, y = table(2, 2, 12)
    y = y / 4 + np.sin(2 * np.pi * X.hour.to_numpy() / 4)
    params = {
        "periodic": {"kernel": "periodic"},
        "periodic_object": {"kernel": ExpSineSquared(1.0, 4.0)},
        "periodic_paper": {"kernel": "periodic", "inference": "collapsed"},
        "period": {"period": 4.0},
    }
    return X, y, params[form]


def _measured(name, X, curve, rng):
    depth, params = rng.integers(5, 15, len(curve)), {"likelihood": name}
    y = {
        "lognormal": np.exp(curve),
        "poisson": rng.poisson(depth * np.exp(curve)),
        "negative_binomial": rng.poisson(depth * np.exp(curve) * rng.gamma(5, 0.2, len(curve))),
        "bernoulli": rng.random(len(curve)) < expit(2 * curve),
        "binomial": rng.binomial(depth, expit(curve)),
        "ordinal": np.digitize(pd.Series(curve).groupby(X.gene).rank(pct=True), [0.4, 0.7]),
    }.get(name, curve)
    if name in ("poisson", "negative_binomial", "binomial"):
        X, params = X.assign(depth=depth), params | {"exposure_col": "depth"}
    return X, y.astype(float), params


def query(X, y):
    """Training rows, then the same between and past the inputs, of a new replica and output."""
    chosen = np.linspace(0, len(X) - 1, 4).astype(int)
    rows = X.iloc[chosen]
    parts = [
        rows,
        rows.assign(hour=rows.hour + 0.3),
        rows.assign(replicate=99),
        rows[:1].assign(gene=99),
    ]
    return pd.concat(parts, ignore_index=True), np.resize(y[chosen], 13)


def answers(model, rows, y):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*never seen in fit")
        return {
            "predict": model.predict(rows, return_std=True),
            "curve": model.predict(rows, return_std=True, include_noise=False)[1],
            "covariance": model.predict(rows, return_cov=True)[1][4],
            "trend": model.predict_trend(rows, return_std=True),
            "interval": model.predict_interval(rows),
            "log_density": model.log_density(rows, y),
        }
