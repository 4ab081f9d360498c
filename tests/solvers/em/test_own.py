"""Each way to integrate an output's own terms, against the inverse of the rows' covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from skhmogp._solvers.em.posterior import own

WAYS = {"rows": (np.inf, np.inf), "weights": (0, np.inf), "roots": (0, 0)}


@pytest.mark.parametrize("length", [3, 9])
@pytest.mark.parametrize("way", WAYS)
def test_it_agrees_with_dense_algebra(monkeypatch, way, length):
    for name, limit in zip(["_SHARP_FOR_ROWS", "_SHARP"], WAYS[way], strict=True):
        monkeypatch.setattr(own, name, limit)
    rng = np.random.default_rng(0)
    head, block, values = (rng.normal(size=(1, 2, length, width)) for width in (5, 4, 2))
    precision = rng.uniform(1, 9, (1, 2, length)) * (np.arange(length) > 0)  # one row is padding
    head_root, block_root = rng.normal(size=(1, 5, 5)), rng.normal(size=(1, 2, 4, 3))
    priors = [root @ root.swapaxes(-1, -2) for root in (head_root, block_root)]
    terms = own.OwnTerms(head, block, precision, *priors)

    features = np.hstack([head.reshape(-1, 5), block_diag(*block[0])])
    covariance = features @ block_diag(priors[0][0], *priors[1][0]) @ features.T
    scaled = np.eye(2 * length) + precision.reshape(-1, 1) * covariance
    inverse = np.linalg.solve(scaled, np.diag(precision.ravel()))
    found = (terms.inverse @ values).reshape(-1, 2)
    assert_allclose(found, inverse @ values.reshape(-1, 2), atol=1e-8)
    assert_allclose(terms.head_gram[0], features[:, :5].T @ inverse @ features[:, :5], atol=1e-8)
    assert_allclose(terms.inverse.leverage().ravel(), np.diag(covariance @ inverse), atol=1e-8)
    assert terms.log_determinant[0] == pytest.approx(np.linalg.slogdet(scaled)[1])


@pytest.mark.parametrize("deviation", [1e-12, 1e-2])
def test_a_loose_level_under_precise_rows_keeps_its_digits(deviation):
    """Replicas that stray make the head blunt, and then the fast way will do."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 12)
    features, smooth = np.tile(np.eye(12), (1, 30, 1, 1)), np.exp(-((x[:, None] - x) ** 2))
    priors = 100 + smooth[None], np.tile(deviation * smooth, (1, 30, 1, 1))
    terms = own.OwnTerms(features, features, np.full((1, 30, 12), 1e5), *priors)
    assert isinstance(terms.inverse, own.RootInverse) == (deviation < 1e-9)
    covariance = np.kron(np.ones((30, 30)), priors[0][0]) + block_diag(*priors[1][0])
    values = np.tile(np.sin(x), 30) + 0.003 * rng.normal(size=360)
    expected = np.linalg.solve(covariance + 1e-5 * np.eye(360), values)
    assert_allclose((terms.inverse @ values.reshape(1, 30, 12, 1)).ravel(), expected, atol=1e-2)
