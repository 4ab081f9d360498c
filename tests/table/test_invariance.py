"""On random small tables, order, names and units leave the coded arrays as they are."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from .support import assert_same_rows, assert_same_table, read

pytestmark = pytest.mark.filterwarnings("ignore:The columns look misplaced")

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
# Few distinct values, so that groups often tie.
tables = st.lists(st.tuples(*[st.integers(0, 2)] * 5), min_size=1, max_size=25).map(np.array)
scales = st.sampled_from([1e-200, 1e-9, 1 / 3, 60.0, 1e9, 1e200])


def read_nested(table):
    return read(table[:, :4], table[:, 4], replica_col=[1, 2])


@seeded
@given(tables, st.integers(0, 1000))
def test_reordering_and_relabelling(table, seed):
    rng = np.random.default_rng(seed)
    other = rng.permutation(table)
    for column in range(3):
        other[:, column] = rng.permutation(50)[other[:, column]]
    assert_same_table(read_nested(other), read_nested(table))


@seeded
@given(tables, scales, scales, st.integers(-100, 100))
def test_units(table, x_unit, y_unit, offset):
    expected = read_nested(table)
    result = read_nested((table + [0, 0, 0, offset, 0]) * [1, 1, 1, x_unit, y_unit])
    assert_same_rows(result.rows, expected.rows)
    np.testing.assert_array_equal(result.y, expected.y * y_unit)


@seeded
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6))
def test_any_finite_inputs_are_standardised(x):
    table = read(np.array(x)[:, None], np.zeros(len(x)), output_col=None, replica_col=None)
    assert np.abs(table.rows.x).max() <= len(x)
    assert 0 < table.codebook.x_scale[0] < np.inf
