"""A small clean table, and the least regressor that can stand on the table layer."""

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skhmogp._table import read_query, read_training_table


class OutputMeans(RegressorMixin, BaseEstimator):
    def __init__(
        self,
        output_col=0,
        replica_col=1,
        group_col=None,
        covariate_col=None,
        exposure_col=None,
        censored_col=None,
    ):
        self.output_col = output_col
        self.replica_col = replica_col
        self.group_col = group_col
        self.covariate_col = covariate_col
        self.exposure_col = exposure_col
        self.censored_col = censored_col

    def fit(self, X, y, noise_variance=None):
        self.table_ = table = read_training_table(self, X, y, noise_variance)
        means = np.bincount(table.rows.output, table.y) / np.bincount(table.rows.output)
        self.means_ = np.append(means, table.y.mean())
        return self

    def query(self, X, **options):
        check_is_fitted(self)
        return read_query(self, self.table_.codebook, X, **options)

    def predict(self, X):
        output = self.query(X).output
        return self.means_.take(output, mode="clip")


def clean():
    """Three genes, two replicates, four hours."""
    rows = [(g, r, h) for g in ("Adh", "bcd", "eve") for r in (1, 2) for h in (0, 1, 3, 8)]
    X = pd.DataFrame(rows, columns=["gene", "replicate", "hour"])
    return X, np.random.default_rng(0).permutation(len(X)) / 4


def read(X, y, noise_variance=None, **columns):
    return OutputMeans(**columns).fit(X, y, noise_variance).table_


def with_cell(X, row, column, value):
    X = X.astype({column: object})
    X.at[row, column] = value
    return X


def assert_same_rows(rows, expected):
    for name in vars(expected):
        np.testing.assert_array_equal(getattr(rows, name), getattr(expected, name), strict=True)


def assert_same_table(table, expected):
    assert_same_rows(table.rows, expected.rows)
    np.testing.assert_array_equal(table.y, expected.y, strict=True)
