"""Look inside a fit: its curves' features, its strange rows, and what its outputs share."""

from ._factors import factors
from ._features import curve_features
from ._outliers import outliers

__all__ = ["curve_features", "factors", "outliers"]
