"""The synthetic data of the HMOGP-LV paper."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import RBF, DotProduct, Kernel, Matern
from sklearn.utils import Bunch, check_random_state

from ._checks import check_count, check_non_negative, check_positive
from ._long_table import long_table
from ._sampling import draw_curves, latent_factor

MAX_OUTPUTS_WITH_COVARIANCE = 4000


def make_hierarchical(
    n_outputs: int = 50,
    n_replicas: int = 3,
    n_points: int = 10,
    *,
    kernel: str | Kernel = "matern32",
    replica_kernel: str | Kernel = "matern32",
    lengthscale: float = 1.0,
    trend_variance: float = 0.1,
    replica_variance: float = 1.0,
    noise_variance: float = 0.02,
    latent_kernel: str | Kernel = "rbf",
    latent_dim: int = 2,
    input_range: tuple[float, float] = (0.0, 10.0),
    common_inputs: bool = False,
    as_frame: bool = False,
    return_truth: bool = False,
    random_state: int | np.random.RandomState | None = None,
) -> tuple[Any, ...]:
    """Draw correlated outputs, each measured in several replicas.

    Output d has a latent position h_d ~ N(0, I). Given those, the curves are Gaussian with
    mean zero and covariance::

        k_H(h_d, h_d') * [trend_variance * k_g(x, x') + (r == r') * replica_variance * k_f(x, x')]

    The defaults are the simulation of Ma, Leroy and Álvarez (arXiv:2308.16822).

    Parameters
    ----------
    n_outputs, n_replicas, n_points : int, default=50, 3, 10
        The numbers of outputs, of replicas of each, and of points in each curve.
    kernel, replica_kernel : str or scikit-learn kernel, default="matern32"
        k_g and k_f: "rbf", "matern12", "matern32", "matern52", or an object from
        :mod:`sklearn.gaussian_process.kernels`, such as ``ExpSineSquared`` for periodic curves.
    lengthscale : float, default=1.0
        The lengthscale of the input kernels given by name, in the units of x.
    trend_variance, replica_variance : float, default=0.1, 1.0
        The factors on k_g and k_f.
    noise_variance : float, default=0.02
        The variance of the Gaussian noise added to each row.
    latent_kernel : str or scikit-learn kernel, default="rbf"
        k_H: "rbf" (lengthscale 1), "linear" (``h @ h' / latent_dim``), "linear+rbf" (the mean
        of those two), or a kernel object.
    latent_dim : int, default=2
        The length of h.
    input_range : (float, float), default=(0.0, 10.0)
        Inputs are uniform between these. An output's replicas share its inputs.
    common_inputs : bool, default=False
        Whether all outputs share one set of inputs too.
    as_frame : bool, default=False
        Whether X and y are a pandas DataFrame and Series.
    return_truth : bool, default=False
        Whether to return `truth` as well.
    random_state : int, RandomState or None, default=None
        An int gives the same data at each call.

    Returns
    -------
    X : ndarray or DataFrame of shape (n_outputs * n_replicas * n_points, 3)
        The columns "output", "replica" and "x", sorted in that order. Labels count from 0.
    y : ndarray or Series of shape (n_rows,)
        The measurements.
    truth : Bunch
        Only with ``return_truth=True``.

        curve : ndarray of shape (n_rows,)
            y without its noise.
        trend : ndarray of shape (n_rows,)
            The part of `curve` that an output's replicas share.
        latent : ndarray of shape (n_outputs, latent_dim)
            The positions h.
        output_covariance : ndarray of shape (n_outputs, n_outputs) or None
            k_H at those positions. None above 4,000 outputs, to save memory.

    Notes
    -----
    Two approximations keep time and memory linear in the rows. A low-rank factor stands for
    k_H, and matches each entry to 1e-6 of the largest. With more than 2,048 distinct inputs,
    curves are drawn on a grid of up to 4,096 points and interpolated. Covariances are then right
    to 1e-4 of the variance at the defaults, and to about 1e-3 with "matern12". A warning says
    when a short lengthscale takes that error above 1e-2.

    Examples
    --------
    >>> from skhmogp.datasets import make_hierarchical
    >>> X, y, truth = make_hierarchical(return_truth=True, random_state=0)
    >>> X.shape, y.shape, truth.latent.shape
    ((1500, 3), (1500,), (50, 2))
    >>> print(f"{(y - truth.curve).var():.2f}")
    0.02
    """
    check_count("n_outputs", n_outputs)
    check_count("n_replicas", n_replicas)
    check_count("n_points", n_points)
    check_count("latent_dim", latent_dim)
    check_positive("lengthscale", lengthscale)
    check_non_negative("trend_variance", trend_variance)
    check_non_negative("replica_variance", replica_variance)
    check_non_negative("noise_variance", noise_variance)
    low, high = _check_range(input_range)
    k_g = _resolve("kernel", kernel, _input_kernels(lengthscale))
    k_f = _resolve("replica_kernel", replica_kernel, _input_kernels(lengthscale))
    k_h = _resolve("latent_kernel", latent_kernel, _latent_kernels(latent_dim))
    rng = check_random_state(random_state)

    latent = rng.standard_normal((n_outputs, latent_dim))
    x = np.sort(rng.uniform(low, high, (1 if common_inputs else n_outputs, n_points)))
    x = np.broadcast_to(x, (n_outputs, n_points))
    factor = latent_factor(k_h, latent)
    trend = np.sqrt(trend_variance) * draw_curves(factor, k_g, x, 1, rng)
    curve = trend + np.sqrt(replica_variance) * draw_curves(factor, k_f, x, n_replicas, rng)
    y = curve + np.sqrt(noise_variance) * rng.standard_normal(curve.shape)

    output, replica, point = np.indices(curve.shape).reshape(3, -1)
    columns = {"output": output, "replica": replica, "x": x[output, point]}
    table = long_table(columns, y.ravel(), "y", as_frame)
    if not return_truth:
        return table
    truth = Bunch(
        curve=curve.ravel(),
        trend=trend[output, 0, point],
        latent=latent,
        output_covariance=k_h(latent) if n_outputs <= MAX_OUTPUTS_WITH_COVARIANCE else None,
    )
    return *table, truth


def _input_kernels(lengthscale: float) -> dict[str, Kernel]:
    return {
        "rbf": RBF(lengthscale),
        "matern12": Matern(lengthscale, nu=0.5),
        "matern32": Matern(lengthscale, nu=1.5),
        "matern52": Matern(lengthscale, nu=2.5),
    }


def _latent_kernels(latent_dim: int) -> dict[str, Kernel]:
    linear = (1 / latent_dim) * DotProduct(sigma_0=0.0)
    return {"rbf": RBF(1.0), "linear": linear, "linear+rbf": 0.5 * (linear + RBF(1.0))}


def _resolve(name: str, value: object, named: dict[str, Kernel]) -> Kernel:
    if isinstance(value, Kernel):
        return value
    if isinstance(value, str) and value in named:
        return named[value]
    raise ValueError(
        f"{name} must be one of {', '.join(map(repr, named))}, or a kernel object from "
        f"sklearn.gaussian_process.kernels; got {value!r}."
    )


def _check_range(input_range: Any) -> tuple[float, float]:
    try:
        low, high = map(float, input_range)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise ValueError(
            f"input_range must be two finite numbers, the lower first; got {input_range!r}."
        )
    return low, high
