"""Rows, samples and replicas that the rest of the data would not have predicted."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr
from sklearn.utils import Bunch

from ..._numerics.indexing import distinct_rows
from ..._numerics.types import Array
from ..._prediction.fitted import Fitted
from ..._table.rows import Rows, level_codes, sample_keys
from .._inputs import user_inputs
from .._model import regressor_in
from .._questions.arguments import check_choice
from ._labels import label_order, replica_labels, require_replicas
from ._residuals import Residuals, about_curves, of_rows
from ._strangeness import Whitened, highest, of_squares


def outliers(model: Any, by: str = "row") -> Bunch:
    """Score how strange each training row, sample or replica is, as if it had been left out.

    A fit bends towards an odd value, so plain residuals hide it. Here its pull is taken out again,
    without a refit.

    - A row is judged by all other rows, and that includes the other outputs of its sample. Look
      here for typing errors and failed measurements.
    - A sample, which is one replica at one x, is judged by how far all its outputs lie from the
      curves that the other samples give, and by whether they lean towards another group's. Look
      here for swapped labels and poor extractions.
    - A replica is judged in the same two ways against its group's trend, and by how rough it is.

    Samples and replicas are compared with the others of their kind, whose spread shows how far the
    outputs move together. So it takes at least three, and up to a quarter can be strange before
    they hide each other.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
    by : {"row", "sample", "replica"}, default="row"

    Returns
    -------
    Bunch of ndarrays of one length, for ``pandas.DataFrame``, in the order of the labels
        output, replica, x
            The labels that apply. Nested replicas and several inputs are tuples. `replica` is
            None if the model has none.
        y, residual
            For rows: the value, and how far it lies above its prediction, as a standard normal
            deviate. A whole number or a censored value stands for a range of deviates, and gets
            the middle one. So yes/no values and counts near zero have a deviation below 1.
        score
            A normal deviate; higher is stranger. For rows it is the size of the residual.
        noise_ratio
            For samples and replicas: the noise variance that the fit gave it, over a typical
            one's. It is 1 for whole numbers, and unless ``noise="auto"``.
        p_value, q_value
            The chance of a score that high, and the false discovery rate of calling it strange.

    Examples
    --------
    >>> import pandas as pd
    >>> from skhmogp import HMOGPLVRegressor, analysis
    >>> from skhmogp.datasets import make_hierarchical
    >>> X, y = make_hierarchical(n_outputs=6, n_points=20, random_state=0)
    >>> y[100] += 3
    >>> table = pd.DataFrame(analysis.outliers(HMOGPLVRegressor().fit(X, y)))
    >>> bool(table.loc[table["score"].idxmax(), "y"].round(6) == y[100].round(6))
    True
    """
    fitted = regressor_in(model)[0]._fitted
    check_choice("by", by, ("row", "sample", "replica"))
    if by == "replica":
        require_replicas(fitted.codebook, "sample")
    table, p_value = _rows(fitted) if by == "row" else _units(fitted, by)
    return Bunch(**table, p_value=p_value, q_value=stats.false_discovery_control(p_value))


def _rows(fitted: Fitted) -> tuple[dict[str, Array], Array]:
    codebook, (rows, y) = fitted.codebook, fitted.training_rows()
    order = label_order(codebook, rows)
    order = order[np.argsort(np.argsort(codebook.output_order)[rows.output[order]], kind="stable")]
    residual = of_rows(fitted)[order]
    rows = rows.take(order)
    table = {
        "output": codebook.output_labels[rows.output],
        "replica": replica_labels(codebook, rows),
        "x": user_inputs(codebook, rows.x),
        "y": _tidy(y[order], fitted, rows),
        "residual": residual,
        "score": np.abs(residual),
    }
    return table, 2 * ndtr(-np.abs(residual))


def _tidy(y: Array, fitted: Fitted, rows: Rows) -> Array:
    """Without the digits that scaling rounded, so that 4.2 comes back as 4.2."""
    is_linear = fitted.likelihoods.have("is_linear", rows.output)
    size = fitted.scaling.of(rows.output)[1] * np.where(is_linear, 1.0, np.abs(y))
    is_scaled = ~fitted.likelihoods.have("is_discrete", rows.output)
    digits = 9 - np.ceil(np.log10(size.clip(1e-290))).astype(int)
    for count in np.unique(digits[is_scaled]):
        mine = is_scaled & (digits == count)
        y[mine] = np.round(y[mine], count) + 0.0
    return y


def _units(fitted: Fitted, by: str) -> tuple[dict[str, Array], Array]:
    codebook, rows = fitted.codebook, fitted.posterior.data.rows
    replica = level_codes(rows)[:, -1]
    first, unit = distinct_rows(np.column_stack([replica, rows.x]))
    # In a replica of one sample, the replica's curve would be that sample itself.
    has_curve = (np.bincount(replica[first]) > 1)[replica]
    if by == "replica":
        first, unit = distinct_rows(replica[:, None])
    if len(first) < 3:
        raise ValueError(
            f"by={by!r} compares each {by} with the others, and the model has only {len(first)}. "
            "It takes three. Use by='row'."
        )
    residuals = about_curves(fitted, has_curve)
    if by == "replica" and has_curve.any():
        astray = about_curves(fitted, np.zeros(len(rows), dtype=bool))
        score = highest([of_squares(residuals.square, unit), *_scores(fitted, astray, unit)])
    else:
        score = highest(_scores(fitted, residuals, unit))
    order = label_order(codebook, rows.take(first))
    units, score = rows.take(first[order]), score[order]
    table = {"replica": replica_labels(codebook, units)}
    if by == "sample":
        table["x"] = user_inputs(codebook, units.x)
    ratio = fitted.posterior.noise_ratio(rows, fitted.posterior.data.likelihood)
    ratio = np.exp(np.bincount(unit, np.log(ratio)) / np.bincount(unit))[order]
    return table | {"score": score, "noise_ratio": ratio / np.median(ratio)}, ndtr(-score)


def _scores(fitted: Fitted, residuals: Residuals, unit: Array) -> list[Array]:
    """How far each unit's rows lie from their curves: in any way, and towards each other group.

    Among many outputs a wrong label moves a sample less than chance does, but along a known line.
    """
    rows, scores = fitted.posterior.data.rows, [of_squares(residuals.square, unit)]
    if not fitted.codebook.groups:
        return scores
    own = fitted.link_trend(rows, with_variance=False)[0]
    whitened = Whitened(residuals.deviate, rows.output, distinct_rows(sample_keys(rows))[1])
    for column, level in enumerate(fitted.codebook.groups):
        for step in range(1, len(level)):
            group = rows.group.copy()
            group[:, column] = (group[:, column] + step) % len(level)
            other = fitted.link_trend(replace(rows, group=group), with_variance=False)[0]
            scores.append(whitened.along((other - own) * residuals.sensitivity, unit))
    return scores
