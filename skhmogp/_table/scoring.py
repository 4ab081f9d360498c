"""The rows that a score counts, which are those with a y, and the units in which it does."""

from __future__ import annotations

from typing import Any

import narwhals as nw
import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_consistent_length

from .._numerics.types import Array
from .arrow import without_arrow_encodings
from .codebook import Codebook
from .moments import weighted_moments
from .notices import warn
from .reading.categories import Categories
from .reading.tables import read_outputs, read_query
from .reading.target import read_known_variance, read_target
from .scaling import ROUNDING, Scaling, output_scaling
from .table import Table


def standard_units(table: Table) -> Scaling:
    """Each output's mean and deviation. One that has no spread borrows from the others."""
    _, mean, spread = weighted_moments(table.rows.output, table.y, np.ones(len(table.y)))
    borrowed = output_scaling(table)
    varies = np.r_[spread > ROUNDING * np.abs(mean), False]
    centre = np.where(varies, np.r_[mean, 0], borrowed.centre)
    return Scaling(centre, np.where(varies, np.r_[spread, 0], borrowed.scale))


def standard_r2(estimator: Any, X: Any, y: ArrayLike, sample_weight: ArrayLike | None) -> float:
    """The `score` of this package's regressors."""
    values, mean, measured = in_standard_units(estimator, X, y)
    check_consistent_length(measured, sample_weight)
    weights = None if sample_weight is None else np.asarray(sample_weight)[measured]
    return float(r2_score(values, mean, sample_weight=weights))


def in_standard_units(estimator: Any, X: Any, y: ArrayLike) -> tuple[Array, Array, Array]:
    """y and its prediction in the rows that have a y, and the mask of those rows."""
    codebook, units = estimator._scoring_units()
    X, values, measured = measured_rows(X, y, codebook.categories)
    mean = estimator.predict(X)
    centre, scale = units.of(read_outputs(estimator, codebook, X))
    return (values - centre) / scale, (mean - centre) / scale, measured


def measured_rows(X: Any, y: ArrayLike, categories: Categories = ()) -> tuple[Any, Array, Array]:
    """X and y without the rows that lack a y, whose X may be empty too, and the mask."""
    values, measured = read_measured(y, categories)
    return keep_rows(X, measured), values, measured


def keep_rows(X: Any, kept: Array) -> Any:
    """Return the rows of X that a mask over y keeps, in X's own type."""
    _check_lengths(X.shape[0] if hasattr(X, "shape") else len(X), len(kept))
    if kept.all():
        return X
    index = np.flatnonzero(kept)
    frame = nw.from_native(without_arrow_encodings(X), eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return frame[index, :].to_native()
    return X[index] if hasattr(X, "shape") else [X[row] for row in index]


def read_measured(y: ArrayLike, categories: Categories = ()) -> tuple[Array, Array]:
    """Return the values that y has, and the mask of their rows."""
    values = read_target(y, categories)
    measured = ~np.isnan(values)
    if not measured.any():
        raise ValueError(f"y has no value in its {len(values)} rows, so there is nothing to score.")
    if not measured.all():
        warn(f"Left {np.sum(~measured)} of {len(values)} rows out of the score: they have no y.")
    return values[measured], measured


def read_scored(
    estimator: Any, codebook: Codebook, X: Any, y: ArrayLike, noise_variance: Any
) -> Table:
    """Rows and values whose density is asked for, in their order."""
    rows = read_query(estimator, codebook, X, censoring=True)
    values = read_values(y, codebook, len(rows))
    return Table(codebook, rows, values, read_known_variance(noise_variance, len(rows)))


def read_values(y: Any, codebook: Codebook, n_rows: int) -> Array:
    """A value for each row, from one for all or one for each. None may be missing."""
    values = read_target([y] * n_rows if np.isscalar(y) else y, codebook.categories)
    _check_lengths(n_rows, len(values))
    if np.isnan(values).any():
        raise ValueError(
            f"y is missing in row {np.argmax(np.isnan(values))}, counting from 0, so that row "
            "has no density or chance. Leave such rows out."
        )
    return values


def _check_lengths(n_rows: int, n_values: int) -> None:
    if n_rows != n_values:
        raise ValueError(f"X has {n_rows} rows, but y has {n_values}. Give one y for each row.")
