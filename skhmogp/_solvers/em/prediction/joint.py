"""The covariance between new rows, within outputs and across them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._numerics.types import Array
from ...._table.rows import Data
from ..model.basis import BLOCK, HEAD, SAMPLE
from ..posterior.outputs import Outputs
from ..posterior.shared import Inducing
from .moments import Loadings
from .queries import Query


class Joint:
    """Gathers each row's features output by output, and then forms the covariance.

    `loads[layer]` (units, size, rows) holds how a row's mean follows the shared curves, once
    its output's own terms have answered them.
    """

    def __init__(self, query: Query, data: Data) -> None:
        model, count = query.model, len(query.rows)
        layers = model.basis.layers
        self.query, self.samples, self.blocks = query, query.samples, query.blocks
        self.covariance = np.zeros((count, count))
        self.positions, self.position_variances = np.zeros((2, count, model.n_dimensions))
        self.features = {name: np.zeros((count, layers[name].size)) for name in (HEAD, BLOCK)}
        self.across = {
            index: np.zeros(
                (count, layers[name].columns(model.terms[index].grouping)[0].codes.shape[1])
            )
            for name in (HEAD, BLOCK)
            for index in layers[name].terms
        }
        self.kriged = {index: np.zeros(each.shape) for index, each in self.across.items()}
        self.openness = {index: np.zeros((count, 1)) for index in self.across}
        self.loads = {
            name: np.zeros((*part.mean.shape[:2], count)) for name, part in model.shared.items()
        }
        for outputs, mine in query.by_chunk(data, most_outputs=1):
            self._add_output(outputs, mine)
        for name, part in model.shared.items():
            self._add_shared(part, self.loads[name])
        self._add_residuals()
        self._add_split()

    def _add_output(self, outputs: Outputs, mine: Array) -> None:
        query, chunk, inverse = self.query, outputs.chunk, outputs.own.inverse
        loadings, slopes = Loadings(outputs), np.zeros(self.positions.shape)
        for piece in query.pieces(outputs, mine):
            slopes[piece.index] = loadings.of(piece, self.samples)[1]
            for name, features in ((HEAD, piece.head), (BLOCK, piece.block)):
                self.features[name][piece.index] = features
                for index in query.model.basis.layers[name].terms:
                    self.across[index][piece.index] = piece.across(name, index)
                    grouping = query.model.terms[index].grouping
                    self.kriged[index][piece.index] = piece.kriged[grouping]
                    self.openness[index][piece.index] = piece.openness[grouping]
        uncertainty = outputs.latent.covariance[0]
        self.positions[mine], self.position_variances[mine] = (
            outputs.latent.mean[0],
            np.diag(uncertainty),
        )

        # The rows' features on all of the output's own weights.
        column = np.arange(len(mine))
        block = np.zeros((*inverse.block_covariance.shape[1:3], len(mine)))
        unit = np.searchsorted(chunk.units[BLOCK], self.blocks[mine].clip(0))
        block[unit, :, column] = self.features[BLOCK][mine]
        head = self.features[HEAD][mine].T - _inner(outputs.own.coupling[0], block)
        of_head, of_block = inverse.head_covariance[0] @ head, inverse.block_covariance[0] @ block
        within = (
            head.T @ of_head + _inner(block, of_block) + slopes[mine] @ uncertainty @ slopes[mine].T
        )

        weights = inverse.block @ of_block
        weights += (inverse.head @ of_head).reshape(weights.shape)
        answered = chunk.collect(weights * inverse.precision[..., None], outputs.shared)
        for name, part in outputs.shared.items():
            loads = np.zeros((*part.mean.shape[:2], len(mine)))
            loads[chunk.units[name]] = -answered[name]
            if name != SAMPLE:
                loads[chunk.units[name]] += block if name == BLOCK else self.features[HEAD][mine].T
            elif self.samples is not None:
                loads[self.samples[mine], 0, column] += self.samples[mine] >= 0
            self.loads[name][..., mine] = loads
            within += _inner(
                loads, np.tensordot(part.pairs(uncertainty[None])[0], part.covariance, 1) @ loads
            )
        self.covariance[np.ix_(mine, mine)] = within

    def _add_shared(self, part: Inducing, loads: Array) -> None:
        (touched,) = np.nonzero(loads.any(axis=(1, 2)))
        loads, count = loads[touched], self.positions.shape[1]
        covariance = part.covariance[:, touched].reshape(
            count, len(part.covariance) // count, len(touched), *part.covariance.shape[2:]
        )
        for first, line in enumerate(covariance):
            others = self.positions.T if part.is_joint else self.positions.T[first, None]
            right = np.zeros(loads.shape)
            for each, other in zip(line, others, strict=True):
                right += each @ loads * other
            self.covariance += _inner(loads * self.positions[:, first], right)

    def _add_split(self) -> None:
        (unseen,) = np.nonzero(self.blocks < 0)
        features, output = self.features[HEAD][unseen], self.query.rows.output[unseen]
        parts = self.query.model.split, self.positions[unseen].T, self.position_variances[unseen].T
        for split, means, variances in zip(*parts, strict=False):
            weights = np.outer(means, means) + (output[:, None] == output) * variances
            self.covariance[np.ix_(unseen, unseen)] += features @ split @ features.T * weights

    def _add_residuals(self) -> None:
        model, rows = self.query.model, self.query.rows
        same_output = rows.output[:, None] == rows.output
        own = model.own.of(rows.output) + self.position_variances @ model.shared_variances
        for name, layer in model.basis.layers.items():
            for position, index in enumerate(layer.terms):
                at = replace(rows, spread=np.ones(len(rows))) if name == SAMPLE else rows
                residual = model.terms[index].between(model.thetas[index], at, at)
                if name == SAMPLE:
                    residual *= self.samples is not None and self.samples < 0
                else:
                    residual -= self._explained(name, position, index)
                    residual *= self.openness[index] * self.openness[index].T
                variances = (self.positions * model.shared_variances[:, index]) @ self.positions.T
                self.covariance += residual * (variances + same_output * own[:, index])

    def _explained(self, name: str, position: int, index: int) -> Array:
        """f k + k f − f K f for one term, between rows of one unit."""
        model = self.query.model
        layer = model.basis.layers[name]
        units = self.blocks.clip(0) * (name == BLOCK)
        features, half = self.kriged[index], self.across[index].copy()
        for unit in np.unique(units):
            among = model.matrices[name][position][layer.patterns[1][unit]]
            half[units == unit] -= 0.5 * features[units == unit] @ among
        product = features @ half.T * (units[:, None] == units)
        return product + product.T


def _inner(left: Array, right: Array) -> Array:
    return np.tensordot(left, right, ((0, 1), (0, 1)))
