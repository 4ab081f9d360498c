"""The predictive distribution of some rows, on the scale of y."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtri

from .._model.likelihoods import Belief, Likelihood, by_likelihood
from .._numerics.types import Array

# Terms of the series for a covariance behind a nonlinear link, and the size that ends it early.
_DEGREES, _NEGLIGIBLE = 60, 1e-14


@dataclass(frozen=True)
class Predictive:
    """`belief` is in each row's own `unit` about its `origin`, so that no variance overflows.

    Only likelihoods whose link is the identity have other than 1 and 0 there. For the moments,
    any `capped` variance takes the place of the belief's; see `ceilings.py`.
    """

    codes: Array
    belief: Belief
    origin: Array
    unit: Array
    capped: Array | None = None

    def mean(self) -> Array:
        means = self._for_moments()._each(lambda its, at, _: its.moments(at)[0])
        return finite(self.origin + self.unit * means)

    def deviation(self, include_noise: bool) -> Array:
        return finite(self.unit * np.sqrt(self._variance(include_noise)))

    def quantile(self, probability: float, include_noise: bool) -> Array:
        def of_curve(its: Likelihood, at: Belief, _: Array) -> Array:
            curve = at.mean + ndtri(probability) * np.sqrt(at.variance)
            return its.expected(curve[:, None], at)[:, 0]

        values = self._each(
            (lambda its, at, _: its.quantile(probability, at)) if include_noise else of_curve
        )
        return finite(self.origin + self.unit * values)

    def log_density(self, y: Array, censored: Array) -> Array:
        scaled = (y - self.origin) / self.unit

        def of_rows(its: Likelihood, at: Belief, index: Array) -> Array:
            density = its.log_density(its.transform(scaled[index]), censored[index], at)
            jacobian = its.log_slope(scaled[index]) - np.log(self.unit[index])
            return density + jacobian * (censored[index] == 0)

        return self._each(of_rows)

    def cdf(self, y: Array) -> Array:
        """The chance of at most y, which may be any number."""
        scaled = (y - self.origin) / self.unit

        def of_rows(its: Likelihood, at: Belief, index: Array) -> Array:
            values = _possible_up_to(scaled[index], its, at)
            chance, (some,) = np.zeros(len(values)), np.nonzero(values > -np.inf)
            chance[some] = its.distribution(its.transform(values[some]), at.take(some))
            return chance

        return self._each(of_rows).clip(0, 1)

    def covariance(self, correlation: Array, include_noise: bool) -> Array:
        """From the correlation of the curves on the link's scale."""
        series = self._for_moments()._each(lambda its, at, _: its.hermite(at, _DEGREES), _DEGREES)
        result, power = np.zeros(correlation.shape), correlation.copy()
        total = np.sum(series**2, axis=1)
        left = total - np.cumsum(series**2, axis=1).T
        with np.errstate(over="ignore", invalid="ignore"):
            for coefficients, rest in zip(series.T * self.unit, left, strict=True):
                result += np.outer(coefficients, coefficients) * power
                if np.all(rest <= _NEGLIGIBLE * total):
                    break
                power *= correlation
            np.fill_diagonal(result, self.deviation(include_noise) ** 2)
        return finite(result)

    def draw(
        self, correlation: Array, count: int, generator: np.random.RandomState, include_noise: bool
    ) -> Array:
        """(rows, count). Factoring the correlation keeps a vast variance from hiding small ones."""
        # Pivoting copes with the singular matrix of repeated rows.
        factor, pivots, rank, _ = lapack.dpstrf(correlation, lower=True)
        root = np.tril(factor)[np.argsort(pivots), :rank] * np.sqrt(self.belief.variance)[:, None]
        curves = self.belief.mean[:, None] + root @ generator.standard_normal((rank, count))

        def of_rows(its: Likelihood, at: Belief, index: Array) -> Array:
            return (
                its.draw(curves[index], at, generator)
                if include_noise
                else its.expected(curves[index], at)
            )

        return finite(self.origin[:, None] + self.unit[:, None] * self._each(of_rows, count))

    def _for_moments(self) -> Predictive:
        if self.capped is None:
            return self
        return replace(self, belief=replace(self.belief, variance=self.capped))

    def _variance(self, include_noise: bool) -> Array:
        return self._for_moments()._each(
            lambda its, at, _: its.moments(at)[1] + (its.scatter(at) if include_noise else 0)
        )

    def _each(self, function: Callable[[Likelihood, Belief, Array], Array], *width: int) -> Array:
        result = np.empty((len(self.codes), *width))
        with np.errstate(over="ignore"):
            for likelihood, index in by_likelihood(self.codes):
                result[index] = function(likelihood, self.belief.take(index), index)
        return result


def _possible_up_to(y: Array, likelihood: Likelihood, belief: Belief) -> Array:
    """The largest value up to y that can occur, or minus infinity where there is none."""
    if likelihood.takes_categories:
        grades = likelihood.parameter("grades", belief)
        return np.where(grades <= y[:, None], grades, -np.inf).max(axis=1)
    if not likelihood.is_discrete:
        return np.where(likelihood.is_linear | (y > 0), y, -np.inf)
    most = belief.exposure if likelihood.needs_exposure else 1 if likelihood.is_binary else np.inf
    return np.where(y >= 0, np.minimum(np.floor(y), most), -np.inf)


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise FloatingPointError(
            "A prediction overflowed. Check X for inputs far outside the training range, and "
            "bring y to more moderate units."
        )
    return values
