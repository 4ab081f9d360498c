"""The terms that the estimator's parameters ask for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.indexing import distinct_rows, members
from ..._numerics.types import Array
from ..._table.rows import Data, Rows
from ..kernels.inputs import Kernel
from ..kernels.reach import JUDGED_INPUTS, within_reach
from ..placement import place
from ..specification import Specification
from .axis import Axis, make_axis
from .cycles import near_periods, periods_of, spans_cycles, with_periods
from .groupings import Batches, Grouping, Replicas, crossings_of, effects_of
from .shapes import Constant, Cyclic, Given, Slope, Smooth, White
from .term import Term

# Starting variances. Own terms start small, or they would explain what outputs share.
_SHARED_TREND, _SHARED_OTHER, _OWN = 0.2, 0.05, 0.01
# A replica's fine deviations can pass for noise, and would hand it back only slowly.
_SHARED_FINE = 0.005
# Centring has taken out the mean of the replicas' levels too. Were an output's level then held
# near zero, that mean would pass for known.
_LOOSE_CENTRE = 0.25
# Starting lengthscales: the fine one in gaps between inducing inputs, the coarse one in
# ranges of the inputs.
_FINE, _COARSE = 3.0, 0.7
# Inducing inputs cannot represent a kernel shorter than their gaps, unless they are all the inputs.
# Then this is the shortest lengthscale in gaps, for a trend and for a replica, whose deviation
# must last to the next input to be told from noise.
_SHORTEST = (0.5, 0.75)
# A gap is long from so many median ones. The share of the axis that counts as all of it.
_LONG_GAP, _ENOUGH = 3.0, 0.7


@dataclass(frozen=True)
class Resolution:
    """A typical curve's `count` of inducing inputs, were they all as close as the closest.

    They may be all its inputs (`is_exact`), and the values may have asked for them (`is_refined`).
    """

    count: int
    is_exact: bool
    is_refined: bool = False


def standard_terms(
    data: Data, spec: Specification, resolution: Callable[[Grouping], Resolution]
) -> list[Term]:
    rows = data.rows
    axis = make_axis(rows.x, spec.warp, rows.output)
    levels = [Replicas(column) for column in range(rows.replica.shape[1])]
    innermost = levels[-1] if levels else Grouping()
    terms, periods, extent = [], periods_of(data, spec), _extent(rows, axis)
    for grouping in (Grouping(), *effects_of(rows), *levels, *crossings_of(rows)):
        # Irregular visits give a trend many inputs, though no curve has shown such detail.
        found = resolution(grouping)
        gap = _gap((found if found.is_refined else resolution(innermost)).count, rows.x)
        curves = _curves(grouping, data, spec, axis, found, gap, extent)
        if mine := periods[bool(grouping.level)]:
            cyclic = replace(grouping, periods=mine)
            curves = _with_cycle(curves, cyclic, rows, spec, axis, resolution(cyclic))
        if grouping.level:
            has_samples = spec.sample_effects and grouping == innermost
            curves = _identified(curves, rows, has_samples)
        terms += curves
    for column in range(rows.batch.shape[1]):
        terms.append(Term(Batches(column), Constant(), _SHARED_OTHER, _OWN * spec.output_effects))
    if spec.sample_effects:
        terms.append(Term(innermost, White(), _SHARED_OTHER, 0.0))
    return terms


def _extent(rows: Rows, axis: Axis) -> float:
    """The share of the axis that a typical output's curves cover, without their long gaps.

    Lengthscales are measured by it, so that a few remote inputs don't blur the rest.
    """
    if rows.x.shape[1] != 1:
        return 1.0
    first = distinct_rows(np.column_stack([rows.output, rows.replica, rows.x]))[0]
    keys, t = np.column_stack([rows.output, rows.replica])[first], axis(rows.x[first])[:, 0]
    (steps,) = np.nonzero((keys[1:] == keys[:-1]).all(axis=1))
    if len(steps) < len(t) / 2:  # replicas with one input each
        first = distinct_rows(np.column_stack([rows.output, rows.x]))[0]
        keys, t = rows.output[first, None], axis(rows.x[first])[:, 0]
        (steps,) = np.nonzero(keys[1:, 0] == keys[:-1, 0])
    outputs, shares = members(keys[steps, 0]) if len(steps) else [], []
    for mine in (steps[each] for each in outputs[:: len(outputs) // 50 + 1]):
        gaps, span = t[mine + 1] - t[mine], t[mine + 1].max() - t[mine].min()
        shares.append(span * gaps.clip(max=_LONG_GAP * np.median(gaps)).sum() / (gaps.sum() or 1))
    return float(np.clip(np.median(shares or 1.0) / _ENOUGH, 1e-9, 1))


def _curves(
    grouping: Grouping,
    data: Data,
    spec: Specification,
    axis: Axis,
    found: Resolution,
    gap: float,
    extent: float,
) -> list[Term]:
    x, is_trend, choice = data.rows.x, grouping == Grouping(), _choice(grouping, spec)
    shared, own = _SHARED_TREND if is_trend else _SHARED_OTHER, _OWN * spec.output_effects
    terms = []
    if isinstance(choice, Kernel):
        terms.append(Term(grouping, _given(choice, data, shared, gap * extent, spec), shared, own))
    elif x.shape[1]:
        shortest = _shortest(grouping, found, x)
        fine, coarse = _named(choice, x, gap * extent, shortest * extent, _COARSE * extent)
        if grouping.level:
            # It starts large, and must not shrink into the place of the sample effects.
            least = np.log(extent * min(2 * _gap(found.count, x), _COARSE / 2))
            coarse = replace(coarse, lower=np.maximum(coarse.lower, least))
        elif spec.drift:
            # Only a kernel this smooth carries a trend's bend on, past the last input.
            coarse = replace(coarse, kind="rbf")
        terms += [
            Term(
                grouping, Smooth(axis, fine, False), _SHARED_FINE if grouping.level else shared, own
            ),
            Term(grouping, Smooth(axis, coarse, spec.drift), shared, own),
        ]
    # The level of an output's own trend carries the error of its estimated centre.
    floor = max(spec.centre_error**2, _LOOSE_CENTRE) * (is_trend and spec.centre_error > 0)
    if not isinstance(choice, Kernel):
        terms.append(Term(grouping, Constant(), _SHARED_OTHER, own, floor))
    elif is_trend:
        terms.append(Term(grouping, Constant(), 0.0, own, floor))
    if spec.drift and x.shape[1]:
        terms.append(Term(grouping, Slope(axis, 0.0 if grouping.level else 0.5), shared, own))
    return terms


def _with_cycle(
    terms: list[Term],
    cyclic: Grouping,
    rows: Rows,
    spec: Specification,
    axis: Axis,
    found: Resolution,
) -> list[Term]:
    """A grouping's terms with a part that repeats.

    Within one cycle nothing tells that part from the rest. So if the table holds no more, its
    curves only repeat, but for a slope, and a replica that covers one cycle of many only drifts.
    """
    first, choice = terms[0], _choice(cyclic, spec)
    if isinstance(first.shape, Given) and (
        held := with_periods(first.shape.kernel, cyclic.periods)
    ):
        return [
            replace(first, grouping=cyclic, shape=replace(first.shape, kernel=held)),
            *terms[1:],
        ]
    is_single = not spans_cycles(rows, Grouping(), cyclic.periods)
    if cyclic.level and not (
        is_single or choice == "periodic" or spans_cycles(rows, cyclic, cyclic.periods)
    ):
        return terms
    name = choice if isinstance(choice, str) else "matern32"
    shortest, periods = _shortest(cyclic, found, rows.x), np.array(cyclic.periods)
    fine, coarse = _named(name, rows.x, _gap(found.count, rows.x), shortest, _COARSE / 2)
    kernels = [fine] if cyclic.level else [fine, replace(coarse, kind="rbf")]
    is_named = isinstance(choice, str) and (choice == "periodic" or any(spec.periods))
    shared = _SHARED_OTHER if cyclic.plain != Grouping() else _SHARED_TREND
    cycle = [Term(cyclic, Cyclic(axis, k, periods, is_named), shared, first.own) for k in kernels]
    if is_single and not first.shape.is_given:
        levels = [term for term in terms if isinstance(term.shape, Constant)]
        slopes = [term for term in terms if isinstance(term.shape, Slope)]
        # Where both ends lie at nearly one phase, a slope lets the data say whether they join.
        slopes *= spans_cycles(rows, Grouping(), tuple(0.9 * periods))
        return [*cycle, *(replace(term, grouping=cyclic) for term in levels), *slopes]
    return [*cycle, *terms]


def _choice(grouping: Grouping, spec: Specification) -> str | Kernel:
    return spec.replica_kernel if grouping.level else spec.kernel


def _shortest(grouping: Grouping, found: Resolution, x: Array) -> float:
    return _gap(found.count, x) * (_SHORTEST[bool(grouping.level)] if found.is_exact else 1)


def _identified(terms: list[Term], rows: Rows, has_samples: bool) -> list[Term]:
    """A level's terms, as far as its replicas' rows can tell them from noise.

    A replica with one input has no shape, and what moves an output's only row in it is noise.
    Where few replicas have more, the terms start as much smaller.
    """
    units = terms[0].grouping.numbered(rows)
    inputs = np.bincount(units[distinct_rows(np.column_stack([units, rows.x]))[0]])
    curve = distinct_rows(np.column_stack([rows.output, units]))[1]
    spanning, repeated = np.mean(inputs[units] > 1), np.mean(np.bincount(curve)[curve] > 1)
    result = []
    for term in terms:
        if not term.shape.is_given:
            is_level = isinstance(term.shape, Constant)
            shared = 1 if is_level and not has_samples else spanning
            own = repeated if is_level else min(repeated, spanning)
            term = replace(term, shared=float(shared * term.shared), own=float(own * term.own))
        result += [term] * bool(term.shared or term.own)
    return result


def _gap(count: int, x: Array) -> float:
    return max(count - 1, 1) ** (-1 / max(x.shape[1], 1))


def _named(
    name: str, x: Array, gap: float, shortest: float, coarse: float = _COARSE
) -> list[Kernel]:
    """A fine and a coarse kernel. Each latent dimension and output mixes them in its own way."""
    ones, kind = np.ones(x.shape[1]), "matern32" if name == "periodic" else name
    fine = max(min(_FINE * gap, coarse / 2), shortest)
    return [
        Kernel(kind, np.log(length * ones), np.log(shortest * ones), np.log(1e3 * ones))
        for length in (fine, max(coarse, 2 * fine))
    ]


def _given(kernel: Kernel, data: Data, variance: float, gap: float, spec: Specification) -> Given:
    x = data.rows.x
    if spec.is_learned:
        lengthscale = min(_FINE * gap, _COARSE / 2) * make_axis(x, False).span
        kernel = near_periods(kernel, data)
        kernel = within_reach(kernel, place(x, JUDGED_INPUTS), variance, lengthscale)
    return Given(kernel, _reference(x))


def _reference(x: Array) -> Array:
    return np.quantile(x, np.linspace(0, 1, 17), axis=0) if x.shape[1] else x[:1]
