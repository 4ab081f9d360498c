"""How often the predictive intervals hold the measurements."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr
from sklearn.utils.validation import check_is_fitted

from .._estimators import final_step
from .._numerics.types import Array
from .._regressor import HMOGPLVRegressor
from .._table.scoring import measured_rows
from ..metrics import _predict_with_std, _standardized_errors
from ._canvas import GREY, axes_or_new, check_ax
from ._residuals import probability_ranges, share_inside

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_calibration(model: Any, X: Any, y: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw the share of y inside each central interval against that interval's probability.

    A calibrated model follows the diagonal. Below it, the intervals are too narrow. A count or
    a yes/no value on the edge of an interval counts as partly inside, and so does a censored
    value that may be inside, so that the diagonal is the aim under every likelihood.

    Parameters
    ----------
    model : fitted regressor, pipeline or search
        Any whose ``predict`` takes ``return_std``, so a baseline too.
    X : data frame or array of shape (n_rows, n_columns)
        Rows that the model was not fitted on.
    y : array of shape (n_rows,)
        Their values. Missing ones are left out, with a warning.
    ax : matplotlib Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skhmogp import HMOGPLVRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> from skhmogp.plotting import plot_calibration
    >>> X, y = make_hierarchical(n_outputs=3, random_state=0)
    >>> model = HMOGPLVRegressor().fit(X[::2], y[::2])
    >>> plot_calibration(model, X[1::2], y[1::2]).get_xlabel()
    'probability of the interval (%)'
    """
    check_ax(ax)
    X, values, _ = measured_rows(X, y)
    ranges = _ranges(*final_step(model, X), values)
    percents = np.arange(1, 100)
    inside = [100 * share_inside(*ranges, percent / 100) for percent in percents]
    summary = f"95% intervals hold {share_inside(*ranges, 0.95):.1%} of {len(values):,} rows"

    ax = axes_or_new(ax, (4.8, 4.8))
    ax.axline((0, 0), (100, 100), color=GREY, linestyle="--", linewidth=1)
    ax.plot(percents, inside, label=summary)
    ax.set(xlim=(0, 100), ylim=(0, 100), aspect="equal")
    ax.set_xlabel("probability of the interval (%)")
    ax.set_ylabel("measurements inside it (%)")
    ax.legend(loc="upper left", fontsize="small")
    return ax


def _ranges(model: Any, X: Any, y: Array) -> tuple[Array, Array]:
    if isinstance(model, HMOGPLVRegressor):
        check_is_fitted(model)
        return probability_ranges(model, X, y)
    try:
        mean, std = _predict_with_std(model, X)
    except TypeError as error:
        if "return_std" not in str(error):
            raise
        raise TypeError(
            "model must offer predict(X, return_std=True), or be a pipeline or fitted search that "
            f"ends in such a regressor; got {type(model).__name__}."
        ) from error
    below = ndtr(_standardized_errors(y, mean, std)[0])
    return below, below
