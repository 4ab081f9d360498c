"""Turn values of any likelihood into values on the link's scale, with their variances.

That is the working response of a generalised linear model: the curve, plus the score over the
information.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._model.likelihoods import Belief, Learned, Likelihood
from ..._model.likelihoods.base import STEP
from ..._numerics.types import Array
from ..._table.rows import Rows

# On the link's scale, a curve beyond any value.
_FAR = 30.0


@dataclass(frozen=True)
class Response:
    """Arrays over the observations, but for `floor`: each output's variance of rounding.

    Attributes
    ----------
    value, base : the working response, and the variance that the likelihood gives it.
    edge : −1 or 1 where the values only bound the curve from one side, as zeros alone do.
    """

    value: Array
    base: Array
    edge: Array
    floor: Array


@dataclass(frozen=True)
class Values:
    """Rows of one likelihood. The belief's mean is the offset of the exposure.

    `observation` numbers them from 0 without gaps, and so does `owner` their outputs.
    """

    likelihood: Likelihood
    y: Array
    censored: Array
    belief: Belief
    observation: Array
    owner: Array

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        rows: Rows,
        y: Array,
        known: Array,
        learned: Learned,
        repeats: Array,
    ) -> Values:
        """For rows in the order of their observations, which have so many `repeats`."""
        zeros, offset = np.zeros(len(y)), likelihood.offset(rows.exposure)
        belief = Belief(
            offset, zeros, zeros, known, rows.exposure, rows.output, {likelihood.name: learned}
        )
        return cls(
            likelihood,
            y,
            rows.censored,
            belief,
            np.arange(len(repeats)).repeat(repeats),
            rows.output,
        )

    @property
    def is_linear(self) -> bool:
        """Whether the values are their own working response."""
        return self.likelihood.is_conjugate and not (self.censored.any() or self.belief.known.any())

    @property
    def is_bounded(self) -> bool:
        """Whether they are yes or no, or grades."""
        return self.likelihood.is_binary or self.likelihood.takes_categories

    def mean(self, values: Array) -> Array:
        """Of each observation's repeats."""
        return np.bincount(self.observation, values) / np.bincount(self.observation)

    def side(self) -> Array:
        """For each observation, −1 or 1 if it lies at an end of its range."""
        side = self.censored
        if self.likelihood.is_discrete:
            far, none = np.full(self.observation.max() + 1, _FAR), np.zeros(self.owner.max() + 1)
            high, low = (self._score(self.around(end, none))[0] for end in (far, -far))
            side = 1 * (high >= 0) - (low <= 0)
        return np.trunc(self.mean(side))

    def around(self, curve: Array, noise: Array) -> Belief:
        """For each observation's curve, and each output's noise."""
        mean = self.belief.mean + curve[self.observation]
        return replace(self.belief, mean=mean, noise=noise[self.owner])

    def linearised(self, belief: Belief) -> tuple[Array, Array, Array]:
        """Each observation's step, its variance besides the noise, and that variance's slope."""
        score, information = (np.bincount(self.observation, each) for each in self._score(belief))
        base = variance = 1 / information
        if not self.likelihood.is_discrete:
            exact = self.likelihood.exact_score(self.y, replace(belief, known=0 * belief.known))[1]
            base = (variance - 1 / np.bincount(self.observation, exact)).clip(0)
        further = self._score(replace(belief, mean=belief.mean + STEP))[1]
        slope = (1 / np.bincount(self.observation, further) - variance) / STEP
        return score * variance, base, slope

    def _score(self, belief: Belief) -> tuple[Array, Array]:
        """With the expected information. One that followed a row's own value would bias the fit."""
        score, information = self.likelihood.exact_score(self.y, belief)
        if self.censored.any():
            score = self.likelihood.score(self.y, self.censored, belief)[0]
            information = information - sum(self._lost(at, belief, information) for at in (-1, 1))
        return score, information.clip(1e-12)

    def _lost(self, side: int, belief: Belief, information: Array) -> Array | float:
        """To censoring at the output's mean limit, as far as values beyond that are censored."""
        is_cut, owner = self.censored == side, self.owner
        if not is_cut.any():
            return 0.0
        count = np.bincount(owner, is_cut)
        limit = (np.bincount(owner, is_cut * self.y) / count.clip(1))[owner]
        beyond = np.bincount(owner, (self.censored == 0) & (side * (self.y - limit) > 0))
        found = self.likelihood.evidence(limit, np.full(len(limit), side), belief)
        chance = (count / (count + beyond).clip(1))[owner] * np.exp(found.log_density)
        return chance * (information - found.curvature).clip(0)
