"""Cross-validation for repeated curves.

No splitter here takes all of an output's rows out of training. Rows that are empty or have no
y are never tested. ``cross_val_predict`` is the exception to both, since it must predict each row.

X may hold groups, covariates, exposure and censoring, which the splitters need not be told of.
"""

from ._splitters import ForecastSplit, NewReplicaKFold, ReplicaKFold, WithinCurveKFold

__all__ = ["ForecastSplit", "NewReplicaKFold", "ReplicaKFold", "WithinCurveKFold"]
