"""A cohort's outputs under one regression: fitted once, and then asked any number of questions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import fdtrc
from scipy.stats import false_discovery_control
from tqdm.auto import tqdm

from ..._numerics.types import Array
from .._design.layout import spread_over
from .._design.probes import Probes
from .._design.regression import Regression
from .covariance import Structure
from .curves import Curves
from .estimates import Estimates, dependence, estimate, joined, probe_weights
from .factors import Factors, allowance, find_factors, lean, widened
from .moderation import Noise, moderated
from .response import Response, Values
from .solution import Solution

# The factors are learned from so many outputs, and θ's prior from so many rows or outputs.
_REFERENCE_OUTPUTS, _SURVEY_ROWS, _SURVEY_OUTPUTS = 3000, 10_000, 40
# To take factors out is to assume that no effect moves the outputs as a factor does. That is
# half believed among so many outputs, and where chance explains the factor's lean this rarely.
_MANY_OUTPUTS, _EFFECT_LEVEL = 50, 0.02
# Factors that multiply a variance by the first number are taken out, and by the second left in.
_HARM = (1.5, 2.5)
# A part of an answer that is smaller than this is not computed.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class Answer:
    """For the outputs by their codes, with the mean `dependence` of their errors."""

    estimates: Estimates
    coefficients: Array
    dependence: float
    unsettled: Array


class Pool:
    """`response` holds rough values. `level` is each output's, or None unless they share a unit."""

    def __init__(
        self, regression: Regression, values: Values, response: Response, level: Array | None
    ) -> None:
        self.regression, self.level, layout = regression, level, regression.layout
        outputs = np.arange(regression.design.n_outputs)
        outputs = outputs if level is None else np.argsort(level, kind="stable")
        # The first block spans all levels, and is a part of the reference, which comes next.
        reference = spread_over(outputs, _REFERENCE_OUTPUTS)
        survey = spread_over(reference, max(_SURVEY_ROWS // layout.padded_rows, _SURVEY_OUTPUTS))
        parts = reference[~np.isin(reference, survey)], outputs[~np.isin(outputs, reference)]
        blocks = [layout.block(survey), *layout.blocks(parts[0], len(regression))]
        self._n_reference = len(blocks)
        blocks += layout.blocks(parts[1], len(regression))
        self._order = np.concatenate([block.outputs for block in blocks])

        curves = None if values.is_linear else Curves(regression, values, response)
        self._values, structure = values, Structure(regression, values)
        self.plain = Solution(regression, structure, response, blocks, curves)
        self._noise: dict[tuple[Solution, int], Noise] = {}

    def answer(self, probes: Probes, adjust: bool, progress: tqdm) -> Answer:
        """With `adjust`, the noise that outputs share is taken out as far as that helps."""
        belief = 1 / (1 + (_MANY_OUTPUTS / len(self._order)) ** 4)
        answer = self._answer(self.plain, probes, probes.space, len(self.plain.blocks), progress)
        if adjust and belief > _NEGLIGIBLE and self._adjusted:
            answer = self._without_factors(self._adjusted, answer, probes, belief, progress)
        back = np.argsort(self._order)
        coefficients = answer.coefficients[back, : len(self.regression)]
        return replace(answer, estimates=answer.estimates.take(back), coefficients=coefficients)

    def _without_factors(
        self, solution: Solution, plain: Answer, probes: Probes, belief: float, progress: tqdm
    ) -> Answer:
        """Part of the way from the plain answer, as far as each probe can trust the factors."""
        assert solution.factors is not None
        factors, noise = solution.factors, self._noise_of(solution, self._n_reference)
        reference = [solution.fit(number) for number in range(self._n_reference)]
        space = np.column_stack([probes.space, -lean(reference, probes.space, noise.variance)])
        cost, chance = self._cost(solution, probes, space)
        # The reference outputs go first: they may show that the others need no second fit.
        for count in sorted({self._n_reference, len(solution.blocks)}):
            answer = self._answer(solution, probes, space, count, progress)
            estimates, size, excess = answer.estimates, len(answer.coefficients), 0 * cost
            if factors.lasting or not factors.complete:
                carried = solution.sums[self._order[:size], 3] + 1e-200
                carried /= carried.mean()
                # Estimates that are wider than with the factors left in show many true effects.
                excess = allowance(estimates, probes.share, carried)
                estimates = widened(estimates, np.outer(carried, excess))
            lost = _chance_of_lost(plain.estimates.take(np.arange(size)), estimates, probes)
            is_noise = 1 - _EFFECT_LEVEL**2 / (min(chance, lost) ** 2 + _EFFECT_LEVEL**2)
            share = belief * is_noise * np.interp(cost * (1 + excess), _HARM, [1, 0])
            if share.max() < _NEGLIGIBLE:
                return plain
        mean = float(share @ probes.share)
        left = mean * answer.dependence + (1 - mean) * plain.dependence
        estimates = plain.estimates.blended(estimates, share)
        return Answer(estimates, plain.coefficients, left, answer.unsettled)

    def _cost(self, solution: Solution, probes: Probes, space: Array) -> tuple[Array, float]:
        """What multiplies each probe's variance, and the p-value of the factors' lean."""
        plain, adjusted = self.plain.fit(0), solution.fit(0)
        width, n_contrasts = len(self.regression), probes.shapes.shape[1]
        weights, rest = probe_weights(adjusted, probes, space)
        before = estimate(plain, weights[..., :width], rest, n_contrasts)
        after = estimate(adjusted, weights, rest, n_contrasts)
        removed = np.matvec(weights[..., width:], adjusted.coefficients[:, width:]) ** 2
        removed = removed.reshape(*before.unit.shape, -1).sum(axis=2) / before.rank.clip(1)
        # Those that carry the factors have the say, however few they are.
        say = (before.known & after.known) * adjusted.carried[:, None]

        def mean(values: Array) -> Array:
            return np.where(say > 0, say * values, 0).sum(axis=0) / say.sum(axis=0).clip(1e-200)

        before_variance, after_variance = (each.variance + 1e-300 for each in (before, after))
        total = before_variance + after_variance
        chance = np.maximum(mean((before_variance - after_variance) / total), 0.05)
        p_values = fdtrc(n_contrasts, mean(before.df).clip(1), mean(removed / total) / chance)
        cost = np.exp(mean(np.log(after_variance / before_variance)))
        return cost, float(joined(p_values[None], probes.share[None])[0])

    def _answer(
        self, solution: Solution, probes: Probes, space: Array, count: int, progress: tqdm
    ) -> Answer:
        """For the first `count` blocks, in their order."""
        parts, coefficients, skew, n_contrasts = [], [], [], probes.shapes.shape[1]
        progress.total += sum(len(block.outputs) for block in solution.blocks[:count])
        for number in range(count):
            fit = solution.fit(number)
            weights, rest = probe_weights(fit, probes, space)
            if not number:
                shared = dependence(fit, weights, n_contrasts)
            parts.append(estimate(fit, weights, rest, n_contrasts))
            coefficients.append(fit.coefficients)
            skew.append(fit.skew)
            progress.update(len(fit.outputs))
        # With one observation from each replica, there is only noise.
        family = np.maximum(probes.quick, self.regression.layout.longest == 1)
        estimates = moderated(
            Estimates.stack(parts), self._noise_of(solution, count), shared, family
        )
        return Answer(
            replace(estimates, noise=estimates.noise * np.concatenate(skew)[:, None]),
            np.vstack(coefficients),
            float(probes.share @ shared),
            self.plain.unsettled | solution.unsettled,
        )

    def _noise_of(self, solution: Solution, count: int) -> Noise:
        if (solution, count) not in self._noise:
            outputs = np.concatenate([block.outputs for block in solution.blocks[:count]])
            if np.isnan(solution.sums[outputs]).any():
                for number in range(count):
                    solution.fit(number)
            noise = Noise(*solution.sums[outputs, :3].T)
            if self.level is not None:
                noise = noise.with_prior(self.level[outputs])
            self._noise[solution, count] = noise
        return self._noise[solution, count]

    @cached_property
    def _adjusted(self) -> Solution | None:
        """With the factors that the residuals show as further columns, if there are any."""
        regression, plain, residuals = self.regression, self.plain, []
        blocks, response = plain.blocks[: self._n_reference], plain.response
        for number, block in enumerate(blocks):
            columns = regression.of_samples(regression.design.sample[block.rows])
            fitted = np.vecdot(columns, plain.fit(number).coefficients[block.owner])
            residuals.append(response.value[block.rows] - fitted)
        rows = np.concatenate([block.rows for block in blocks])
        seen = rows, response.base[rows], np.concatenate(residuals)

        def solved(factors: Factors) -> Solution:
            # Factors multiply counts, so a line through the plain curves would leave their squares.
            curves = None
            if plain.structure.is_count:
                curves = Curves(regression, self._values, response, factors.count)
            return Solution(regression, plain.structure, response, plain.blocks, curves, factors)

        factors = find_factors(regression, plain.structure, plain.common, plain.quality, *seen)
        if factors is None:
            return None
        solution = solved(factors)
        # The common covariance holds lasting factors too, and hides them, until they are out.
        for _ in range(2 if factors.lasting else 0):
            fewer = find_factors(
                regression, plain.structure, solution.common, solution.quality, *seen
            )
            if fewer is None or fewer.count > factors.count:
                break
            factors, solution = fewer, solved(fewer)
        return solution


def _chance_of_lost(plain: Estimates, adjusted: Estimates, probes: Probes) -> float:
    """The false discovery rate at which the plain answer finds more than the other does at 5%.

    A real effect often moves the very outputs that also stray together, as a pathway's genes do,
    and then goes with the factors. Only slow shapes count, since one odd sample can make a pulse.
    """
    before, after = (
        false_discovery_control(joined(each.p_values(), share * each.known))
        for each, share in [(plain, probes.share * (probes.quick == 0)), (adjusted, probes.share)]
    )
    return float(np.r_[np.sort(before), 1][np.sum(after < 0.05)])
