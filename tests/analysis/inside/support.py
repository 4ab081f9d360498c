import numpy as np
import pandas as pd


def grid(n_outputs, n_replicas, x):
    output, replica, point = np.indices((n_outputs, n_replicas, len(x))).reshape(3, -1)
    return pd.DataFrame({"output": output, "replica": replica, "x": np.asarray(x)[point]})


def waves(n_outputs, n_replicas, n_points, seed=0, noise=0.3, sample=0.0):
    """A wave for each output, a level for each curve, and one effect for each sample."""
    rng, X = np.random.default_rng(seed), grid(n_outputs, n_replicas, np.arange(n_points))
    output, replica, x = X.to_numpy().T
    y = np.sin(5 * x / n_points + rng.uniform(0, 6, n_outputs)[output])
    y += rng.normal(0, 0.2, (n_outputs, n_replicas))[output, replica]
    y += (
        rng.normal(0, sample, (n_replicas, n_points))[replica, x]
        * rng.normal(size=n_outputs)[output]
    )
    return X, y + rng.normal(0, noise, len(y))
