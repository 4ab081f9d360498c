"""A question as weights on cells and inputs, and what of it the design can estimate.

That is the view of Searle, Speed and Milliken (Am. Stat. 34, 1980), and of R's emmeans.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
from scipy import linalg

from ..._model.placement import place
from ..._numerics.indexing import distinct_rows
from ..._numerics.types import Array
from .regression import Design, Formula, Regression

# Smoothness may bridge a gap in the rows that leaves this share of a prior variance open.
MOST_UNKNOWN = 0.1
# Coded inputs are rounded, so ranges get this much room.
ROUNDING = 1e-8
# A group's curve is carried beyond its inputs by at most this share of their range.
_NEARLY = 0.11
_MOST_NODES, _OTHER_INPUTS = 1500, 12


@dataclass(frozen=True)
class Question:
    """All in codes. With nothing `compared` and no `covariate`, it is about the trend.

    Attributes
    ----------
    compared : for one group column, or two that interact, the groups to compare.
    covariate : the one whose effect is asked for.
    within : for some group columns, the groups to average over. The others take all of theirs.
    each_cell : whether each cell's trend is asked about, and not their average.
    along, window : the input in question, and its range.
    """

    compared: Mapping[int, Array] = field(default_factory=dict)
    covariate: int | None = None
    within: Mapping[int, Array] = field(default_factory=dict)
    each_cell: bool = False
    along: int | None = None
    window: tuple[float, float] | None = None

    @property
    def is_trend(self) -> bool:
        return not self.compared and self.covariate is None

    def formula(self, design: Design) -> Formula:
        samples, depth = design.samples, 0
        if self.compared:
            depth = design.depth_for(distinct_rows(samples.group[:, list(self.compared)])[1])
        elif self.covariate is not None:
            depth = design.depth_for(samples.covariate[:, self.covariate])
        named = tuple(sorted({*self.compared, *self.within}))
        formula = design.formula(depth, named, self.covariate)
        # Where the cells' curves would use up the replicas, those stand in as replicas.
        overall = self.is_trend and not (named or self.each_cell) and len(formula.terms) > 1
        if overall and Regression(design, formula).spare_units < 1:
            levels = (replace(term, width=1) for term in formula.terms[1:])
            return replace(formula, terms=(formula.terms[0], *levels))
        return formula

    def nodes(self, regression: Regression) -> Array:
        """The inputs at which curves are read: those measured in the window, or enough of them.

        They have one column if the question is along one input.
        """
        design = regression.design
        x = (
            design.inputs
            if self.along is None
            else np.unique(design.inputs[:, [self.along]], axis=0)
        )
        if self.window is not None:
            low, high = self.window
            x = x[(x[:, 0] >= low - ROUNDING) & (x[:, 0] <= high + ROUNDING)]
            if not len(x):
                return np.array([[low]])
        repeats = len(regression.rhythms) or not np.isnan(design.period).all()
        return place(x, _MOST_NODES if repeats else max(2 * regression.terms[0].width, 60))

    def cells(self, regression: Regression) -> Cells:
        """The measured cells that the question draws on."""
        group, chosen = regression.group, np.ones(len(regression.group), dtype=bool)
        for column, codes in {**self.compared, **self.within}.items():
            chosen &= np.isin(group[:, column], codes)
        return Cells.of(group[chosen], regression.design.samples.x[chosen])

    def contrasts(self, cells: Cells) -> Array:
        """(contrasts, cells): weights that compare the groups, or that average the cells."""
        if self.each_cell:
            return np.eye(len(cells.group))
        if not self.compared:
            return np.full((1, len(cells.group)), 1 / len(cells.group))
        return self.coding() @ (self._members(cells) / self._members(cells).sum(axis=1)[:, None])

    def weights(self, regression: Regression, nodes: Array, cells: Cells | None = None) -> Array:
        """(contrasts, nodes, coefficients). Given `cells` are held level outside their ranges."""
        held, cells = cells is not None, cells or self.cells(regression)
        x = nodes[:, None]
        if self.along is not None:
            x = with_other_inputs(nodes[:, 0], regression.design.inputs, self.along)
        if self.compared:
            cells = self._balanced(cells)
        contrasts = self.contrasts(cells)
        result = np.zeros((len(contrasts), len(nodes), len(regression)))
        for cell, group in enumerate(cells.group):
            at = x.clip(cells.low[cell], cells.high[cell]) if held else x
            curve = self._curve(regression, at.reshape(len(x) * x.shape[1], -1), group)
            result += contrasts[:, cell, None, None] * curve.reshape(*x.shape[:2], -1).mean(axis=1)
        return result

    def overlap(self, regression: Regression, nodes: Array) -> Array:
        """(nodes, contrasts, contrasts): projections on what the groups measured there compare."""
        covers, coding = self._covers(regression, nodes, 0.0), self.coding()
        first, pattern = distinct_rows(covers.T)
        spaces = (linalg.null_space(coding.T * ~covers[:, [node]]) for node in first)
        return np.array([space @ space.T for space in spaces])[pattern]

    def reaches(self, regression: Regression, nodes: Array) -> Array:
        """The nodes at which all groups in question were measured, or nearly so."""
        return self._covers(regression, nodes, _NEARLY).min(axis=0)

    def _covers(self, regression: Regression, nodes: Array, margin: float) -> Array:
        cells, covers = self.cells(regression), []
        columns = slice(None) if self.along is None else [self.along]
        for own in self._members(cells):
            low, high = (
                cells.low[own][:, columns].min(axis=0),
                cells.high[own][:, columns].max(axis=0),
            )
            room = margin * (high - low) + ROUNDING
            covers.append(np.all((nodes >= low - room) & (nodes <= high + room), axis=1))
        return np.array(covers)

    def coding(self) -> Array:
        """Orthonormal contrasts of the compared groups; for two, the first minus the second."""
        parts = [linalg.helmert(len(codes)) * np.sqrt(2) for codes in self.compared.values()]
        return reduce(np.kron, parts)

    def _members(self, cells: Cells) -> Array:
        """(combinations of the compared groups, cells) which cell belongs to which.

        With none compared, the rows are all cells together, and then each group of each column.
        """
        if not self.compared:
            parts = [column == np.unique(column)[:, None] for column in cells.group.T]
            return np.vstack([np.ones(len(cells.group), dtype=bool), *parts])
        parts = [cells.group[:, at] == codes[:, None] for at, codes in self.compared.items()]
        return reduce(linalg.khatri_rao, parts).astype(bool)

    def _balanced(self, cells: Cells) -> Cells:
        """Each compared group with every measured combination of the other columns."""
        others = cells.group.copy()
        others[:, list(self.compared)] = 0
        group = others[distinct_rows(others)[0]]
        for column, codes in self.compared.items():
            group = group.repeat(len(codes), axis=0)
            group[:, column] = np.resize(codes, len(group))
        return replace(cells, group=group)

    def _curve(self, regression: Regression, x: Array, group: Array) -> Array:
        """One cell's curve at the mean covariates, or its change with the covariate in question."""
        groups = np.tile(group, (len(x), 1))
        covariate = np.zeros((len(x), regression.design.samples.covariate.shape[1]))
        curve = regression.at(x, groups, covariate)
        if self.covariate is None:
            return curve
        covariate[:, self.covariate] = 1
        return regression.at(x, groups, covariate) - curve


@dataclass(frozen=True)
class Cells:
    """Each cell's groups, and the range of its inputs."""

    group: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, group: Array, x: Array) -> Cells:
        first, cell = distinct_rows(group)
        low, high = x[first], x[first]
        np.minimum.at(low, cell, x)
        np.maximum.at(high, cell, x)
        return cls(group[first], low, high)

    def take(self, index: Array) -> Cells:
        return Cells(self.group[index], self.low[index], self.high[index])


def with_other_inputs(values: Array, inputs: Array, along: int) -> Array:
    """(values, k, inputs): each value of one input, with k of the others to average over."""
    others = place(np.delete(inputs, along, axis=1), _OTHER_INPUTS)
    x = np.tile(np.insert(others, along, 0.0, axis=1), (len(values), 1, 1))
    x[..., along] = values[:, None]
    return x


def is_estimable(regression: Regression, weights: Array) -> Array:
    """For each row of weights on the coefficients."""
    unknown = ((weights @ regression.unknown) ** 2).sum(axis=-1)
    return unknown <= MOST_UNKNOWN * (weights**2).sum(axis=-1)


def estimable_space(regression: Regression, weights: Array) -> Array:
    """Orthonormal axes of the combinations of the rows of `weights` that can be estimated."""
    left, sizes, right = np.linalg.svd(weights, full_matrices=False)
    live = sizes > max(1e-7 * sizes[0], 1e-10)
    left, sizes, right = left[:, live], sizes[live], right[live]
    shares, turns = np.linalg.eigh(right @ regression.unknown @ right.T)
    return np.linalg.qr(left / sizes @ turns[:, shares <= MOST_UNKNOWN])[0]
