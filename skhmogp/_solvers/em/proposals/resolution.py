"""More inducing inputs, where the residuals hold a signal and the cost allows."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...._model.terms.axis import Axis
from ...._model.terms.groupings import effects_of
from ...._table.rows import Rows
from ..model.basis import BLOCK, HEAD, PADDING, Grid, Sizes, make_grid
from ..model.model import Model
from ..sizes import widest
from .residuals import Loss, Residuals

if TYPE_CHECKING:
    from .fit import Fit

_LEAST_GROWTH = 1.2


def finer(fit: Fit) -> Fit | None:
    sizes = finer_sizes(fit.residuals)
    return replace(fit, trained=fit.run.start(sizes), price=0.0) if sizes else None


def finer_sizes(residuals: Residuals) -> Sizes | None:
    model, rows = residuals.trained.model, residuals.data.rows
    if model.sizes.is_fixed:
        return None
    return _refined(model, HEAD, residuals, rows) or _refined(model, BLOCK, residuals, rows)


def _refined(model: Model, name: str, residuals: Residuals, rows: Rows) -> Sizes | None:
    """Finer sizes for a layer, if it needs and can have any.

    What one grid misses shows in the later ones too, so they wait for the next fit. Only groups
    and covariates go together, or each of them would cost a fit.
    """
    layer, sizes, effects = model.basis.layers[name], None, effects_of(rows)
    spare = widest(rows, name == HEAD) - layer.size
    for grid in layer.grids:
        is_effect = grid.grouping.plain in effects
        if (sizes and not is_effect) or not (loss := residuals.loss(grid)):
            continue
        if found := _finer(sizes or model.sizes, model.basis.axis, grid, loss, rows, spare):
            sizes, spare = found[0], spare - found[1]
            if not is_effect:
                break
    return sizes


def _finer(
    old: Sizes, axis: Axis, grid: Grid, loss: Loss, rows: Rows, spare: int
) -> tuple[Sizes, int] | None:
    """Sizes that give the grid more inducing inputs, and how many: `spare` at most."""
    spacing, width = old.of(grid.grouping), grid.codes.shape[1]
    room = width + spare
    local = replace(spacing, stretches=np.r_[spacing.stretches, loss.stretches])
    tries = [local, replace(spacing, count=2 * spacing.count)]  # a short stretch may gain none
    if loss.everywhere:
        # Far fewer than it takes would only make the fit slow.
        least = max(loss.factor / 2, _LEAST_GROWTH)
        factors = [each for each in (loss.factor, min(loss.factor, room / width)) if each >= least]
        tries = [replace(spacing, count=int(np.ceil(spacing.count * 0.999 * f))) for f in factors]
    for each in tries:
        sizes = old.with_spacing(each)
        found = make_grid(rows, grid.grouping, sizes, axis).codes
        has_grown = np.sum(found != PADDING) > np.sum(grid.codes != PADDING)
        if has_grown and found.shape[1] <= 1.05 * room:
            return sizes, found.shape[1] - width
    return None
