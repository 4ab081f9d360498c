"""A question as weights on cells and inputs, and what of it the design can estimate.

That is the view of Searle, Speed and Milliken (Am. Stat. 34, 1980), and of R's emmeans.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
from scipy import linalg

from ..._model.placement import place
from ..._numerics.indexing import distinct_rows
from ..._numerics.types import Array
from .basis import ROUNDING
from .cohorts import NEARLY
from .formula import Formula, Term
from .regression import Regression
from .samples import Design

# Smoothness may bridge a gap in the rows that leaves this share of a prior variance open.
MOST_UNKNOWN = 0.1
_MOST_NODES, _OTHER_INPUTS = 1500, 12


@dataclass(frozen=True)
class Question:
    """All in codes. With nothing `compared` and no `covariate`, it is about the trend.

    Attributes
    ----------
    compared : for one group column, or two that interact, the groups to compare.
    covariate : the one whose effect is asked for.
    within : for some group columns, the groups to average over. The others take all of theirs.
    covariates, inputs : the values at which some are held. The others are averaged over.
    each_cell : whether each cell's trend is asked about, and not their average.
    along, window : the input in question, and its range.
    whole : whether only the mean over all inputs is asked for. A covariate that changes within
        replicas then gets one coefficient.
    closed : whether rows outside the window must have no say in the curves within it.
    scored : whether to take a score test, if the question is about the whole of one term.
    """

    compared: Mapping[int, Array] = field(default_factory=dict)
    covariate: int | None = None
    within: Mapping[int, Array] = field(default_factory=dict)
    covariates: Mapping[int, float] = field(default_factory=dict)
    inputs: Mapping[int, float] = field(default_factory=dict)
    each_cell: bool = False
    along: int | None = None
    window: tuple[float, float] | None = None
    whole: bool = False
    closed: bool = False
    scored: bool = False

    @property
    def is_trend(self) -> bool:
        return not self.compared and self.covariate is None

    @property
    def subjects(self) -> list[Term]:
        """The columns whose effect is asked for."""
        covariates = [] if self.covariate is None else [Term((), self.covariate)]
        return [Term((column,)) for column in self.compared] + covariates

    def formula(self, design: Design) -> Formula:
        samples = design.samples
        asked = () if self.covariate is None else (self.covariate,)
        tested = np.hstack([samples.group[:, list(self.compared)], samples.covariate[:, asked]])
        depth = design.depth_for(distinct_rows(tested)[1]) if tested.size else 0
        named = tuple(sorted({*self.compared, *self.within}))
        formula = Formula.of(design, depth, named, (*asked, *self.covariates))
        # Where the cells' curves would use up the replicas, those stand in as replicas.
        overall = self.is_trend and not (named or self.each_cell) and len(formula.terms) > 1
        if overall and Regression(design, formula).spare_units < 1:
            formula = formula.levelled(list(formula.terms[1:]))
        if asked and self.subjects[-1] in Regression(design, formula).within:
            # That is the fixed-effects estimate. Weights for replicas that wander would rest it on
            # the changes from one visit to the next, and miss an effect that takes longer.
            formula = replace(formula, exchangeable=True)
            own = [term for term in formula.terms if term.covariate == self.covariate]
            formula = formula.levelled(own) if self.whole else formula
        if self.closed and self.window and not formula.is_saturated(design):
            (low, high), x = self.window, design.inputs[:, self.along]
            inside = (x >= low - ROUNDING) & (x <= high + ROUNDING)
            if 1 < inside.sum() < len(x):
                formula = replace(formula, window=(self.along or 0, low, high))
        return replace(formula, null=self._own_term(design, formula) if self.scored else None)

    def _own_term(self, design: Design, formula: Formula) -> int | None:
        """The term that is zero just where nothing is there to be found."""
        is_partial = self.within or self.covariates or self.inputs or self.window or self.each_cell
        if is_partial or design.basis.n_inputs > 1 or len(self.subjects) > 1:
            return None
        if not self.compared:
            return 0 if self.is_trend else None
        ((column, codes),) = self.compared.items()
        is_all = np.isin(design.samples.group[:, column], codes).all()
        return 1 if is_all and formula.terms[1].groups == (column,) else None

    def nodes(self, regression: Regression) -> Array:
        """The inputs at which curves are read: those measured in the window, or enough of them.

        They have one column if the question is along one input. Visits that come early or late are
        read at their usual times, which is where a curve with a function for each is known.
        """
        design, x = regression.design, self.measured(regression.design)
        if design.schedule is not None and self.window is None:
            return design.schedule
        if self.along is not None:
            x = np.unique(x[:, [self.along]], axis=0)
        if self.window is not None:
            low, high = self.window
            x = x[(x[:, 0] >= low - ROUNDING) & (x[:, 0] <= high + ROUNDING)]
            if not len(x):
                return np.array([[low]])
        repeats = len(regression.rhythms) or not np.isnan(design.period).all()
        return place(x, _MOST_NODES if repeats else max(2 * regression.terms[0].width, 60))

    def cells(self, regression: Regression) -> Cells:
        """The measured cells that the question draws on."""
        chosen = self.chosen(regression)
        return Cells.of(regression.group[chosen], regression.design.samples.x[chosen])

    def chosen(self, regression: Regression) -> Array:
        """Which samples lie in those cells."""
        chosen = np.ones(len(regression.group), dtype=bool)
        for column, codes in {**self.compared, **self.within}.items():
            chosen &= np.isin(regression.group[:, column], codes)
        return chosen

    def contrasts(self, cells: Cells) -> Array:
        """(contrasts, cells): weights that compare the groups, or that average the cells."""
        if self.each_cell:
            return np.eye(len(cells.group))
        if not self.compared:
            return np.full((1, len(cells.group)), 1 / len(cells.group))
        return self.coding() @ (self._members(cells) / self._members(cells).sum(axis=1)[:, None])

    def weights(self, regression: Regression, nodes: Array, cells: Cells | None = None) -> Array:
        """(contrasts, nodes, coefficients). Given `cells` are held level outside their ranges."""
        return sum(
            share[:, None, None] * curve for share, curve in self.curves(regression, nodes, cells)
        )  # type: ignore[return-value]

    def curves(
        self, regression: Regression, nodes: Array, cells: Cells | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """For each cell, its share in each contrast, and its curve's (nodes, coefficients)."""
        held, cells = cells is not None, cells or self.cells(regression)
        x, inputs = nodes[:, None], self.measured(regression.design)
        if self.along is not None:
            x = with_other_inputs(nodes[:, 0], inputs, self.along)
        if self.compared:
            cells = self._balanced(cells)
        for cell, share in enumerate(self.contrasts(cells).T):
            at = x.clip(cells.low[cell], cells.high[cell]) if held else x
            curve = self._curve(regression, at.reshape(len(x) * x.shape[1], -1), cells.group[cell])
            yield share, curve.reshape(*x.shape[:2], -1).mean(axis=1)

    def measured(self, design: Design) -> Array:
        """The design's distinct inputs, with those that are held at their values."""
        if not self.inputs:
            return design.inputs
        x = design.inputs.copy()
        x[:, list(self.inputs)] = list(self.inputs.values())
        return np.unique(x, axis=0)

    def overlap(self, regression: Regression, nodes: Array) -> Array:
        """(nodes, contrasts, contrasts): projections on what the groups measured there compare."""
        covers, coding = self._covers(regression, nodes, 0.0), self.coding()
        first, pattern = distinct_rows(covers.T)
        spaces = (linalg.null_space(coding.T * ~covers[:, [node]]) for node in first)
        return np.array([space @ space.T for space in spaces])[pattern]

    def reaches(self, regression: Regression, nodes: Array) -> Array:
        """The nodes at which all groups in question were measured, or nearly so."""
        return self._covers(regression, nodes, NEARLY).min(axis=0)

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
        """One cell's curve, or its change with the covariate in question."""
        groups = np.tile(group, (len(x), 1))
        covariate = np.zeros((len(x), regression.design.samples.covariate.shape[1]))
        covariate[:, list(self.covariates)] = list(self.covariates.values())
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
    return unknown <= MOST_UNKNOWN * (weights**2).sum(axis=-1) + ROUNDING**2


def estimable_space(regression: Regression, weights: Array) -> Array:
    """Orthonormal axes of the combinations of the rows of `weights` that can be estimated."""
    left, sizes, right = np.linalg.svd(weights, full_matrices=False)
    live = sizes > max(1e-7 * sizes[0], 1e-10)
    left, sizes, right = left[:, live], sizes[live], right[live]
    shares, turns = np.linalg.eigh(right @ regression.unknown @ right.T)
    return np.linalg.qr(left / sizes @ turns[:, shares <= MOST_UNKNOWN])[0]
