"""The rows that a score counts: those with a y."""

from __future__ import annotations

from typing import Any

import narwhals as nw
import numpy as np
from numpy.typing import ArrayLike

from .._numerics.types import Array
from .arrow import without_arrow_encodings
from .categories import Categories
from .codebook import Codebook
from .notices import warn
from .reading import read_query
from .table import Table
from .target import read_known_variance, read_target


def measured_rows(X: Any, y: ArrayLike, categories: Categories = ()) -> tuple[Any, Array, Array]:
    """X and y without the rows that lack a y, whose X may be empty too, and the mask."""
    values, measured = read_measured(y, categories)
    return keep_rows(X, measured), values, measured


def keep_rows(X: Any, kept: Array) -> Any:
    """Return the rows of X that a mask over y keeps, in X's own type."""
    n_rows = X.shape[0] if hasattr(X, "shape") else len(X)
    if n_rows != len(kept):
        raise ValueError(f"X has {n_rows} rows, but y has {len(kept)}. Give one y for each row.")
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
    values = read_target(y, codebook.categories)
    keep_rows(X, np.ones(len(values), dtype=bool))
    if np.isnan(values).any():
        raise ValueError(
            f"y is missing in row {np.argmax(np.isnan(values))}, counting from 0, so that row "
            "has no density. Leave such rows out."
        )
    return Table(codebook, rows, values, read_known_variance(noise_variance, len(rows)))
