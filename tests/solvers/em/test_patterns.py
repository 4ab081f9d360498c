"""Replicas that stray along a few shapes of their own."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import skhmogp
from skhmogp import HMOGPLVRegressor
from skhmogp._model.terms.shapes import Patterns
from skhmogp._solvers.em.proposals import patterns

from ...estimator.generated import held
from .known import COLUMNS, draw, rms

pytestmark = pytest.mark.filterwarnings("ignore:.*never seen")


def echoes(n_replicas, n_outputs=1, jitter=0.0):
    """An early bump comes back, turned over, late. A quarter of the replicas stop half way."""
    rng, table = np.random.default_rng(0), draw(0, (n_outputs, n_replicas, 14), 0.5, 0.05, 0.05)
    table["hour"] += rng.uniform(-jitter, jitter, len(table))
    shape = np.exp(-(((table.hour - 0.2) / 0.1) ** 2)) - np.exp(-(((table.hour - 0.8) / 0.1) ** 2))
    moves = shape * rng.normal(size=n_replicas)[table.replicate] * (1 - table.gene / 2)
    table = table.assign(y=table.y + moves)
    return table, (table.replicate % 4 == 1) & (table.hour > 0.5)


def has_patterns(model):
    return any(isinstance(t.shape, Patterns) for t in model._fitted.posterior.model.terms)


def fitted(table, **params):
    return HMOGPLVRegressor(**params).fit(table[COLUMNS], table.y)


@pytest.fixture(scope="module")
def case():
    table, late = echoes(40)
    return fitted(table[~late]), table, late


@pytest.mark.parametrize("kind", [{}, {"n_outputs": 2}, {"jitter": 0.02}], ids=str)
def test_patterns_forecast_what_kernels_cannot(kind, monkeypatch):
    table, late = echoes(32, **kind)
    model, X, y = fitted(table[~late]), table[late][COLUMNS], table.y[late]
    monkeypatch.setattr(patterns, "learned_covariance", lambda curves: None)
    assert rms(model.predict(X) - y) < 0.5 * rms(fitted(table[~late]).predict(X) - y)
    assert held(model, X, y) > 0.85


def test_a_new_replica_follows_them_through_condition_and_storage(case, tmp_path):
    model, table, late = case
    new = table[table.replicate == 1].assign(replicate=99)
    skhmogp.save(model, tmp_path / "model")
    after = skhmogp.load(tmp_path / "model").condition(new[:7][COLUMNS], new.y[:7])
    known = model.predict(new[7:][COLUMNS].assign(replicate=1))
    assert has_patterns(after) and rms(after.predict(new[7:][COLUMNS]) - known) < 0.02


def test_far_past_the_range_the_kernels_hold(case):
    inner = case[0]._fitted.posterior.model
    (shape,) = (term.shape for term in inner.terms if isinstance(term.shape, Patterns))
    x = np.linspace(-8, 8, 60)[:, None]
    assert np.linalg.eigvalsh(shape(np.zeros(0), x[:, None], x)).min() > -1e-8
    assert shape(np.zeros(0), x[-1], x[-1]) == pytest.approx(shape.centre(x[-1], x[-1]), rel=0.5)


def test_few_replicas_have_none_and_a_warm_start_finds_them_again(case):
    assert not has_patterns(fitted(echoes(5)[0]))
    model, table, late = case
    again = copy.deepcopy(model).set_params(warm_start=True)
    again.fit(table[~late][COLUMNS], table.y[~late])
    assert has_patterns(again) and again.n_iter_ < model.n_iter_


def test_the_gain_in_evidence_agrees_with_dense_algebra():
    rng = np.random.default_rng(0)
    features, root, y = rng.normal(size=(5, 3)), rng.normal(size=(3, 3)), rng.normal(size=5)
    old, new = (features @ g @ features.T + np.eye(5) for g in (np.eye(3), root @ root.T))
    alpha, precision = features.T @ np.linalg.solve(old, y), features.T @ np.linalg.inv(old)
    curves = patterns.Curves(np.outer(alpha, alpha)[None], (precision @ features)[None], y[:1])
    outer, after, gain = curves.under(root)
    expected = multivariate_normal(cov=new).logpdf(y) - multivariate_normal(cov=old).logpdf(y)
    assert_allclose(gain, expected)
    assert_allclose(after, features.T @ np.linalg.solve(new, features))
    alpha = features.T @ np.linalg.solve(new, y)
    assert_allclose(outer, np.outer(alpha, alpha))
