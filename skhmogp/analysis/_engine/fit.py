"""Generalised least squares for a block of outputs, kept in a form that any question can use."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import polygamma

from ..._numerics.linalg import whitener
from ..._numerics.types import Array
from .covariance import Covariance, Panel, Prior, flat
from .response import Response

# Too small to shrink anything. It picks the smoothest curves among those that fit equally well.
_RIDGE = 1e-13


@dataclass(frozen=True)
class Fit:
    """Arrays over the block's outputs, in whitened rows.

    Attributes
    ----------
    units : (outputs, units)
        Their codes.
    coefficients : (outputs, columns)
        Those of the regression, and then any factors' loadings.
    carried : (outputs,)
        The loadings' sum of squares, over the output's own noise.
    covariance : (outputs, columns, columns)
        Under the output's working covariance. It includes the error of bridging gaps in the rows.
    added : (outputs, columns, columns)
        What the error of θ adds to that (Kackar and Harville, JASA 79, 1984).
    guide : (outputs, columns, columns)
        The covariance that probes are matched to. One that is fitted closely to an output's own
        residuals would pick the directions in which those happen to be small.
    common, squares, df : (outputs, columns, columns), (outputs,), (outputs,)
        The same under the θ that is common to the outputs, with the residuals' sum of squares and
        degrees of freedom. An output is compared with the others by this yardstick.
    skew : (outputs,)
        What multiplies a variance, because a few skewed counts hide their spread; see `_skew`.
    kurtosis : (outputs,)
        That of the residuals, beyond the normal's and what chance explains.
    given, whole : (outputs, columns, columns)
        The covariance if observations were independent, with the variances that the likelihood
        gives them, and with their whole ones.
    fragile : (outputs, columns, columns)
        What single counts do to the coefficients beyond their linear share; see `_fragile`.
    unknown : (outputs, columns, columns) or None
        The projection on what the rows say nothing of.
    edge : (outputs, columns)
        How the coefficients move if the values that are mere bounds all give way by one.
    influence, hat, residual : (outputs, units, rows, ...)
        Each row's weight in the coefficients, and each unit's block of the hat matrix.
    """

    outputs: Array
    units: Array
    coefficients: Array
    carried: Array
    covariance: Array
    added: Array
    guide: Array
    common: Array
    squares: Array
    df: Array
    skew: Array
    kurtosis: Array
    given: Array
    whole: Array
    fragile: Array
    unknown: Array | None
    edge: Array
    influence: Array
    hat: Array
    residual: Array


class LeastSquares:
    """For each output's θ. `factors` are further padded columns, with random coefficients.

    Attributes
    ----------
    gram, target : XᵀV⁻¹X and XᵀV⁻¹y.
    root : a square root of the coefficients' covariance, which is rootᵀ root.
    axes, residual : the whitened columns times rootᵀ, and the whitened residuals. Both are padded.
    """

    def __init__(
        self, panel: Panel, theta: Array, response: Response, factors: Array | None = None
    ) -> None:
        self.block, self.response, self.width = panel.block, response, panel.columns.shape[3]
        base, value = self._padded(response.base), self._padded(response.value)
        self.covariance = Covariance(panel, theta, base, response.floor[self.block.outputs])
        self.count = self.block.filled.sum(axis=(1, 2))
        parts = [panel.columns] if factors is None else [panel.columns, factors]
        table = np.concatenate([*parts, value[..., None]], axis=3)
        self.columns, table = table[..., :-1], flat(self.covariance.whiten(table))
        products = table[..., :-1].mT @ table
        self.gram, self.target = products[..., :-1], products[..., -1]
        self.ridge = _RIDGE * np.einsum("gpp->g", self.gram[:, : self.width, : self.width])
        # A loading is about as large as the output's own noise.
        weights = (self.covariance.scale[..., 0] ** 2 * self.block.filled).sum(axis=(1, 2))
        self.precision = np.outer(weights / self.count, np.arange(self.gram.shape[1]) >= self.width)
        self.root = self.inverse_root(self.precision)
        axes = table[..., :-1] @ self.root.mT
        scores = np.vecmat(table[..., -1], axes)
        self.coefficients = np.vecmat(scores, self.root)
        self.axes = axes.reshape(self.columns.shape)
        self.residual = (table[..., -1] - np.matvec(axes, scores)).reshape(value.shape)

    @property
    def squares(self) -> Array:
        return (self.residual**2).sum(axis=(1, 2))

    @property
    def df(self) -> Array:
        return (self.count - np.einsum("gusp,gusp->g", self.axes, self.axes)).clip(0)

    def inverse_root(self, precision: Array) -> Array:
        """`root` under a normal prior on the coefficients."""
        gram = self.gram.copy()
        np.einsum("gpp->gp", gram)[...] += precision + self.ridge[:, None]
        return whitener(gram)

    def rotated(self, root: Array) -> Array:
        """The padded columns times rootᵀ."""
        return (flat(self.columns) @ root.mT).reshape(self.columns.shape)

    def fitted(self, coefficients: Array) -> Array:
        """For each observation."""
        return self.block.unpad(np.matvec(flat(self.columns), coefficients))

    def score(self) -> tuple[Array, Array, Array]:
        """See `Covariance.score`."""
        return self.covariance.score(self.axes, self.rotated(self.root), self.residual)

    def fit(self, common: LeastSquares, trust: float, prior: Prior, unit: Array) -> Fit:
        """`trust` is the own covariance's share in the guide. `unit` is each observation's."""
        covariance, axes, residual = self.covariance, self.axes, self.residual[..., None]
        weights = flat(covariance.weigh(axes)) @ self.root
        floor = self.response.floor[self.block.outputs, None, None]
        # Repeats that agree with each other are worth less than the likelihood makes of them.
        base, diagonal = self._padded(self.response.base), covariance.diagonal
        base = diagonal.clip(base, base * covariance.panel.repeats)
        given, whole = (
            weights.mT @ (flat(each)[..., None] * weights) for each in (base + floor, diagonal)
        )
        if axes.shape[2] > axes.shape[3]:
            turn, axes = np.linalg.qr(axes)
            residual = turn.mT @ residual
        variance, unknown = self._variance(1.0)
        noise = common.squares / common.df.clip(1) + 1e-9
        usual = common._variance(noise)[0]
        _, information, pull = self.score()
        pull = self.root.mT @ pull
        information += np.diag(1 / (prior.variance + prior.error))
        return Fit(
            self.block.outputs,
            self._padded(unit)[..., 0],
            self.coefficients,
            np.vecdot(self.precision, self.coefficients**2),
            variance,
            pull @ np.linalg.solve(information, pull.mT),
            trust * variance + (1 - trust) * noise[:, None, None] * usual,
            usual,
            common.squares,
            common.df,
            self._skew() if covariance.panel.structure.is_count else np.ones(len(variance)),
            self._kurtosis(),
            given,
            whole,
            self._fragile(weights) if covariance.panel.structure.is_count else 0 * whole,
            unknown,
            np.vecmat(flat(self._padded(self.response.edge)), weights),
            (flat(axes) @ self.root).reshape(axes.shape),
            axes @ axes.mT,
            residual[..., 0],
        )

    def _fragile(self, weights: Array) -> Array:
        """From the observations' (outputs, N, columns) weights in the coefficients.

        Without a count that holds a share s of its cell's total, the log mean falls by about
        −log(1 − s), and the sandwich sees only s. So one wild count would pass for an effect.
        """
        columns, base = flat(self.columns), flat(self._padded(self.response.base))
        leverage = np.vecdot(weights, columns).clip(1e-6, 0.9)
        residual = flat(self._padded(self.response.value)) - np.matvec(columns, self.coefficients)
        # Half a count always stays.
        most = 1 - (leverage * base / 2).clip(1e-6, 1)
        share = (residual * leverage / (1 - leverage)).clip(0, most)
        changes = weights * ((-np.log1p(-share) - share) / leverage)[..., None]
        return changes.mT @ changes

    def _skew(self) -> Array:
        """Let a mean of gamma variables have the relative variance u. Its logarithm then has
        trigamma(1 / u), and the residuals about it show only u / (1 + u)."""
        diagonal = flat(self.covariance.diagonal)
        beyond = (1 - flat(self.covariance.given) / diagonal.clip(1e-300)).clip(0)
        shown = (flat(self.rotated(self.root)) ** 2).sum(axis=2) * beyond * flat(self.block.filled)
        shown = (shown.sum(axis=1) / self.count).clip(1e-9, 0.6)
        return polygamma(1, 1 / shown - 1) / shown

    def _kurtosis(self) -> Array:
        left = (1 - np.einsum("gusp,gusp->gus", self.axes, self.axes)).clip(0.1)
        squares = flat(self.residual**2 / left)
        kurtosis = self.count * (squares**2).sum(axis=1) / (squares.sum(axis=1) ** 2 + 1e-200)
        return (kurtosis - 3 - 2 * np.sqrt(24 / self.count)).clip(0)

    def _variance(self, scale: Array | float) -> tuple[Array, Array | None]:
        """That of the coefficients over `scale`, and the projection on what is unknown."""
        influence, inverse, width = (
            flat(self.axes) @ self.root,
            self.root.mT @ self.root,
            self.width,
        )
        variance = influence.mT @ influence + inverse * self.precision[:, None] @ inverse
        null = inverse[..., :width] * self.ridge[:, None, None]
        missing = np.einsum("gpq,gpq->g", null, null)
        if missing.max() < 0.01:
            return variance, None
        # Kriging's error, at the roughness that the output shows where it was measured.
        roughness = (self.coefficients[:, 1:width] ** 2).sum(axis=1) / (width - missing).clip(1)
        unknown = null @ null.mT
        return variance + unknown * (roughness / scale)[:, None, None], unknown

    def _padded(self, values: Array) -> Array:
        return self.block.pad(values[self.block.rows])
