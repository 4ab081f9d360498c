"""New rows beside the training rows of their outputs, and their features.

A new row's features are its kriging weights on the inducing inputs, under its output's whole
prior, own and shared. What they leave is the Nyström residual, which the data say nothing about.
Where training rows are interpolated, the noise and the sample term have taken up that residual,
so new rows there are interpolated in the same way.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._model.terms.groupings import Grouping
from ...._model.terms.term import Term
from ...._numerics.indexing import distinct_rows, members, rank_within
from ...._numerics.types import Array
from ...._table.rows import Data, Rows, stack_rows
from ..model.basis import BLOCK, HEAD, SAMPLE, Grid
from ..model.model import Model
from ..posterior.chunks import make_chunks
from ..posterior.outputs import Outputs
from ..posterior.own import dot

_JITTER = 1e-10
# The most rows of a curve, and the most matrix entries, that are handled at once.
_LONGEST, _ENTRIES = 512, 500_000


@dataclass(frozen=True)
class Query:
    """Rows to predict. `blocks` is −1 where the model has no such block."""

    model: Model
    rows: Rows
    trend: bool = False

    @cached_property
    def blocks(self) -> Array:
        blocks = self.model.basis.blocks_of(self.rows)
        return np.where(blocks < self.model.basis.layers[BLOCK].n_units, blocks, -1)

    @cached_property
    def samples(self) -> Array | None:
        """Each row's unit in the sample layer or −1, if that layer takes part."""
        basis = self.model.basis
        return basis.samples_of(self.rows) if SAMPLE in basis.layers and not self.trend else None

    @cached_property
    def keys(self) -> Array:
        return self.model.basis.keys(self.rows)

    def includes(self, term: Term) -> bool:
        return not (self.trend and term.shape.is_white)

    def by_chunk(
        self, data: Data, most_outputs: int | None = None
    ) -> Iterator[tuple[Outputs, Array]]:
        """The posteriors of the outputs that the rows name, and the positions of their rows."""
        model, rows = self.model, self.rows
        (seen,) = np.nonzero(np.isin(data.rows.output, rows.output))
        trained = model.basis.blocks_of(data.rows)
        # A curve with no data still needs its place, so a row of no precision holds it.
        count = model.basis.layers[BLOCK].n_units
        curves = np.unique(rows.output * count + self.blocks.clip(0))
        empty = curves[~np.isin(curves, data.rows.output[seen] * count + trained[seen])]
        lenders = np.unique(trained, return_index=True)[1][empty % count]
        holders = replace(data.rows.take(lenders), output=empty // count)
        table = stack_rows([data.rows.take(seen), holders])
        positions = np.r_[seen, np.full(len(empty) + 1, -1)]
        asked = dict(zip(np.unique(rows.output), members(rows.output), strict=True))
        for chunk in make_chunks(table, model.basis, model.n_dimensions, most_outputs):
            chunk = replace(chunk, index=positions[chunk.index])
            mine = np.concatenate([asked[output] for output in chunk.outputs])
            yield model.view(chunk).outputs(chunk), mine

    def pieces(self, outputs: Outputs, mine: Array) -> Iterator[Piece]:
        """The rows in batches of curves of like length. Short curves repeat their first row."""
        curve = distinct_rows(np.column_stack([self.rows.output[mine], self.blocks[mine]]))[1]
        rank = rank_within(curve)
        first, part = distinct_rows(np.column_stack([curve, rank // _LONGEST]))
        lengths = np.bincount(part)
        size = (
            sum(layer.size for layer in self.model.basis.layers.values()) + self.model.n_dimensions
        )
        ordered, starts = mine[np.argsort(part, kind="stable")], np.cumsum(lengths) - lengths
        for parts in members(np.ceil(np.log2(lengths) / 2)):
            steps = np.arange(lengths[parts].max())
            batches = -(-len(parts) * size * (size + len(steps)) // _ENTRIES)
            for batch in np.array_split(parts, min(batches, len(parts))):
                index = ordered[starts[batch, None] + steps * (steps < lengths[batch, None])]
                yield Piece(self, outputs, index)


class Piece:
    """(C, n) rows, where each of the C lines lies in one output and one block.

    Attributes
    ----------
    output, unit : (C,)
        Positions in the chunk.
    variances : (C, terms)
        The output's prior variances, own and shared together.
    head, block : (C, n, size)
        The features.
    residual : (C, n)
    kriged, openness
        For each grouping, the kriging weights, and their (C, n, 1) share in the features.
        Where all lines ask the same, these may have one line for all.
    """

    def __init__(self, query: Query, outputs: Outputs, index: Array) -> None:
        model, chunk = query.model, outputs.chunk
        self.query, self.index = query, index
        leaders = query.rows.take(index[:, 0])
        blocks = query.blocks[index[:, 0]].clip(0)
        # Lines that ask the same of every output share what depends on the rows alone.
        keys = query.keys[index]
        lines = index[: 1 if (keys == keys[0]).all() else None]
        self.rows, self._shape = query.rows.take(lines.ravel()), lines.shape
        self.units = {HEAD: 0 * blocks[: len(lines)], BLOCK: blocks[: len(lines)]}
        self.output = np.searchsorted(chunk.outputs, leaders.output)
        self.unit = np.searchsorted(chunk.units[BLOCK], blocks)
        squares = np.einsum("dqq->dq", outputs.latent.moments)[self.output]
        self.variances = model.own.of(leaders.output) + squares @ model.shared_variances
        self.x = self.rows.x.reshape(*lines.shape, -1 if self.rows.x.size else 0)
        self.residual = np.zeros(index.shape)
        self._split_weights = squares * (query.blocks[index[:, 0]] < 0)[:, None]
        self.kriged: dict[Grouping, Array] = {}
        self.openness: dict[Grouping, Array] = {}
        self.head, self.block = (self._features(name) for name in (HEAD, BLOCK))

    def split_covariance(self) -> Array | None:
        """(C, size, size): the lines' share of `Model.split`, or None if none has any."""
        split = self.query.model.split
        if not (len(split) and self._split_weights.any()):
            return None
        return np.tensordot(self._split_weights, split, 1)

    def across(self, name: str, index: int) -> Array:
        """(C, n, m): a term's covariance between the rows and its grid, at unit variance."""
        model = self.query.model
        term, units = model.terms[index], self.units[name]
        grid = model.basis.layers[name].columns(term.grouping)[0]
        values = term.shape(model.thetas[index], self.x[:, :, None], grid.x[units][:, None])
        weights = self._multiplier(grid) * self.query.includes(term)
        related = grid.grouping.correlation(
            self._codes(grid)[..., None], grid.codes[units][:, None]
        )
        return values * related * weights

    def _codes(self, grid: Grid) -> Array:
        return grid.grouping.units(self.rows).reshape(self._shape)

    def _multiplier(self, grid: Grid) -> Array:
        return grid.grouping.multiplier(self.rows).reshape(*self._shape, 1)

    def _features(self, name: str) -> Array:
        layer = self.query.model.basis.layers[name]
        parts = [self._on_grid(name, grid) for grid in layer.grids]
        parts = [np.broadcast_to(part, (*self.index.shape, part.shape[-1])) for part in parts]
        return np.concatenate([np.zeros((*self.index.shape, 0)), *parts], axis=-1)

    def _on_grid(self, name: str, grid: Grid) -> Array:
        place = self.units[name], self._codes(grid), self.x, self.query.model.basis.axis
        openness = np.ones(self._shape) if grid.exact else 1 - grid.cover(*place)
        self.openness[grid.grouping] = share = openness[..., None]
        self.kriged[grid.grouping] = features = self._kriging_weights(name, grid)
        if (share == 1).all():
            return features
        return share * features + (1 - share) * grid.features(*place) * self._multiplier(grid)

    def _kriging_weights(self, name: str, grid: Grid) -> Array:
        model, units = self.query.model, self.units[name]
        layer, multiplier = model.basis.layers[name], self._multiplier(grid)
        mine = [
            (k, j) for k, j in enumerate(layer.terms) if model.terms[j].grouping == grid.grouping
        ]
        is_whole = all(self.query.includes(model.terms[j]) for _, j in mine)
        hits = grid.hits(units, self._codes(grid), self.x) & is_whole
        openness = self.openness[grid.grouping]
        settled = hits.any(axis=-1, keepdims=True) | (multiplier == 0) | (openness == 0)
        if settled.all():
            return hits * multiplier
        layouts = layer.patterns[1][units]
        terms, prior = [j for _, j in mine], np.zeros(self.index.shape)
        among = self._mixed(terms, [model.matrices[name][k][layouts] for k, _ in mine])
        across = self._mixed(terms, [self.across(name, j) for j in terms])
        for index in terms:
            if self.query.includes(term := model.terms[index]):
                diagonal = term.shape(model.thetas[index], self.x, self.x)
                prior += self.variances[:, index, None] * diagonal
        diagonal = np.einsum("cii->ci", among)
        diagonal += _JITTER * diagonal.max(axis=1, keepdims=True) + 1e-30
        weights = np.linalg.solve(among, np.swapaxes(across, 1, 2)).swapaxes(1, 2)
        residual = prior * multiplier[..., 0] ** 2 - dot(weights, across)
        self.residual += residual.clip(0) * (~settled * openness**2)[..., 0]
        return np.where(settled, hits * multiplier, weights)

    def _mixed(self, terms: list[int], matrices: list[Array]) -> Array:
        """The sum of these terms' matrices, each at its variance in the line."""
        if self._shape[0] == 1:
            return np.tensordot(self.variances[:, terms], np.concatenate(matrices), 1)
        return np.einsum("cj,jc...->c...", self.variances[:, terms], np.stack(matrices))

    def residual_covariance(self) -> Array:
        """(C, n, n), without sample effects."""
        model, result = self.query.model, np.zeros((*self.index.shape, self.index.shape[1]))
        layers = model.basis.layers
        for name, index in ((key, j) for key in (HEAD, BLOCK) for j in layers[key].terms):
            term, layer = model.terms[index], layers[name]
            if self.query.includes(term):
                grid = layer.columns(term.grouping)[0]
                codes, multiplier = self._codes(grid), self._multiplier(grid)
                prior = term.shape(model.thetas[index], self.x[:, :, None], self.x[:, None])
                prior = (
                    prior
                    * term.grouping.correlation(codes[:, :, None], codes[:, None])
                    * multiplier
                    * multiplier.swapaxes(1, 2)
                )
                explained = self.kriged[grid.grouping] @ self.across(name, index).swapaxes(1, 2)
                share = self.openness[grid.grouping]
                result += (
                    self.variances[:, index, None, None]
                    * (prior - explained)
                    * share
                    * share.swapaxes(1, 2)
                )
        return 0.5 * (result + result.swapaxes(1, 2))
