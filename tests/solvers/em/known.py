"""Tables whose trends, curves and noise are known, and how near a fit comes to them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...estimator.generated import design, held

COLUMNS = ["gene", "replicate", "hour"]


def draw(seed, shape, cycles=1.0, noise=0.3, replica=0.2, sample=0.0, hours=None):
    """Waves over hours 0 to 1. Replicas add a level and a tilt, and samples two factors."""
    rng, (n_outputs, n_replicas, n_points) = np.random.default_rng(seed), shape
    table = design(n_outputs, n_replicas, np.linspace(0, 1, n_points) if hours is None else hours)
    gene, replicate, hour = (table[name].to_numpy() for name in COLUMNS)
    table["trend"] = 1.4 * np.sin(2 * np.pi * (cycles * hour + rng.random(n_outputs)[gene]))
    level, tilt = rng.normal(0, replica, (2, n_outputs, n_replicas))[:, gene, replicate]
    effects = rng.normal(size=(n_outputs, 2)) @ rng.normal(size=(2, n_replicas * n_points))
    table["curve"] = table.trend + level + tilt * np.cos(3 * hour) + sample * effects.ravel()
    return table.assign(y=rng.normal(table.curve, noise))


class Figures(NamedTuple):
    error: float
    curve_held: float
    trend_error: float
    trend_held: float
    noise: float


def judge(model, table):
    X = table[COLUMNS]
    trend, std = model.predict_trend(X, return_std=True)
    return Figures(
        rms(model.predict(X) - table.curve),
        held(model, X, table.curve, include_noise=False),
        rms(trend - table.trend),
        np.mean(np.abs(trend - table.trend) < 1.96 * std),
        np.sqrt(np.median(model.noise_variance_)),
    )


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def stacked(*tables):
    return pd.concat(tables, ignore_index=True)
