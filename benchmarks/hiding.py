"""Choose a case's test rows. Each function looks at labels and x, never at y."""

from __future__ import annotations

import numpy as np
import pandas as pd

CURVE = ["output", "replica"]


def points(table: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Half of every curve, rounded down."""
    shuffled = table.assign(x=rng.random(len(table)))
    return _place(shuffled) < _length(table) // 2


def inner_points(table: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Half of the points between a curve's first and last."""
    inner = _place(table).between(1, _length(table) - 2)
    return points(table[inner], rng).reindex(table.index, fill_value=False)


def replica(table: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """One replica of each output."""
    chosen = table.groupby("output").replica.transform(lambda labels: rng.choice(labels.unique()))
    return table.replica == chosen


def forecast(table: pd.DataFrame, _rng: np.random.Generator) -> pd.Series:
    """The last third of every curve, rounded down."""
    return _place(table) >= _length(table) - _length(table) // 3


def late(table: pd.DataFrame, _rng: np.random.Generator) -> pd.Series:
    """Hours 8 to 13 of every curve."""
    return table.x.between(8, 13)


def thirds(table: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """A third of every curve, rounded down."""
    return _place(table.assign(x=rng.random(len(table)))) < _length(table) // 3


def newcomer(table: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """The later half of the curves of a quarter of the replicas."""
    labels = np.asarray(table.replica.unique())
    chosen = table.replica.isin(rng.choice(labels, max(len(labels) // 4, 1), replace=False))
    return chosen & (_place(table) >= _length(table) - _length(table) // 2)


KINDS = {kind.__name__: kind for kind in (points, replica, forecast, late, newcomer)}
KINDS |= {"grades": thirds, "shares": thirds}


def like(table: pd.DataFrame, hidden: pd.Series, rng: np.random.Generator) -> pd.Series:
    """Other rows in the pattern of `hidden`: whole curves, one stretch of each, or scattered."""
    curve, place, length = table.groupby(CURVE).ngroup(), _place(table), _length(table)
    count = hidden.groupby(curve).transform("sum")
    if ((count == 0) | (count == length)).all():
        curves = table.assign(hidden=hidden).groupby(CURVE).hidden.first()
        moved = curves.groupby("output").transform(rng.permutation)
        return pd.Series(moved.to_numpy()[curve], table.index)
    places = place.where(hidden).groupby(curve)
    if (places.transform("max") - places.transform("min") + 1).fillna(0).eq(count).all():
        start = np.floor(rng.random(curve.max() + 1)[curve] * (length - count + 1))
        return place.between(start, start + count - 1)
    return _place(table.assign(x=rng.random(len(table)))) < count


def _place(table: pd.DataFrame) -> pd.Series:
    return table.groupby(CURVE).x.rank(method="first") - 1


def _length(table: pd.DataFrame) -> pd.Series:
    return table.groupby(CURVE).x.transform("size")
