"""The regression that every output gets: a common trend, and a curve for each cell and covariate.

A *cell* is a combination of groups, and a *unit* is the replica that counts as one piece of
evidence. Questions that need the same `Formula` share its fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import helmert

from ..._numerics.indexing import distinct_rows, n_distinct
from ..._numerics.types import Array
from ..._table.rows import Rows, sample_keys
from .basis import MOST_FUNCTIONS, Basis, harmonics, waves
from .layout import Layout, spread_over

# Up to this many outer replicas get a curve each where the groups lie within them.
_MOST_BLOCKS = 12
# Up to this many cells get a curve each when no question asks for that.
_MOST_CELLS = 16
# The columns may use up this share of an output's rows: at shared visits, and scattered ones.
_SHARE_OF_ROWS, _MOST_COLUMNS = (0.6, 0.45), 400
# The functions of a curve that is only allowed for, and of one in question where rows are few.
_MINOR_WIDTH, _FAIR_WIDTH = 8, 6
_HARMONICS = 6
# Where the rows leave it open, a bend is put down to the trend and not to one cell.
_CELL_SCALE = 0.2


@dataclass(frozen=True)
class Term:
    """Curves of `width` functions: for the cells of some group columns, times a covariate."""

    groups: tuple[int, ...] = ()
    covariate: int | None = None
    width: int = 1


@dataclass(frozen=True)
class Formula:
    """`depth` is the level of replicas that are the units. The first term is the trend."""

    depth: int
    terms: tuple[Term, ...]


class Design:
    """The samples of a table. `sample` is that of each row, and `period` is NaN for none."""

    def __init__(self, rows: Rows, period: Array) -> None:
        self.output, self.period = rows.output, period
        first, self.sample = distinct_rows(sample_keys(rows))
        self.samples = rows.take(first)
        self.inputs = self.samples.x[distinct_rows(self.samples.x)[0]]
        self.basis = Basis(self.inputs)
        self.typical_rows = int(np.median(np.bincount(rows.output)))
        levels = [distinct_rows(codes[:, None])[1] for codes in self.samples.replica.T]
        self._levels = [codes for codes in levels if codes.max() > 0]
        self.has_replicas = bool(self._levels)

    def unit(self, depth: int) -> Array:
        """Each sample's. Without replicas, each stands for itself."""
        return self._levels[depth] if self._levels else np.arange(len(self.samples))

    def groups(self, depth: int) -> Array:
        """Each sample's groups. The level of replicas above the units is one more column."""
        return np.column_stack([self.samples.group, *self._levels[max(depth - 1, 0) : depth]])

    def depth_for(self, tested: Array) -> int:
        """The outermost level of replicas that each have one value of what is tested."""
        above = (at for at, codes in enumerate(self._levels) if lies_above(tested, codes))
        depth = next(above, max(len(self._levels) - 1, 0))
        while depth and self._levels[depth - 1].max() >= _MOST_BLOCKS:
            depth -= 1
        return depth

    def formula(self, depth: int, named: tuple[int, ...], covariate: int | None = None) -> Formula:
        """For a question on the cells of the `named` columns, or on a covariate's effect in them.

        Other group columns interact with those if every cell is well measured, or else add up.
        """
        groups, everything = self.groups(depth), tuple(range(self.samples.group.shape[1]))
        joint = everything if self._is_factorial(depth) else named
        terms = [Term(joint)] if joint else []
        terms += [Term((column,)) for column in range(groups.shape[1]) if column not in joint]
        terms += [Term((), at) for at in range(self.samples.covariate.shape[1])]
        if covariate is None:
            major = terms[: bool(joint)]
        else:
            major = [Term((), covariate), Term(named, covariate)][: 1 + bool(named)]
            terms += major[1:]
        curves = [max(n_distinct(groups[:, term.groups]) - 1, 1) for term in terms]
        n_major = sum(count for term, count in zip(terms, curves, strict=True) if term in major)
        trend, wide, narrow = self._widths(depth, n_major, sum(curves) - n_major)
        # By chance a covariate resembles the groups a little, along each function that it has.
        per_unit = len(self.samples) // (self.unit(depth).max() + 1)
        slim = min(narrow, max(1 + self.basis.n_inputs, per_unit, self.typical_rows // 30))
        widths = (wide if t in major else narrow if t.covariate is None else slim for t in terms)
        terms = [replace(term, width=int(width)) for term, width in zip(terms, widths, strict=True)]
        return Formula(depth, (Term(width=trend), *terms))

    def _is_factorial(self, depth: int) -> bool:
        group, x = self.samples.group, self.samples.x
        if group.shape[1] < 2:
            return True
        first, cell = distinct_rows(group)
        if len(first) > _MOST_CELLS or len(first) < np.prod([len(np.unique(g)) for g in group.T]):
            return False
        return self.typical_rows >= 2 * len(first) * min(len(self.basis), _FAIR_WIDTH) and all(
            np.ptp(self.unit(depth)[own]) > 0
            and np.all(np.ptp(x[own], axis=0) >= 0.7 * np.ptp(x, axis=0))
            for own in cell == np.arange(len(first))[:, None]
        )

    def _widths(self, depth: int, major: int, minor: int) -> tuple[int, int, int]:
        """The functions of the trend, of so many curves in question, and of so many others."""
        rows, most = self.typical_rows, len(self.basis)
        scattered = len(self.inputs) > MOST_FUNCTIONS or rows < 2 * len(self.inputs)
        if scattered:
            # Without visits that samples share, a curve is as fine as a replica can show.
            curve = np.bincount(self.unit(depth)).max() * rows // len(self.samples)
            most = min(most, max(curve, int(rows**0.5), _FAIR_WIDTH + 3 * self.basis.n_inputs))
        budget = min(int(_SHARE_OF_ROWS[scattered] * rows), _MOST_COLUMNS)
        trend = min(most, max(2, rows // (3 + scattered if major + minor else 2)))
        left, fair = budget - trend, min(trend, _FAIR_WIDTH)
        even = min(left // max(major + minor, 1), (left - major * fair) // max(minor, 1))
        narrow = int(np.clip(even, 1, min(trend, max(_MINOR_WIDTH, self.basis.n_inputs + 1))))
        return trend, int(np.clip((left - minor * narrow) // max(major, 1), 1, trend)), narrow


class Regression:
    """A formula's columns on a design. `rhythms` are frequencies that its functions may miss."""

    def __init__(self, design: Design, formula: Formula, rhythms: Array | None = None) -> None:
        self.design, self.terms = design, formula.terms
        self.unit, self.group = design.unit(formula.depth), design.groups(formula.depth)
        self.rhythms = np.zeros((0, len(design.period))) if rhythms is None else rhythms
        self._cells = [
            self.group[distinct_rows(self.group[:, term.groups])[0]][:, term.groups]
            for term in self.terms
        ]
        sizes = [part.shape[1] for part in self._parts(*self._at(np.zeros(1, dtype=np.intp)))]
        self.term_of = np.repeat(np.arange(len(sizes)), sizes)
        # Each column's place among its term's functions.
        self.function_of = np.concatenate(
            [
                np.arange(size) // max(len(cells) - 1, 1)
                for size, cells in zip(sizes, self._cells, strict=True)
            ]
        )

    def __len__(self) -> int:
        return len(self.term_of)

    @cached_property
    def layout(self) -> Layout:
        design = self.design
        unit = self.unit[design.sample] if design.has_replicas else np.arange(len(design.sample))
        return Layout(design.output, unit)

    def at(self, x: Array, group: Array, covariate: Array) -> Array:
        """The columns anywhere. A cell that a term never saw gets the average of its cells."""
        return np.column_stack(self._parts(x, group, covariate))

    def of_samples(self, index: Array) -> Array:
        distinct, place = np.unique(index, return_inverse=True)
        return self.at(*self._at(distinct))[place]

    @cached_property
    def unknown(self) -> Array:
        """The projection on the coefficients that no sample says anything of."""
        columns = self.of_samples(spread_over(np.arange(len(self.unit)), 20_000))
        values, vectors = np.linalg.eigh(columns.T @ columns)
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
        index = spread_over(np.argsort(self.unit, kind="stable"), 20_000)
        levels, unit = self.of_samples(index)[:, self.function_of == 0], self.unit[index]
        above = [lies_above(column, unit) for column in levels.T]
        return len(np.unique(unit)) - int(np.linalg.matrix_rank(levels[:, above]))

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
                factors = member @ helmert(len(cells)).T
                curves = curves * np.where(np.arange(curves.shape[1]), _CELL_SCALE, 1.0)
            if term.covariate is not None:
                factors = factors * covariate[:, term.covariate, None]
            parts.append((curves[:, :, None] * factors[:, None]).reshape(len(x), -1))
        return parts

    def _functions(self, x: Array, width: int) -> Array:
        """Short of a mean for each input, some of the functions are given to what repeats."""
        design = self.design
        if width < 4 or width >= len(design.inputs):
            return design.basis(x, width)
        frequencies = np.vstack([self.rhythms, harmonics(design.period, _HARMONICS)])
        cycles = waves(x, frequencies[: max(width // 3, 1)])
        return np.column_stack([design.basis(x, width - cycles.shape[1]), 0.3 * cycles])


def lies_above(labels: Array, unit: Array) -> bool:
    """Whether each unit has one label."""
    some = np.zeros(unit.max() + 1, dtype=labels.dtype)
    some[unit] = labels
    return bool(np.all(some[unit] == labels))
