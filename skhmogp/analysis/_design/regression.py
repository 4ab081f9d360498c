"""The columns of a formula: a common trend, a curve for each cell and covariate, and nuisances."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ..._numerics.indexing import distinct_rows
from ..._numerics.resources import require_memory
from ..._numerics.types import Array
from .basis import ROUNDING, Basis, harmonics, waves
from .formula import Formula, Term
from .layout import Layout, spread_over
from .samples import Design, changes_within, lies_above

_HARMONICS = 6
# Where the rows leave it open, a bend is put down to the trend and not to one cell.
_CELL_SCALE = 0.2
# Ranks and scales are read from so many samples.
_MOST_SAMPLES = 20_000


class Regression:
    """A formula's columns on a design. `rhythms` are frequencies that its functions may miss.

    After the terms' columns come the nuisances, which are centred, so that questions can leave
    them at zero: each batch column's labels, and the replicas' means of what changes within them.

    Attributes
    ----------
    unit, group : each sample's.
    term_of, function_of : each column's term or nuisance, and its place among that's functions.
    within : for each group column or covariate that is estimated within replicas, the samples of
        the replicas in which it changes.
    """

    def __init__(self, design: Design, formula: Formula, rhythms: Array | None = None) -> None:
        self.design, self.terms, self._window = design, formula.terms, formula.window
        self.null, self.exchangeable = formula.null, formula.exchangeable
        self.unit, self.group = design.unit(formula.depth), design.groups(formula.depth)
        self.rhythms = np.zeros((0, len(design.period))) if rhythms is None else rhythms
        self._cells = [
            self.group[distinct_rows(self.group[:, term.groups])[0]][:, term.groups]
            for term in self.terms
        ]
        labels = sum(each.shape[1] for each in design.batches)
        remedy = "Name a coarser column in batch_col, or put this one in replica_col."
        require_memory(40.0 * len(self.unit) * labels, f"A shift for {labels:,} batches", remedy)
        self.within: dict[Term, Array] = {}
        nuisances = [_centred(each.toarray()) for each in design.batches]
        nuisances.append(_centred(self._replica_means()))
        self._nuisances = np.hstack(nuisances)

        first = np.zeros(1, dtype=np.intp)
        sizes = [part.shape[1] for part in self._parts(*self._at(first)) + nuisances]
        self.term_of = np.repeat(np.arange(len(sizes)), sizes)
        contrasts = [max(len(cells) - 1, 1) for cells in self._cells] + sizes[len(self.terms) :]
        places = np.concatenate([np.arange(size) for size in sizes])
        self.function_of = places // np.repeat(contrasts, sizes)

    def __len__(self) -> int:
        return len(self.term_of)

    @cached_property
    def layout(self) -> Layout:
        design = self.design
        unit = self.unit[design.sample] if design.has_replicas else np.arange(len(design.sample))
        return Layout(design.output, unit)

    def at(self, x: Array, group: Array, covariate: Array) -> Array:
        """The columns anywhere. A cell that a term never saw gets the average of its cells."""
        zeros = np.zeros((len(x), self._nuisances.shape[1]))
        return np.column_stack([*self._parts(x, group, covariate), zeros])

    def of_samples(self, index: Array) -> Array:
        distinct, place = np.unique(index, return_inverse=True)
        return np.column_stack([*self._parts(*self._at(distinct)), self._nuisances[distinct]])[
            place
        ]

    @cached_property
    def gram(self) -> Array:
        """The mean products of the columns."""
        columns = self.of_samples(spread_over(np.arange(len(self.unit)), _MOST_SAMPLES))
        return columns.T @ columns / len(columns)

    @cached_property
    def unknown(self) -> Array:
        """The projection on the coefficients that no sample says anything of."""
        values, vectors = np.linalg.eigh(self.gram)
        null = vectors[:, values < 1e-13 * values[-1]]
        return null @ null.T

    @cached_property
    def curve(self) -> Array:
        """Each sample's innermost replica in its cell, or its unit if none of those repeats."""
        first, curve = distinct_rows(np.column_stack([self.design.unit(-1), self.group]))
        return curve if len(first) < len(curve) else self.unit

    @cached_property
    def spare_units(self) -> int:
        """How many units are left to measure chance by, once each curve has its level."""
        index = spread_over(np.argsort(self.unit, kind="stable"), _MOST_SAMPLES)
        is_level = (self.function_of == 0) & (self.term_of < len(self.terms))
        levels, unit = self.of_samples(index)[:, is_level], self.unit[index]
        above = [lies_above(column, unit) for column in levels.T]
        return len(np.unique(unit)) - int(np.linalg.matrix_rank(levels[:, above]))

    def _replica_means(self) -> Array:
        """With these beside it, a column is estimated within replicas (Mundlak, 1978).

        That needs more than two replicas in which it changes, and in another way than the inputs
        do, as an age does not.
        """
        design, samples = self.design, self.design.samples
        means = [np.zeros((len(samples), 0))]
        columns = {Term((at,)): labels for at, labels in enumerate(samples.group.T)}
        columns |= {Term((), at): values for at, values in enumerate(samples.covariate.T)}
        for term, values in columns.items():
            for unit in design.levels[::-1]:
                changes = changes_within(values, unit)
                if changes.sum() <= 2:
                    continue
                own = (values[:, None] == np.unique(values)) * 1 if term.groups else values[:, None]
                table = np.hstack([own, design.basis.orthonormal(samples.x, self.terms[0].width)])
                member = sparse.csr_array((np.ones(len(unit)), (unit, np.arange(len(unit)))))
                mean = (member @ table / np.bincount(unit)[:, None])[unit]
                change, trend = np.hsplit(table - mean, [own.shape[1]])
                left = change - trend @ np.linalg.lstsq(trend, change, 1e-8)[0]
                if np.sum(left**2) > 0.05 * np.sum(change**2):
                    means.append(mean[:, : own.shape[1]])
                    self.within[term] = changes[unit]
                    break
        return np.hstack(means)

    def _at(self, index: Array) -> tuple[Array, Array, Array]:
        samples = self.design.samples
        return samples.x[index], self.group[index], samples.covariate[index]

    def _parts(self, x: Array, group: Array, covariate: Array) -> list[Array]:
        first, place = distinct_rows(x)
        widths = {term.width for term in self.terms}
        functions = {width: self._functions(x[first], width)[place] for width in widths}
        parts = []
        for term, cells in zip(self.terms, self._cells, strict=True):
            factors, curves = np.ones((len(x), 1)), functions[term.width]
            if len(cells) > 1:
                member = (group[:, None, term.groups] == cells).all(axis=2)
                factors = member @ linalg.helmert(len(cells)).T
                curves = curves * np.where(np.arange(curves.shape[1]), _CELL_SCALE, 1.0)
            if term.covariate is not None:
                factors = factors * covariate[:, term.covariate, None]
            parts.append((curves[:, :, None] * factors[:, None]).reshape(len(x), -1))
        return parts

    def _functions(self, x: Array, width: int) -> Array:
        if self._window is None or width == 1:
            return self._smooth(self.design.basis, x, width)
        pieces = []
        for side, (basis, share) in enumerate(self._pieces):
            count = min(len(basis), max(2, int(np.ceil(share * width))))
            pieces.append(self._smooth(basis, x, count) * (self._is_inside(x) == side)[:, None])
        return np.column_stack([np.ones(len(x)), pieces[0][:, 1:], pieces[1]])

    @cached_property
    def _pieces(self) -> list[tuple[Basis, float]]:
        """Outside the window and inside it: the functions, and the share of the samples."""
        pieces, x, knots = [], self.design.samples.x, self.design.knots
        for side in (0, 1):
            own, near = self._is_inside(x) == side, knots[self._is_inside(knots) == side]
            pieces.append((Basis(near if len(near) else np.unique(x[own], axis=0)), own.mean()))
        return pieces

    def _is_inside(self, x: Array) -> Array:
        assert self._window is not None
        along, low, high = self._window
        return (x[:, along] >= low - ROUNDING) & (x[:, along] <= high + ROUNDING)

    def _smooth(self, basis: Basis, x: Array, width: int) -> Array:
        """Short of a mean for each input, some of the functions are given to what repeats."""
        if width < 4 or width >= basis.n_points:
            return basis(x, width)
        frequencies = np.vstack([self.rhythms, harmonics(self.design.period, _HARMONICS)])
        cycles = waves(x, frequencies[: max(width // 3, 1)])
        return np.column_stack([basis(x, width - cycles.shape[1]), 0.3 * cycles])


def _centred(columns: Array) -> Array:
    """Independent combinations with a mean of zero, and a mean square of 1."""
    left, sizes, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return left[:, sizes > 1e-7] * np.sqrt(len(columns))
