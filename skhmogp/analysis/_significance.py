"""P-values for every output, from the training rows alone.

The statistic is a weighted sum of squared scores for smooth effects. Its tail is averaged over
the candidates for the noise's covariance, by how well each fits what the effect leaves. Many
outputs teach which candidates are common. Few don't, and a rotation test then takes the lead.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, softmax, stdtr
from tqdm.auto import tqdm

from .._numerics.types import Array
from ._blocks import spread_over
from ._candidates import Candidates
from ._design import SATURATION, Design
from ._factors import Factors, find_factors
from ._pooling import NoisePrior
from ._problem import Problem, pose, varying
from ._response import POOLED_OUTPUTS, Values
from ._rotation import rotation_p_values
from ._slab import SpikeAndSlab
from ._tail import ratio_tail

_BATCH, _BATCH_ALONE = 4000, 500
# The rotation test's share of the error rate. The rest lets a clear effect in few replicas
# reach smaller p-values than their rotations can give.
_ROTATION_SHARE = 0.9
# A factor that differs this clearly between the groups is an effect, not noise.
_EFFECT_LEVEL = 0.005
_SHARED_EFFECT = (
    "The outputs share the effects of their replicas, or one effect moves them all, so they "
    "stand or fall together. Each p-value holds by itself, but chance can make many of them "
    "small at once: don't take their number as further evidence."
)


@dataclass(frozen=True)
class Significance:
    """Arrays over output codes. An output that can't be tested has p = 1 and a statistic of 0."""

    p_value: Array
    statistic: Array
    warnings: list[str]


def significance(
    design: Design, values: Values, verbose: bool = False, adjust: bool = True
) -> Significance:
    """With `adjust`, the noise that outputs share is taken out where that helps."""
    names, outputs = values.names, varying(design, values)
    result = Significance(np.ones(len(names)), np.zeros(len(names)), [])
    problem, outputs = pose(design, values, outputs, teachers=outputs)
    if not len(outputs):
        return result
    response = problem.response
    # Each batch spans all levels, so the first can teach what the others need.
    count = -(-len(outputs) // _BATCH)
    batches = [outputs[start::count] for start in range(count)]
    candidates, pooled = Candidates.of(design), len(outputs) >= POOLED_OUTPUTS
    if pooled:
        factors = find_factors(design, response, batches[0]) if adjust else Factors.none(design)
        if design.column is not None:
            problem = replace(problem, factors=_without_effects(design, factors))
        # Most outputs have a trend, which a factor would swallow. Left in, shared replica
        # effects make the many outputs say no more of the noise than a few.
        if len(factors) > len(problem.factors) and factors.are_replica_effects(design):
            pooled = False
            result.warnings.append(_SHARED_EFFECT)
        else:
            candidates = problem.survey(outputs)
    if not pooled:
        batches = np.array_split(outputs, len(outputs) // _BATCH_ALONE + 1)
    prior, inflation = NoisePrior(candidates.vague_prior(), {}), None
    with tqdm(desc="Testing", total=len(outputs), unit="output", disable=not verbose) as progress:
        for number, batch in enumerate(batches):
            evidence = problem.evidence(batch, candidates, progress)
            batch, evidence = batch[evidence.testable], evidence.take(evidence.testable)
            if not len(batch):
                continue
            kinds = names[batch], response.level[batch]
            if pooled and not number:
                prior = prior.learned(evidence, *kinds, values.same_units)
            chances, deviation, df = prior.posterior(evidence, *kinds)
            scores = evidence.score / deviation[..., None]
            if pooled:
                scores /= np.sqrt(problem.allowance(candidates, len(outputs)))[:, None]
            if len(problem.factors):
                if inflation is None:
                    inflation, is_futile = _inflation(problem, batch, chances, scores, df)
                    if is_futile and not problem.factors.are_replica_effects(design):
                        progress.leave = False
                        return significance(design, values, verbose, adjust=False)
                scores /= np.sqrt(inflation)
            p_value, statistic = _averaged_tail(design, scores, evidence.information, df, chances)
            if design.repeated and not pooled:
                likeliest = (evidence.null_log_likelihood() + np.log(prior.shares)).argmax(axis=1)
                rotated = _rotated(problem, batch, candidates, likeliest)
                p_value = np.minimum(rotated / _ROTATION_SHARE, p_value / (1 - _ROTATION_SHARE))
            result.p_value[batch] = p_value.clip(np.finfo(float).tiny, 1)
            result.statistic[batch] = statistic
    return result


def _without_effects(design: Design, factors: Factors) -> Factors:
    """No factors if one of them, tested as an output would be, differs between the groups."""
    if not len(factors):
        return factors
    count, samples = len(factors), design.rows.take(np.tile(factors.first, len(factors)))
    rows = replace(
        samples,
        output=np.repeat(np.arange(count), len(factors.first)),
        censored=0 * samples.censored,
    )
    values = Values.plain(factors.values[-1].T.ravel(), np.full(count, "gaussian"))
    tested = significance(Design(rows, design.column), values)
    return factors if tested.p_value.min() > _EFFECT_LEVEL / count else Factors.none(design)


def _averaged_tail(
    design: Design, scores: Array, information: Array, df: Array, chances: Array
) -> tuple[Array, Array]:
    """Each output's p-value and statistic, both averaged over the candidates."""
    p_value, statistic = np.zeros((2, len(scores)))
    for start in range(0, len(scores), 1000):
        part = slice(start, start + 1000)
        weights = _weights(design, information[part])
        ratio = (weights * scores[part] ** 2).sum(axis=2)
        flat = weights.reshape(-1, weights.shape[2])
        tails = ratio_tail(flat, ratio.ravel(), np.repeat(df[part], ratio.shape[1]))
        p_value[part] = (chances[part] * tails.reshape(ratio.shape)).sum(axis=1)
        statistic[part] = (chances[part] * ratio / weights.sum(axis=2)).sum(axis=1)
    return p_value, statistic


def _weights(design: Design, information: Array) -> Array:
    """How much each score counts. The contrasts of one function count alike."""
    by_function = information.reshape(*information.shape[:2], -1, design.n_contrasts)
    live = by_function > 0
    logs = np.log(np.where(live, by_function, 1.0)).sum(axis=3) / np.maximum(live.sum(axis=3), 1)
    visible = design.variances * np.exp(logs) * live.any(axis=3)
    visible /= visible.max(axis=2, keepdims=True)
    return ((visible / (visible + SATURATION))[..., None] * live).reshape(information.shape)


def _inflation(
    problem: Problem, outputs: Array, chances: Array, scores: Array, df: Array
) -> tuple[Array, bool]:
    """How much wider than they should be the scores of the outputs without an effect are.

    The factors are fitted to the residuals, so they leave less there than along the effect. The
    allowance stops where it undoes their gain: beyond that, wide scores are many true effects.
    The flag says that the leading scores are that wide, so the factors only swallow effects.
    """
    design, few = problem.design, spread_over(outputs, POOLED_OUTPUTS)
    candidates = Candidates.of(design)
    candidates = candidates.take(np.flatnonzero(candidates.shape < 2))

    def variances(factors: Factors) -> Array:
        evidence = replace(problem, factors=factors).evidence(few, candidates)
        noise = (evidence.squares / evidence.df)[..., None]
        logs = np.log(noise / evidence.information.clip(1e-12))
        return (softmax(evidence.log_likelihood(), axis=1)[..., None] * logs).sum(axis=1)

    gain = np.exp(np.mean(variances(Factors.none(design)) - variances(problem.factors), axis=0))
    likeliest = scores[np.arange(len(scores)), chances.argmax(axis=1)]
    normal = ndtri(stdtr(df, -np.abs(likeliest)).clip(1e-300))
    mixture = SpikeAndSlab(np.repeat(design.variances, design.n_contrasts))
    for _ in range(50):
        mixture.step(normal, 1.0, gain.clip(1))
    return mixture.noise, bool((mixture.noise >= gain)[: design.n_contrasts].all())


def _rotated(problem: Problem, outputs: Array, candidates: Candidates, chosen: Array) -> Array:
    design, covariances, parts = problem.design, candidates.covariances(), []
    for block, system in zip(design.layout.blocks(outputs), problem.systems(outputs), strict=True):
        own, chosen = np.split(chosen, [len(block.outputs)])
        parts.append(
            rotation_p_values(design, block, problem.response.weight, system, covariances[own])
        )
    return np.concatenate(parts)
