"""The mixture behind `cluster_outputs`, on curves with a known error."""

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

from skhmogp.analysis._questions.clusters import cluster_shapes
from skhmogp.analysis._questions.mixture import Mixture, Points

X = np.linspace(0, 1, 15)
SHAPES = np.array([np.sin(6 * X), -np.sin(6 * X), X, np.cos(9 * X), (X - 0.5) ** 2])
SHAPES = stats.zscore(SHAPES, axis=1)


def curves(family, error, rng):
    """In any level and scale, with an error of this share of the scale."""
    scale, level = rng.lognormal(0, 2, (2, len(family), 1))
    mean = level + scale * (SHAPES[family] + error[:, None] * rng.normal(size=(len(family), 15)))
    return mean, (scale[:, 0] * error)[:, None, None] ** 2 * np.eye(15)


@pytest.mark.parametrize("size", [12, 400])
@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_families_and_their_number_are_found(count, size):
    family = np.arange(size) % count
    chances, centres = cluster_shapes(
        *curves(family, np.full(size, 0.2), np.random.default_rng(0)), None, 0
    )
    labels = chances.argmax(axis=1)
    assert chances.shape == (size, count)
    assert adjusted_rand_score(family, labels) == 1
    np.testing.assert_allclose(centres[labels], SHAPES[family], atol=0.35)


def test_poorly_known_curves_are_unsure_and_have_no_say():
    family, error = np.arange(300) % 3, np.where(np.arange(300) < 30, 0.1, 30.0)
    mean, covariance = curves(family, error, np.random.default_rng(1))
    mean[-1], covariance[-1] = 4.0, 0.0
    chances, _ = cluster_shapes(mean, covariance, None, 0)
    assert chances.shape[1] == 3
    assert adjusted_rand_score(family[:30], chances[:30].argmax(axis=1)) == 1
    assert chances[:30].max(axis=1).min() > 0.99
    assert np.median(chances[30:].max(axis=1)) < 0.7
    assert chances[-1].max() < 0.5


@pytest.mark.parametrize("count", [None, 3])
def test_flat_curves_alone(count):
    chances, centres = cluster_shapes(np.ones((3, 15)), np.zeros((3, 15, 15)), count, 0)
    np.testing.assert_allclose(chances, 1 / (count or 1), atol=0.01)
    assert np.isfinite(centres).all()


def test_the_likelihood_is_that_of_the_dense_mixture():
    rng = np.random.default_rng(2)
    values, roots = rng.normal(size=(6, 3)), rng.normal(size=(6, 3, 3))
    mixture = Mixture(np.array([0.3, 0.7]), rng.normal(size=(2, 3)), np.array([0.1, 0.4]))
    joint = np.array(
        [
            [
                share * stats.multivariate_normal(centre, error + spread * np.eye(3)).pdf(value)
                for share, centre, spread in zip(*vars(mixture).values(), strict=True)
            ]
            for value, error in zip(values, roots @ roots.mT, strict=True)
        ]
    )
    chances, fit = mixture.assign(Points.of(values, roots @ roots.mT))
    np.testing.assert_allclose(chances, joint / joint.sum(axis=1, keepdims=True))
    assert fit == pytest.approx(np.log(joint.sum(axis=1)).sum() + 9 * np.log(2 * np.pi))
