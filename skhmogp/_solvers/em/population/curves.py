"""The joint normal distribution of new replicas' curves.

A term that all replicas share has a posterior, which is kept on the Z *anchors*, the inducing
inputs of those terms. With prior K, and posterior N(m, S) on the anchors, any rows x have

    mean = W m,    covariance = K_xx + W (S − K_zz) Wᵀ,    with W = K_xz K_zz⁻¹.

A new replica's own terms keep their prior, through which its outputs are correlated.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._model.terms.term import Term
from ...._numerics.indexing import members
from ...._numerics.types import Array
from ...._table.rows import Rows

_BATCH = 4096


@dataclass(frozen=True)
class Profile:
    """A positive function of the rows: its (D, Z) `values` at the anchors, and the `weights`
    with which the common terms interpolate its logarithm about their mean."""

    values: Array
    weights: Array


@dataclass(frozen=True)
class Curves:
    """There are D entries for outputs. The last stands for any output that was never seen.

    Attributes
    ----------
    inputs : (used inputs,)
        The columns of x that the terms read.
    positions : (D, Q), shared : (Q, terms)
        Two outputs have the covariance Σ_q position · position · shared in a term.
    variances : (D, terms)
        An output's whole variance in each term.
    mean : (D, Z), change, inverse : (D, Z, Z)
        m, S − K_zz and K_zz⁻¹.
    spread
        The factor on a replica's deviations, but for the terms listed as `unscaled`.
    """

    terms: tuple[Term, ...]
    thetas: tuple[Array, ...]
    inputs: Array
    positions: Array
    shared: Array
    variances: Array
    anchors: Rows
    mean: Array
    change: Array
    inverse: Array
    spread: Profile
    unscaled: tuple[int, ...]

    def entries(self, rows: Rows) -> Array:
        return rows.output.clip(max=len(self.variances) - 1)

    def is_common(self) -> Array:
        """(terms,): whether all replicas share a term."""
        return np.array([not (t.grouping.level or t.shape.is_white) for t in self.terms])

    def to_anchors(self, rows: Rows) -> Array:
        """(common terms, rows, Z), at unit variance."""
        common = np.flatnonzero(self.is_common()).tolist()
        return np.stack([self._between(index, rows, self.anchors) for index in common])

    def interpolate(self, profile: Profile, rows: Rows) -> Array:
        """It stays within its range at the anchors."""
        entry, values = self.entries(rows), profile.values
        logs = np.zeros(len(rows))
        for start in range(0, len(rows) * bool(profile.weights.any()), _BATCH):
            part = slice(start, start + _BATCH)
            across = self.to_anchors(rows.take(part)).sum(axis=0)
            logs[part] = np.sum(across * profile.weights[entry[part]], axis=1)
        result = values.mean(axis=1)[entry] * np.exp(logs.clip(-50, 50))
        return result.clip(values.min(axis=1)[entry], values.max(axis=1)[entry])

    def joint(self, rows: Rows, in_sample: Array) -> tuple[Array, Array]:
        """The mean and covariance. Only the rows of the mask `in_sample` have sample effects."""
        entry, is_common = self.entries(rows), self.is_common()
        variances, positions = self.variances[entry], self.positions[entry]
        same_output = rows.output[:, None] == rows.output
        covariance = np.zeros(same_output.shape)
        scaled = replace(rows, spread=rows.spread * self.interpolate(self.spread, rows))
        rows = replace(rows, spread=np.ones(len(rows)))
        for index, term in enumerate(self.terms):
            across = 0.0 if is_common[index] else positions * self.shared[:, index] @ positions.T
            scale = np.where(same_output, variances[:, index], across)
            if term.shape.is_white:
                scale *= np.outer(in_sample, in_sample)
            at = rows if index in self.unscaled else scaled
            covariance += scale * self._between(index, at, at)
        weights = np.einsum("nj,jnz->nz", variances[:, is_common], self.to_anchors(rows))
        for mine in members(rows.output):
            weights[mine] = own = weights[mine] @ self.inverse[entry[mine[0]]]
            covariance[np.ix_(mine, mine)] += own @ self.change[entry[mine[0]]] @ own.T
        return np.sum(weights * self.mean[entry], axis=1), covariance

    def _between(self, index: int, left: Rows, right: Rows) -> Array:
        left, right = (replace(rows, x=rows.x[:, self.inputs]) for rows in (left, right))
        return self.terms[index].between(self.thetas[index], left, right)
