"""Tables with a known truth, drawn without the package's own generator."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Drawn(NamedTuple):
    """`truth` is y without its noise, and `smooth` is that without the sample effects."""

    X: pd.DataFrame
    y: np.ndarray
    truth: np.ndarray
    smooth: np.ndarray
    hidden: np.ndarray

    @property
    def training(self):
        return self.X[~self.hidden], self.y[~self.hidden]


def design(n_outputs, n_replicas, hours):
    gene, replicate, point = np.indices((n_outputs, n_replicas, len(hours))).reshape(3, -1)
    return pd.DataFrame({"gene": gene, "replicate": replicate, "hour": np.asarray(hours)[point]})


def waves(rng, shape, n_points):
    """Smooth random curves of unit variance."""
    t = np.linspace(0, 1, n_points)
    phases = rng.normal(0, 4, (*shape, 20, 1)) * t + rng.uniform(0, 2 * np.pi, (*shape, 20, 1))
    return np.cos(phases).sum(axis=-2) / np.sqrt(10)


def with_factors(seed, n_factors, n_outputs=24, n_replicas=4, n_points=15, noise=0.2):
    """Outputs that share three smooth curves, and `n_factors` draws in each sample."""
    rng = np.random.default_rng(seed)
    shared = waves(rng, (3, 1), n_points) + 0.3 * waves(rng, (3, n_replicas), n_points)
    smooth = np.tensordot(rng.normal(size=(n_outputs, 3)), shared, 1) / np.sqrt(3)
    smooth = (smooth + 0.2 * waves(rng, (n_outputs, 1), n_points)).ravel()
    factors = rng.normal(size=(n_factors, n_replicas * n_points))
    truth = smooth + 0.3 * (rng.normal(size=(n_outputs, n_factors)) @ factors).ravel()
    X = design(n_outputs, n_replicas, np.arange(n_points, dtype=float))
    return Drawn(X, rng.normal(truth, noise), truth, smooth, rng.random(len(X)) < 0.3)


def from_curve(seed, curve, hours, n_outputs=3, n_replicas=6, noise=0.1, spread=0.1):
    """`curve` of the hours, with a gain for each output and another for each of its replicas."""
    rng, X = np.random.default_rng(seed), design(n_outputs, n_replicas, hours)
    gain = rng.uniform(0.7, 1.3, (n_outputs, 1)) * rng.lognormal(0, spread, (n_outputs, n_replicas))
    truth = gain[X.gene, X.replicate] * curve(X.hour.to_numpy())
    return Drawn(X, rng.normal(truth, noise), truth, truth, rng.random(len(X)) < 0.3)


def held(model, X, values, **options):
    """The share of the values inside the 95% intervals."""
    lower, upper = model.predict_interval(X, **options)
    return np.mean((lower <= values) & (values <= upper))


def error(model, X, values):
    return np.sqrt(np.mean((model.predict(X) - values) ** 2))
