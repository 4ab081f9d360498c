"""The splitters: what each keeps out of training, and what it tests."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._numerics.indexing import rank_within
from .._numerics.types import Array
from .._table.rows import Rows, level_codes
from ..datasets._checks import check_count
from ._base import (
    CurveSplitter,
    KFoldSplitter,
    check_enough,
    curves_of,
    deal,
    random_order,
    steps_of,
)


class WithinCurveKFold(KFoldSplitter):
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
        self._keep(n_splits, output_col, replica_col, shuffle, random_state)

    def _masks(self, rows: Rows) -> Iterator[tuple[Array, Array]]:
        curve, output_of_curve = curves_of(rows)
        testable = np.bincount(rows.output)[rows.output] > 1
        check_enough(testable, self.n_splits, "rows")
        keys = (
            random_order(len(rows), self.random_state)
            if self.shuffle
            else np.c_[rows.group, rows.x].T[::-1]
        )
        order = np.lexsort((*keys, curve))
        order = order[testable[order]]
        first_fold = output_of_curve + rank_within(output_of_curve)
        fold = np.full(len(rows), -1)
        fold[order] = deal(curve[order], first_fold[curve[order]], self.n_splits)
        return ((fold == split, fold == split) for split in range(self.n_splits))


class ReplicaKFold(KFoldSplitter):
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
        self._keep(n_splits, output_col, replica_col, shuffle, random_state)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of splits, which depends on the data if ``n_splits=None``."""
        if self.n_splits is not None:
            return self.n_splits
        if X is None:
            raise ValueError("With n_splits=None the number of splits depends on X. Pass X.")
        return self._most_replicas(curves_of(self._read(X, y)[0])[1])

    def _masks(self, rows: Rows) -> Iterator[tuple[Array, Array]]:
        curve, output = curves_of(rows)
        most_replicas = self._most_replicas(output)
        n_splits = self.n_splits or most_replicas
        testable = np.bincount(output)[output] > 1
        check_enough(testable, n_splits, "curves")
        keys = random_order(len(output), self.random_state) if self.shuffle else ()
        order = np.lexsort((*keys, output))
        order = order[testable[order]]
        fold_of_curve = np.full(len(output), -1)
        fold_of_curve[order] = deal(output[order], output[order], n_splits)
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


class NewReplicaKFold(KFoldSplitter):
    """K folds of replicas that have only just arrived, to test forecasts for a new subject.

    A fold's replicas keep only their first `n_seen` times in training, in all outputs, and the
    rest is tested. Time is as in :class:`ForecastSplit`. A replica with no more times than that
    stays in training, and so does an output that a fold would otherwise take whole.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds, at least 2.
    n_seen : int, default=1
        How many of a new replica's distinct times are known. With 0, none is.
    output_col, replica_col : int, str or None, default=0, 1
        As in the estimator, but for the X given to `split`. `replica_col` can't be None. If it
        lists nested levels, the new replicas are those of the innermost.
    shuffle : bool, default=False
        Whether to choose replicas at random. Otherwise they are dealt in their sorted order.
    random_state : int, RandomState or None, default=None
        With `shuffle`, an int gives the same folds at each call.

    Examples
    --------
    >>> from skhmogp.model_selection import NewReplicaKFold
    >>> X = [["weight", patient, week] for patient in "ab" for week in range(3)]
    >>> [test.tolist() for _, test in NewReplicaKFold(2).split(X)]
    [[1, 2], [4, 5]]
    """

    _tests_every_row = False

    def __init__(
        self,
        n_splits: int = 5,
        *,
        n_seen: int = 1,
        output_col: Any = 0,
        replica_col: Any = 1,
        shuffle: bool = False,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        check_count("n_splits", n_splits, minimum=2)
        check_count("n_seen", n_seen, minimum=0)
        self._keep(n_splits, output_col, replica_col, shuffle, random_state)
        self.n_seen = n_seen

    def _masks(self, rows: Rows) -> Iterator[tuple[Array, Array]]:
        replica = level_codes(rows)[:, -1]
        is_late = steps_of(rows, replica)[0] >= self.n_seen
        testable = np.unique(replica[is_late])
        if len(testable) < self.n_splits:
            raise ValueError(
                f"n_splits={self.n_splits} is more than the {len(testable)} replica(s) with more "
                f"than n_seen={self.n_seen} times. Lower either, or check replica_col."
            )
        if self.shuffle:
            testable = check_random_state(self.random_state).permutation(testable)
        for split in range(self.n_splits):
            tested = is_late & np.isin(replica, testable[split :: self.n_splits])
            tested &= np.isin(rows.output, rows.output[~tested])
            yield tested, tested


class ForecastSplit(CurveSplitter):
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

    _tests_every_row = False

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
        step, n_steps = steps_of(rows, curves_of(rows)[0])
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
