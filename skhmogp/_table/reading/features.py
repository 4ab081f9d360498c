"""Record the columns of X on an estimator, and hold later tables to them.

The names are those that `Source` reads. scikit-learn misses them in frames that are newer than
itself, and would then match columns by their position without a word.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from ..columns import Source


def record_features(estimator: Any, source: Source) -> None:
    validate_data(estimator, source.native, skip_check_array=True)
    if source.names is not None:
        estimator.feature_names_in_ = np.array(source.names, dtype=object)


def check_features(estimator: Any, source: Source) -> None:
    fitted = list(getattr(estimator, "feature_names_in_", []))
    if not fitted or source.names is None:
        validate_data(estimator, source.native, reset=False, skip_check_array=True)
    elif source.names != fitted:
        # Its wording is the one that users know, so it goes first.
        with warnings.catch_warnings(action="ignore"):
            validate_data(estimator, source.native, reset=False, skip_check_array=True)
        raise ValueError(
            "The feature names should match those that were passed during fit. X has the columns "
            f"{source.names}, and had {fitted}. Select those, in that order."
        )
