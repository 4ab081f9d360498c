"""Find in the residuals what the inducing inputs are too coarse for.

Noise does not repeat. So the mean product of residuals that lie close along x is the variance of
whatever the inducing inputs are too coarse for.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ...._model.placement import place
from ...._model.terms.groupings import Covariate, Grouping
from ...._numerics.indexing import distinct_rows
from ...._numerics.types import Array
from ...._table.rows import Data, Rows, level_codes
from ..model.basis import BLOCK, HEAD, PADDING, SAMPLE, Grid
from ..model.model import Model
from ..prediction.calibration import with_split
from ..prediction.means import fitted_means
from ..prediction.moments import moments
from ..prediction.queries import Query
from ..training import Trained

# Residuals are close if they share one of so many bins for each inducing input.
_BINS = (2, 4, 8, 32)
# The deviations by which the products must exceed zero: in all bins together, or in a single one,
# whose distribution has a long tail.
_OVERALL, _IN_A_BIN = 3.0, 10.0
# The same for the sample effects of any one latent dimension.
_IN_A_DIMENSION = 3.5
# Detail matters from this share of the band's variance on. In replicas, whose resolution costs far
# more, it must also reach these shares of the noise and of the output's variance.
_OF_BAND, _OF_NOISE, _OF_OUTPUT = 0.1, 0.25, 0.005
# The share of the outputs' variance from which a loss is not slight, and most of a loss.
_GROSS, _MOST = 0.1, 0.6
# About so many rows and outputs are inspected, and so many more of the longest outputs.
# Several inputs are cut into so many cells at most.
_MOST_ROWS, _MOST_OUTPUTS, _LONGEST, _MOST_CELLS = 200_000, 100, 8, 1000
TOO_COARSE = (
    "The trends have finer detail than {count} inducing inputs can follow: about {share:.2g}% of "
    "an output's variance is lost, and the trends' bands are widened for it. Raise n_inducing, "
    "to {more} say, or give the period if the curves repeat."
)


@dataclass(frozen=True)
class Loss:
    """What a grouping's curves miss: each output's `variance`, either `everywhere` or within
    the (k, 2) `stretches` of the input. It takes `factor` times the inducing inputs."""

    variance: Array
    everywhere: bool
    stretches: Array
    factor: float


def too_coarse(trained: Trained) -> tuple[str, ...]:
    """A warning, if the trends have lost anything."""
    if not trained.unresolved.any():
        return ()
    grids = trained.model.basis.layers[HEAD].grids
    count = max(map(_longest, grids))
    share = 100 * min(trained.unresolved.mean(), 0.99)
    return (TOO_COARSE.format(count=count, share=share, more=2 * count),)


class Residuals:
    """What the sites' values leave of the fitted curves, on the rows of enough outputs."""

    def __init__(self, trained: Trained, data: Data) -> None:
        self.trained, self.model = trained, trained.model
        self._losses: dict[Grouping, Loss | None] = {}
        self.positions, self.data = trained.latent_mean, data
        self.index = _inspected(data.rows.output)
        self.rows = data.rows.take(self.index)
        self.precision = self.model.sites.precision[self.index]

    def loss(self, grid: Grid) -> Loss | None:
        """The residuals of a run that has not converged may hold what it has yet to fit."""
        if grid.exact or not self.trained.converged:
            return None
        if grid.grouping not in self._losses:
            self._losses[grid.grouping] = self._loss(grid)
        return self._losses[grid.grouping]

    def unresolved(self) -> Array:
        """(outputs,): the variance that the trends lose, or zero if that is slight."""
        grids = self.model.basis.layers[HEAD].grids
        losses = [self.loss(grid) for grid in grids if not grid.grouping.level]
        lost = np.max([0 * self.positions[:, 0], *(each.variance for each in losses if each)], 0)
        return lost * (lost.any() and lost.mean() >= _OF_BAND * self.trend_variance())

    def _loss(self, grid: Grid) -> Loss | None:
        """A trend's loss may have passed to the sample effects, or to replicas that are finer."""
        level, blocks = grid.grouping.level, self.model.basis.layers[BLOCK].grids
        kinds = ["curve"] if level else ["curve", "smooth"]
        kinds += ["trend"] * (not level and any(_gap(each) < 0.75 * _gap(grid) for each in blocks))
        binnings = [_Bins(grid, self.model, self.rows, count) for count in _BINS]

        def least(kind: str) -> Array:
            band = self.trained.variances[self.index] if kind == "curve" else self._trend_variances
            return _OF_BAND * band + bool(level) * (_OF_NOISE / self.precision + _OF_OUTPUT)

        def losses(looks: int) -> list[Loss]:
            return [
                loss
                for bins in binnings
                for kind in kinds
                # Most residuals show nothing at all, and the trends' bands are dear.
                if bins.loss(self._kinds[kind], self.precision, 0 * self.precision, looks)
                if (loss := bins.loss(self._kinds[kind], self.precision, least(kind), looks))
            ]

        found = losses(1)
        # Among many covariates, some agree with the residuals by chance.
        if found and isinstance(grid.grouping, Covariate):
            found *= bool(losses(self.rows.covariate.shape[1]))
        if not (found or level):
            found = self._in_sample_effects(grid)
        if not found:
            return None
        variance = np.max([each.variance for each in found], axis=0)
        everywhere = any(each.everywhere for each in found)
        stretches = _merged(np.vstack([each.stretches for each in found]))
        # The widest bins that show most of the loss say how fine it is. A slight one is mostly
        # the error of interpolation, which is finer than what causes it.
        sizes = np.array([each.variance.mean() for each in found])
        factor = found[np.argmax(sizes >= _MOST * sizes.max())].factor
        factor = factor if sizes.max() > _GROSS else max(factor / 2, 2)
        return Loss(variance, everywhere, stretches, factor)

    def _in_sample_effects(self, grid: Grid) -> list[Loss]:
        """What one dimension's trend has lost, which the others' true sample effects would hide."""
        model = self.model
        if SAMPLE not in model.shared:
            return []
        samples, first = np.unique(model.basis.samples_of(self.rows), return_index=True)
        rows = replace(self.rows.take(first), output=np.zeros(len(first), dtype=np.intp))
        effects, squares = model.shared[SAMPLE].mean[samples, 0], self.positions**2
        found = []
        for bins in (_Bins(grid, model, rows, count) for count in _BINS[:2]):
            variance = squares @ [bins.agreement(each) for each in effects.T]
            if variance.any() and variance.mean() > _OF_BAND * self.trend_variance():
                found.append(Loss(variance, True, np.zeros((0, 2)), bins.count))
        return found

    def trend_variance(self) -> float:
        return float(np.mean(self._trend_variances))

    @cached_property
    def _trend_variances(self) -> Array:
        """A loss is measured against the trend's band, as it will be after its calibration."""
        model, rows = with_split(self.trained, self.data.rows), self.rows
        first, point = distinct_rows(
            np.column_stack([rows.output, rows.x, rows.group, rows.covariate, rows.batch])
        )
        points = replace(rows.take(first), replica=np.full_like(rows.replica[first], -1))
        return moments(Query(model, points, trend=True), self.data, True)[1][point]

    @cached_property
    def _kinds(self) -> dict[str, Array]:
        """The residuals from whole curves, from those without sample effects, and from trends."""
        means = fitted_means(self.trained, self.data.rows, self.index)
        values = self.model.sites.value[self.index]
        whole = self.trained.residuals[self.index]
        return {"curve": whole, "smooth": values - means.smooth, "trend": values - means.trend}


def _inspected(output: Array) -> Array:
    """The rows of outputs at an even stride, and of the longest few, which may show more."""
    lengths = np.bincount(output)
    stride = max(len(output) // _MOST_ROWS, len(lengths) // _MOST_OUTPUTS) + 1
    is_chosen = np.arange(len(lengths)) % stride == 0
    longest = np.argsort(lengths, kind="stable")[-_LONGEST:]
    is_chosen[longest] |= lengths[longest] > np.median(lengths)
    return np.flatnonzero(is_chosen[output])


def _longest(grid: Grid) -> int:
    """The most inducing inputs of one curve."""
    return int(np.unique(grid.codes[grid.codes != PADDING], return_counts=True)[1].max())


def _gap(grid: Grid) -> float:
    """The mean distance between a curve's neighbouring inducing inputs."""
    same = (np.diff(grid.codes) == 0) & (grid.codes[:, 1:] != PADDING)
    gaps = np.linalg.norm(np.diff(grid.x, axis=1), axis=-1)[same]
    return float(gaps.mean()) if len(gaps) else np.inf


class _Bins:
    """The rows in `count` bins for each inducing input, and the pairs of rows that count.

    Those share an output and a bin. They lie in different replicas or cycles, if there are several.
    """

    def __init__(self, grid: Grid, model: Model, rows: Rows, count: int) -> None:
        self.count, self.n_outputs = count, len(model.own.offsets)
        self.multiplier = grid.grouping.multiplier(rows)
        bins, self.extents = _bin(grid, model, rows, count)
        first, self.cell = distinct_rows(np.column_stack([bins, rows.output]))
        self.bin, self.output = bins[first], rows.output[first]
        apart = level_codes(rows)[:, -1:]
        if periods := grid.grouping.periods:
            cycles = (rows.x - grid.grouping.folded(rows.x)) / np.where(periods, periods, 1)
            apart = np.rint(cycles) if np.ptp(cycles) > 2 else apart
        first, self.part = distinct_rows(np.column_stack([self.cell, apart]))
        self.cell_of_part = self.cell[first]
        if len(first) < 1.1 * len(self.bin):
            self.part, self.cell_of_part = np.arange(len(rows)), self.cell

    def _products(self, values: Array) -> Array:
        alone = np.bincount(self.cell_of_part, np.bincount(self.part, values) ** 2)
        return np.bincount(self.cell, values) ** 2 - alone

    def loss(self, residuals: Array, precision: Array, least: Array, looks: int) -> Loss | None:
        """`least` is the variance, at each row, that is worth refining for.

        The limits are those for one of so many `looks` at the residuals, as in Bonferroni's rule.
        """
        scores, roots = residuals * np.sqrt(precision), np.sqrt(precision) * self.multiplier
        limit = 10 * np.quantile(np.abs(scores), 0.9)  # a wild value counts as a large one
        scores = scores.clip(-limit, limit)
        products, weights = self._products(scores * roots), self._products(roots**2).clip(0)
        total, weight = self._in_bins(products), self._in_bins(weights)
        if not (used := weight > 1e-12 * weight.max()).any():
            return None
        weight = np.where(used, weight, np.inf)
        deviates = total / np.sqrt(2 * weight)
        # Bins count by their rows. The noise may have grown with the loss, and would hide it.
        shares = self._in_bins(self._products(np.abs(self.multiplier))) / weight
        lost, floor = total * shares, self._in_bins(self._products(roots**2 * least**0.5)) * shares

        spread = np.median(np.abs(deviates[used] - np.median(deviates[used])))
        in_a_bin, clear = _IN_A_BIN + np.sqrt(2) * np.log(looks), _OVERALL**2 + 2 * np.log(looks)
        stands_out = deviates > in_a_bin * max(np.mean(scores**2), 1.5 * spread)
        stands_out &= total**2 > clear * self._chance(scores * roots)
        stands_out &= (lost > floor) & np.isfinite(self.extents[:, 0])
        rest = deviates[~stands_out]
        everywhere = rest.sum() > np.sqrt(clear * rest @ rest)
        everywhere &= np.sum((lost - floor)[~stands_out]) > 0
        if not everywhere and lost[stands_out].sum() <= floor.sum():
            return None
        sums, counts = (
            np.bincount(self.output, each * shares[self.bin], self.n_outputs)
            for each in (products, weights)
        )
        typical = max(lost.sum(), lost[stands_out].sum()) / counts.sum()
        variance = np.maximum(sums / counts.clip(1e-100), typical)
        return Loss(variance, bool(everywhere), self.extents[stands_out], self.count)

    def agreement(self, values: Array) -> float:
        """The mean product of one output's pairs, or zero if random signs could give as much."""
        values = values * self.multiplier
        total = self._products(values).sum()
        if total <= _IN_A_DIMENSION * np.sqrt(2 * self._chance(values).sum().clip(0)):
            return 0.0
        return float(total / self._products(self.multiplier**2).sum().clip(1e-100))

    def _in_bins(self, of_cells: Array) -> Array:
        return np.bincount(self.bin, of_cells, len(self.extents))

    def _chance(self, values: Array) -> Array:
        """Half the variance of each bin's products, had its values random signs."""
        squares = np.bincount(self.part, values) ** 2
        alone = np.bincount(self.cell_of_part, squares**2)
        return self._in_bins(np.bincount(self.cell_of_part, squares) ** 2 - alone)


def _bin(grid: Grid, model: Model, rows: Rows, count: int) -> tuple[Array, Array]:
    """Each row's bin, and the (bins, 2) stretch of the input to refine for each, or NaN."""
    codes, real = grid.grouping.units(rows), grid.codes != PADDING
    x, each = grid.grouping.folded(rows.x), _longest(grid)
    if rows.x.shape[1] > 1 or each == 1:
        t = model.basis.axis(x)
        nearest = KDTree(place(t, min(count * each, len(t) // 2 + 1, _MOST_CELLS))).query(t)[1]
        first, bins = distinct_rows(np.column_stack([codes, nearest]))
        return bins, np.full((len(first), 2), np.nan)
    # All curves go on one line, one after the other.
    low, stride = grid.x[real].min(), 1e3 * np.ptp(x)
    order = np.lexsort([grid.x[real][:, 0], grid.codes[real]])
    knots, owners = grid.x[real][order, 0], grid.codes[real][order]
    labels, owners = np.unique(owners, return_inverse=True)
    codes = np.searchsorted(labels, codes)
    line, steps = owners * stride + knots - low, np.arange(len(knots))
    bins = np.rint(count * np.interp(codes * stride + x[:, 0] - low, line, steps))
    centres = np.arange(count * (len(knots) - 1) + 1) / count
    owner = owners[np.rint(centres).astype(int)]
    ends = np.searchsorted(owners, owner), np.searchsorted(owners, owner, "right") - 1
    around = np.clip([np.floor(centres - 1), np.ceil(centres + 1)], *ends).astype(int)
    return bins.astype(int), knots[around.T]


def _merged(stretches: Array) -> Array:
    """The union, as stretches that do not overlap."""
    if not len(stretches):
        return stretches
    low, high = stretches[np.argsort(stretches[:, 0])].T
    high = np.maximum.accumulate(high)
    breaks = low[1:] > high[:-1]
    return np.column_stack([low[np.r_[True, breaks]], high[np.r_[breaks, True]]])
