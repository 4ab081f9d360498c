"""The working covariance of a unit's observations, and the restricted likelihood's score in it.

    V = B + S (Q + ρ N⁻¹ + Σₖ λₖ Z Λₖ Zᵀ) S

B holds the variances that the likelihood itself gives, such as 1 / mean for the log of a count. Q
holds the samples' quality, and N counts the technical repeats. Z are smooth functions, and each Λₖ
is one way in which a replica may stray along them. S is the spread, whose logarithm is linear in
the cell and in a few functions of the inputs. θ holds log ρ, each log λₖ, and the coefficients of
log S².

Yes or no, and grades, have no variance but the likelihood's. For them B is zero, and S² is that
variance times a constant, as in the textbook's generalised estimating equations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import helmert

from ..._numerics.indexing import distinct_rows, rank_within
from ..._numerics.types import Array
from .._design.layout import Block
from .._design.regression import Regression
from .response import Values

# The most functions for a unit's deviation, for all its inner curves', and for the spread.
_UNIT_FUNCTIONS, _CURVE_FUNCTIONS, _SPREAD_FUNCTIONS = 8, 16, 6
# θ's prior: its centre, that centre's deviation, and the deviation of outputs about it.
_SHAPE, _SIZE, _SPREAD = (-3.0, 2.0, 1.0), (0.0, 1e-3, 5.0), (0, 1.0, 0.3)


@dataclass(frozen=True)
class Prior:
    """Each output's θ is normal about `centre`, with a `variance` for each entry.

    Both are learned from the outputs. `start` holds their own priors, as columns, and `error`
    the centre's variance.
    """

    start: Array
    centre: Array
    variance: Array
    error: Array | float = 0.0

    def step(self, theta: Array, gradient: Array, information: Array) -> tuple[Array, Array]:
        """Newton's step towards each output's posterior mode, and the posterior's covariance."""
        covariance = np.linalg.inv(information + np.diag(1 / self.variance))
        return np.matvec(covariance, gradient - (theta - self.centre) / self.variance), covariance

    def learned(self, theta: Array, gradient: Array, information: Array) -> Prior:
        """Newton's step for the centre, and MacKay's (Neural Comput. 4, 1992) for the variance."""
        (usual, doubt, scatter), count = self.start.T, len(theta)
        step, covariance = self.step(theta, gradient, information)
        offsets = theta + step.clip(-1, 1) - self.centre
        told = np.diag(count / self.variance)
        told -= covariance.sum(axis=0) / np.outer(self.variance, self.variance)
        pull = offsets.sum(axis=0) / self.variance - (self.centre - usual) / doubt**2
        error = np.linalg.inv(told + np.diag(doubt**-2))
        squares = ((offsets - offsets.mean(axis=0)) ** 2).sum(axis=0)
        shown = np.diag(told) * self.variance * (1 - 1 / count)
        variance = (squares + scatter**2 / count) / (shown + 1 / count)
        # An output's size is its own, however unlike the others it is.
        return replace(
            self,
            centre=self.centre + (error @ pull).clip(-1, 1),
            error=np.diag(error),
            variance=np.where(scatter == _SIZE[2], self.variance, variance),
        )


class Structure:
    """Z as `functions` and the columns of log S² as `spreads`, for the samples; Λₖ as `shapes`.

    θ's entry `size` is the constant of log S². `is_bounded` is for yes or no, and for grades.
    """

    def __init__(self, regression: Regression, values: Values) -> None:
        self.is_bounded = is_bounded = values.is_bounded
        self.is_count = values.likelihood.is_count
        design, unit, x = regression.design, regression.unit, regression.design.samples.x
        first, place = distinct_rows(x)
        count = 1 if regression.exchangeable else min(len(design.basis), _UNIT_FUNCTIONS)
        smooth = design.basis.orthonormal(x[first], count)[place]
        self.functions, self.shapes = smooth[:, :0], np.zeros((0, 0, 0))
        if regression.layout.longest > 1:
            visits = np.bincount(unit[distinct_rows(np.column_stack([unit, x]))[0]]).max()
            # With a function for each visit, a replica's shape could pass for all of its noise.
            count = int(np.clip(min(visits, regression.layout.longest) - 1, 1, count))
            self.functions, self.shapes = smooth[:, :count], design.basis.replica_shapes(count)
            self._add_curves(regression)

        groups = regression.terms[1].groups if len(regression.terms) > 1 else ()
        cell = distinct_rows(regression.group[:, groups])[1]
        cells = helmert(cell.max() + 1).T[cell] * np.sqrt(2)
        self.spreads = np.hstack([smooth[:, :_SPREAD_FUNCTIONS], cells])[
            :, : 1 if is_bounded else None
        ]
        self.size = 1 + len(self.shapes)
        n_spreads = self.spreads.shape[1] - 1
        start = np.array([_SHAPE] * self.size + [_SIZE] + [_SPREAD] * n_spreads)
        self.prior = Prior(start, start[:, 0], start[:, 2] ** 2)

    def _add_curves(self, regression: Regression) -> None:
        """A unit's inner replicas, or its curves in crossed groups, each stray by themselves."""
        first, curve = distinct_rows(regression.curve[:, None])
        rank = rank_within(regression.unit[first])[curve]
        n_curves, width = rank.max() + 1, self.functions.shape[1]
        count = min(_CURVE_FUNCTIONS // n_curves, width, _SPREAD_FUNCTIONS)
        if n_curves == 1 or not count:
            return
        own = [self.functions[:, :count] * (rank == each)[:, None] for each in range(n_curves)]
        inner = np.kron(np.eye(n_curves)[None], regression.design.basis.replica_shapes(count))
        self.functions = np.hstack([self.functions, *own])
        before, after = (width, 0), (0, n_curves * count)
        outer = np.pad(self.shapes, [(0, 0), after, after])
        self.shapes = np.vstack([outer, np.pad(inner, [(0, 0), before, before])])


class Panel:
    """A block's columns and structure, padded to (outputs, units, slots, ...)."""

    def __init__(self, regression: Regression, structure: Structure, block: Block) -> None:
        design = regression.design
        self.block, self.structure, self.sample = block, structure, design.sample[block.rows]
        self.columns = block.pad(regression.of_samples(self.sample))
        self.functions = block.pad(structure.functions[self.sample])
        self.spreads = block.pad(structure.spreads[self.sample])
        self.repeats = block.pad(design.repeats[block.rows])
        # Where all have as many repeats, their noise is a part of the sample's.
        self.single = block.pad(1 / design.repeats[block.rows] - 1 / design.repeats.max())
        self.quality = np.zeros(block.filled.shape)


class Covariance:
    """V for each output's θ, of shape (outputs, entries). `base` is B, padded.

    `floor` is each output's variance of rounding, which keeps V positive.
    """

    def __init__(self, panel: Panel, theta: Array, base: Array, floor: Array) -> None:
        self.panel, size, filled = panel, panel.structure.size, panel.block.filled
        self.factors = factors = np.exp(theta[:, :size])
        spread = np.exp(np.einsum("gusj,gj->gus", panel.spreads, theta[:, size:])) * filled
        if panel.structure.is_bounded:
            spread, base = spread * base, 0 * base
        self.repeats = self.factors[:, 0, None, None] * panel.single * spread
        self.noise = spread * np.exp(panel.quality) + self.repeats
        self.given = base + floor[:, None, None] * filled
        self.scale = np.where(filled, self.noise + self.given, 1.0)[..., None] ** -0.5

        self.functions = panel.functions * np.sqrt(spread)[..., None]
        self.random = self._left = self._right = self.functions
        if self.functions.size:
            values, vectors = np.linalg.eigh(
                np.tensordot(factors[:, 1:], panel.structure.shapes, 1)
            )
            self.random = self.functions @ (vectors * np.sqrt(values.clip(0))[:, None])[:, None]
            # The square root of the inverse is that of Andrews (AIAA J. 6, 1968).
            self._right = right = self.random * self.scale
            identity = np.eye(right.shape[3])
            lower = np.linalg.cholesky(identity + right.mT @ right)
            self._left = right @ np.linalg.inv(lower @ (lower + identity).mT)

    @property
    def diagonal(self) -> Array:
        return self.noise + self.given + (self.random**2).sum(axis=3)

    def whiten(self, columns: Array) -> Array:
        """T times padded columns, where TᵀT = V⁻¹."""
        columns = columns * self.scale
        return columns - self._left @ (self._right.mT @ columns) if self.random.size else columns

    def weigh(self, white: Array) -> Array:
        """Tᵀ times whitened columns, which is V⁻¹ times the plain ones."""
        return self.scale * (
            white - self._right @ (self._left.mT @ white) if self.random.size else white
        )

    def score(self, axes: Array, columns: Array, residual: Array) -> tuple[Array, Array, Array]:
        """The restricted likelihood's gradient in θ, its average information, and θ's pull.

        The pull is (outputs, columns, entries): minus the slope of the axes' coefficients in θ.

        `axes` are the whitened `columns`, and orthonormal. `residual` is whitened too. With
        P = Tᵀ (I − axes axesᵀ) T, the gradient is half of yᵀ P V' P y − tr(P V') (Gilmour,
        Thompson and Cullis, Biometrics 51, 1995).
        """
        weighted = self.weigh(residual[..., None])
        changes = self._derivatives(weighted)
        seen = np.einsum("gus,gusk->gk", weighted[..., 0], changes)
        gradient = (seen - self._traces(self.weigh(axes), columns)) / 2
        changes, axes = flat(self.whiten(changes)), flat(axes)
        explained = axes.mT @ changes
        information = (changes.mT @ changes - explained.mT @ explained) / 2
        # A variance that the rows don't show has little of that, and would take too long a step.
        np.einsum("gkk->gk", information)[...] -= gradient.clip(max=0)
        return gradient, information, explained

    def noise_shares(self, axes: Array, residual: Array) -> tuple[Array, Array]:
        """The two halves of that gradient, for the log of each observation's own noise."""
        seen = self.weigh(residual[..., None])[..., 0] ** 2
        return self.noise * seen, self.noise * self._diagonal_of_p(self.weigh(axes))

    def _diagonal_of_p(self, weighted: Array) -> Array:
        left, right = self._left, self._right
        kept = 1 + _dot(right @ (left.mT @ left) - 2 * left, right) if self.random.size else 1
        return kept * self.scale[..., 0] ** 2 - _dot(weighted, weighted)

    def _derivatives(self, vector: Array) -> Array:
        """(outputs, units, slots, entries): V' times a padded vector, for each entry of θ."""
        panel, functions = self.panel, self.functions
        table = np.concatenate([vector, panel.spreads * vector], axis=3)
        inner = self.noise[..., None] * table
        parts = [self.repeats[..., None] * vector]
        if self.random.size:
            inner += self.random @ (self.random.mT @ table)
            shapes = np.tensordot((vector.mT @ functions)[:, :, 0], panel.structure.shapes, (2, 2))
            parts.append(functions @ (shapes * self.factors[:, None, 1:, None]).mT)
        parts.append((panel.spreads * inner[..., :1] + inner[..., 1:]) / 2)
        return np.concatenate(parts, axis=3)

    def _traces(self, weighted: Array, columns: Array) -> Array:
        """tr(P V') for each entry of θ. `weighted` is V⁻¹ times the columns."""
        panel, diagonal = self.panel, self._diagonal_of_p(weighted)
        parts = [np.einsum("gus,gus->g", diagonal, self.repeats)]
        if self.random.size:
            white, explained = flat(self.whiten(self.functions)), flat(weighted.mT @ self.functions)
            inner = white.mT @ white - explained.mT @ explained
            parts.append(self.factors[:, 1:] * np.tensordot(inner, panel.structure.shapes.T, 2))
        shares = 1 - _dot(weighted, columns) - diagonal * self.given
        return np.column_stack([*parts, np.einsum("gus,gusj->gj", shares, panel.spreads)])


def flat(padded: Array) -> Array:
    """As (outputs, units × slots, ...)."""
    return padded.reshape(len(padded), padded.shape[1] * padded.shape[2], *padded.shape[3:])


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("...j,...j->...", first, second)
