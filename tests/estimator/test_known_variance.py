"""Measurement variances passed to `fit` and `condition`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ..solvers.forcing import only_solver
from .support import fit, moments, table

X, y = table()


def test_zero_variance_is_none(model):
    assert_allclose(moments(fit(X, y, 0.0), X), moments(model, X), atol=1e-6)


def test_one_number_stands_for_every_row():
    assert_array_equal(moments(fit(X, y, 0.1), X), moments(fit(X, y, [0.1] * len(y)), X))


def test_variance_is_in_the_units_of_y_and_follows_its_row():
    known, order = np.linspace(0, 0.2, len(y)), np.random.default_rng(0).permutation(len(y))
    scaled = fit(X.iloc[order], 1e3 * y[order], 1e6 * known[order])
    assert_allclose(moments(scaled, X) / 1e3, moments(fit(X, y, known), X), atol=1e-6)


def test_known_variance_is_not_learned_again():
    X, y = table(3, 3, 10, noise=0.3)
    learned, told = (fit(X, y, known, max_iter=60).noise_variance_ for known in (None, 0.09))
    assert told.mean() < 0.4 * learned.mean()


@pytest.mark.parametrize(
    "params",
    [{}, {"normalize_y": False}, {"kernel": "periodic"}, {"inference": "kronecker"}],
    ids=str,
)
@pytest.mark.parametrize(("wild", "variance"), [(1e6, 1e20), (-1e12, 1e24), (1e120, 1e300)])
@pytest.mark.filterwarnings("error:y is far outside")
def test_a_row_with_a_huge_variance_has_no_influence(wild, variance, params):
    known = np.where(X.index == 5, variance, 0.01)
    tame, wild = (fit(X, np.where(X.index == 5, v, y), known, **params) for v in (y[5], wild))
    assert_allclose(moments(wild, X), moments(tame, X), atol=1e-4)


def test_a_huge_variance_is_like_dropping_the_row():
    known = np.where(X.index == 5, 1e20, 0)
    kept = fit(X, np.where(known, 1e6, y), known, max_iter=200)
    dropped = fit(X[known == 0], y[known == 0], max_iter=200)
    assert_allclose(moments(kept, X), moments(dropped, X), atol=0.02)


def test_an_output_with_only_huge_variances_is_predicted_like_the_others():
    more = pd.concat([X, X[:3].assign(gene="vague")])
    model = fit(more, np.r_[y, 1e6, -3e6, 2e6], np.r_[0 * y, [1e20] * 3], max_iter=30)
    assert np.abs(moments(model, more)).max() < 3 and model.score(X, y) > 0.9


# The sweeps solve the posterior again, to their tolerance. The deviations are about 0.1.
@pytest.mark.parametrize(("solver", "tolerance"), [("inducing", 1e-6), ("sweeps", 2e-3)])
def test_conditioning_on_a_huge_variance_changes_nothing(solver, tolerance):
    with only_solver(solver):
        model = fit(X, y, max_iter=30)
    tame, wild = (model.condition(X[:1], [value], noise_variance=1e20) for value in (y[0], 1e6))
    assert_allclose(moments(wild, X), moments(tame, X), atol=1e-6)
    assert_allclose(moments(wild, X), moments(model, X), atol=tolerance)


@pytest.mark.parametrize(
    ("known", "message"),
    [(-1.0, "negative"), (np.nan, "missing"), (np.inf, "inf"), ([0.1, 0.2], "2 values")],
)
def test_bad_variance(known, message):
    with pytest.raises(ValueError, match=f"noise_variance.*{message}"):
        fit(X, y, known)


def test_a_value_far_beyond_its_known_error_is_still_wild():
    with pytest.warns(UserWarning, match="far outside.*-999"):
        fit(X, np.where(X.index == 5, -999, y), 4.0)
