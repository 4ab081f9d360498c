"""The curves around which values that are not normal are linearised.

They solve the generalised estimating equations (Liang and Zeger, Biometrika 73, 1986), under two
weak priors:

    Xᵀ V⁻¹ (step + Jeffreys' term) = P β

Jeffreys' prior adds half an event to a cell that has none (Firth, Biometrika 80, 1993). P draws
each term towards zero as far as the rows don't show it, so that no weight follows the
chance of a few events. Estimates are then taken without P, and so are not shrunk.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._numerics.types import Array
from .._design.layout import Block, runs
from .._design.regression import Regression
from .covariance import Panel, flat
from .fit import LeastSquares
from .response import Response, Values
from .steps import Steps

# On the link's scale, the prior variance of what a term adds: at the start, and if nothing shows.
# The last is the precision of a term that a score test holds at zero, over the rows'.
_LOOSE, _TIGHT, _HELD = 4.0, 0.01, 1e8
_SLOW_FUNCTIONS = 5


class Curves:
    """For all outputs of a cohort, whose `values` come in the order of their observations.

    The level, the slow and the quick bends of each term have a variance for each output, learned
    by the update of Wood and Fasiolo (Biometrics 73, 2017). So do the shifts of each batch column.
    The curves may hold some factors too, whose loadings come last. `response` is a copy, which the
    steps change.
    """

    def __init__(
        self, regression: Regression, values: Values, response: Response, n_factors: int = 0
    ) -> None:
        design, self.values = regression.design, values
        self.response = Response(*(each.copy() for each in vars(response).values()))
        self._repeats, self._starts = design.repeats, np.cumsum(design.repeats) - design.repeats
        pace = np.digitize(regression.function_of, [1, _SLOW_FUNCTIONS])
        pace[regression.term_of >= len(regression.terms)] = 1
        part = np.unique(3 * regression.term_of + pace, return_inverse=True)[1]
        self._parts = np.pad(np.eye(part.max() + 1)[part], [(0, n_factors), (0, 0)])
        # The priors are on what each column adds to the curve. The output's own level has none.
        self._sizes = np.pad(np.diag(regression.gram)[1:], (1, n_factors))
        self._held = np.pad(_HELD * (regression.term_of[1:] == regression.null), (1, n_factors))
        self._variance = np.full((design.n_outputs, part.max() + 1), _LOOSE)
        self._coefficients = Steps(np.zeros((design.n_outputs, len(self._sizes))))
        self._noise, self._side = np.zeros(design.n_outputs), values.side()

    def start(self, panel: Panel, rough: LeastSquares, noise: Array) -> None:
        """From the fit of rough values, and each output's variance about it."""
        outputs = panel.block.outputs
        root = rough.inverse_root(self._precision(rough))
        self._coefficients.values[outputs] = np.vecmat(np.matvec(root, rough.target), root)
        self._noise[outputs] = 0 if self.values.likelihood.is_discrete else noise
        self._linearise(panel.block, rough, root)

    def step(self, panel: Panel, solved: LeastSquares) -> Array:
        """One step of Fisher scoring. Returns each output's squared length of it, in errors."""
        outputs, precision = panel.block.outputs, self._precision(solved)
        root, old = solved.inverse_root(precision), self._coefficients.values[outputs]
        new = np.vecmat(np.matvec(root, solved.target), root)
        used = 1 - precision * (root**2).sum(axis=1)
        squares, count = (new**2 * self._sizes) @ self._parts, self._parts.sum(axis=0)
        self._variance[outputs] = (squares + _TIGHT / count) / (used @ self._parts + 1)

        change = np.abs(np.matvec(flat(solved.columns), new - old)).max(axis=1)
        moved = self._coefficients.take(outputs, new - old, solved.gram, change)
        moved += self._learn(panel.block, solved, used.sum(axis=1))
        self._linearise(panel.block, solved, root)
        return moved

    def _precision(self, solved: LeastSquares) -> Array:
        """P, weakened as far as the scatter is not the likelihood's: large counts need none."""
        block, variance = solved.block, self._variance[solved.block.outputs] @ self._parts.T
        shares = self.response.base[block.rows] / block.unpad(solved.covariance.diagonal)
        share = np.bincount(block.owner, shares.clip(max=1)) / solved.count
        held = self._held * np.einsum("gpp->gp", solved.gram)
        return share[:, None] * self._sizes / variance.clip(1e-100) + held + solved.precision

    def _linearise(self, block: Block, solved: LeastSquares, root: Array) -> None:
        values, curve = self._of(block), solved.fitted(self._coefficients.values[block.outputs])
        step, base, slope = values.linearised(values.around(curve, self._noise[block.outputs]))
        # Half the leverage, times the slope of the log of the weight.
        variance = block.unpad((solved.rotated(root) ** 2).sum(axis=3))
        leverage = variance / block.unpad(solved.covariance.diagonal)
        jeffreys = -leverage * slope / 2 * (not self._held.any())  # a score test needs none
        # Values are mere bounds where the priors hold the curve back, and no other value does.
        side, response = self._side[block.rows], self.response
        residual = np.abs(response.value[block.rows] - solved.fitted(solved.coefficients))
        is_free = np.where(residual < np.abs(step) / 5, 10, 2) * np.abs(jeffreys) > np.abs(step)
        response.edge[block.rows] = side * is_free
        response.value[block.rows], response.base[block.rows] = curve + step + jeffreys, base

    def _learn(self, block: Block, solved: LeastSquares, used: Array) -> Array | float:
        """One step for the scale of continuous values, or for the thresholds between grades."""
        likelihood, outputs = self.values.likelihood, block.outputs
        if likelihood.is_discrete and not likelihood.takes_categories:
            return 0.0
        values, curve = self._of(block), solved.fitted(self._coefficients.values[outputs])
        belief = values.around(curve, self._noise[outputs])
        evidence = likelihood.evidence(values.y, values.censored, belief)
        if likelihood.takes_categories:
            learned, moved = likelihood.spaced(belief, evidence)
            belief = replace(self.values.belief, learned={likelihood.name: learned})
            self.values = replace(self.values, belief=belief)
            return moved[outputs]
        seen, expected = (
            np.bincount(values.owner, v) for v in (evidence.quadratic, evidence.trace)
        )
        expected *= (1 - used / np.bincount(values.owner)).clip(1e-3)
        noise = self._noise[outputs] * (seen / expected.clip(1e-12)).clip(0.1, 10)
        before, self._noise[outputs] = self._noise[outputs], noise + self.response.floor[outputs]
        return np.log(self._noise[outputs] / before) ** 2 * expected / 2

    def _of(self, block: Block) -> Values:
        values, repeats = self.values, self._repeats[block.rows]
        rows = runs(self._starts[block.rows], repeats)
        return Values(
            values.likelihood,
            values.y[rows],
            values.censored[rows],
            values.belief.take(rows),
            np.arange(len(repeats)).repeat(repeats),
            block.owner.repeat(repeats),
        )
