"""Judge the default fit on generated tables whose curves, trends and noise are known.

Hidden rows see only the total variance. This shows how it is split. The errors are root mean
squares, over those of smoothing splines: one for each curve, and one for each output's trend.
Under 1 is better than the splines. Bands should hold 0.95, and the noise ratio should be 1.
"""

from __future__ import annotations

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from costs import timed
from methods import add_params, regressor
from scipy.interpolate import make_smoothing_spline
from sources import COLUMNS


class Design(NamedTuple):
    """Trends have a deviation of about 1. The spreads are deviations too."""

    outputs: int
    replicas: int
    points: int
    cycles: float = 1.0
    noise: float = 0.3
    replica_spread: float = 0.3
    sample_spread: float = 0.0
    missing: float = 0.0
    irregular: bool = False
    counts: bool = False


DESIGNS = {
    "few outputs": Design(4, 5, 12),
    "many outputs": Design(150, 4, 8),
    "many replicas": Design(3, 80, 8),
    "long curves": Design(4, 3, 150, cycles=6),
    "sample effects": Design(40, 4, 12, sample_spread=0.3),
    "gaps": Design(10, 4, 30, cycles=2, missing=0.3),
    "irregular visits": Design(4, 20, 8, irregular=True),
    "counts": Design(60, 4, 10, counts=True),
}
N_SHAPES = 3  # that the outputs' trends are mixed from, beside one of their own
FEWEST_FOR_A_SPLINE = 5


def draw(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    """With the true `curve` and `trend`, on the link's scale."""
    D, R, N = design[:3]
    output, replica, point = np.indices((D, R, N)).reshape(3, -1)
    x = (point + 0.5 + design.irregular * rng.uniform(-0.5, 0.5, (R, N))[replica, point]) / N

    def waves(cycles: float, *shape: int) -> tuple[np.ndarray, np.ndarray]:
        return 2 * np.pi * cycles * rng.uniform(0.5, 1, shape), rng.uniform(0, 2 * np.pi, shape)

    speed, phase = waves(design.cycles, N_SHAPES)
    weights = rng.normal(0, np.sqrt(2 / N_SHAPES), (D, N_SHAPES))[output]
    trend = np.sum(weights * np.sin(speed * x[:, None] + phase), axis=1)
    speed, phase = waves(design.cycles, D)
    trend += 0.4 * np.sin(speed[output] * x + phase[output])
    trend += rng.uniform(3, 6, D)[output] * design.counts
    speed, phase = (each[output, replica] for each in waves(0.7, D, R))
    size = rng.normal(0, design.replica_spread * np.sqrt(2), (D, R))[output, replica]
    of_samples = rng.normal(size=(R, N))[replica, point] * rng.normal(size=D)[output]
    curve = trend + size * np.sin(speed * x + phase) + design.sample_spread * of_samples
    if design.counts:
        y = rng.poisson(np.exp(curve) * rng.gamma(design.noise**-2, design.noise**2, len(x)))
    else:
        y = rng.normal(curve, design.noise)
    columns = {"output": output, "replica": replica, "x": x, "y": y, "curve": curve, "trend": trend}
    return pd.DataFrame(columns)[rng.random(len(x)) >= design.missing].reset_index(drop=True)


def splines(table: pd.DataFrame, values: np.ndarray, by: list[str]) -> np.ndarray:
    """A smoothing spline, tuned by generalised cross-validation, for each group of rows."""
    fitted = np.empty(len(table))
    for rows in table.groupby(by).indices.values():
        x, at, counts = np.unique(table.x.iloc[rows], return_inverse=True, return_counts=True)
        means = np.bincount(at, values[rows]) / counts
        if len(x) >= FEWEST_FOR_A_SPLINE:
            # SciPy's search for the smoothness expects gaps of about one.
            x = x * len(x)
            means = make_smoothing_spline(x, means, counts / counts.mean())(x)
        fitted[rows] = means[at]
    return fitted


def judge(design: Design, seed: int, params: dict[str, Any]) -> dict[str, float]:
    table = draw(design, np.random.default_rng(seed))
    X, link = table[COLUMNS], np.log if design.counts else np.asarray
    model = regressor(**{"likelihood": "negative_binomial"} if design.counts else {}, **params)
    with warnings.catch_warnings(record=True, action="always") as caught:
        seconds = timed(model.fit, X, table.y)[1]
    lower, upper = link(model.predict_interval(X, include_noise=False))
    trend, deviation = model.predict_trend(X, return_std=True)
    if design.counts:  # from the moments of a lognormal
        variance = np.log1p((deviation / trend) ** 2)
        trend, deviation = np.log(trend) - variance / 2, np.sqrt(variance)
    values = np.log(table.y.to_numpy() + 0.5) if design.counts else table.y.to_numpy()

    def error(found: np.ndarray, truth: pd.Series, by: list[str]) -> float:
        return np.linalg.norm(found - truth) / np.linalg.norm(splines(table, values, by) - truth)

    noise = model.likelihood_params_.dispersion if design.counts else model.noise_variance_
    return {
        "curve error": error((lower + upper) / 2, table.curve, COLUMNS[:2]),
        "curve band": table.curve.between(lower, upper).mean(),
        "trend error": error(trend, table.trend, COLUMNS[:1]),
        "trend band": np.mean(np.abs(trend - table.trend) <= 1.96 * deviation),
        "noise ratio": np.median(noise) / design.noise**2,
        "warned": float(bool(caught)),
        "seconds": seconds,
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="DESIGN", help=", ".join(map(repr, DESIGNS)))
    parser.add_argument("--seed", type=int, default=0, help="that of the first table")
    parser.add_argument("--tables", type=int, default=2, help="to average over, for each design")
    add_params(parser)
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - set(DESIGNS):
        parser.error(f"no design {min(unknown)!r}; there are {', '.join(map(repr, DESIGNS))}")
    for name in options.names or DESIGNS:
        design, seeds = DESIGNS[name], range(options.seed, options.seed + options.tables)
        means = pd.DataFrame([judge(design, seed, options.params) for seed in seeds]).mean()
        figures = "  ".join(f"{key} {value:.2f}" for key, value in means.items())
        print(f"{name:17} {' x '.join(map(str, design[:3])):12} {figures}", flush=True)


if __name__ == "__main__":
    main()
