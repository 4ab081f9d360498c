"""Small tables with known effects, and models that have read them in a single sweep."""

import warnings

import numpy as np
import pandas as pd

from skhmogp import HMOGPLVRegressor


def grid(n_outputs, sizes=(3, 3), points=6, crossed=False):
    group = np.repeat(np.arange(len(sizes)), sizes)
    replica = np.arange(len(group)) % (sizes[0] if crossed else len(group))
    output, curve, step = np.indices((n_outputs, len(group), points)).reshape(3, -1)
    x = step / max(points - 1, 1)
    return pd.DataFrame(
        {"output": output, "replica": replica[curve], "x": x, "group": group[curve]}
    )


def once(X):
    """Each sample is another animal."""
    return X.assign(replica=X.groupby(list(X.columns.drop("output"))).ngroup())


def noise(X, rng, replica=1.0):
    """White noise of deviation 1, and a level and a slope for each curve."""
    draws = rng.normal(size=(2, X.output.max() + 1, X.replica.max() + 1))
    level, slope = draws[:, X.output, X.replica]
    return rng.normal(size=len(X)) + replica * (level + slope * X.x.to_numpy())


def bump(X):
    return np.exp(-0.5 * ((X.x - 0.6) / 0.3) ** 2)


def read(X, y, known=None, **parameters):
    """Tests and effects come from the rows, so the cheapest fit will do."""
    roles = {"group_col": "group" if "group" in X else None}
    roles |= {f"{name}_col": name for name in ("exposure", "censored") if name in X}
    cheap = {"max_iter": 1, "latent_dim": 1, "n_inducing": 2}
    cheap |= dict.fromkeys(("sample_effects", "drift", "warp"), False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return HMOGPLVRegressor(**cheap | roles | parameters).fit(X, y, known)


def assert_honest(p_value, lowest=0.02, rate=0.05):
    """Within three standard errors of the rate, and without a pile-up at the smallest values."""
    error = 3 * np.sqrt(0.05 / p_value.size)
    share, smallest = np.mean(p_value < 0.05), np.sum(p_value < 0.001)
    assert min(lowest, 0.05 - error) <= share <= rate + error, share
    assert smallest <= 2 + 0.004 * p_value.size, smallest
