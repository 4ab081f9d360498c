"""Measures of predictive means and spreads, and scorers for scikit-learn's searches."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.compose import TransformedTargetRegressor

from ._estimators import final_step, fitted_categories
from ._numerics.types import Array
from ._table.scoring import measured_rows, read_measured

__all__ = ["coverage", "neg_nlpd_scorer", "neg_nmse_scorer", "nlpd", "nmse"]


def nmse(y: ArrayLike, mean: ArrayLike) -> float:
    """Normalised mean squared error: ``mean((y - mean)**2) / var(y)``.

    Lower is better; predicting the average of y gives 1. Rows are pooled, so outputs on a
    large scale weigh more.

    Parameters
    ----------
    y : array-like of shape (n_rows,)
        The measured values. Missing ones are left out, with a warning.
    mean : array-like of shape (n_rows,) or float
        The predictions.

    Returns
    -------
    float
        The error as a share of the variance of y.

    Examples
    --------
    >>> from skhmogp.metrics import nmse
    >>> nmse([0.0, 4.0], [1.0, 3.0])
    0.25
    """
    values, measured = read_measured(y)
    errors = values - _read_prediction("mean", mean, measured)
    spread = np.ptp(values)
    if spread == 0:
        raise ValueError(
            f"NMSE divides by the variance of y, but y is {values[0]} in all {len(values)} "
            "row(s). Score rows that differ, or use nlpd or the mean squared error."
        )
    return float(np.mean((errors / spread) ** 2) / np.var(values / spread))


def nlpd(y: ArrayLike, mean: ArrayLike, std: ArrayLike) -> float:
    """Negative log predictive density: the average of ``-log N(y | mean, std**2)``.

    Lower is better. It punishes intervals that are too narrow or too wide as well as errors.
    Multiplying y and the predictions by c adds ``log(c)``.

    Parameters
    ----------
    y : array-like of shape (n_rows,)
        The measured values. Missing ones are left out, with a warning.
    mean, std : array-like of shape (n_rows,) or float
        The predictive mean and standard deviation of a measurement, noise included.

    Returns
    -------
    float
        In nats for each row.

    Examples
    --------
    >>> from skhmogp.metrics import nlpd
    >>> round(nlpd([0.0, 4.0], [1.0, 3.0], [1.0, 1.0]), 3)
    1.419
    """
    z, spread = _standardized_errors(y, mean, std)
    return float(np.mean(0.5 * z**2 + np.log(spread)) + 0.5 * np.log(2 * np.pi))


def coverage(y: ArrayLike, mean: ArrayLike, std: ArrayLike, level: float = 0.95) -> float:
    """The share of y inside the central Gaussian interval of probability `level`.

    Parameters
    ----------
    y : array-like of shape (n_rows,)
        The measured values. Missing ones are left out, with a warning.
    mean, std : array-like of shape (n_rows,) or float
        The predictive mean and standard deviation of a measurement, noise included.
    level : float, default=0.95
        The interval's probability, between 0 and 1.

    Returns
    -------
    float
        Close to `level` if the model is well calibrated.

    Examples
    --------
    >>> from skhmogp.metrics import coverage
    >>> coverage([0.0, 1.0, -1.5, 3.0], mean=0.0, std=1.0)
    0.75
    """
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95 for 95%; got {level!r}.")
    z, _ = _standardized_errors(y, mean, std)
    return float(np.mean(np.abs(z) <= ndtri((1 + float(level)) / 2)))


def neg_nmse_scorer(estimator: Any, X: Any, y: ArrayLike) -> float:
    """Minus :func:`nmse`, for the ``scoring`` parameter of scikit-learn's tools.

    Parameters
    ----------
    estimator : fitted regressor, pipeline or search
        The model to score.
    X : array-like or data frame of shape (n_rows, n_columns)
        The rows to predict.
    y : array-like of shape (n_rows,)
        The measured values. Rows without one are not predicted; a warning counts them.

    Returns
    -------
    float
        Higher is better.

    Examples
    --------
    >>> from sklearn.dummy import DummyRegressor
    >>> from skhmogp.metrics import neg_nmse_scorer
    >>> X, y = [[0], [1]], [0.0, 4.0]
    >>> neg_nmse_scorer(DummyRegressor().fit(X, y), X, y)
    -1.0
    """
    X, values, _ = measured_rows(X, y, fitted_categories(final_step(estimator)[0]))
    return -nmse(values, estimator.predict(X))


def neg_nlpd_scorer(estimator: Any, X: Any, y: ArrayLike) -> float:
    """The average log predictive density, for the ``scoring`` of scikit-learn's tools.

    It is the mean of the regressor's ``log_density(X, y)``, so it suits every likelihood. For a
    regressor without that method it is minus :func:`nlpd`.

    Parameters
    ----------
    estimator : fitted regressor, pipeline or search
        The model to score. The regressor needs ``log_density``, or a ``predict`` that takes
        ``return_std``.
    X : array-like or data frame of shape (n_rows, n_columns)
        The rows to predict.
    y : array-like of shape (n_rows,)
        The measured values. Rows without one are not predicted; a warning counts them.

    Returns
    -------
    float
        Higher is better.

    Examples
    --------
    >>> from sklearn.linear_model import BayesianRidge
    >>> from sklearn.model_selection import cross_val_score
    >>> from skhmogp.datasets import make_hierarchical
    >>> from skhmogp.metrics import neg_nlpd_scorer
    >>> X, y = make_hierarchical(random_state=0)
    >>> cross_val_score(BayesianRidge(), X, y, scoring=neg_nlpd_scorer).shape
    (5,)
    """
    X, values, _ = measured_rows(X, y, fitted_categories(final_step(estimator)[0]))
    estimator, X = final_step(estimator, X)
    if hasattr(estimator, "log_density"):
        return float(np.mean(estimator.log_density(X, values)))
    return -nlpd(values, *_predict_with_std(estimator, X))


def _predict_with_std(estimator: Any, X: Any) -> tuple[Array, Array]:
    # A search never passes return_std on, and a pipeline only as metadata routing allows.
    estimator, X = final_step(estimator, X)
    if isinstance(estimator, TransformedTargetRegressor):
        raise TypeError(
            "A TransformedTargetRegressor transforms only the mean back, so its predictions have "
            'no spread to judge. Fit the regressor itself: likelihood="lognormal" replaces a '
            "logarithm of y, and normalize_y=True a scaler. neg_nmse_scorer needs no spread."
        )
    problem = (
        f"neg_nlpd_scorer needs predict(X, return_std=True), which {type(estimator).__name__} "
        "does not offer. Use neg_nmse_scorer, or a regressor that predicts a standard deviation."
    )
    try:
        prediction = estimator.predict(X, return_std=True)
    except TypeError as error:
        if "return_std" in str(error):
            raise TypeError(problem) from error
        raise
    if not isinstance(prediction, tuple):
        raise TypeError(problem)
    return prediction


def _standardized_errors(y: ArrayLike, mean: ArrayLike, std: ArrayLike) -> tuple[Array, Array]:
    values, measured = read_measured(y)
    errors = values - _read_prediction("mean", mean, measured)
    spread = _read_prediction("std", std, measured, positive=True)
    return errors / spread, spread


def _read_prediction(
    name: str, prediction: ArrayLike, measured: Array, positive: bool = False
) -> Array:
    try:
        given: Any = np.ma.asarray(prediction, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold a number for each row of y: {error}") from error
    values, masked = given.filled(np.nan), np.ma.getmaskarray(given).ravel()
    if values.shape not in ((), measured.shape, (len(measured), 1)):
        raise ValueError(
            f"{name} has the shape {values.shape}, but y has {len(measured)} rows. "
            "Give one value for each row."
        )
    values = np.broadcast_to(values.ravel(), measured.shape)
    valid = np.isfinite(values) & (values > 0) if positive else np.isfinite(values)
    bad = np.flatnonzero(measured & ~valid)
    if len(bad):
        rule = "finite and above 0" if positive else "finite"
        remedy = "Pass the spread of a measurement, with noise" if positive else "Check the fit"
        value = "masked" if np.broadcast_to(masked, measured.shape)[bad[0]] else values[bad[0]]
        raise ValueError(
            f"{name} must be {rule}, but is {value} in row {bad[0]} "
            f"({len(bad)} such rows in all). {remedy}."
        )
    return values[measured]
