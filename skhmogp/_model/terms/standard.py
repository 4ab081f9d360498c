"""The terms that the estimator's parameters ask for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._numerics.types import Array
from ..._table.rows import Data
from ..kernels.inputs import Kernel
from ..kernels.reach import JUDGED_INPUTS, within_reach
from ..placement import place
from ..specification import Specification
from .axis import Axis, make_axis
from .groupings import Covariate, Grouping, Groups, Replicas
from .periods import dominant_periods
from .shapes import Given, Level, Shape, Slope, Smooth, White
from .term import Term

# Starting variances. Own terms start small, or they would explain what outputs share.
_SHARED_TREND, _SHARED_OTHER, _OWN = 0.2, 0.05, 0.01
# Among few outputs, sample effects can pass for noise, and hand it back only slowly. So with
# fewer outputs than this they start below the noise.
_FEW_OUTPUTS, _WHITE_AMONG_FEW = 10, 0.002
# Starting lengthscales: the fine one in gaps between inducing inputs, the coarse one in
# ranges of the inputs.
_FINE, _COARSE = 3.0, 0.7
# The shortest lengthscale in gaps, by whether the inducing inputs are all the inputs.
_SHORTEST = {True: 0.5, False: 1.0}


def standard_terms(
    data: Data, spec: Specification, resolution: Callable[[Grouping], tuple[int, bool]]
) -> list[Term]:
    """`resolution` gives a curve's count of inducing inputs, and if they are all its inputs."""
    rows = data.rows
    axis = make_axis(rows.x, spec.warp)
    levels = [Replicas(column) for column in range(rows.replica.shape[1])]
    effects = [
        *map(Groups, range(rows.group.shape[1])),
        *map(Covariate, range(rows.covariate.shape[1])),
    ]
    innermost = levels[-1] if levels else Grouping()
    gap = _gap(resolution(innermost)[0], rows.x)
    own = _OWN * spec.output_effects
    terms = []
    for grouping in (Grouping(), *effects, *levels):
        is_trend = grouping == Grouping()
        choice = spec.replica_kernel if grouping.level else spec.kernel
        shared = _SHARED_TREND if is_trend else _SHARED_OTHER
        shapes: list[Shape] = []
        if isinstance(choice, Kernel):
            shapes.append(_given(choice, rows.x, shared, gap, spec.is_learned))
        elif rows.x.shape[1]:
            # Inducing inputs cannot represent a kernel shorter than their gaps. A trend can
            # have many, though each replica has one.
            count, exact = resolution(grouping)
            shortest = _gap(count, rows.x) * _SHORTEST[exact]
            fine, *coarse = _named(choice, data, axis, gap, shortest)
            if spec.drift and not grouping.level:
                # Only a kernel this smooth carries a trend's bend on, past the last input.
                coarse = [replace(kernel, kind="rbf") for kernel in coarse]
            # A period means nothing on a warped axis.
            along = make_axis(rows.x, False) if choice == "periodic" else axis
            shapes.append(Smooth(along, fine, False))
            shapes += [Smooth(along, kernel, spec.drift) for kernel in coarse]
        terms += [Term(grouping, shape, shared, own) for shape in shapes]
        # The level of an output's own trend carries the error of its estimated centre.
        floor = spec.centre_error**2 * is_trend
        if not isinstance(choice, Kernel):
            terms.append(Term(grouping, Level(), _SHARED_OTHER, own, floor))
        elif is_trend:
            terms.append(Term(grouping, Level(), 0.0, own, floor))
        if spec.drift and rows.x.shape[1]:
            terms.append(Term(grouping, Slope(axis, 0.0 if grouping.level else 0.5), shared, own))
    if spec.sample_effects:
        white = _WHITE_AMONG_FEW if rows.output.max() + 1 < _FEW_OUTPUTS else _SHARED_OTHER
        terms.append(Term(innermost, White(), white, 0.0))
    return terms


def _gap(count: int, x: Array) -> float:
    return max(count - 1, 1) ** (-1 / max(x.shape[1], 1))


def _named(name: str, data: Data, axis: Axis, gap: float, shortest: float) -> list[Kernel]:
    """A fine and a coarse kernel. Each latent dimension and output mixes them in its own way."""
    ones = np.ones(len(axis.low))
    if name == "periodic":
        start = np.log(np.r_[ones, dominant_periods(data) / axis.span])
        return [Kernel(name, start, start - 10, start + 10)]
    fine = max(min(_FINE * gap, _COARSE / 2), shortest)
    return [
        Kernel(name, np.log(length * ones), np.log(shortest * ones), np.log(1e3 * ones))
        for length in (fine, max(_COARSE, 2 * fine))
    ]


def _given(kernel: Kernel, x: Array, variance: float, gap: float, searched: bool) -> Given:
    if searched:
        lengthscale = min(_FINE * gap, _COARSE / 2) * make_axis(x, False).span
        kernel = within_reach(kernel, place(x, JUDGED_INPUTS), variance, lengthscale)
    return Given(kernel, _reference(x))


def _reference(x: Array) -> Array:
    return np.quantile(x, np.linspace(0, 1, 17), axis=0) if x.shape[1] else x[:1]
