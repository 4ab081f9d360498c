"""What many outputs say about each one's noise: priors learned by empirical Bayes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import digamma, gammaln, softmax

from .._numerics.types import Array
from ._candidates import Candidates
from ._evidence import Evidence
from ._response import POOLED_OUTPUTS
from ._system import System

_BIN = 150
_MOST_BINS = 12
# The vague prior on the candidates counts for this many outputs beside those that are seen.
_VAGUE_OUTPUTS = 5.0
_SHAPE_STEPS = 10
# The candidates only come near an output's noise, so their fit is trusted less than fully.
_TRUST = 0.85


@dataclass(frozen=True)
class NoisePrior:
    """The share of the outputs that each candidate describes, and the prior of their variances.

    For each likelihood, `variances` holds rows of a level, and the logs of an inverse gamma's
    degrees of freedom and typical variance there. That is the moderation of Smyth (Stat. Appl.
    Genet. Mol. Biol. 3, 2004), with a trend.
    """

    shares: Array
    variances: dict[str, Array]
    is_learned: bool = False

    def learned(
        self, evidence: Evidence, names: Array, level: Array, same_units: bool
    ) -> NoisePrior:
        shares, variances = candidate_prior(evidence.log_likelihood(), self.shares), {}
        for name in np.unique(names):
            own = names == name
            # Variances in units of their own say nothing of each other.
            comparable = same_units or name not in ("gaussian", "student_t")
            if comparable and own.sum() >= POOLED_OUTPUTS:
                variances[name] = _variance_trend(evidence.take(own), shares, level[own])
        lent = replace(self, variances=variances)._lent(names, level)
        shares = candidate_prior(evidence.log_likelihood(*lent), self.shares)
        return NoisePrior(shares, variances, is_learned=True)

    def posterior(
        self, evidence: Evidence, names: Array, level: Array
    ) -> tuple[Array, Array, Array]:
        """The candidates' chances, the noise's deviation under each, and its degrees of freedom."""
        lent_df, lent_squares = self._lent(names, level)
        fit = evidence.log_likelihood(lent_df, lent_squares)
        fit = (_TRUST if self.is_learned else 1.0) * fit + np.log(self.shares)
        df = evidence.df + lent_df
        deviation = np.sqrt((evidence.squares + lent_squares) / df)
        return softmax(fit, axis=1), deviation, df

    def _lent(self, names: Array, level: Array) -> tuple[Array, Array]:
        """The degrees of freedom and the sum of squares that the prior is worth to each output."""
        df, variance = np.zeros((2, len(names), 1))
        for name, (levels, *logs) in self.variances.items():
            own = names == name
            df[own, 0], variance[own, 0] = (
                np.exp(np.interp(level[own], levels, row)) for row in logs
            )
        return df, df * variance


def common_shape(
    systems: list[System], evidence: Evidence, candidates: Candidates, unseen: float
) -> Array:
    """The covariance of the replicas' coefficients that suits these outputs best, up to a factor.

    With α a unit's scores and P their covariance, the restricted likelihood is highest where
    Σ ααᵀ / φ = Σ P. Each step multiplies a root of Λ by the root of the two sides' ratio. Unlike
    EM, that still turns Λ where it is nearly singular.

    A variance under `unseen` can't be told from none. The result keeps that much in every
    direction, or an output whose few residuals happen to vanish there would seem free of noise.
    """
    fit = evidence.log_likelihood()
    chances = softmax(fit + np.log(candidate_prior(fit, candidates.vague_prior())), axis=1)
    shape = np.tensordot(chances.mean(axis=0), candidates.shapes[candidates.shape], 1)
    shape += 0.01 * candidates.shapes[0]
    ratios = np.exp(chances @ np.log(np.maximum(candidates.ratio, candidates.ratio[1] / 4)))
    cuts = np.cumsum([len(system.count) for system in systems])[:-1]
    parts = list(
        zip(systems, np.split(ratios, cuts), np.split(evidence.df.clip(1), cuts), strict=True)
    )
    for _ in range(_SHAPE_STEPS):
        seen, expected = np.zeros((2, *shape.shape))
        for system, ratio, df in parts:
            units = system.unit_scores(ratio[:, None, None] * shape)
            own_seen = units.score.mT @ units.score * (df[:, 0] / units.squares)[:, None, None]
            own_expected = (units.information - units.leverage @ units.leverage.mT).sum(axis=1)
            seen += np.tensordot(ratio, own_seen, 1)
            expected += np.tensordot(ratio, own_expected, 1)
            # One more degree of freedom keeps a ratio from drifting where nothing is seen.
            above, below = (
                ratio * (m * shape).sum(axis=(1, 2)) + 1 for m in (own_seen, own_expected)
            )
            ratio *= np.sqrt(above / below * below.sum() / above.sum())
        ridge = 1e-9 * np.trace(expected) * np.eye(len(shape))
        root, inverse = _power(expected + ridge, 0.5), _power(expected + ridge, -0.5)
        step = inverse @ _power(inverse @ (seen + ridge) @ inverse, 0.5) @ root
        shape = step @ shape @ step.T
    values, vectors = np.linalg.eigh(shape)
    floor = unseen / np.median(np.concatenate([ratio for _, ratio, _ in parts]))
    values = values.clip(min(floor, 0.01 * values[-1]))
    return vectors * values @ vectors.T / values.sum()


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values.clip(1e-15 * values[-1] + 1e-300) ** exponent @ vectors.T


def candidate_prior(log_likelihoods: Array, vague: Array) -> Array:
    """The share of the outputs that each candidate describes."""
    likelihoods, prior = softmax(log_likelihoods, axis=1), vague
    for _ in range(100):
        counts = prior * (likelihoods.T @ (1 / (likelihoods @ prior)))
        prior = (counts + _VAGUE_OUTPUTS * vague) / (len(likelihoods) + _VAGUE_OUTPUTS)
    return prior


def _variance_trend(evidence: Evidence, prior: Array, level: Array) -> Array:
    count = np.clip(len(level) // _BIN, 1, _MOST_BINS) if np.ptp(level) else 1
    bins = np.array_split(np.argsort(level, kind="stable"), count)
    fits = [np.r_[np.median(level[own]), _inverse_gamma(evidence.take(own), prior)] for own in bins]
    return np.array(fits).T


def _inverse_gamma(evidence: Evidence, prior: Array) -> Array:
    """The logarithms of the degrees of freedom and the typical variance that fit best."""
    fixed = np.log(prior) - 0.5 * evidence.log_det

    def loss(point: Array) -> tuple[float, Array]:
        df, squares = np.exp(point[0]), np.exp(point.sum())
        joint_df, joint = evidence.df + df, evidence.squares + squares
        terms = fixed - 0.5 * joint_df * np.log(joint)
        top = terms.max(axis=1, keepdims=True)
        weights = np.exp(terms - top)
        total = weights.sum(axis=1, keepdims=True)
        weights /= total
        value = top + np.log(total) + gammaln(joint_df / 2) - gammaln(df / 2)
        by_squares = df - squares * (weights * joint_df / joint).sum(axis=1).mean()
        by_df = np.mean(digamma(joint_df / 2)) - digamma(df / 2) + np.log(squares)
        by_df -= (weights * np.log(joint)).sum(axis=1).mean()
        gradient = np.array([df * by_df + by_squares, by_squares]) / 2
        return -value.mean() - 0.5 * df * np.log(squares), -gradient

    start = np.log([4.0, np.median(evidence.squares @ prior / evidence.df[:, 0])])
    # A few outputs can't show that their variances are all but equal.
    bounds = [
        (np.log(0.1), np.log(min(len(evidence.df) / 2, 100.0))),
        (start[1] - 30, start[1] + 30),
    ]
    return minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
