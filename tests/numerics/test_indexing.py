"""Rows are numbered as NumPy numbers them, whichever way their count chooses."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from skhmogp._numerics.indexing import distinct_rows


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(0, 999),
    st.sampled_from([1, 50, 6000]),
    st.lists(st.sampled_from([1, 3, 2000, 10**9]), min_size=1, max_size=5),
    st.sampled_from([1, -1, 0.37]),
)
def test_distinct_rows_are_numpys(seed, count, ranges, unit):
    values = unit * np.random.default_rng(seed).integers(0, ranges, (count, len(ranges)))
    _, first, inverse = np.unique(values, return_index=True, return_inverse=True, axis=0)
    found = distinct_rows(values)
    np.testing.assert_array_equal(found[0], first)
    np.testing.assert_array_equal(found[1], inverse.ravel())
