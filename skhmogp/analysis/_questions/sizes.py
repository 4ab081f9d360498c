"""How large a tested change is, and where."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..._numerics.types import Array
from ..._prediction.fitted import Fitted
from .._design.basis import ROUNDING
from .._design.question import Question
from .._engine.study import study_of
from .._inputs import Cycle, Grid, cycle_of, grid_of, user_inputs
from .._trends import group_trends, trend_parts
from .asking import Asked
from .summaries import weights_at

_GROUPS_AT_ONCE = 6


def trend_size(fitted: Fitted, answered: list[Asked], part: str, tested: Array) -> dict[str, Array]:
    codebook, question, cycle = fitted.codebook, answered[0].question, None
    named = range(len(codebook.groups)) if question.each_cell else question.within
    if (len(named) > 1 or question.covariates or question.inputs) and part == "any":
        points, curves = _measured(fitted, answered)
    else:
        grid, points, inside = _grid(fitted, question, part)
        if question.along is not None and question.window is None and part != "drift":
            cycle = cycle_of(fitted, question.along)
        cells = [question.within]
        if question.each_cell:
            groups = question.cells(answered[0].regression).group[:, : len(named)]
            cells = [dict(enumerate(cell[:, None])) for cell in groups]
        curves = np.stack([_fitted(fitted, grid, cell)[:, inside] for cell in cells], axis=1)
    curves = curves[np.arange(len(curves)), np.ptp(curves, axis=2).argmax(axis=1)]
    curves = curves[codebook.output_order]
    peak, trough = (points[side(curves, axis=1)] for side in (np.argmax, np.argmin))
    if cycle is not None:
        peak, trough = (_top_in_cycle(cycle, points, sign * curves) for sign in (1, -1))
    return {
        "amplitude": np.ptp(curves, axis=1) * tested,
        "peak_x": user_inputs(codebook, peak, question.along),
        "trough_x": user_inputs(codebook, trough, question.along),
    }


def _top_in_cycle(cycle: Cycle, points: Array, curves: Array) -> Array:
    """That of a parabola through the highest point and its neighbours. The points go round."""
    top, step = curves.argmax(axis=1), (points[1, 0] - points[0, 0]) % cycle.period
    before, at, after = (curves[np.arange(len(top)), (top + k) % len(points)] for k in (-1, 0, 1))
    shift = (after - before) / (2 * (2 * at - before - after)).clip(1e-300)
    return cycle.fold(points[top] + step * shift.round(1)[:, None])


def gap_size(fitted: Fitted, answered: list[Asked], tested: Array) -> dict[str, Array]:
    codebook, question = fitted.codebook, answered[0].question
    if not question.compared:
        points, curves = _measured(fitted, answered)
        gap = np.abs(curves[:, 0])
    elif len(question.subjects) > 1 or question.within or question.covariates or question.inputs:
        points, curves = _measured(fitted, answered)
        table = np.linalg.pinv(question.coding()) @ curves
        if len(question.compared) > 1:
            table = table.reshape(len(table), *map(len, question.compared.values()), -1)
            pairs = (np.ptp(table - table[:, [at]], axis=2) for at in range(table.shape[1]))
            gap = np.max([pair.max(axis=1) for pair in pairs], axis=0)
        else:
            gap = np.ptp(table, axis=1)
    else:
        ((column, codes),) = question.compared.items()
        grid, points, inside = _grid(fitted, question, "any")
        lowest, highest = np.array(np.inf), np.array(-np.inf)
        for code in codes.tolist():
            trends = _group_trends(fitted, grid, column, code)[:, inside]
            lowest, highest = np.minimum(lowest, trends), np.maximum(highest, trends)
        gap = highest - lowest
    gap, inputs = gap[study_of(fitted).order], user_inputs(codebook, points, question.along)
    return {"amplitude": gap.max(axis=1) * tested, "peak_x": inputs[gap.argmax(axis=1)]}


def _grid(fitted: Fitted, question: Question, part: str) -> tuple[Grid, Array, Array | slice]:
    """A grid, and which of its points lie in the window, by their inputs and their places.

    The whole range's grid serves for a wide window, since its trends are likely to be at hand.
    """
    inputs, window = study_of(fitted).inputs, question.window
    if window is not None and part == "any":
        grid = grid_of(fitted, inputs, question.along)
        x = grid.x[:, 0, question.along]
        (inside,) = np.nonzero((x >= window[0] - ROUNDING) & (x <= window[1] + ROUNDING))
        if len(inside) > 0.3 * len(x):
            return grid, x[inside, None], inside
    grid = grid_of(fitted, inputs, question.along, window, part)
    return grid, grid.points, slice(None)


def _measured(fitted: Fitted, answered: list[Asked]) -> tuple[Array, Array]:
    """Inputs and (outputs, contrasts, inputs) from the rows, for what the fit can't show."""
    question = answered[0].question
    nodes, parts = question.nodes(answered[0].regression), []
    for asked in answered:
        seen = question.nodes(asked.regression)
        own = nodes.clip(seen.min(axis=0), seen.max(axis=0))
        weights = weights_at(asked, own)
        if question.compared:
            weights = np.einsum("tab,btp->atp", question.overlap(asked.regression, own), weights)
        coefficients = asked.latest.coefficients * asked.cohort.unit[:, None]
        parts.append(np.tensordot(coefficients, weights, (1, 2)))
    curves = np.zeros((fitted.codebook.n_outputs, max(part.shape[1] for part in parts), len(nodes)))
    for asked, part in zip(answered, parts, strict=True):
        curves[asked.cohort.outputs, : part.shape[1]] = part
    if question.along is not None and question.window is None:
        cycle = cycle_of(fitted, question.along)
        nodes = cycle.fold(nodes) if cycle else nodes
    return nodes, curves


def _fitted(fitted: Fitted, grid: Grid, within: Mapping[int, Array]) -> Array:
    parts = trend_parts(fitted.codebook, within).items()
    return np.sum([share * _group_trends(fitted, grid, *at) for at, share in parts], axis=0)


def _group_trends(fitted: Fitted, grid: Grid, column: int, code: int) -> Array:
    """(outputs, points), and zero for outputs that never vary.

    One pass over the outputs serves several groups of the column, which later questions reuse.
    """
    study, first = study_of(fitted), code - code % _GROUPS_AT_ONCE
    codes = [code] if code < 0 else range(len(fitted.codebook.groups[column]))[first:]
    parts = [(column, each) for each in codes[:_GROUPS_AT_ONCE]]

    def compute() -> Array:
        trends = np.zeros((len(study.usable), len(parts), len(grid.x)))
        trends[study.usable] = group_trends(fitted, np.flatnonzero(study.usable), grid, parts)
        return trends

    key = parts[0], grid.x.shape, grid.x.tobytes()
    return study.remember(key, compute)[:, parts.index((column, code))]
