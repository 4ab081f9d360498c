"""Cross-validation for repeated curves.

No splitter here takes all of an output's rows out of training. Rows that are empty or have no
y are never tested. ``cross_val_predict`` is the exception to both, since it must predict each row.

X may hold groups, covariates, exposure and censoring, which the splitters need not be told of.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_random_state

from ._numerics.types import Array
from ._table import read_labels_and_inputs, read_target
from ._table.rows import Rows
from ._table.scoring import keep_rows
from .datasets._checks import check_count

__all__ = ["ForecastSplit", "ReplicaKFold", "WithinCurveKFold"]


class _CurveSplitter(BaseCrossValidator):
    n_splits: Any
    output_col: Any
    replica_col: Any

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of the training rows and of the test rows of each split.

        `y` serves only to keep rows without a value out of the tests. `groups` is ignored.
        """
        rows, positions, n_rows = self._read(X, y)
        masks = self._masks(rows)
        if _caller_predicts_every_row():
            folds = self._folds_of_all_rows(X, [positions[tested] for _, tested in masks])
            for fold in range(folds.max() + 1):
                yield np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            return
        for withheld, tested in masks:
            yield np.delete(np.arange(n_rows), positions[withheld]), positions[tested]

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of splits."""
        return self.n_splits

    def _masks(self, rows: Rows) -> Iterator[tuple[Array, Array]]:
        """Yield masks of the rows that a split keeps out of training, and of those it tests."""
        raise NotImplementedError

    def _folds_of_all_rows(self, X: Any, tests: list[Array]) -> Array:
        """Each row's fold. One that no split tests joins a fold of its curve, if there is any."""
        rows = read_labels_and_inputs(X, self.output_col, self.replica_col)
        if (empty := rows.output < 0).any():
            raise ValueError(
                f"cross_val_predict predicts every row, but row {np.argmax(empty)} of X, counting "
                "from 0, is empty. Drop such rows, for example with dropna(how='all')."
            )
        curve, output_of_curve = _curves(rows)
        fold_of_curve, folds = np.arange(len(output_of_curve)) % len(tests), np.full(len(rows), -1)
        for fold, test in enumerate(tests):
            folds[test] = fold_of_curve[curve[test]] = fold
        return np.where(folds < 0, fold_of_curve[curve], folds)

    def _read(self, X: Any, y: Any) -> tuple[Rows, Array, int]:
        """Return the rows that can be tested, their positions in X, and X's length."""
        measured = None if y is None else ~np.isnan(read_target(y))
        X = X if measured is None else keep_rows(X, measured)
        rows = read_labels_and_inputs(X, self.output_col, self.replica_col)
        measured = np.ones(len(rows), dtype=bool) if measured is None else measured
        filled = rows.output >= 0
        return rows.take(filled), np.flatnonzero(measured)[filled], len(measured)


class WithinCurveKFold(_CurveSplitter):
    """K folds that each hide part of every curve, to test filling in missing points.

    Every row is tested once, except the only row of an output, which stays in training.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds, at least 2.
    output_col, replica_col : int, str or None, default=0, 1
        As in the estimator, but for the X given to `split`. `replica_col` may be a list.
    shuffle : bool, default=False
        Whether to choose rows at random. Otherwise a fold takes about every `n_splits`-th row
        along x, from a start that moves on from curve to curve.
    random_state : int, RandomState or None, default=None
        With `shuffle`, an int gives the same folds at each call.

    Examples
    --------
    >>> from skhmogp.model_selection import WithinCurveKFold
    >>> X = [["eve", replica, hour] for replica in "ab" for hour in range(4)]
    >>> [test.tolist() for _, test in WithinCurveKFold(2).split(X)]
    [[0, 2, 5, 7], [1, 3, 4, 6]]
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        output_col: Any = 0,
        replica_col: Any = 1,
        shuffle: bool = False,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        check_count("n_splits", n_splits, minimum=2)
        _check_shuffle(shuffle, random_state)
        self.n_splits = n_splits
        self.output_col = output_col
        self.replica_col = replica_col
        self.shuffle = shuffle
        self.random_state = random_state

    def _masks(self, rows: Rows) -> Iterator[tuple[Array, Array]]:
        curve, output_of_curve = _curves(rows)
        testable = np.bincount(rows.output)[rows.output] > 1
        _check_enough(testable, self.n_splits, "rows")
        keys = (
            _random_order(len(rows), self.random_state)
            if self.shuffle
            else np.c_[rows.group, rows.x].T[::-1]
        )
        order = np.lexsort((*keys, curve))
        order = order[testable[order]]
        first_fold = output_of_curve + _ranks(output_of_curve)
        fold = np.full(len(rows), -1)
        fold[order] = _deal(curve[order], first_fold[curve[order]], self.n_splits)
        return ((fold == split, fold == split) for split in range(self.n_splits))


class ReplicaKFold(_CurveSplitter):
    """K folds that each hide whole replicas, different ones for different outputs.

    This tests predicting a curve from its output's other replicas and its replica's other
    outputs. Every curve is tested once, except an output's only one, which stays in training.

    Parameters
    ----------
    n_splits : int or None, default=None
        The number of folds, at least 2. None takes the most replicas that any output has, so
        that a fold hides one replica of each output, or none of some that have fewer.
    output_col, replica_col : int, str or None, default=0, 1
        As in the estimator, but for the X given to `split`. `replica_col` can't be None. If it
        lists nested levels, the replicas hidden are those of the innermost.
    shuffle : bool, default=False
        Whether to choose each output's replicas at random. Otherwise they rotate from one
        output to the next.
    random_state : int, RandomState or None, default=None
        With `shuffle`, an int gives the same folds at each call.

    Examples
    --------
    >>> from skhmogp.model_selection import ReplicaKFold
    >>> X = [[gene, replica, 0.0] for gene in ("eve", "ftz") for replica in "abc"]
    >>> [test.tolist() for _, test in ReplicaKFold().split(X)]
    [[0, 5], [1, 3], [2, 4]]
    """

    def __init__(
        self,
        n_splits: int | None = None,
        *,
        output_col: Any = 0,
        replica_col: Any = 1,
        shuffle: bool = False,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        if n_splits is not None:
            check_count("n_splits", n_splits, minimum=2)
        _check_shuffle(shuffle, random_state)
        self.n_splits = n_splits
        self.output_col = output_col
        self.replica_col = replica_col
        self.shuffle = shuffle
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of splits, which depends on the data if ``n_splits=None``."""
        if self.n_splits is not None:
            return self.n_splits
        if X is None:
            raise ValueError("With n_splits=None the number of splits depends on X. Pass X.")
        return self._most_replicas(_curves(self._read(X, y)[0])[1])

    def _masks(self, rows: Rows) -> Iterator[tuple[Array, Array]]:
        curve, output = _curves(rows)
        most_replicas = self._most_replicas(output)
        n_splits = self.n_splits or most_replicas
        testable = np.bincount(output)[output] > 1
        _check_enough(testable, n_splits, "curves")
        keys = _random_order(len(output), self.random_state) if self.shuffle else ()
        order = np.lexsort((*keys, output))
        order = order[testable[order]]
        fold_of_curve = np.full(len(output), -1)
        fold_of_curve[order] = _deal(output[order], output[order], n_splits)
        fold = fold_of_curve[curve]
        return ((fold == split, fold == split) for split in range(n_splits))

    def _most_replicas(self, output_of_curve: Array) -> int:
        most = int(np.bincount(output_of_curve).max(initial=0))
        if most < 2:
            raise ValueError(
                f"With replica_col={self.replica_col!r} no output has two replicas, so none can "
                "be hidden. Set replica_col to the replicas' column, or use WithinCurveKFold."
            )
        return most


class ForecastSplit(_CurveSplitter):
    """Hide the end of each curve, to test forecasts.

    Time is the first column of numbers or dates that varies within a curve, so put it before
    an exposure or the like. Rows of a curve with equal times stay together, and a curve's first
    time always stays in training. Each curve is cut by its own times, so another curve's training
    rows may be later than its test rows.

    Parameters
    ----------
    n_splits : int, default=1
        The number of successive windows, the earliest first; the last is the curves' end.
        Each split trains only on what comes before its window.
    test_size : float or int, default=0.2
        A window's length: a share of each curve's distinct times, rounded up, or their number.
    output_col, replica_col : int, str or None, default=0, 1
        As in the estimator, but for the X given to `split`. `replica_col` may be a list.

    Examples
    --------
    >>> from skhmogp.model_selection import ForecastSplit
    >>> X = [["eve", "a", hour] for hour in range(5)]
    >>> for train, test in ForecastSplit(2).split(X):
    ...     print(train, test)
    [0 1 2] [3]
    [0 1 2 3] [4]
    """

    def __init__(
        self,
        n_splits: int = 1,
        *,
        test_size: float = 0.2,
        output_col: Any = 0,
        replica_col: Any = 1,
    ) -> None:
        check_count("n_splits", n_splits)
        if isinstance(test_size, Integral):
            check_count("test_size", test_size)
        elif not isinstance(test_size, Real) or not 0 < n_splits * float(test_size) < 1:
            raise ValueError(
                "test_size must be a whole number of times, or a share above 0 and below "
                f"1 / n_splits = {1 / n_splits:.3g}; got {test_size!r}."
            )
        self.n_splits = n_splits
        self.test_size: float = test_size
        self.output_col = output_col
        self.replica_col = replica_col

    def _masks(self, rows: Rows) -> Iterator[tuple[Array, Array]]:
        if rows.x.shape[1] == 0:
            raise ValueError("ForecastSplit needs a column of times, but X holds only labels.")
        curve, _ = _curves(rows)
        moment, curve_of_moment = _pairs(
            curve, np.unique(_times(rows, curve), return_inverse=True)[1]
        )
        step, n_steps = _ranks(curve_of_moment)[moment], np.bincount(curve_of_moment)[curve]
        window = self.test_size * (1 if isinstance(self.test_size, Integral) else n_steps)
        masks = []
        for remaining in range(self.n_splits, 0, -1):
            # Rounded first, or 0.2 * 15 would come to 4 times.
            start, stop = n_steps - np.ceil(
                np.round(np.outer([remaining, remaining - 1], window), 6)
            )
            withheld = step >= np.maximum(start, 1)
            masks.append((withheld, withheld & (step < stop)))
        if not all(tested.any() for _, tested in masks):
            raise ValueError(
                f"n_splits={self.n_splits} with test_size={self.test_size} leaves a split nothing "
                f"to test: the longest curve has {n_steps.max(initial=0)} time(s). Use fewer "
                "splits or a smaller whole test_size, and check output_col and replica_col."
            )
        return iter(masks)

    def _folds_of_all_rows(self, X: Any, tests: list[Array]) -> Array:
        raise ValueError(
            "cross_val_predict needs every row tested once, but ForecastSplit tests only the ends "
            "of the curves. Use cross_val_score, or loop over split(X, y)."
        )


def _caller_predicts_every_row() -> bool:
    """Whether `split` runs for cross_val_predict.

    That refuses splits which skip a row, while scikit-learn's scorers refuse a y of NaN, and both
    call `split` with the same arguments.
    """
    frame = inspect.currentframe()
    while frame is not None and not frame.f_globals.get("__name__", "").startswith("sklearn."):
        frame = frame.f_back
    return frame is not None and frame.f_code.co_name == "cross_val_predict"


def _times(rows: Rows, curve: Array) -> Array:
    member = np.zeros(curve.max(initial=0) + 1, dtype=np.intp)
    member[curve] = np.arange(len(curve))
    return rows.x[:, np.argmax((rows.x != rows.x[member[curve]]).any(axis=0))]


def _curves(rows: Rows) -> tuple[Array, Array]:
    """Return each row's curve and each curve's output. Curves are numbered output by output."""
    innermost = rows.replica[:, -1] if rows.replica.shape[1] else np.zeros_like(rows.output)
    return _pairs(rows.output, innermost)


def _pairs(outer: Array, inner: Array) -> tuple[Array, Array]:
    """Number the distinct pairs of codes in order. Return the numbers, and each pair's `outer`."""
    width = inner.max(initial=0) + 1
    distinct, number = np.unique(outer.astype(np.int64) * width + inner, return_inverse=True)
    return number, distinct // width


def _ranks(sorted_group: Array) -> Array:
    """Return each item's position in its group."""
    return np.arange(len(sorted_group)) - np.searchsorted(sorted_group, sorted_group)


def _deal(sorted_group: Array, first_fold: Array, n_splits: int) -> Array:
    """Deal items to the folds in turn, so that each group and the whole are spread evenly.

    Each group is rotated to start at its `first_fold`. Otherwise groups of one size could all
    lose the same times, or the same replica, in a fold.
    """
    rank = _ranks(sorted_group)
    start = np.arange(len(rank)) - rank
    rotation = (first_fold - start) % n_splits
    return (start + (rank + rotation) % np.bincount(sorted_group)[sorted_group]) % n_splits


def _random_order(n_items: int, random_state: Any) -> Array:
    return check_random_state(random_state).permutation(n_items)[None]


def _check_shuffle(shuffle: Any, random_state: Any) -> None:
    if not isinstance(shuffle, bool | np.bool_):
        raise ValueError(f"shuffle must be True or False; got {shuffle!r}.")
    if random_state is not None and not shuffle:
        raise ValueError(f"random_state={random_state!r} has no effect unless shuffle=True.")


def _check_enough(testable: Array, n_splits: int, items: str) -> None:
    if testable.sum() < n_splits:
        raise ValueError(
            f"n_splits={n_splits} is more than the {testable.sum()} {items} that can be hidden "
            "without emptying an output. Lower n_splits, or check output_col."
        )
