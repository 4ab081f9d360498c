"""Each output's centre and scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skhmogp._table.scaling import common_scaling, output_scaling

from .support import read

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")


def draws(n_outputs, n_rows=24):
    return list(np.random.default_rng(0).normal(size=(n_outputs, n_rows)))


def table_of(outputs, variances=None):
    X = [(d, row % 3, row // 3) for d, values in enumerate(outputs) for row in range(len(values))]
    known = None if variances is None else np.concatenate(variances)
    return read(np.array(X), np.concatenate(outputs), known)


def scaling_of(outputs, variances=None, method=output_scaling):
    """(centre, scale) of each list of values in its order, then of an output never seen."""
    table = table_of(outputs, variances)
    return np.array(method(table).of(np.r_[table.codebook.output_order, len(outputs)]))


def test_like_outputs_are_pooled():
    outputs = draws(30)
    centre, scale = scaling_of(outputs)
    assert centre.std() < 0.3 * np.mean(outputs, axis=1).std()
    assert_allclose(scale, 1, atol=0.1)


def test_the_stated_errors_cover_the_actual_ones_and_fall_with_pooling():
    units = np.logspace(-3, 3, 200)
    outputs = [unit * (5 + values) for unit, values in zip(units, draws(200), strict=True)]
    centre, scale = scaling_of(outputs)[:, :-1] / units
    alone, pooled = (output_scaling(table_of(each)).error for each in (outputs, draws(200)))
    # These rows are independent, and the errors allow for correlation along a curve.
    assert centre.std() < alone.centre < 2 * centre.std()
    assert np.log(scale).std() < alone.scale < 2 * np.log(scale).std()
    assert 0 < pooled.centre < alone.centre / 2
    assert 0 < pooled.scale < alone.scale / 2


@pytest.mark.parametrize("offset", [0, 5, 1e6])
@pytest.mark.parametrize("decades", [3, 20, 140])
def test_outputs_in_their_own_units_keep_them(decades, offset):
    units = np.logspace(-decades, decades, 7)
    outputs = [unit * (offset + values) for unit, values in zip(units, draws(7), strict=True)]
    centre, scale = scaling_of(outputs)[:, :-1] / units
    assert_allclose(centre, offset, atol=0.7)
    assert_allclose(scale, 1, atol=0.4)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_crowd_does_not_drag_the_one_output_in_other_units(unit):
    *crowd, last = draws(2000)
    centre, scale = scaling_of([*crowd, unit * last])[:, -2] / unit
    assert abs(centre) < 5 and 0.25 < scale < 5


def test_one_row_among_like_outputs_is_not_its_own_centre():
    centre, scale = scaling_of([*draws(10), [2.0]])[:, -2]
    assert abs(centre) < 0.2 and 0.8 < scale < 1.2


@pytest.mark.parametrize("n_rows", [1, 30_000])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_an_output_without_spread_borrows_that_of_its_like(unit, n_rows):
    units = np.logspace(-6, 6, 5)
    outputs = [each * (5 + values) for each, values in zip(units, draws(5), strict=True)]
    centre, scale = scaling_of([*outputs, np.full(n_rows, 5.1 * unit)])[:, -2] / unit
    assert 2 < centre < 8 and 0.5 < scale < 2


def test_two_rows_that_agree_by_chance_get_a_usual_scale():
    assert scaling_of([*draws(200), [0.5, 0.5001]])[1, -2] > 0.3


@pytest.mark.parametrize("outputs", [[[3.0]], [[3.0] * 5] * 2, [[1.0], [2.0]], draws(3) + [[9.0]]])
@pytest.mark.parametrize("unit", [1e-250, 0.3, 1e250])
@pytest.mark.parametrize("method", [output_scaling, common_scaling])
def test_a_change_of_units_carries_through(outputs, unit, method):
    scaled = scaling_of([unit * np.array(values) for values in outputs], method=method)
    assert_allclose(scaled / unit, scaling_of(outputs, method=method), rtol=1e-9)
    assert (scaled[1] > 0).all()


@pytest.mark.parametrize("method", [output_scaling, common_scaling])
@pytest.mark.parametrize("n_wild", [1, 40])
@pytest.mark.parametrize(("wild", "variance"), [(0.0, 1e12), (1e6, 1e12), (1e140, 1e308)])
def test_rows_with_a_huge_variance_count_for_nothing(method, n_wild, wild, variance):
    outputs, variances = draws(3), [np.full(24, 0.01)] * 3
    expected = scaling_of(outputs, variances, method)
    outputs[0] = np.r_[outputs[0], wild * draws(1, n_wild)[0]]
    variances[0] = np.r_[variances[0], np.full(n_wild, variance)]
    assert_allclose(scaling_of(outputs, variances, method), expected, atol=1e-6)


@pytest.mark.parametrize("method", [output_scaling, common_scaling])
@pytest.mark.parametrize("values", [[1e6], [1e6, -2e6, 5e6]])
def test_an_output_with_only_huge_variances_counts_for_nothing(method, values):
    variances = [np.zeros(24)] * 3 + [np.full(len(values), 1e20)]
    result, expected = (
        scaling_of([*draws(3), values], variances, method),
        scaling_of(draws(3), None, method),
    )
    assert_allclose(result[:, [0, 1, 2, 4]], expected, atol=1e-9)
    assert_allclose(result[:, 3], expected[:, 3], atol=0.1)


def test_variances_in_each_outputs_own_units_are_not_huge():
    units = np.logspace(-9, 9, 4)
    outputs = [unit * values for unit, values in zip(units, draws(4), strict=True)]
    variances = [np.full(24, 0.3 * unit**2) for unit in units]
    assert_allclose(scaling_of(outputs, variances), scaling_of(outputs), rtol=1e-6)
