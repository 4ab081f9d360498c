"""What the splitters share: reading X, and dealing curves and times to folds."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_random_state

from .._numerics.indexing import rank_within
from .._numerics.types import Array
from .._table import read_labels_and_inputs, read_target
from .._table.columns import Source
from .._table.rows import Rows
from .._table.scoring import keep_rows


class CurveSplitter(BaseCrossValidator):
    n_splits: Any
    output_col: Any
    replica_col: Any
    _tests_every_row = True

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of the training rows and of the test rows of each split.

        Rows without a `y` are kept out of the tests. `groups` is ignored. Columns that look
        misplaced get the warning that `fit` gives.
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
        if not self._tests_every_row:
            raise ValueError(
                f"cross_val_predict needs every row tested once, but {type(self).__name__} tests "
                "only the ends of the curves. Use cross_val_score, or loop over split(X, y)."
            )
        rows = read_labels_and_inputs(X, self.output_col, self.replica_col)
        if (empty := rows.output < 0).any():
            raise ValueError(
                f"cross_val_predict predicts every row, but row {np.argmax(empty)} of X, counting "
                "from 0, is empty. Drop such rows, for example with dropna(how='all')."
            )
        curve, output_of_curve = curves_of(rows)
        fold_of_curve, folds = np.arange(len(output_of_curve)) % len(tests), np.full(len(rows), -1)
        for fold, test in enumerate(tests):
            folds[test] = fold_of_curve[curve[test]] = fold
        return np.where(folds < 0, fold_of_curve[curve], folds)

    def _read(self, X: Any, y: Any) -> tuple[Rows, Array, int]:
        """Return the rows that can be tested, their positions in X, and X's length."""
        values = np.zeros(Source(X).n_rows) if y is None else read_target(y)
        measured = ~np.isnan(values)
        X = keep_rows(X, measured)
        rows = read_labels_and_inputs(X, self.output_col, self.replica_col, values[measured])
        filled = rows.output >= 0
        return rows.take(filled), np.flatnonzero(measured)[filled], len(measured)


class KFoldSplitter(CurveSplitter):
    def _keep(
        self, n_splits: Any, output_col: Any, replica_col: Any, shuffle: Any, random_state: Any
    ) -> None:
        if not isinstance(shuffle, bool | np.bool_):
            raise ValueError(f"shuffle must be True or False; got {shuffle!r}.")
        if random_state is not None and not shuffle:
            raise ValueError(f"random_state={random_state!r} has no effect unless shuffle=True.")
        self.n_splits = n_splits
        self.output_col = output_col
        self.replica_col = replica_col
        self.shuffle = shuffle
        self.random_state = random_state


def _caller_predicts_every_row() -> bool:
    """Whether `split` runs for cross_val_predict.

    That refuses splits which skip a row, while scikit-learn's scorers refuse a y of NaN, and both
    call `split` with the same arguments.
    """
    frame = inspect.currentframe()
    while frame is not None and not frame.f_globals.get("__name__", "").startswith("sklearn."):
        frame = frame.f_back
    return frame is not None and frame.f_code.co_name == "cross_val_predict"


def steps_of(rows: Rows, unit: Array) -> tuple[Array, Array]:
    """Each row's place among the distinct times of its curve or replica, and their number."""
    if rows.x.shape[1] == 0:
        raise ValueError("This splitter needs a column of times, but X holds only labels.")
    curve, _ = curves_of(rows)
    member = np.zeros(curve.max(initial=0) + 1, dtype=np.intp)
    member[curve] = np.arange(len(curve))
    times = rows.x[:, np.argmax((rows.x != rows.x[member[curve]]).any(axis=0))]
    moment, unit_of_moment = _pairs(unit, np.unique(times, return_inverse=True)[1])
    return rank_within(unit_of_moment)[moment], np.bincount(unit_of_moment)[unit]


def curves_of(rows: Rows) -> tuple[Array, Array]:
    """Return each row's curve and each curve's output. Curves are numbered output by output."""
    innermost = rows.replica[:, -1] if rows.replica.shape[1] else np.zeros_like(rows.output)
    return _pairs(rows.output, innermost)


def _pairs(outer: Array, inner: Array) -> tuple[Array, Array]:
    """Number the distinct pairs of codes in order. Return the numbers, and each pair's `outer`."""
    width = inner.max(initial=0) + 1
    distinct, number = np.unique(outer.astype(np.int64) * width + inner, return_inverse=True)
    return number, distinct // width


def deal(sorted_group: Array, first_fold: Array, n_splits: int) -> Array:
    """Deal items to the folds in turn, so that each group and the whole are spread evenly.

    Each group is rotated to start at its `first_fold`. Otherwise groups of one size could all
    lose the same times, or the same replica, in a fold.
    """
    rank = rank_within(sorted_group)
    start = np.arange(len(rank)) - rank
    rotation = (first_fold - start) % n_splits
    return (start + (rank + rotation) % np.bincount(sorted_group)[sorted_group]) % n_splits


def random_order(n_items: int, random_state: Any) -> Array:
    return check_random_state(random_state).permutation(n_items)[None]


def check_enough(testable: Array, n_splits: int, items: str) -> None:
    if testable.sum() < n_splits:
        raise ValueError(
            f"n_splits={n_splits} is more than the {testable.sum()} {items} that can be hidden "
            "without emptying an output. Lower n_splits, or check output_col."
        )
