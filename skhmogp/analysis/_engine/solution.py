"""Alternate each output's curves and its covariance, until neither moves."""

from __future__ import annotations

from copy import copy

import numpy as np

from ..._numerics.types import Array
from .._design.layout import Block
from .._design.regression import Regression
from .covariance import Panel, Structure
from .curves import Curves
from .factors import Factors
from .fit import Fit, LeastSquares
from .quality import next_quality
from .response import Response
from .steps import Steps

# An output has converged once a whole step is shorter than this many standard errors.
_SETTLED, _MOST_STEPS = 0.1, 100
_AMPLE_UNITS, _KEPT_BYTES = 20, 400e6


class Solution:
    """The fits of some blocks, each made when it is first needed.

    θ's prior and the samples' quality are learned from the first block. Without `curves`, the
    response stays as it is.
    """

    def __init__(
        self,
        regression: Regression,
        structure: Structure,
        response: Response,
        blocks: list[Block],
        curves: Curves | None = None,
        factors: Factors | None = None,
    ) -> None:
        self.regression, self.structure = regression, structure
        self.response = curves.response if curves else response
        self.blocks, self.curves, self.factors = blocks, curves, factors
        self.prior, count = structure.prior, regression.design.n_outputs
        self.theta = Steps(np.zeros((count, len(self.prior.centre))))
        self.quality = np.zeros(len(regression.unit))
        self.moved = np.full(count, np.nan)
        # Each output's `Fit.squares`, `df`, `kurtosis` and `carried`, once it has a fit.
        self.sums = np.full((count, 4), np.nan)
        self._kept: dict[int, Fit] = {}
        self._room = _KEPT_BYTES
        self.common = self.prior.centre.copy()
        self._converge(self._panel(blocks[0]), learns_prior=True)
        self.common = self._stiffened(blocks[0].outputs)

    @property
    def unsettled(self) -> Array:
        return self.moved > _SETTLED**2

    def settle(self, number: int) -> None:
        if np.isnan(self.moved[self.blocks[number].outputs[0]]):
            self._converge(self._panel(self.blocks[number]))

    def fit(self, number: int) -> Fit:
        """That of one block. Fits are kept as far as there is room."""
        if number in self._kept:
            return self._kept[number]
        self.settle(number)
        panel = self._panel(self.blocks[number])
        theta = self.theta.values[panel.block.outputs]
        common = self._solve(panel, np.broadcast_to(self.common, theta.shape))
        fit = self._solve(panel, theta).fit(
            common, self._trust(1), self.prior, self.regression.layout.unit
        )
        self.sums[fit.outputs] = np.column_stack([fit.squares, fit.df, fit.kurtosis, fit.carried])
        self._room -= fit.influence.nbytes + fit.hat.nbytes + 4 * fit.covariance.nbytes
        if self._room > 0:
            self._kept[number] = fit
        return fit

    def _stiffened(self, outputs: Array) -> Array:
        """The outputs' usual θ, with even shapes and an even spread as far as units are few."""
        size, theta = self.structure.size, self.prior.centre.copy()
        trust, shapes = self._trust(len(outputs)), np.exp(theta[1:size])
        theta[1:size] = np.log(trust * shapes + (1 - trust) * shapes.sum() / max(len(shapes), 1))
        theta[size:] *= trust
        theta[size] = np.median(self.theta.values[outputs, size])
        return theta

    def _trust(self, n_outputs: int) -> float:
        """In a θ from so many outputs. One from a few units follows their chance deviations."""
        units = n_outputs * max(self.regression.spare_units, 1)
        if self.regression.layout.longest == 1:
            units /= self.structure.spreads.shape[1]  # each shows the spread in one place only
        return 1 / (1 + (_AMPLE_UNITS / units) ** 2)

    def _converge(self, panel: Panel, learns_prior: bool = False) -> None:
        rows = panel.block.rows
        self._start(panel)
        for turn in range(_MOST_STEPS):
            outputs = panel.block.outputs
            self.moved[outputs] = self._step(panel, learns_prior)
            if learns_prior:
                learns_prior = (
                    np.median(self.moved[outputs]) > _SETTLED**2 and turn < _MOST_STEPS / 2
                )
                continue
            active = outputs[self.unsettled[outputs]]
            if not len(active):
                break
            if len(active) < 0.8 * len(outputs):
                panel = self._panel(self.regression.layout.block(active))
        if self.curves is not None:
            # With half of its variance, a bound's interval ends near the rule of three.
            self.response.base[rows] /= 1 + self.response.edge[rows] ** 2

    def _start(self, panel: Panel) -> None:
        """From the common θ, at the size that suits each output's first residuals."""
        outputs, size = panel.block.outputs, self.structure.size
        theta = np.tile(self.common, (len(outputs), 1))
        solved = self._solve(panel, theta)
        excess = (solved.squares + 1e-9) / solved.df.clip(1)
        theta[:, size] += np.log(excess)
        if self.curves is not None:
            noise = np.exp(theta[:, size]) + self.response.floor[outputs]
            self.curves.start(panel, self._solve(panel, theta), noise)
        self.theta.values[outputs] = theta

    def _step(self, panel: Panel, learns_prior: bool) -> Array:
        outputs = panel.block.outputs
        theta = self.theta.values[outputs]
        solved = self._solve(panel, theta)
        score = self._under_null(panel, theta, solved).score()[:2]
        if learns_prior:
            self.prior = self.prior.learned(theta, *score)
        if learns_prior and len(outputs) > 1:
            self.quality = next_quality(self.quality, solved, panel.sample)
        step = self.prior.step(theta, *score)[0]
        precision = score[1] + np.diag(1 / self.prior.variance)
        moved = self.theta.take(outputs, step, precision, np.abs(step).max(axis=1))
        return moved + (0 if self.curves is None else self.curves.step(panel, solved))

    def _under_null(self, panel: Panel, theta: Array, solved: LeastSquares) -> LeastSquares:
        """A score test of groups learns θ without them. Where they are told apart perfectly, no
        residual would otherwise show that a subject's answers go together."""
        if not self.regression.null:  # none, or the trend
            return solved
        panel = copy(panel)
        panel.columns = panel.columns[..., self.regression.term_of != self.regression.null]
        return self._solve(panel, theta)

    def _solve(self, panel: Panel, theta: Array) -> LeastSquares:
        panel.quality = panel.block.pad(self.quality[panel.sample])
        if self.factors is None:
            return LeastSquares(panel, theta, self.response)
        factors = panel.block.pad(self.factors.at(panel.block, panel.sample))
        return LeastSquares(panel, theta, self.response, factors)

    def _panel(self, block: Block) -> Panel:
        return Panel(self.regression, self.structure, block)
