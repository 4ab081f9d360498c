"""Check that the parts of a stored fit by sweeps belong together."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._model.kernels.inputs import Kernel
from ...._model.kernels.state import check_kernel
from ...._model.likelihoods import LIKELIHOODS, code_of
from ...._model.terms.axis import Axis
from ...._model.terms.term import Term
from ...._numerics.checks import expect, expect_codes, expect_shape
from ...._table.rows import Data, Rows
from ..model.basis import BLOCK, HEAD, SAMPLE, Layer
from ..model.factors import OF_HEIGHT, OF_LABELS
from ..model.heights import N_QUANTILES
from ..model.model import Model
from ..model.noise import Noise
from ..model.variances import Pooled
from ..training import Trained

# Idle dimensions are not stored but padded, so a file must not claim any number of them.
_MOST_POSITIONS = 10**8


def check_consistent(trained: Trained, data: Data) -> None:
    inputs = trained.inputs
    expect(inputs.ndim == 1 and bool((np.diff(inputs) > 0).all()), "the inputs")
    expect_codes("the inputs", inputs, data.rows.x.shape[1])
    data = replace(data, rows=replace(data.rows, x=data.rows.x[:, inputs]))
    model, n_outputs = trained.model, int(data.rows.output.max()) + 1
    count, n_terms, noise = model.n_dimensions, len(model.terms), model.noise
    expect_shape("the positions", (n_outputs, count), trained.latent_mean, trained.latent_variance)
    expect(trained.widening >= 1 and np.isfinite(trained.bound), "the bound")
    expect_shape("the unresolved variance", (n_outputs,), trained.unresolved)
    expect(bool((trained.unresolved >= 0).all()), "the unresolved variance")
    expect_shape("the shared variances", (count, n_terms), model.shared_variances)
    expect(bool((model.shared_variances >= 0).all()), "the shared variances")
    _check_pooled("the own variances", model.own, n_outputs, n_terms)
    _check_pooled("the positions' variances", model.latent_variance, n_outputs, 1)
    _check_noise(noise, data, n_outputs)
    expect_shape("the sites", (len(data.y),), model.sites.value, model.sites.precision)
    expect(bool((model.sites.precision >= 0).all()), "the sites")
    expect(bool((trained.latent_variance >= 0).all()), "the positions")
    expect(0 <= trained.n_dimensions <= _MOST_POSITIONS // n_outputs, "the positions")
    if model.wishart:
        expect_shape("the shared prior", (n_terms,), model.wishart.centre)
        expect(model.wishart.centre.min() >= 0 and model.wishart.strength > 0, "the shared prior")
    expect(len(model.thetas) == n_terms, "the kernels")
    for term, theta in zip(model.terms, model.thetas, strict=True):
        _check_term(term, data.rows)
        expect_shape("the kernels", term.shape.declare().start.shape, theta)
    _check_basis(model, data)
    _check_spread(model, data.rows)


def _check_noise(noise: Noise, data: Data, n_outputs: int) -> None:
    _check_pooled("the noise", noise.pooled, n_outputs, len(noise.learned))
    expect_shape("the noise", (n_outputs,), noise.columns)
    expect_shape("the noise", (n_outputs, len(noise.trend)), noise.abundance)
    expect(len(noise.curves) == n_outputs, "the noise")
    expect(len(noise.growth) in (0, data.rows.x.shape[1]), "the noise")
    expect_codes("the likelihoods", noise.columns, len(noise.learned))
    expect(np.array_equal(noise.codes[data.rows.output], data.likelihood), "the likelihoods")
    for name, learned in noise.learned.items():
        likelihood, chosen = LIKELIHOODS[code_of(name)], data.likelihood == code_of(name)
        start = likelihood.start(data.y[chosen], data.rows.output[chosen], n_outputs)
        is_valid = learned.shapes() == start.shapes() and likelihood.is_valid(learned, start)
        expect(is_valid, f"the likelihood {name!r}")


def _check_spread(model: Model, rows: Rows) -> None:
    noise, name = model.noise, "the noise's factors"
    expect(bool(noise.heights) or not (noise.follows_height or model.deviations), name)
    for factor in noise.factors:
        columns = rows.group.shape[1] if factor.kind == "group" else 2
        expect(factor.kind in (*OF_LABELS, *OF_HEIGHT) and 0 <= factor.column < columns, name)
        expect(factor.offsets.ndim == 1 and len(factor.offsets) > 0 and factor.spread > 0, name)
        width = factor.keys_of(rows.take(slice(1))).shape[1]
        expect_shape(name, (len(factor.offsets), width), factor.keys)
    if heights := noise.heights:
        _check_axis(heights.axis, rows.x.shape[1])
        _check_grids(heights.layer, rows.x.shape[1])
        groupings = {term.grouping for term in model.terms}
        expect(all(grid.grouping in groupings for grid in heights.layer.grids), name)
        expect(heights.clarity.ndim == 1 and heights.layer.n_units == 1, name)
        expect_shape(name, (len(heights.clarity), heights.layer.size), heights.weights)
        expect_shape(name, (len(heights.clarity), N_QUANTILES), heights.quantiles)
    if far := model.far:
        expect(far.offsets.ndim == 1 and rows.replica.shape[1] > 0, name)
        expect_shape(name, (len(far.offsets), 2), far.keys)
    if deviations := model.deviations:
        expect_shape(name, (2,), deviations.of_heights)
        expect([each.ndim for each in deviations.of_groups] == [1] * rows.group.shape[1], name)


def _check_grids(layer: Layer, n_inputs: int) -> None:
    name = "the inducing inputs"
    for grid in layer.grids:
        expect(grid.codes.ndim == 2 and len(grid.codes) == layer.n_units, name)
        expect_shape(name, (*grid.codes.shape, n_inputs), grid.x)
        expect(grid.codes.dtype.kind == "i", name)


def _check_term(term: Term, rows: Rows) -> None:
    n_inputs = rows.x.shape[1]
    for part in vars(term.shape).values():
        if isinstance(part, Kernel):
            check_kernel(part, n_inputs)
        elif isinstance(part, Axis):
            _check_axis(part, n_inputs)
    periods = term.grouping.periods
    expect(len(periods) in (0, n_inputs) and min(periods, default=0) >= 0, "a term")
    expect(min(term.shared, term.own, term.floor, term.grouping.column) >= 0, "a term")
    expect(term.looseness >= 1, "a term")
    try:
        first = rows.take(slice(1))
        term.between(term.shape.declare().start, first, first)
    except (IndexError, ValueError, ZeroDivisionError):  # a column that the rows lack
        expect(False, "a term")


def _check_axis(axis: Axis, n_inputs: int) -> None:
    expect_shape("the axis", (n_inputs,), axis.low, axis.span, axis.bend)
    expect(bool((axis.span > 0).all()), "the axis")


def _check_pooled(name: str, pooled: Pooled, n_outputs: int, count: int) -> None:
    expect_shape(name, (count,), pooled.common, pooled.spread)
    expect_shape(name, (n_outputs, count), pooled.offsets)
    expect(bool((pooled.common >= 0).all() and (pooled.spread > 0).all()), name)


def _check_basis(model: Model, data: Data) -> None:
    basis, count, n_inputs = model.basis, model.n_dimensions, data.rows.x.shape[1]
    layers, name = basis.layers, "the inducing inputs"
    _check_axis(basis.axis, n_inputs)
    expect({HEAD, BLOCK} <= set(layers) <= {HEAD, BLOCK, SAMPLE}, name)
    expect(basis.split == model.sizes.split, name)
    expect(0 <= basis.split < max(data.rows.replica.shape[1], 1), name)
    expect(min(model.sizes.head, model.sizes.block) > 0 and layers[HEAD].n_units == 1, name)
    if len(model.split):
        expect_shape("the shared curves", (count, *[layers[HEAD].size] * 2), model.split)
    for spacing in model.sizes.spacings:
        expect(spacing.count > 0 and spacing.stretches.shape[1:] == (2,), name)
    expect(HEAD in model.shared and set(model.shared) <= set(layers), name)
    expect(layers[BLOCK].n_units == basis.blocks_of(data.rows).max() + 1, name)
    placed = sorted(index for layer in layers.values() for index in layer.terms)
    expect(placed == list(range(len(model.terms))), name)
    for layer in layers.values():
        _check_grids(layer, n_inputs)
        held = {grid.grouping for grid in layer.grids}
        expect(held == {model.terms[index].grouping for index in layer.terms}, name)
    for key, part in model.shared.items():
        shape = (layers[key].n_units, layers[key].size)
        expect_shape("the shared curves", (*shape, count), part.mean)
        expect(np.array_equal(part.mixture, np.eye(count)), "the shared curves")
        pairs = count ** (1 + part.is_joint)
        expect_shape("the shared curves", (pairs, *shape, shape[1]), part.covariance)
