"""Rows reach the algebra as Gaussian sites, which expectation propagation keeps up to date.

See Minka (2001), and Rasmussen and Williams (2006), section 3.6.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._model.likelihoods import LIKELIHOODS, Belief, by_likelihood, have
from ...._model.likelihoods.base import Evidence, Likelihood
from ...._model.terms.axis import Axis
from ...._numerics.types import Array
from ...._table.rows import Data
from ...workers import Workers
from ..model.noise import LEAST_NOISE, Noise

# All sites move at once, so each takes only this share of its step.
_DAMPING = 0.7
_USUAL_CHANGE = 0.02
_LEAST_PRECISION, _MOST_PRECISION = 1e-12, 1 / LEAST_NOISE
# Scaled values this far from the curve have no say in the first sweep.
_FAR = 1e3


@dataclass(frozen=True)
class Sites:
    value: Array
    precision: Array


@dataclass(frozen=True)
class Reviewed(Sites):
    """With the `noise` that they were found for."""

    noise: Array


@dataclass(frozen=True)
class Review:
    """What the likelihoods make of the rows' posteriors.

    `bound` is their share of the evidence, `statistics` are by likelihood and output, and
    `change` holds the square of how far each site would move its row's mean, in posterior
    deviations. It covers only the rows that `inexact` lists.
    """

    sites: Sites
    signal: Array
    dof: Array
    statistics: dict[str, Array]
    bound: float
    change: Array
    inexact: Array

    def change_from(self, row: int) -> float:
        """The mean over this row and the later ones."""
        change = self.change[self.inexact >= row]
        return float(change.mean()) if len(change) else 0.0


def exact_rows(data: Data) -> Array:
    return have("is_conjugate", data.likelihood) & (data.rows.censored == 0)


def first_sites(data: Data, noise: Noise, axis: Axis) -> Sites:
    value, variance = np.empty(len(data.y)), noise.of_table(data, axis)
    blank = noise.belief(data, data.offset, np.zeros(len(value)), variance.copy())
    for likelihood, index in by_likelihood(data.likelihood, batched=False):
        y = data.y[index]
        value[index], uncertainty = likelihood.rough_sites(y, blank.take(index))
        if not (likelihood.is_discrete or exact_rows(data)[index].all()):
            value[index] = likelihood.rough_curve(y, data.rows.take(index))
            uncertainty = uncertainty + (value[index] - y).clip(-_FAR, _FAR) ** 2
        variance[index] += uncertainty
    return Sites(
        value - data.offset, (1 / (variance + data.known_variance)).clip(max=_MOST_PRECISION)
    )


def with_noise(sites: Sites, data: Data, noise: Noise, axis: Axis) -> Sites:
    """Exact sites follow the noise at once. The others do so as far as it makes their variance.

    Were they a sweep behind, the noise would overshoot and swing.
    """
    exact, scale = exact_rows(data), noise.of_table(data, axis)
    precision = sites.precision
    if isinstance(sites, Reviewed):
        change = scale.clip(LEAST_NOISE) - sites.noise.clip(LEAST_NOISE)
        precision = precision / (
            1 + change * np.minimum(precision, 1 / sites.noise.clip(LEAST_NOISE))
        )
    of_exact = 1 / (scale + data.known_variance).clip(noise.least)
    return Sites(np.where(exact, data.y, sites.value), np.where(exact, of_exact, precision))


def review(
    data: Data, noise: Noise, axis: Axis, sites: Sites, alpha: Array, variance: Array, pool: Workers
) -> Review:
    """`alpha` is each site's residual times its precision, and `variance` is the posterior's."""
    scale = noise.of_table(data, axis)
    value, precision = sites.value.copy(), sites.precision.copy()
    left = 1 - precision * variance
    signal, dof = scale * alpha**2, scale * precision * left
    exact = exact_rows(data)
    bound = 0.5 * np.log(precision[exact] / (2 * np.pi)).sum()
    statistics: dict[str, Array] = {}
    (rest,) = np.nonzero(~exact)
    if not len(rest):
        return Review(sites, signal, dof, statistics, bound, np.zeros(0), rest)

    # The cavity: what all other rows say about a row.
    least = np.array([each.least_left for each in LIKELIHOODS])[data.likelihood]
    spread = (np.minimum(variance, (1 - least) / precision) / np.maximum(left, least)).clip(1e-10)
    centre = value - alpha * (1 / precision + spread)
    floored = np.where(scale > 0, scale.clip(LEAST_NOISE), 0.0)
    cavity = noise.belief(data, centre + data.offset, spread, floored)
    batches = [(each, rest[part]) for each, part in by_likelihood(data.likelihood[rest])]
    tasks = ((each, data.y[i], data.rows.censored[i], cavity.take(i)) for each, i in batches)
    change = np.zeros(len(value))
    for (likelihood, index), found in zip(batches, pool.run(_evidence, tasks), strict=True):
        old, uncertainty, pull = precision[index], spread[index], alpha[index]
        # The site's own evidence is in the bound already, but for its normaliser.
        bound += np.sum(
            found.log_density
            + 0.5 * (np.log1p(old * uncertainty) + pull**2 * (1 / old + uncertainty))
        )
        change[index] = (found.slope - pull) ** 2 * uncertainty * (1 + old * uncertainty)
        kept = (1 - found.curvature * uncertainty).clip(1e-12)
        new = np.maximum(found.curvature / kept, np.abs(found.slope) / likelihood.reach).clip(
            _LEAST_PRECISION, _MOST_PRECISION
        )
        shift = new * centre[index] + found.slope * (1 + new * uncertainty)
        precision[index] = old + _DAMPING * (new - old)
        value[index] = (_DAMPING * shift + (1 - _DAMPING) * old * value[index]) / precision[index]
        # The uncertainty that the cavity was spared counts as it would for the site itself.
        spared = (least[index] - left[index]).clip(0)
        signal[index], dof[index] = found.quadratic, found.trace - scale[index] * old * spared
        bound -= 0.5 * spared.sum()
        if found.statistics is not None:
            if likelihood.name not in statistics:
                shape = len(noise.columns), *found.statistics.shape[1:]
                statistics[likelihood.name] = np.zeros(shape)
            np.add.at(statistics[likelihood.name], data.rows.output[index], found.statistics)
    # Far from settled, this is no bound. A chance peak would make all later sweeps look stalled.
    bound -= 0.5 * max(change.sum() - _USUAL_CHANGE * len(rest), 0.0)
    sites = Reviewed(value, precision, scale)
    return Review(sites, signal, dof, statistics, bound, change[rest], rest)


def _evidence(likelihood: Likelihood, values: Array, censored: Array, cavity: Belief) -> Evidence:
    if likelihood.is_discrete and not likelihood.start_noise:
        # A huge count is blurred to the least noise. A site that was merely capped there would
        # overshoot to make up for it, and never settle.
        blur = (LEAST_NOISE - likelihood.rough_sites(values, cavity)[1]).clip(0)
        cavity = replace(cavity, variance=cavity.variance + blur)
    return likelihood.evidence(values, censored, cavity)
