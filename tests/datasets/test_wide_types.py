"""Dates, long integers, nulls and masks keep their meaning in wide_to_long."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from skhmogp.datasets import wide_to_long

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.date_range("2024-03-01", periods=3)
LOCAL = DAYS.tz_localize("Europe/Berlin")
LONG = [2**60 + 1, 2**60 + 2, None]
NAMES = {
    "dates": (DAYS, DAYS),
    "other unit": (DAYS.as_unit("s"), DAYS.as_unit("ns")),
    "plain dates": (list(DAYS.date), DAYS),
    "dates in a header": (DAYS.strftime("%Y-%m-%d"), DAYS),
    "dates in a text column": (DAYS, DAYS.strftime("%Y-%m-%d")),
    "two zones": (LOCAL, LOCAL.tz_convert("Asia/Tokyo")),
    "durations": (DAYS - DAYS[0], DAYS - DAYS[0]),
    "floats": ([101, 102, 103], pd.Index([101.0, 102.0, 103.0])),
    "padded": (["007", "008", "009"], pd.Index([7, 8, 9])),
    "alike as numbers": (["1.1", "1.10", "1.100"], pd.Index(["1.1", "1.10", "1.100"])),
}
SHEETS = [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas, lambda frame: dict(frame.items())]


@pytest.mark.parametrize("kind", NAMES)
@settings(max_examples=6, deadline=None, derandomize=True)
@given(order=st.permutations(range(3)), container=st.sampled_from(SHEETS))
def test_values_land_on_their_samples_in_any_order(kind, order, container):
    header, names = NAMES[kind]
    sheet = pd.DataFrame({"name": names[order], "replica": "a", "hour": 10.0 * np.array(order)})
    X, y = wide_to_long(pd.DataFrame([[0, 10, 20]], columns=header), container(sheet))
    assert X.tolist() == [[0, "a", 0], [0, "a", 10], [0, "a", 20]]
    assert_array_equal(y, [0, 10, 20])


@pytest.mark.parametrize("container", SHEETS)
@pytest.mark.parametrize(("first", "dtype"), [(101, "Int64"), (101, float), (2**60, "Int64")])
@pytest.mark.parametrize("header", [int, str])
def test_integer_names_match_beside_nulls(container, first, dtype, header):
    ids = pd.array([first + 1, None, first, None], dtype=dtype)
    sheet = pd.DataFrame({"id": ids, "hour": [2, 8, 1, 9]})
    values = pd.DataFrame([[1, 2, 3, 4]], columns=[header(first + step) for step in range(4)])
    with pytest.warns(UserWarning, match=f"left out. Only in values: '{first + 2}'"):
        X, y = wide_to_long(values, container(sheet))
    assert X.tolist() == [[0, 1], [0, 2]]
    assert_array_equal(y, [1, 2])


def test_dates_that_name_the_samples_can_be_their_times():
    X, y = wide_to_long(pd.DataFrame([[1, 2, 3]], columns=DAYS), {"r": [1] * 3, "day": DAYS[::-1]})
    assert list(X[:, 2]) == list(DAYS)
    assert_array_equal(y, [1, 2, 3])


def test_times_with_and_without_a_zone_are_not_paired():
    with pytest.raises(ValueError, match="No sample name is in both"):
        wide_to_long(pd.DataFrame([[1, 2, 3]], columns=DAYS), {"day": LOCAL, "r": [1, 1, 1]})


def test_numbers_that_nearly_name_the_samples_are_reported():
    values = pd.DataFrame([[1, 2, 3]], columns=[101, 102, 103])
    with pytest.warns(UserWarning, match="column 'id' holds 2 of their 3 names"):
        wide_to_long(values, {"id": [102, 101, 104], "hour": [2, 1, 4]})


def test_a_chosen_column_of_numbers_from_zero_names_the_samples():
    X, _ = wide_to_long(pd.DataFrame([[1, 2]]), {"id": [1, 0], "hour": [2, 1]}, sample_col="id")
    assert X.tolist() == [[0, 1], [0, 2]]


@pytest.mark.parametrize("container", SHEETS)
def test_a_sheet_keeps_its_time_zone(container):
    sheet = container(pd.DataFrame({"replica": "a", "time": LOCAL}))
    X, _ = wide_to_long([[1, 2, 3]], sheet, as_frame=True)
    assert str(X["time"].dt.tz) == "Europe/Berlin"
    assert list(X["time"]) == list(LOCAL)
    assert wide_to_long([[1, 2, 3]], sheet)[0][0, 2].utcoffset() == dt.timedelta(hours=1)


@pytest.mark.parametrize("x", [LOCAL, pd.Series(LOCAL), pl.from_pandas(pd.Series(LOCAL))])
def test_x_keeps_its_time_zone(x):
    X, _ = wide_to_long(np.ones((1, 1, 3)), x=x)
    assert [time.isoformat() for time in X[:, 2]] == [time.isoformat() for time in LOCAL]


@pytest.mark.parametrize(
    "ids",
    [
        pl.Series(LONG),
        pa.chunked_array([LONG]),
        pd.array(LONG, dtype="Int64"),
        pd.Series(LONG, dtype="Int64"),
        pd.Series(LONG, dtype="Int64").astype("category"),
        [*LONG[:2], np.nan],
        np.ma.masked_equal([*LONG[:2], -999], -999),
    ],
)
@pytest.mark.parametrize("as_frame", [False, True])
def test_long_integers_stay_apart_beside_a_null(ids, as_frame):
    X, _ = wide_to_long(np.eye(3), {"id": ids, "hour": [1.0] * 3}, outputs=ids, as_frame=as_frame)
    table = np.asarray(X)
    assert table[:2, 1].tolist() == table[[0, 3], 0].tolist() == LONG[:2]
    assert pd.isna(table[2, 1])


@pytest.mark.parametrize("cells", [DAYS, LOCAL, DAYS - DAYS[0]])
@pytest.mark.parametrize("order", [["when", "s1"], ["s1", "when"]])
def test_only_real_numbers_are_measurements(cells, order):
    values = pd.DataFrame({"when": cells, "s1": [1, 2, 3]})[order]
    with pytest.raises(ValueError, match="Column 'when' of values holds .* not a real number"):
        wide_to_long(values, {"replica": [1, 1], "hour": [2, 4]})


def test_arrays_of_dates_or_complex_numbers_are_not_measurements():
    with pytest.raises(ValueError, match="not a real number"):
        wide_to_long([[[1j]]])
    with pytest.raises(ValueError, match="Times are not measurements"):
        wide_to_long(DAYS.to_numpy().reshape(1, 1, 3))


def test_masked_values_give_no_row():
    matrix = np.ma.masked_equal([[1, -999], [3, 4]], -999)
    for values in matrix, list(matrix), [list(row) for row in matrix]:
        assert_array_equal(wide_to_long(values, [[1, 2], [1, 4]])[1], [1, 3, 4])
        assert_array_equal(wide_to_long([values])[1], [1, 3, 4])


def test_masked_labels_are_missing():
    table = np.ma.masked_equal([[1, 2], [1, -999]], -999)
    for sheet in table, list(table), {"replica": table[:, 0], "hour": table[:, 1]}:
        assert_array_equal(wide_to_long([[5, 6]], sheet)[0], [[0, 1, 2], [0, 1, np.nan]])
    for x in table, list(table):
        assert_array_equal(wide_to_long(np.ones((1, 2, 2)), x=x)[0][:, 2], [1, 2, 1, np.nan])
    X, _ = wide_to_long(np.ones((1, 1, 3)), x=np.ma.array(DAYS.to_numpy(), mask=[0, 1, 0]))
    assert pd.isna(X[:, 2]).tolist() == [False, True, False]
