"""The terms of a regression, and how many functions of the inputs each can afford.

A *cell* is a combination of groups. Questions that need the same `Formula` share its fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.indexing import distinct_rows, n_distinct
from .basis import MOST_FUNCTIONS
from .samples import Design

# Up to this many cells get a curve each when no question asks for that.
_MOST_CELLS = 16
# The columns may use up this share of an output's samples: at shared visits, and scattered ones.
_SHARE_OF_ROWS, _MOST_COLUMNS = (0.6, 0.45), 400
# The functions of a curve that is only allowed for, and of one in question where rows are few.
_MINOR_WIDTH, _FAIR_WIDTH = 8, 6


@dataclass(frozen=True)
class Term:
    """Curves of `width` functions: for the cells of some group columns, times a covariate."""

    groups: tuple[int, ...] = ()
    covariate: int | None = None
    width: int = 1


@dataclass(frozen=True)
class Formula:
    """`depth` is the level of replicas that are the units. The first term is the trend.

    Curves break off at the ends of a `window`: (input, from, to). No row outside it can then bend
    them within it. Values are linearised without the term at the place `null`, for a score test.
    If `exchangeable`, replicas are weighed as if they only differed in level.
    """

    depth: int
    terms: tuple[Term, ...]
    window: tuple[int, float, float] | None = None
    null: int | None = None
    exchangeable: bool = False

    @classmethod
    def of(
        cls, design: Design, depth: int, named: tuple[int, ...], covariates: tuple[int, ...] = ()
    ) -> Formula:
        """For a question on the cells of the `named` columns, and on covariates' effects in them.

        Other group columns interact with those if every cell is well measured, or else add up.
        """
        samples, groups = design.samples, design.groups(depth)
        joint = tuple(range(samples.group.shape[1])) if _is_factorial(design, depth) else named
        terms = [Term(joint)] if joint else []
        terms += [Term((column,)) for column in range(groups.shape[1]) if column not in joint]
        terms += [Term((), at) for at in range(samples.covariate.shape[1])]
        by_cell = [Term(named, at) for at in covariates if named]
        major = [Term(joint), *by_cell, *(Term((), at) for at in covariates)]
        terms += by_cell
        curves = [max(n_distinct(groups[:, term.groups]) - 1, 1) for term in terms]
        n_major = sum(count for term, count in zip(terms, curves, strict=True) if term in major)
        trend, wide, narrow = _widths(design, n_major, sum(curves) - n_major)
        # By chance a covariate resembles the groups a little, along each function that it has.
        per_unit = len(samples) // (design.unit(depth).max() + 1)
        slim = min(narrow, max(1 + design.basis.n_inputs, per_unit, len(design.typical) // 30))
        widths = (wide if t in major else narrow if t.covariate is None else slim for t in terms)
        terms = [replace(term, width=int(width)) for term, width in zip(terms, widths, strict=True)]
        return cls(depth, (Term(width=trend), *terms))

    def is_saturated(self, design: Design) -> bool:
        """Whether the trend and the cells in question have a mean for each input."""
        return all(term.width >= len(design.inputs) for term in self.terms[:2])

    def levelled(self, chosen: list[Term]) -> Formula:
        """With a constant in place of the curves of some terms."""
        terms = (replace(term, width=1) if term in chosen else term for term in self.terms)
        return replace(self, terms=tuple(terms))


def _is_factorial(design: Design, depth: int) -> bool:
    group, x = design.samples.group, design.samples.x
    if group.shape[1] < 2:
        return True
    first, cell = distinct_rows(group)
    if len(first) > _MOST_CELLS or len(first) < np.prod([len(np.unique(g)) for g in group.T]):
        return False
    return len(design.typical) >= 2 * len(first) * min(len(design.basis), _FAIR_WIDTH) and all(
        np.ptp(design.unit(depth)[own]) > 0
        and np.all(np.ptp(x[own], axis=0) >= 0.7 * np.ptp(x, axis=0))
        for own in cell == np.arange(len(first))[:, None]
    )


def _widths(design: Design, major: int, minor: int) -> tuple[int, int, int]:
    """The functions of the trend, of so many curves in question, and of so many others."""
    rows = len(design.typical) - sum(each.shape[1] - 1 for each in design.batches)
    most, scattered = _resolution(design)
    budget = min(int(_SHARE_OF_ROWS[scattered] * rows), _MOST_COLUMNS)
    trend = min(most, max(2, rows // (3 + scattered if major + minor else 2)))
    left, fair = budget - trend, min(trend, _FAIR_WIDTH)
    even = min(left // max(major + minor, 1), (left - major * fair) // max(minor, 1))
    narrow = int(np.clip(even, 1, min(trend, max(_MINOR_WIDTH, design.basis.n_inputs + 1))))
    return trend, int(np.clip((left - minor * narrow) // max(major, 1), 1, trend)), narrow


def _resolution(design: Design) -> tuple[int, bool]:
    """The most functions that the inputs can bear, and whether those are scattered.

    Shared visits get one each, and so do visits that come a little early or late. Otherwise a
    curve is as fine as one replica can show it, or finer where there are many.
    """
    visits, n_inputs = design.n_visits, len(design.inputs)
    is_shared = visits == 1 or n_inputs <= max(2 * visits, _FAIR_WIDTH)
    if is_shared and n_inputs <= min(MOST_FUNCTIONS, len(design.typical) // 2):
        return len(design.basis), False
    if design.schedule is not None:
        return min(len(design.basis), len(design.schedule)), True
    most = max(visits, int(design.n_curves**0.5), _FAIR_WIDTH + 3 * (design.basis.n_inputs - 1))
    return min(len(design.basis), most), True
