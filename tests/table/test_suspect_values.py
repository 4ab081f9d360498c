"""Copied rows and wild values."""

import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

from skhmogp._table import warn_of_wild_values, without_copies

from .support import assert_same_table, read

pytestmark = pytest.mark.filterwarnings("error")
SEEDS = range(8)


def curves(seed, outputs=5, replicas=3, points=12, repeats=1, noise=0.3):
    rng = np.random.default_rng(seed)
    index = np.indices((outputs, replicas, points, repeats)).reshape(4, -1)[:3]
    X = pd.DataFrame({"gene": index[0], "dish": index[1], "hour": index[2] / 2})
    return X.astype({"gene": str, "dish": str}), rng.normal(np.sin(X.hour + X.gene), noise), rng


def cleaned(X, y, continuous=True, quiet=True, **columns):
    table = read(X, y, **columns)
    with warnings.catch_warnings(action="ignore") if quiet else nullcontext():
        return without_copies(table, np.full(table.codebook.n_outputs, continuous))


def kept(X, y, **options):
    return sorted(cleaned(X, y, **options).position)


def check_wild(X, y, gaussian=True):
    table = read(X, y)
    warn_of_wild_values(table, np.full(table.codebook.n_outputs, gaussian))


def test_the_warning_names_the_first_copy():
    X, y, _ = curves(0)
    rows = np.r_[np.arange(len(y)), 40, 3, 40]
    message = r"Left out 3 of 183 rows.*output '1' in row 180, counting from 0, a copy of row 40\."
    with pytest.warns(UserWarning, match=message) as caught:
        table = cleaned(X.iloc[rows], y[rows], quiet=False)
    assert len(caught) == 1
    assert sorted(table.position) == list(range(180))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "shape, decimals, n_copies",
    [
        ((2, 2, 2, 1), 9, 1),
        ((5, 3, 12, 1), 6, 1),
        ((5, 3, 12, 1), 1, 18),
        ((5, 3, 12, 1), 2, 500),
        ((5, 3, 12, 2), 9, 30),
        ((200, 2, 3, 1), 2, 50),
    ],
)
def test_copies_go(seed, shape, decimals, n_copies):
    X, y, rng = curves(seed, *shape)
    rows = np.r_[np.arange(len(y)), rng.integers(len(y), size=n_copies)]
    assert kept(X.iloc[rows], y.round(decimals)[rows]) == list(range(len(y)))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("shape", [(2, 2, 4, 2), (5, 3, 12, 2), (3, 2, 4, 20), (300, 1, 3, 2)])
def test_chance_ties_stay(seed, shape):
    for noise, step in (0.3, 1), (0.3, 0.1), (0.3, 0.01), (0.01, 0.01), (0.003, 0.001):
        X, y, _ = curves(seed, *shape, noise=noise)
        y = np.rint(y / step) * step
        for values in y, y * np.pi + 1, np.log(y + 4), np.maximum(y, 0.25):
            assert len(kept(X, values)) == len(y)


def test_ties_at_a_detection_limit_stay():
    X, y, _ = curves(0, repeats=2)
    limit = np.where(X.dish == "0", -0.3, -0.1) + X.hour / 100
    X["flag"] = np.where(y < limit, -1, 0)
    assert len(kept(X, np.maximum(y, limit), censored_col="flag")) == len(y)


def test_one_copied_output_leaves_the_others_alone():
    X, y, _ = curves(0, repeats=2)
    first = (X.gene == "0").to_numpy()
    y = np.where(first, y[::2].repeat(2), y.round(1))
    assert len(kept(X, y)) == len(y) - first.sum() // 2


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("repeats", [1, 2])
def test_counts_and_signs_go_only_from_a_copied_table(seed, repeats):
    X, y, rng = curves(seed, repeats=repeats)
    twice = np.tile(np.arange(len(y)), 2)
    for values in rng.poisson(np.exp(y)), rng.poisson(np.exp(y) / 10), rng.normal(y) > 0:
        assert len(kept(X, values, continuous=False)) == len(y)
        table = cleaned(X.iloc[twice], values[twice], continuous=False)
        np.testing.assert_array_equal(np.sort(table.y), np.sort(values))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("continuous", [False, True])
def test_a_second_detector_in_quiet_weeks_loses_no_row(seed, continuous):
    X, _, rng = curves(seed, points=40)
    rows = np.r_[np.arange(len(X)), np.flatnonzero(X.hour < 6)]
    y = rng.poisson(np.where(X.hour < 6, 0.01, 20)[rows])
    assert len(kept(X.iloc[rows], y, continuous=continuous)) == len(y)


def test_a_table_without_copies_is_unchanged():
    X, y, _ = curves(0, repeats=2)
    assert_same_table(cleaned(X, y, quiet=False), read(X, y))


@pytest.mark.parametrize(
    "rows, values, message",
    [
        ([7], -999, r"-999.0 for the output '0' in row 7, counting from 0\. Set.*NaN.*student_t"),
        ([50, 40], [-999, 9999], r"9999.0 for the output '1' in row 40.*So is 1 more"),
        (range(3, 17), -99, r"-99.0 for the output '0' in row 3.*So are 13 more"),
        ([1, 2], [-1.7e308, 1.7e308], r"1.7e\+308"),
    ],
)
def test_wild_values_are_named(rows, values, message):
    X, y, _ = curves(0)
    y[rows] = values
    with pytest.warns(UserWarning, match=message) as caught:
        check_wild(X, y)
    assert len(caught) == 1
    check_wild(X, y + 0.5, gaussian=False)


def test_a_wild_value_among_few():
    X, y, _ = curves(0, 2, 2, 2)
    y[5] = -999
    with pytest.warns(UserWarning, match="row 5"):
        check_wild(X, y)


@pytest.mark.parametrize("seed", SEEDS)
def test_clean_values_pass_in_silence(seed):
    for shape in (1, 1, 1), (500, 1, 3), (500, 2, 3), (20, 3, 12):
        X, y, rng = curves(seed, *shape)
        for values in y, y > 1, y.round(), np.exp(y), y + 50 * (X.hour == 2):
            check_wild(X, values)


def test_one_large_output_does_not_make_the_labels_look_like_an_input():
    X = np.indices((8, 10, 6)).reshape(3, -1).T
    y = np.random.default_rng(0).lognormal(size=len(X)) * np.where(X[:, 0] == 7, 1000, 1)
    assert read(X, y).codebook.n_outputs == 8
