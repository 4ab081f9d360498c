"""Turn values of any likelihood into values on the link's scale, with weights.

That is the working response of a generalised linear model. It is taken around a penalised fit,
which the engine's own regression then frees of its shrinkage. Where rows say much, the result is
that of maximum likelihood. Where they say little, the fit is nearly flat, and tests are score
tests, which keep their level among zeros and ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._model.likelihoods import Belief, Likelihood
from ..._numerics.types import Array
from .._design.layout import Block, spread_over
from .._design.regression import Regression

# The last step is left to the engine, so the fit need only come within a part of a row's error.
_STEPS, _SETTLED = 12, 0.15
# On the link's scale: the longest step of a discrete row, and a curve beyond any value.
_LONGEST_STEP, _FAR = 4.0, 30.0
# The prior variance of a term's coefficients at the start, and where the rows show no effect.
_LOOSE, _TIGHT = 100.0, 0.1
_SLOW_FUNCTIONS = 5
_NOISE_OUTPUTS, _NOISE_BIN = 480, 60


@dataclass(frozen=True)
class Values:
    """Every row's transformed value, its censoring, and a first guess at its curve.

    The belief's mean is the offset of the exposure.
    """

    y: Array
    censored: Array
    rough: Array
    belief: Belief


@dataclass(frozen=True)
class Response:
    """Arrays over all rows, filled in for the outputs that were asked for.

    Attributes
    ----------
    value, weight : the weight is the inverse variance, up to a factor for each output.
    least : the variance that the likelihood gives a row without any noise, times its weight.
    edge : −1 or 1 where the rows only bound the curve from one side, as zeros alone do.
    """

    value: Array
    weight: Array
    least: Array
    edge: Array


def working_response(
    regression: Regression, values: Values, likelihood: Likelihood, outputs: Array, level: Array
) -> Response:
    """`outputs` come by rising `level`, which is empty unless they are pooled."""
    count = len(values.y)
    if likelihood.is_conjugate and not (values.censored.any() or values.belief.known.any()):
        return Response(values.y, np.ones(count), np.zeros(count), np.zeros(count))
    result, noise = Response(*np.zeros((4, count))), None
    if likelihood.is_discrete and likelihood.start_noise and len(level):
        noise = np.zeros(outputs.max() + 1)
        noise[outputs] = _common_noise(regression, values, likelihood, outputs, level)
    for block in regression.layout.blocks(outputs, len(regression)):
        fit = _PenalisedFit(regression, values, likelihood, block)
        fit.run(None if noise is None else noise[block.outputs])
        for whole, part in zip(vars(result).values(), fit.response(), strict=True):
            whole[block.rows] = part
    return result


def _common_noise(
    regression: Regression, values: Values, likelihood: Likelihood, outputs: Array, level: Array
) -> Array:
    """The median dispersion at each output's level.

    It only sets weights. An output's own would hide how noisy it is from the moderation.
    """
    chosen, logs = spread_over(np.arange(len(outputs)), _NOISE_OUTPUTS), []
    for block in regression.layout.blocks(outputs[chosen], len(regression)):
        fit = _PenalisedFit(regression, values, likelihood, block)
        fit.run(None)
        logs.append(np.log(fit.noise))
    table = np.column_stack([level[chosen], np.concatenate(logs)])
    bins = np.array_split(table, max(1, len(table) // _NOISE_BIN) if np.ptp(level) else 1)
    return np.exp(np.interp(level, *np.array([np.median(part, axis=0) for part in bins]).T))


class _PenalisedFit:
    """Fisher scoring for a block of outputs, with rows taken as independent.

    The level, the slow and the quick part of each term have a prior variance for each output,
    learned by the update of Wood and Fasiolo (Biometrics 73, 2017).
    """

    def __init__(
        self, regression: Regression, values: Values, likelihood: Likelihood, block: Block
    ) -> None:
        self.likelihood, self.block, self.owner = likelihood, block, block.owner
        self.y, self.censored = values.y[block.rows], values.censored[block.rows]
        self.belief, self.curve = values.belief.take(block.rows), values.rough[block.rows]
        columns = block.pad(regression.of_samples(regression.design.sample[block.rows]))
        self.columns = columns.reshape(len(block.outputs), -1, len(regression))
        pace = np.digitize(regression.function_of, [1, _SLOW_FUNCTIONS])
        part = np.unique(3 * regression.term_of + pace, return_inverse=True)[1]
        self.parts = np.eye(part.max() + 1)[part]
        self.count = np.bincount(self.owner)
        self.noise = np.full(len(self.count), likelihood.start_noise)
        if not likelihood.is_discrete:
            centre = self._mean(self.curve)[self.owner]
            self.noise = self._mean((self.curve - centre) ** 2).clip(1e-6)

    def run(self, noise: Array | None) -> None:
        """With no `noise` given, each output learns its own."""
        learns = noise is None and self.likelihood.start_noise > 0
        self.noise = self.noise if noise is None else noise
        prior = np.full((len(self.count), self.parts.shape[1]), _LOOSE)
        target = self.curve
        weight = 1 / (self.likelihood.rough_sites(self.y, self.belief)[1] + self.noise[self.owner])
        for _ in range(_STEPS):
            prior[:, 0] = 1e6  # the output's own level
            self.penalty = penalty = 1 / prior @ self.parts.T
            covariance, coefficients, curve = self._solve(target, weight, penalty)
            moved, self.curve = np.abs(curve - self.curve), curve
            used = 1 - np.diagonal(covariance, axis1=1, axis2=2) * penalty
            prior = (coefficients**2 @ self.parts + _TIGHT) / (used @ self.parts + 1)
            change = self._learn_noise(used.sum(axis=1)) if learns else 0.0
            if max(np.sqrt(np.mean(moved**2 * weight.clip(1))), 3 * change) < _SETTLED:
                break
            step, weight = self._step()
            if self.likelihood.is_discrete:
                step = step.clip(-_LONGEST_STEP, _LONGEST_STEP)
            target = curve + step

    def response(self) -> tuple[Array, Array, Array, Array]:
        step, weight = self._step()
        noise, edge = self.noise[self.owner], self._side()
        if edge.any():
            # A row is a mere bound if no row nearby holds the fit back from following it.
            ridge = 1e-10 * self._mean(weight)[:, None] * np.ones(len(self.parts))
            covariance, _, followed = self._solve(step, weight, ridge)
            edge *= followed * edge > 0.9 * step * edge
            reach = np.einsum("gnp,gnp->gn", self.columns @ covariance, self.columns)
            self._draw_back(edge, self.block.unpad(reach) * weight, step, weight)
        if self.likelihood.is_discrete:
            least = weight / self._score(self.curve, 1e-6 * noise)[1]
        else:
            least = weight * self.belief.known
            if self.censored.any():
                # A weight that followed the row's own value would bias what replicas share. So
                # rows take the share of information that censoring leaves to those around them.
                full = self.likelihood.exact_score(self.y, self._belief(self.curve, noise))[1]
                share = (weight / full).clip(max=1)
                around = self._solve(share, full, self.penalty)[2].clip(share / 4, 1)
                step, weight, least = step * weight / (full * around), full * around, 1 - around
            weight, least = weight * noise, least * noise
        return self.curve + step, weight, least, edge

    def _side(self) -> Array:
        """−1 or 1 for a value at an end of its range."""
        if not self.likelihood.is_discrete:
            return self.censored.astype(float)
        noise, far = self.noise[self.owner], np.full(len(self.y), _FAR)
        return 1.0 * (self._score(far, noise)[0] >= 0) - (self._score(-far, noise)[0] <= 0)

    def _draw_back(self, edge: Array, leverage: Array, step: Array, weight: Array) -> None:
        """Zeros alone pull a fit to where they say nothing, and Wald's test then loses its power.

        So their curve goes back to where half an event is expected, as in Haldane's correction,
        though not past the output's mean. An interval then ends near the rule of three.
        """
        (rows,) = np.nonzero(edge)
        side, noise, own = edge[rows], self.noise[self.owner[rows]], self.belief.take(rows)
        unit = np.ones(len(rows)) if self.likelihood.is_discrete else noise
        pace = 1.0 if self.likelihood.is_discrete else 0.4 * np.sqrt(noise)
        curve, centre = self.curve[rows], self._mean(self.curve)[self.owner[rows]]
        for _ in range(2):
            lacking = np.log((leverage[rows] / 2 / (weight[rows] * unit)).clip(1))
            curve = curve - side * np.minimum(pace * lacking, side * (curve - centre)).clip(0)
            belief = replace(own, mean=curve + own.mean, noise=noise)
            found = self.likelihood.working_residual(self.y[rows], self.censored[rows], belief)
            self.curve[rows], (step[rows], weight[rows]) = curve, found

    def _solve(self, target: Array, weight: Array, penalty: Array) -> tuple[Array, Array, Array]:
        shape, places = (len(self.count), -1, 1), np.arange(len(self.parts))
        weighted = (self.columns * self.block.pad(weight).reshape(shape)).mT
        gram = weighted @ self.columns
        gram[:, places, places] += penalty + 1e-14 * gram[:, :1, 0]
        covariance = np.linalg.inv(gram)
        coefficients = covariance @ (weighted @ self.block.pad(target).reshape(shape))
        return covariance, coefficients[..., 0], self.block.unpad(self.columns @ coefficients)

    def _belief(self, curve: Array, noise: Array) -> Belief:
        return replace(self.belief, mean=curve + self.belief.mean, noise=noise)

    def _score(self, curve: Array, noise: Array) -> tuple[Array, Array]:
        score, information = self.likelihood.score(
            self.y, self.censored, self._belief(curve, noise)
        )
        return score, information.clip(1e-12)

    def _step(self) -> tuple[Array, Array]:
        belief = self._belief(self.curve, self.noise[self.owner])
        return self.likelihood.working_residual(self.y, self.censored, belief)

    def _learn_noise(self, used: Array) -> float:
        """One step towards the restricted likelihood's maximum. Returns its typical size."""
        belief = self._belief(self.curve, self.noise[self.owner])
        evidence = self.likelihood.evidence(self.y, self.censored, belief)
        left = (1 - used / self.count).clip(0.2)
        ratio = self._mean(evidence.quadratic) / (left * self._mean(evidence.trace)).clip(1e-12)
        before, self.noise = self.noise, (self.noise * ratio.clip(0.1, 10)).clip(1e-8, 1e3)
        return float(np.abs(np.log(self.noise / before)).mean())

    def _mean(self, values: Array) -> Array:
        return np.bincount(self.owner, values) / self.count
