import pickle
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import GridSearchCV, cross_val_predict

from skhmogp.model_selection import ForecastSplit, ReplicaKFold, WithinCurveKFold

pytestmark = pytest.mark.filterwarnings("error")

K_FOLDS = [WithinCurveKFold, ReplicaKFold]
SPLITTERS = [*K_FOLDS, ForecastSplit]
SHUFFLED = [partial(splitter, shuffle=True, random_state=0) for splitter in K_FOLDS]


def grid(*shape):
    return np.indices(shape).reshape(len(shape), -1).T.astype(float)


def ragged(seed):
    """Shuffled rows with one-row curves, one-row outputs and outputs with one replica."""
    rng = np.random.default_rng(seed)
    labels = np.column_stack([rng.geometric(0.2, 80), rng.geometric(0.5, 80)])
    return np.column_stack([labels, rng.uniform(size=80)])


def hidden(splitter, X, y=None):
    return [test.tolist() for _, test in splitter.split(X, y)]


def curves(X):
    return set(map(tuple, X[:, :-1]))


@pytest.mark.parametrize("splitter", SPLITTERS + SHUFFLED)
@pytest.mark.parametrize("n_splits", [2, 3])
def test_every_output_keeps_training_rows(splitter, n_splits):
    for X in map(ragged, range(10)):
        splits = list(splitter(n_splits).split(X))
        assert len(splits) == n_splits
        for train, test in splits:
            assert len(test) and not set(train) & set(test)
            assert set(X[train, 0]) == set(X[:, 0])


@pytest.mark.parametrize("shuffle", [False, True])
def test_within_curve_folds_are_even_in_each_curve_and_overall(shuffle):
    X = ragged(0)
    folds = hidden(WithinCurveKFold(3, shuffle=shuffle), X)
    output = X[:, 0].astype(int)
    assert_array_equal(sorted(sum(folds, [])), np.flatnonzero(np.bincount(output)[output] > 1))
    assert np.ptp([len(fold) for fold in folds]) <= 1
    for curve in curves(X):
        assert np.ptp([(X[fold, :2] == curve).all(axis=1).sum() for fold in folds]) <= 1


@pytest.mark.parametrize("n_points", [9, 10, 11])
def test_within_curve_does_not_hide_one_time_everywhere(n_points):
    X = grid(5, 5, n_points)
    for train, _ in WithinCurveKFold().split(X):
        assert len(np.unique(X[train][:, [0, 2]], axis=0)) == 5 * n_points
        assert len(np.unique(X[train][:, [1, 2]], axis=0)) == 5 * n_points


@pytest.mark.parametrize("shuffle", [False, True])
def test_replica_folds_hide_one_whole_replica_of_each_output(shuffle):
    X = grid(40, 4, 3)
    splitter = ReplicaKFold(shuffle=shuffle)
    folds = hidden(splitter, X)
    assert len(folds) == splitter.get_n_splits(X) == 4
    assert sorted(sum(folds, [])) == list(range(len(X)))
    for fold in folds:
        assert sorted(output for output, _ in curves(X[fold])) == list(range(40))
        assert len(set(X[fold, 1])) > 1


def test_replicas_nested_in_outputs():
    X = grid(4, 3, 2)
    nested = X + np.outer(X[:, 0], [0, 10, 0])
    assert hidden(ReplicaKFold(), nested) == hidden(ReplicaKFold(), X)


def test_nested_levels_hide_the_innermost():
    X = grid(3, 2, 2, 5)
    splits = list(ReplicaKFold(replica_col=[1, 2]).split(X))
    assert len(splits) == 4
    for train, test in splits:
        assert len(curves(X[test])) == 3
        assert not curves(X[test]) & curves(X[train])


@pytest.mark.parametrize(("test_size", "length"), [(0.2, 3), (4, 4)])
def test_forecast_windows(test_size, length):
    X = np.random.default_rng(0).permutation(grid(2, 2, 15))
    splits = ForecastSplit(3, test_size=test_size).split(X)
    for start, (train, test) in zip(range(15 - 3 * length, 15, length), splits, strict=True):
        assert_array_equal(train, np.flatnonzero(X[:, 2] < start))
        assert_array_equal(test, np.flatnonzero(np.isin(X[:, 2], range(start, start + length))))


def test_forecast_cuts_each_curve_by_its_own_dates_and_keeps_ties_together():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 9, 9, 1, 2, 5], unit="D")
    X = pd.DataFrame({"patient": list("aaabbc"), "day": days, "dose": [6, 5, 4, 3, 2, 1]})
    assert hidden(ForecastSplit(output_col=None, replica_col="patient"), X) == [[1, 2, 4]]


@pytest.mark.parametrize("splitter", [WithinCurveKFold, ForecastSplit])
def test_absent_levels(splitter):
    X = grid(1, 1, 10)
    assert hidden(splitter(output_col=None, replica_col=None), X[:, 2:]) == hidden(splitter(), X)


@pytest.mark.parametrize("splitter", SPLITTERS)
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_names_and_row_order_change_nothing(splitter, frame):
    X = ragged(1)
    table = frame({"t": X[::-1, 2], "rep": X[::-1, 1], "gene": [f"{d:04}" for d in X[::-1, 0]]})
    folds = hidden(splitter(output_col="gene", replica_col="rep"), table)
    assert [sorted(len(X) - 1 - row for row in fold) for fold in folds] == hidden(splitter(), X)


@pytest.mark.parametrize("splitter", SPLITTERS)
def test_rows_that_are_empty_or_lack_y_are_as_if_absent(splitter):
    X = ragged(2)
    expected = [[row + 2 for row in fold] for fold in hidden(splitter(), X)]
    assert hidden(splitter(), np.vstack([np.full((2, 3), np.nan), X])) == expected
    unmeasured = np.vstack([[1, 99, 5.0], [1, 1, np.nan], X])
    assert hidden(splitter(), unmeasured, [np.nan, np.nan, *X[:, 2]]) == expected


@pytest.mark.parametrize("splitter", K_FOLDS)
def test_the_seed_fixes_the_folds(splitter):
    X = grid(6, 4, 5)
    seeded = splitter(shuffle=True, random_state=0)
    assert hidden(seeded, X) == hidden(seeded, X) == hidden(pickle.loads(pickle.dumps(seeded)), X)
    assert hidden(seeded, X) != hidden(splitter(shuffle=True, random_state=1), X)
    assert "random_state=0" in repr(seeded)


@pytest.mark.parametrize(("splitter", "n_splits"), list(zip(SPLITTERS, [5, 3, 1], strict=True)))
@pytest.mark.parametrize("routing", [False, True])
def test_in_a_grid_search(splitter, n_splits, routing):
    X = grid(2, 3, 10)
    search = GridSearchCV(DummyRegressor(), {"strategy": ["mean"]}, cv=splitter())
    with config_context(enable_metadata_routing=routing):
        search.fit(X, X.sum(axis=1))
    assert search.n_splits_ == n_splits
    assert np.isfinite(search.best_score_)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: WithinCurveKFold(1), "n_splits must be an integer of at least 2; got 1"),
        (lambda: ReplicaKFold(2.5), "n_splits must be an integer"),
        (lambda: ReplicaKFold(random_state=0), "unless shuffle=True"),
        (lambda: WithinCurveKFold(shuffle="no"), "shuffle must be True or False"),
        (lambda: ForecastSplit(test_size=0), "test_size must be"),
        (lambda: ForecastSplit(5), "below 1 / n_splits = 0.2; got 0.2"),
        (lambda: ReplicaKFold().get_n_splits(), "Pass X"),
        (lambda: hidden(WithinCurveKFold(), grid(9, 1, 1)), "more than the 0 rows"),
        (lambda: hidden(WithinCurveKFold(), grid(2, 2, 2), [1.0]), "X has 8 rows, but y has 1"),
        (lambda: hidden(ReplicaKFold(5), grid(2, 2, 9)), "more than the 4 curves"),
        (lambda: hidden(ReplicaKFold(replica_col=None), grid(2, 2, 2)), "replica_col=None no"),
        (lambda: hidden(ForecastSplit(), grid(2, 2).astype(str)), "needs a column of times"),
        (lambda: hidden(ForecastSplit(3), grid(2, 2, 2)), "longest curve has 2 time"),
        (lambda: hidden(ForecastSplit(output_col=7), grid(2, 2, 2)), "output_col=7"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


class Memory(RegressorMixin, BaseEstimator):
    """Predicts a row's input, or NaN if it was trained on that row."""

    def fit(self, X, y):
        self.seen_ = X[:, 2]
        return self

    def predict(self, X):
        return np.where(np.isin(X[:, 2], self.seen_), np.nan, X[:, 2])


@pytest.mark.parametrize("splitter", K_FOLDS + SHUFFLED)
def test_cross_val_predict_gets_every_row(splitter):
    for X in map(ragged, range(4)):
        y = np.where(np.arange(len(X)) % 7, 1.0, np.nan)
        assert_array_equal(cross_val_predict(Memory(), X, y, cv=splitter(3)), X[:, 2])
    X[7] = np.nan
    with pytest.raises(ValueError, match=r"row 7 of X.*is empty"):
        cross_val_predict(Memory(), X, y, cv=splitter(3))


def test_cross_val_predict_cannot_forecast():
    with pytest.raises(ValueError, match="ForecastSplit tests only the ends"):
        cross_val_predict(Memory(), grid(2, 2, 5), np.ones(20), cv=ForecastSplit())


@pytest.mark.parametrize("splitter", SPLITTERS)
def test_further_columns_change_nothing(splitter):
    X = pd.DataFrame(grid(3, 4, 10), columns=["gene", "mouse", "hour"]).sample(90, random_state=0)
    full = X.assign(
        diet=np.where(X.mouse < 2, "lean", "fat"), age=30 - X.mouse, depth=9 - X.hour, limit=0
    )[["gene", "mouse", "diet", "age", "hour", "depth", "limit"]]
    assert hidden(splitter(), full) == hidden(splitter(), X)


def test_each_group_of_a_curve_is_spread_over_the_folds():
    X = pd.DataFrame([(0, 0, hour, drug) for hour in range(6) for drug in "ab"])
    for test in hidden(WithinCurveKFold(2), X):
        assert X.iloc[test, 3].value_counts().tolist() == [3, 3]


@pytest.mark.parametrize("times", [["1,5", "2,5", "3,5"], ["1", "2", "late"]])
def test_times_in_a_bad_spelling_are_not_taken_for_groups(times):
    with pytest.raises(ValueError, match="not a number"):
        hidden(ForecastSplit(), [[0, 0, time] for time in times])
