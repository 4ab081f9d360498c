"""The outputs of one likelihood: fitted once, and then asked any number of questions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import fdtrc
from tqdm.auto import tqdm

from ..._model.likelihoods import Likelihood
from ..._numerics.types import Array
from .._design.layout import Block, spread_over
from .._design.probes import Probes
from .._design.regression import Regression
from .covariance import Covariance
from .estimates import Estimates, estimate, joined, probe_weights
from .factors import Factors, allowance, find_factors, lean, widened
from .fit import Fit, LeastSquares
from .moderation import Noise, moderated, topped_up
from .response import Values, working_response

# Fewer outputs than this teach too little about each other, and stand alone.
POOLED_OUTPUTS = 50
# The factors are learned from so many outputs, and the working covariance from so many rows.
_REFERENCE_OUTPUTS, _SURVEY_ROWS = 3000, 10_000
_KEPT_BYTES, _ROUNDS = 400e6, 3
# A lean that chance explains this rarely is an effect, and not noise.
_EFFECT_LEVEL = 0.005
# The factors are left in where they divide the probes' variances by less than the first number
# on average, or by less than the second for more than a small share of the probes.
_LEAST_GAIN, _RUINOUS_GAIN, _MOST_LOST = 0.9, 0.6, 0.08
_SHARED_EFFECT = (
    "The outputs share the effects of their replicas, or one effect moves them all, so they "
    "stand or fall together. Each p-value holds by itself, but chance can make many of them "
    "small at once: don't take their number as further evidence."
)


@dataclass(frozen=True)
class Answer:
    """Estimates for a pool's outputs, and what the user should know of them."""

    estimates: Estimates
    warnings: tuple[str, ...] = ()


class Pool:
    """`level` is each output's, and `comparable` says that their variances are in one unit."""

    def __init__(
        self,
        regression: Regression,
        values: Values,
        likelihood: Likelihood,
        outputs: Array,
        level: Array,
        comparable: bool,
    ) -> None:
        self.regression, self.level, self.comparable = regression, level, comparable
        self.pooled = len(outputs) >= POOLED_OUTPUTS
        outputs = outputs[np.argsort(level[outputs], kind="stable")]
        levels = level[outputs] if self.pooled else level[:0]
        self.response = working_response(regression, values, likelihood, outputs, levels)
        # The first block spans all levels, and is a part of the reference, which comes next.
        reference, layout = spread_over(outputs, _REFERENCE_OUTPUTS), regression.layout
        survey = spread_over(reference, max(_SURVEY_ROWS // layout.padded_rows, 20) * self.pooled)
        parts = reference[~np.isin(reference, survey)], outputs[~np.isin(outputs, reference)]
        self._reference = [layout.block(survey)] if self.pooled else []
        self._reference += layout.blocks(parts[0], len(regression))
        self._blocks = self._reference + list(layout.blocks(parts[1], len(regression)))
        self._kept: dict[tuple[int, bool], Fit] = {}
        self._room = _KEPT_BYTES
        self._noise: dict[tuple[int, bool], Noise] = {}
        # All that is estimated follows this order. The coefficients are the latest answer's.
        self.outputs = np.concatenate([block.outputs for block in self._blocks])
        self.coefficients = np.zeros((len(outputs), len(regression)))

    def answer(self, probes: Probes, adjust: bool, progress: tqdm) -> Answer:
        """With `adjust`, the noise that outputs share is taken out where that helps."""
        factors = self._factors
        if adjust and factors and (estimates := self._adjusted(factors, probes, progress)):
            return Answer(estimates)
        estimates, noise, _ = self._estimates(len(self._blocks), probes, probes.space, progress)
        # Left in, shared replica effects make many outputs say no more of the noise than a few.
        shared = factors is not None and factors.lasting
        if self.pooled and not shared:
            return Answer(moderated(estimates, noise))
        # With one row from each replica, there is only noise.
        family = np.maximum(probes.quick, self.regression.layout.longest == 1)
        estimates = topped_up(estimates, Noise(noise.squares, noise.df), family)
        return Answer(estimates, (_SHARED_EFFECT,) * shared)

    def _adjusted(self, factors: Factors, probes: Probes, progress: tqdm) -> Estimates | None:
        """None where the factors would swallow effects."""
        reference = list(self._fits(len(self._reference), True))
        noise = self._noise_of(len(reference), True, [(fit.squares, fit.df) for fit in reference])
        space = np.column_stack([probes.space, -lean(reference, probes.space, noise.variance)])
        gain, is_effect = self._gain(probes, space)
        if is_effect:
            return None
        if factors.complete and not factors.lasting:
            return moderated(*self._estimates(len(self._blocks), probes, space, progress)[:2])
        estimates, noise, carried = self._estimates(len(reference), probes, space)
        estimates, usual = moderated(estimates, noise), carried.mean() + 1e-200
        excess = allowance(estimates, probes.share, carried / usual)
        # Estimates that are wider than with the factors left in show many true effects.
        net = np.log(gain / (1 + excess))
        lost = probes.share @ (net < np.log(_RUINOUS_GAIN))
        if probes.share @ net < np.log(_LEAST_GAIN) or lost > _MOST_LOST:
            if not factors.lasting:
                return None
            excess = excess.clip(max=(gain - 1).clip(0))
        if len(reference) < len(self._blocks):
            estimates, noise, carried = self._estimates(len(self._blocks), probes, space, progress)
            estimates = moderated(estimates, noise)
        progress.update(len(self.outputs) * (len(reference) == len(self._blocks)))
        estimates = widened(estimates, np.outer(carried / usual, excess))
        # How much of what is left an output carries is known no better than the samples allow.
        return replace(estimates, df=estimates.df / (1 + estimates.df / factors.df))

    def _gain(self, probes: Probes, space: Array) -> tuple[Array, bool]:
        """By what factor each probe's variance falls, and whether the lean is more than chance."""
        (plain,), (adjusted,) = self._fits(1, False), self._fits(1, True)
        width, n_contrasts = len(self.regression), probes.shapes.shape[1]
        weights = probe_weights(adjusted, probes, space)
        before = estimate(plain, weights[..., :width], n_contrasts)
        after = estimate(adjusted, weights, n_contrasts)
        removed = (weights[..., width:] @ adjusted.coefficients[:, width:, None]) ** 2
        removed = removed.reshape(*before.unit.shape, -1).sum(axis=2) / before.rank.clip(1)
        known = before.known & after.known

        def mean(values: Array) -> Array:
            return np.where(known, values, 0).sum(axis=0) / known.sum(axis=0).clip(1)

        gain = np.exp(mean(np.log(before.variance / after.variance)))
        total = before.variance + after.variance
        chance = np.maximum(mean((before.variance - after.variance) / total), 0.05)
        p_values = fdtrc(n_contrasts, mean(before.df).clip(1), mean(removed / total) / chance)
        return gain, bool(joined(p_values[None], probes.share[None])[0] < _EFFECT_LEVEL)

    def _estimates(
        self, count: int, probes: Probes, space: Array, progress: tqdm | None = None
    ) -> tuple[Estimates, Noise, Array]:
        """For the first blocks. The last is the size of each output's loadings, over its noise."""
        parts, sums, coefficients = [], [], []
        adjusted = space.shape[1] > len(self.regression)
        for fit in self._fits(count, adjusted):
            parts.append(estimate(fit, probe_weights(fit, probes, space), probes.shapes.shape[1]))
            sums.append((fit.squares, fit.df))
            coefficients.append(fit.coefficients)
            if progress is not None:
                progress.update(len(fit.outputs))
        self.coefficients, loadings = np.hsplit(np.vstack(coefficients), [len(self.regression)])
        estimates, noise = Estimates.stack(parts), self._noise_of(count, adjusted, sums)
        own = np.maximum(noise.squares / noise.df.clip(1), estimates.least[:, 0])
        return estimates, noise, (loadings**2).sum(axis=1) / own

    def _noise_of(self, count: int, adjusted: bool, sums: list[tuple[Array, Array]]) -> Noise:
        if (count, adjusted) not in self._noise:
            noise = Noise(*map(np.concatenate, zip(*sums, strict=True)))
            if self.pooled and self.comparable:
                noise = noise.with_prior(self.level[self.outputs[: len(noise.df)]])
            self._noise[count, adjusted] = noise
        return self._noise[count, adjusted]

    def _fits(self, count: int, adjusted: bool) -> Iterator[Fit]:
        """Those of the first blocks, with the factors or without. They are kept if they fit."""
        for number, block in enumerate(self._blocks[:count]):
            fit = self._kept.get((number, adjusted)) or self._fit(block, adjusted)
            size = fit.influence.nbytes + fit.hat.nbytes + 2 * fit.covariance.nbytes
            if (number, adjusted) not in self._kept and size <= self._room:
                self._kept[number, adjusted], self._room = fit, self._room - size
            yield fit

    def _fit(self, block: Block, adjusted: bool) -> Fit:
        rows = self._rows(block, self._factors if adjusted else None)
        if self.pooled:
            return rows.fit(self._own_covariance if adjusted else self._covariance)
        smooth, refined = rows.learn(self._independent, pooled=False)
        return replace(rows.fit(refined), guide=rows.fit(smooth).covariance)

    def _rows(self, block: Block, factors: Factors | None = None) -> LeastSquares:
        sample = self.regression.design.sample[block.rows]
        columns = factors.at(block, sample) if factors else None
        return LeastSquares(self.regression, self.response, block, columns)

    def _survey(self, factors: Factors | None) -> Covariance:
        return self._rows(self._blocks[0], factors).learn(self._independent, pooled=True)[1]

    @cached_property
    def _independent(self) -> Covariance:
        return Covariance.independent(self.regression)

    @cached_property
    def _covariance(self) -> Covariance:
        return self._survey(None)

    @cached_property
    def _own_covariance(self) -> Covariance:
        """Of what the factors leave, unless they could pass for all that replicas have."""
        factors = self._factors
        if factors and factors.lasting and factors.count >= self.regression.spare_units:
            return self._covariance
        return self._survey(factors)

    @cached_property
    def _factors(self) -> Factors | None:
        if not self.pooled:
            return None
        rows = np.concatenate([block.rows for block in self._reference])
        parts = [self._rows(block).residuals(self._independent)[0] for block in self._reference]
        seen = rows, self.response.weight[rows], np.concatenate(parts)
        factors = find_factors(self.regression, self._covariance, *seen)
        # The working covariance knows little of several curves within a unit, so each output's
        # own deviations along them would pass for lasting factors.
        if factors and factors.lasting and self.regression.curve.max() > self.regression.unit.max():
            return None
        # It holds lasting factors too, and hides them, until they are out.
        for _ in range(_ROUNDS if factors and factors.lasting else 0):
            fewer = find_factors(self.regression, self._survey(factors), *seen)
            if not (fewer and factors and fewer.count < factors.count):
                break
            factors = fewer
        return factors
