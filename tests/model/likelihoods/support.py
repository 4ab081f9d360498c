"""Each likelihood by SciPy's distributions, and generated tables to fit."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from skhmogp._model.likelihoods import LIKELIHOODS, Belief, Learned

CONTINUOUS = ["gaussian", "student_t", "lognormal"]
COUNTS = ["poisson", "negative_binomial"]
DISCRETE = [*COUNTS, "bernoulli"]
# Those that need no more than a curve and a noise. The others have test files of their own.
BY_NAME = {each.name: each for each in LIKELIHOODS if each.name in CONTINUOUS + DISCRETE}
COLUMNS = ["output", "replica", "x"]


def distribution(name, curve, noise=0.0, shape=4.0):
    """That of y at known values of the curve."""
    family, *parameters = {
        "gaussian": lambda: (stats.norm, curve, np.sqrt(noise)),
        "student_t": lambda: (stats.t, shape, curve, np.sqrt(noise)),
        "lognormal": lambda: (stats.lognorm, np.sqrt(noise), 0, np.exp(curve)),
        "poisson": lambda: (stats.poisson, np.exp(curve)),
        "negative_binomial": lambda: (stats.nbinom, 1 / noise, 1 / (1 + noise * np.exp(curve))),
        "bernoulli": lambda: (stats.bernoulli, expit(curve)),
    }[name]()
    return family(*parameters)


def log_likelihood(name, y, censored, curve, noise=0.0, shape=4.0):
    given = distribution(name, curve, noise, shape)
    if name in DISCRETE:
        return given.logpmf(y)
    return {0: given.logpdf, -1: given.logcdf, 1: given.logsf}[censored](y)


def belief(mean, variance, noise=0.0, known=0.0, shape=4.0):
    columns = np.broadcast_arrays(np.atleast_1d(mean), variance, noise, known, 1.0)
    output, learned = np.zeros(len(columns[0]), dtype=int), {"student_t": student(shape)}
    return Belief(*(column.astype(float) for column in columns), output, learned)


def student(degrees):
    return Learned({"degrees_of_freedom": np.array([degrees])})


def fine_grid(mean, variance, near):
    """Points across a normal, which crowd around `near`, and their probabilities."""
    ends = np.arcsinh((mean + np.sqrt(variance) * np.array([-12, 12]) - near) / 0.05)
    steps, step = np.linspace(*ends, 3001, retstep=True)
    curve = near + 0.05 * np.sinh(steps)
    return curve, 0.05 * np.cosh(steps) * step * stats.norm.pdf(curve, mean, np.sqrt(variance))


def make_curves(n_outputs=4, n_replicas=4, n_points=10, seed=0):
    """A table whose `curve` has a mean near 0 and a deviation near 1."""
    rng = np.random.default_rng(seed)
    output, replica, time = np.indices((n_outputs, n_replicas, n_points)).reshape(3, -1)
    x = np.linspace(0, 10, n_points)[time]
    phase = rng.uniform(0, 2 * np.pi, n_outputs)
    curve = 1.2 * np.sin(0.5 * x + phase[output])
    curve += 0.2 * rng.standard_normal((n_outputs, n_replicas))[output, replica]
    return pd.DataFrame({"output": output, "replica": replica, "x": x, "curve": curve})


def make_table(name, level=2.5, noise=0.1, seed=0, **sizes):
    """With y drawn from this likelihood, and its expected value as `truth`."""
    table = make_curves(seed=seed, **sizes)
    curve = table.curve.to_numpy()
    # A yes or no says so little that it needs a stronger curve.
    given = distribution(name, 2.5 * curve if name == "bernoulli" else curve + level, noise)
    y = given.rvs(random_state=np.random.default_rng([seed, list(BY_NAME).index(name)]))
    return table.assign(y=y.astype(float), truth=given.mean())


def rmse(found, truth):
    return np.sqrt(np.mean(np.square(found - truth)))
