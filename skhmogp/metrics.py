"""Measures of predictive means and spreads, and scorers for scikit-learn's searches."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.compose import TransformedTargetRegressor
from sklearn.utils.metadata_routing import MetadataRequest

from ._estimators import final_step
from ._numerics.types import Array
from ._regressor import HMOGPLVRegressor
from ._table.labels import read_labels
from ._table.moments import weighted_moments
from ._table.notices import warn
from ._table.reading.target import read_known_variance, single_column, target_column
from ._table.scoring import in_standard_units, measured_rows, read_measured

__all__ = ["coverage", "neg_nlpd_scorer", "neg_nmse_scorer", "nlpd", "nmse"]


def nmse(y: ArrayLike, mean: ArrayLike, *, outputs: ArrayLike | None = None) -> float:
    """Normalised mean squared error: ``mean((y - mean)**2) / var(y)``.

    Lower is better; predicting the average of y gives 1. Without `outputs` the rows are pooled, as
    in the paper: the output with the largest unit decides, and the outputs' levels count as skill.

    Parameters
    ----------
    y : array-like of shape (n_rows,)
        The measured values. Missing ones are left out, with a warning.
    mean : array-like of shape (n_rows,) or float
        The predictions.
    outputs : array-like of shape (n_rows,), optional
        Each row's output. Values are then first standardised by their output's mean and deviation
        in y. Outputs whose y doesn't vary are left out, with a warning.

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
    if outputs is not None:
        return float(
            np.mean(_within_outputs(errors, values, _read_outputs(outputs, measured)) ** 2)
        )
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

    For this package's regressors, each output is first standardised by its training mean and
    deviation, as in their ``score``. Of another regressor the outputs are unknown, so the rows are
    pooled, and a warning says that the two figures can't be compared.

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
    >>> from skhmogp import HMOGPLVRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> from skhmogp.metrics import neg_nmse_scorer
    >>> X, y = make_hierarchical(n_outputs=3, random_state=0)
    >>> -0.5 < neg_nmse_scorer(HMOGPLVRegressor().fit(X, y), X, y) < 0
    True
    """
    if hasattr(final_step(estimator)[0], "_scoring_units"):
        return -nmse(*in_standard_units(*final_step(estimator, X), y)[:2])
    X, values, _ = measured_rows(X, y)
    warn(
        f"neg_nmse_scorer can't know the outputs of a {type(final_step(estimator)[0]).__name__}, "
        "so it pools the rows. That figure can't be compared with those of skhmogp's regressors, "
        "whose outputs are standardised. Score both by nmse(y, model.predict(X), outputs=...)."
    )
    return -nmse(values, estimator.predict(X))


def neg_nlpd_scorer(
    estimator: Any, X: Any, y: ArrayLike, *, noise_variance: ArrayLike | None = None
) -> float:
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
    noise_variance : float or array-like of shape (n_rows,), optional
        The rows' known measurement variance. An ``HMOGPLVRegressor`` that was fitted with one
        needs it. With metadata routing on, a search passes it on.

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
    is_ours = isinstance(regressor := final_step(estimator)[0], HMOGPLVRegressor)
    categories = regressor._fitted_or_raise().codebook.categories if is_ours else ()
    X, values, measured = measured_rows(X, y, categories)
    X = final_step(estimator, X)[1]
    if not is_ours:
        if hasattr(regressor, "log_density"):
            return float(np.mean(regressor.log_density(X, values)))
        return -nlpd(values, *_predict_with_std(regressor, X))
    if noise_variance is None and regressor._fitted.has_known_variance:
        raise ValueError(
            "The model was fitted with noise_variance, so its score needs that of the test rows. "
            "In a search or a cross-validation, call sklearn.set_config(enable_metadata_routing="
            "True). Otherwise pass noise_variance to the scorer, which may be 0."
        )
    known = read_known_variance(noise_variance, len(measured), np.flatnonzero(measured))
    # Grades go on as they were spelled, since a position could be taken for another's label.
    return float(np.mean(regressor.log_density(X, target_column(y)[0].values[measured], known)))


def _request_noise_variance() -> MetadataRequest:
    request: Any = MetadataRequest(owner="neg_nlpd_scorer")
    request.score.add_request(param="noise_variance", alias=True)
    return request


neg_nlpd_scorer.get_metadata_routing = _request_noise_variance  # type: ignore[attr-defined]


def _read_outputs(outputs: ArrayLike, measured: Array) -> Array:
    """The codes of the measured rows."""
    remedy = "Give one label for each row."
    column, _ = single_column(outputs, "outputs", remedy)
    if len(column) != len(measured):
        raise ValueError(f"outputs has {len(column)} labels, but y {len(measured)} rows. {remedy}")
    column = column.take(np.flatnonzero(measured))
    if ((codes := read_labels(column).places) < 0).any():
        raise ValueError(f"{column.describe_first(codes < 0, 'a missing label')} {remedy}")
    return codes


def _within_outputs(errors: Array, values: Array, codes: Array) -> Array:
    spread = weighted_moments(codes, values, np.ones(len(values)))[2][codes]
    if not spread.any():
        raise ValueError("y varies in no output, so NMSE has no variance to divide by. Use nlpd.")
    if not spread.all():
        warn(f"Left {np.sum(spread == 0)} rows out of the score: y doesn't vary in their output.")
    return errors[spread > 0] / spread[spread > 0]


def _predict_with_std(estimator: Any, X: Any) -> tuple[Array, Array]:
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
