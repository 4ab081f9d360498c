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
# So many outputs teach the factors, and so many rows the working covariance.
_TEACHERS, _SURVEY_ROWS = 3000, 10_000
_KEPT_BYTES = 400e6
# A lean that chance explains this rarely is an effect, and not noise.
_EFFECT_LEVEL = 0.005
_SHARED_EFFECT = (
    "The outputs share the effects of their replicas, or one effect moves them all, so they "
    "stand or fall together. Each p-value holds by itself, but chance can make many of them "
    "small at once: don't take their number as further evidence."
)


@dataclass(frozen=True)
class Answer:
    """Estimates for these outputs, and what the user should know of them."""

    outputs: Array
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
        # The first block spans all levels, and is a sample of the teachers, who come next.
        teachers, layout = spread_over(outputs, _TEACHERS), regression.layout
        survey = spread_over(teachers, max(_SURVEY_ROWS // layout.padded_rows, 20) * self.pooled)
        parts = teachers[~np.isin(teachers, survey)], outputs[~np.isin(outputs, teachers)]
        self._teaching = [layout.block(survey)] if self.pooled else []
        self._teaching += layout.blocks(parts[0], len(regression))
        self._blocks = self._teaching + list(layout.blocks(parts[1], len(regression)))
        self._kept: dict[tuple[int, bool], Fit] = {}
        self._room = _KEPT_BYTES
        self._noise: dict[bool, Noise] = {}
        # All that is estimated follows this order. The coefficients are the latest answer's.
        self.outputs = np.concatenate([block.outputs for block in self._blocks])
        self.coefficients = np.zeros((len(outputs), len(regression)))

    def answer(self, probes: Probes, adjust: bool, progress: tqdm) -> Answer:
        """With `adjust`, the noise that outputs share is taken out where that helps."""
        if adjust and self._factors and (answer := self._adjusted(self._factors, probes, progress)):
            return answer
        estimates, noise = self._estimates(probes, probes.space, False, progress)
        # Left in, shared replica effects make many outputs say no more of the noise than a few.
        shared = self._factors is not None and self._factors.lasting
        if self.pooled and not shared:
            return Answer(self.outputs, moderated(estimates, noise))
        trusted = probes.quick | (self.regression.layout.longest == 1)
        noise = Noise(noise.squares, noise.df)
        return Answer(
            self.outputs, topped_up(estimates, noise, trusted), (_SHARED_EFFECT,) * shared
        )

    def _adjusted(self, factors: Factors, probes: Probes, progress: tqdm) -> Answer | None:
        teachers = list(self._fits(len(self._teaching), True))
        space = np.column_stack([probes.space, -lean(teachers, probes.space, self._teachers_noise)])
        gain, is_effect = self._gain(probes, space)
        if is_effect:
            return None
        estimates, noise = self._estimates(probes, space, True, progress)
        estimates, count = moderated(estimates, noise), len(self._teachers_noise)
        if factors.complete and not factors.lasting:
            return Answer(self.outputs, estimates)
        carried = self._loadings / (noise.squares / noise.df.clip(1) + estimates.least[:, 0])
        carried /= carried[:count].mean() + 1e-200
        # The allowance stops where it undoes the factors' gain: beyond that, wide estimates are
        # many true effects, which the factors would only swallow.
        most = (gain - 1).clip(0)
        excess = allowance(estimates, probes.share, carried, count, most)
        if probes.share @ (excess >= most) > 0.9 and not factors.lasting:
            return None
        estimates = widened(estimates, np.outer(carried, excess))
        # How much of what is left an output carries is known no better than the samples allow.
        df = estimates.df / (1 + estimates.df / factors.df)
        return Answer(self.outputs, replace(estimates, df=df))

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
        self, probes: Probes, space: Array, adjusted: bool, progress: tqdm
    ) -> tuple[Estimates, Noise]:
        parts, sums = [], []
        for fit in self._fits(len(self._blocks), adjusted):
            parts.append(estimate(fit, probe_weights(fit, probes, space), probes.shapes.shape[1]))
            sums.append((fit.coefficients, fit.squares, fit.df))
            progress.update(len(fit.outputs))
        coefficients, squares, df = map(np.concatenate, zip(*sums, strict=True))
        self.coefficients, loadings = np.split(coefficients, [len(self.regression)], axis=1)
        self._loadings = (loadings**2).sum(axis=1)
        if adjusted not in self._noise:
            self._noise[adjusted] = self._with_prior(Noise(squares, df))
        return Estimates.stack(parts), self._noise[adjusted]

    def _with_prior(self, noise: Noise) -> Noise:
        """For the first outputs, or all."""
        level = self.level[self.outputs[: len(noise.df)]]
        return noise.with_prior(level) if self.pooled and self.comparable else noise

    @cached_property
    def _teachers_noise(self) -> Array:
        sums = [(fit.squares, fit.df) for fit in self._fits(len(self._teaching), True)]
        return self._with_prior(Noise(*map(np.concatenate, zip(*sums, strict=True)))).variance

    def _fits(self, count: int, adjusted: bool) -> Iterator[Fit]:
        """Those of the first blocks, with the factors or without. They are kept if they fit."""
        for number, block in enumerate(self._blocks[:count]):
            fit = self._kept.get((number, adjusted)) or self._fit(block, adjusted)
            size = fit.influence.nbytes + fit.hat.nbytes + 2 * fit.covariance.nbytes
            if (number, adjusted) not in self._kept and size <= self._room:
                self._kept[number, adjusted], self._room = fit, self._room - size
            yield fit

    def _fit(self, block: Block, adjusted: bool) -> Fit:
        rows = self._rows(block, adjusted)
        if self.pooled:
            return rows.fit(self._covariance)
        smooth, refined = rows.learn(self._independent, pooled=False)
        return replace(rows.fit(refined), guide=rows.fit(smooth).covariance)

    def _rows(self, block: Block, adjusted: bool) -> LeastSquares:
        sample = self.regression.design.sample[block.rows]
        factors = self._factors.at(block, sample) if adjusted and self._factors else None
        return LeastSquares(self.regression, self.response, block, factors)

    @cached_property
    def _independent(self) -> Covariance:
        return Covariance.independent(self.regression)

    @cached_property
    def _covariance(self) -> Covariance:
        return self._rows(self._blocks[0], False).learn(self._independent, pooled=True)[1]

    @cached_property
    def _factors(self) -> Factors | None:
        if not self.pooled:
            return None
        parts = [self._rows(block, False).residuals(self._independent) for block in self._teaching]
        rows = np.concatenate([block.rows for block in self._teaching])
        residual = np.concatenate([part[0] for part in parts])
        weight = self.response.weight[rows]
        return find_factors(self.regression, self._covariance, rows, weight, residual)
