"""How often the predictive intervals hold the measurements."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._table.scoring import measured_rows
from ..metrics import _predict_with_std, coverage
from ._canvas import GREY, axes_or_new, check_ax

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_calibration(model: Any, X: Any, y: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw the share of y inside each central interval against that interval's probability.

    A calibrated model follows the diagonal. Below it, the intervals are too narrow.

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
    try:
        mean, std = _predict_with_std(model, X)
    except TypeError as error:
        if "return_std" not in str(error):
            raise
        raise TypeError(
            "model must offer predict(X, return_std=True), or be a pipeline or fitted search that "
            f"ends in such a regressor; got {type(model).__name__}."
        ) from error
    percents = np.arange(1, 100)
    inside = [100 * coverage(values, mean, std, percent / 100) for percent in percents]
    summary = f"95% intervals hold {coverage(values, mean, std):.1%} of {len(values):,} rows"

    ax = axes_or_new(ax, (4.8, 4.8))
    ax.axline((0, 0), (100, 100), color=GREY, linestyle="--", linewidth=1)
    ax.plot(percents, inside, label=summary)
    ax.set(xlim=(0, 100), ylim=(0, 100), aspect="equal")
    ax.set_xlabel("probability of the interval (%)")
    ax.set_ylabel("measurements inside it (%)")
    ax.legend(loc="upper left", fontsize="small")
    return ax
