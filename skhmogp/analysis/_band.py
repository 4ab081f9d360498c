"""How wide a band around the fitted difference must be to hold the true one.

The fit draws a difference towards zero as far as the other outputs show none, and its own doubt
shrinks with it. That suits the many outputs that don't differ, and misses the few that do. So the
fit's error is estimated from its residuals, by the regression of the test, which assumes no such
thing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from .._numerics.types import Array
from ._blocks import spread_over
from ._candidates import Candidates
from ._design import Design
from ._evidence import Evidence
from ._factors import find_factors
from ._pooling import NoisePrior
from ._problem import SURVEY_OUTPUTS, Problem, pose, varying
from ._response import POOLED_OUTPUTS, Values

_LEVEL = 0.95
_QUANTILE = ndtri((1 + _LEVEL) / 2)
# The prior variance of the fit's error in level: these multiples of the variance with which the
# rows measure it, and of the difference's own square. Quicker errors get less, so the fit is
# trusted on what the rows can't see. Set by benchmarks/calibration.py.
_OF_NOISE, _OF_SIZE = 4.0, 0.3
_PLAIN = 2.5
_ENTRIES = 2_000_000
_HALVINGS = 12


def band_deviation(
    design: Design,
    values: Values,
    fitted_trend: Callable[[Array], Array],
    output: Array,
    contrast: Array,
    size: Array,
) -> Array:
    """The 95% band's half-width over 1.96 for each query, or 0 where the rows can't tell.

    A query is an output and a row of `design.difference`. `fitted_trend` takes the numbers of
    training rows, and `size` is the root mean square of each output's fitted difference. What is
    pooled comes from the same outputs whatever is asked.
    """
    usable = varying(design, values)
    teachers = spread_over(usable, SURVEY_OUTPUTS)
    chosen = np.union1d(teachers, np.intersect1d(usable, output))
    result, offset = np.zeros(len(output)), np.zeros(len(values.y))
    if not np.isin(output, usable).any():
        return result
    rows = np.flatnonzero(np.isin(design.rows.output, chosen))
    offset[rows] = fitted_trend(rows)
    problem, chosen = pose(design, replace(values, offset=offset), chosen, teachers)
    candidates, prior, allowance = _noise(problem, values, chosen[np.isin(chosen, teachers)])
    chosen = np.intersect1d(chosen, output)
    step = max(1, _ENTRIES // (len(candidates) * contrast.shape[1] ** 2))
    for start in range(0, len(chosen), step):
        batch = chosen[start : start + step]
        evidence = Evidence.of(problem.systems(batch), candidates, with_roots=True)
        batch, evidence = batch[evidence.testable], evidence.take(evidence.testable)
        kinds = values.names[batch], problem.response.level[batch]
        chances, deviation, df = prior.posterior(evidence, *kinds)
        deviation *= np.sqrt(allowance) * stdtrit(df, (1 + _LEVEL) / 2) / _QUANTILE
        mean, covariance = _coefficients(design, evidence, deviation, size[batch])
        queries = np.flatnonzero(np.isin(output, batch))
        for part in np.array_split(queries, len(queries) // step + 1):
            own, columns = np.searchsorted(batch, output[part]), contrast[part]
            error = np.einsum("nck,nk->nc", mean[own], columns)
            variance = np.einsum(
                "nckl,nkl->nc", covariance[own], columns[:, :, None] * columns[:, None]
            )
            result[part] = half_width(chances[own], error, np.sqrt(variance.clip(0))) / _QUANTILE
    return result


def _noise(
    problem: Problem, values: Values, teachers: Array
) -> tuple[Candidates, NoisePrior, Array]:
    """The candidates, their prior, and the factor on their variances."""
    design, candidates = problem.design, Candidates.of(problem.design)
    if len(teachers) >= POOLED_OUTPUTS and not find_factors(
        design, problem.response, teachers
    ).are_replica_effects(design):
        candidates = problem.survey(teachers)
        evidence = problem.evidence(teachers, candidates)
        if evidence.testable.any():
            kept = teachers[evidence.testable]
            prior = NoisePrior(candidates.vague_prior(), {}).learned(
                evidence.take(evidence.testable),
                values.names[kept],
                problem.response.level[kept],
                values.same_units,
            )
            return candidates, prior, problem.allowance(candidates, len(teachers))
    return candidates, NoisePrior(candidates.vague_prior(), {}), np.ones(len(candidates))


def _coefficients(
    design: Design, evidence: Evidence, deviation: Array, size: Array
) -> tuple[Array, Array]:
    """The mean and covariance of the error's coefficients, under each candidate."""
    count, root = design.n_contrasts, evidence.root / deviation[..., None, None]
    precision = root @ root.mT
    measured = np.diagonal(precision, axis1=2, axis2=3)[..., :count].mean(axis=2)
    # Two groups' contrasts lie sqrt(2 × groups) apart.
    level = _OF_NOISE / measured + _OF_SIZE * size[:, None] ** 2 / (2 * count + 2)
    expected = level[..., None] * np.repeat(design.variances / design.variances[0], count)
    scores = evidence.score / deviation[..., None]
    # An error that the rows show plainly is not drawn in.
    expected += (scores**2 - _PLAIN**2).clip(0) / np.diagonal(root, axis1=2, axis2=3) ** 2
    covariance = np.linalg.inv(precision + np.eye(expected.shape[2]) / expected[..., None])
    mean = covariance @ root @ scores[..., None]
    return mean[..., 0], covariance


def half_width(chances: Array, mean: Array, deviation: Array) -> Array:
    """For each row's mixture of normals, the h for which ±h holds 95% of it."""
    deviation = deviation.clip(1e-150)
    # No part that is this wide holds less than 95%, nor one that is narrower than the least more.
    widths = np.abs(mean) + _QUANTILE * deviation
    low, high = np.log(widths.min(axis=1) / 2), np.log(widths.max(axis=1))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        width = np.exp(middle)[:, None]
        held = ndtr((width - mean) / deviation) - ndtr((-width - mean) / deviation)
        enough = (chances * held).sum(axis=1) >= _LEVEL
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.exp((low + high) / 2)
