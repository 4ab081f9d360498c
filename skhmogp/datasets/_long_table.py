"""Assemble the X and y that every function of this package returns."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._numerics.types import Array
from ._entries import as_objects, fits_float


def long_table(columns: dict[str, Array], y: Array, y_name: str, as_frame: bool) -> tuple[Any, Any]:
    """Return X and y as pandas objects, or as arrays that keep every label as it is."""
    if as_frame:
        pandas = import_pandas()
        return pandas.DataFrame(columns), pandas.Series(y, name=y_name)
    dtype = np.float64 if all(map(fits_float, columns.values())) else object
    X = np.empty((len(y), len(columns)), dtype=dtype)
    for position, column in enumerate(columns.values()):
        X[:, position] = as_objects(column) if column.dtype.kind in "mM" else column
    return X, y


def as_bunch(X: Any, y: Any, names: list[str], description: str) -> Bunch:
    """Wrap a table as scikit-learn's loaders do. `names` are X's columns, then y's name."""
    return Bunch(
        data=X,
        target=y,
        frame=None if isinstance(X, np.ndarray) else X.join(y),
        feature_names=names[:-1],
        target_names=names[-1:],
        DESCR=description,
    )


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            "as_frame=True needs pandas. Run `pip install pandas`, or pass as_frame=False."
        ) from error
    return pandas
