import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from skhmogp import HMOGPLVRegressor, analysis
from skhmogp.datasets import wide_to_long

pytestmark = pytest.mark.filterwarnings("error")

MATRIX = {"gene": ["eve", "ftz"], "s1": [1.0, 4.0], "s2": [2.0, None], "s3": [3.0, 6.0]}
SHEET = {"sample": ["s3", "s1", "s2"], "replicate": ["b", "a", "a"], "hour": [2, 2, 4]}
ROWS = [["eve", "a", 2], ["eve", "a", 4], ["eve", "b", 2], ["ftz", "a", 2], ["ftz", "b", 2]]
VALUES = [1, 2, 3, 4, 6]


def indexed(columns):
    return pd.DataFrame(columns).set_index(next(iter(columns)))


def nullable(columns):
    return pd.DataFrame(columns).convert_dtypes()


@pytest.mark.parametrize("matrix", [pd.DataFrame, indexed, nullable, pl.DataFrame])
@pytest.mark.parametrize("sheet", [pd.DataFrame, indexed, nullable, pl.DataFrame, dict])
def test_samples_are_matched_by_name(matrix, sheet):
    X, y = wide_to_long(matrix(MATRIX), sheet(SHEET))
    assert X.tolist() == ROWS
    assert_array_equal(y, VALUES)


@pytest.mark.parametrize("matrix", [list, np.array, pd.DataFrame, np.ma.masked_invalid])
def test_samples_without_names_are_paired_by_position(matrix):
    values = matrix([[1, 2, 3], [4, np.nan, 6]])
    X, y = wide_to_long(values, [["a", 2], ["a", 4], ["b", 2]], outputs=["eve", "ftz"])
    assert X.tolist() == ROWS
    assert_array_equal(y, VALUES)


@pytest.mark.parametrize("sample_col", [None, "sample"])
def test_names_that_only_the_sheet_has_stay_out_of_x(sample_col):
    X, _ = wide_to_long([[1, 2, 3]], SHEET, sample_col=sample_col)
    assert X.tolist() == [[0, "b", 2], [0, "a", 2], [0, "a", 4]]


def test_numbered_columns_are_not_mistaken_for_replicas_or_hours():
    values = pd.DataFrame([[7, 8, 9]], columns=[1, 2, 3])
    X, _ = wide_to_long(values, pd.DataFrame({"replicate": [2, 1, 1], "hour": [2, 4, 6]}))
    assert X.tolist() == [[0, 2, 2], [0, 1, 4], [0, 1, 6]]


def test_numeric_names_match_a_header_of_text():
    values = pd.DataFrame({"id": [2**60 + 1], "101": [1.0], "102": [2.0]})
    X, _ = wide_to_long(values, {"sample": [102, 101], "hour": [4.0, 2.0]}, outputs="id")
    assert X.tolist() == [[2**60 + 1, 2], [2**60 + 1, 4]]


def test_columns_are_chosen_and_ordered():
    sheet = pd.DataFrame(SHEET).assign(note="", day=pd.to_datetime(["2024-01-02"] * 3))
    X, y = wide_to_long(
        indexed(MATRIX), sheet, sample_col="sample", columns=["replicate", "day"], as_frame=True
    )
    assert list(X.columns) == ["output", "replicate", "day"]
    assert X["day"].dtype.kind == "M"
    assert y.tolist() == VALUES


def test_unmatched_samples_are_reported_and_left_out():
    sheet = SHEET | {"sample": ["S3", "s1", "s2"]}
    with pytest.warns(UserWarning, match="Only in values: 's3'. Only in samples: 'S3'") as caught:
        _, y = wide_to_long(indexed(MATRIX), sheet)
    assert caught[0].filename == __file__
    assert_array_equal(y, [1, 2, 4])


def test_repeated_outputs_are_reported():
    with pytest.warns(UserWarning, match="Several outputs have the label '1-Mar'"):
        wide_to_long(indexed(MATRIX | {"gene": ["1-Mar", "1-Mar"]}), SHEET)


def test_cube():
    cube = np.arange(12.0).reshape(2, 3, 2)
    cube[0, 0, 1] = np.nan
    X, y = wide_to_long(cube)
    assert len(y) == 11
    assert_array_equal(y, cube[tuple(X.astype(int).T)])
    times = np.arange(6).reshape(3, 2).astype("datetime64[ns]")
    X, _ = wide_to_long(cube, outputs=["u", "v"], replicas=[7, 8, 9], x=times)
    assert X[-2].tolist() == ["v", 9, np.datetime64(4, "ns")]
    assert isinstance(X[-2, 2], np.datetime64)


@pytest.mark.parametrize(
    ("values", "samples", "options", "message"),
    [
        (indexed(MATRIX), SHEET | {"sample": list("xyz")}, {}, "No sample name is in both"),
        (indexed(MATRIX), SHEET | {"sample": ["s1", "s1", "s2"]}, {}, "several rows for 's1'"),
        (indexed(MATRIX), SHEET, {"sample_col": "id"}, "sample_col names 'id'"),
        (indexed(MATRIX), SHEET, {"columns": ["time"]}, "columns names 'time'"),
        (indexed(MATRIX), SHEET, {"outputs": "symbol"}, "outputs names 'symbol'"),
        (indexed(MATRIX), SHEET, {"x": [1, 2, 3]}, "x applies only to a 3-d array"),
        (indexed(MATRIX), {"sample": SHEET["sample"]}, {}, "holds only names"),
        (indexed(MATRIX), SHEET | {"output": [1, 1, 1]}, {}, "Rename that column"),
        (indexed(MATRIX | {"s1": ["1", "n.d."]}), SHEET, {}, r"'s1' .* 'n.d.' at position \[1\]"),
        (np.ones((2, 4)), SHEET, {}, "4 columns of samples but samples has 3 rows"),
        (np.ones((2, 3)), [1, 2, 3], {}, "samples must be a data frame"),
        (np.ones((2, 3)), None, {}, "pass samples too"),
        (np.ones((2, 3, 4)), SHEET, {}, r"shape \(outputs, samples\)"),
        (np.ones((2, 3, 4)), None, {"x": [1, 2]}, r"x must have the shape \(4,\)"),
        (np.ones((2, 3, 4)), None, {"replicas": [1]}, "replicas must hold 3 labels"),
        (np.ones((2, 3, 4)), None, {"columns": [1]}, "columns applies only to a matrix"),
        (np.full((1, 1, 1), np.nan), None, {}, "no measurement"),
        ([[[1, 2], [1]]], None, {}, "Pad them with NaN"),
    ],
)
def test_errors_name_the_cause(values, samples, options, message):
    with pytest.raises(ValueError, match=message):
        wide_to_long(values, samples, **options)


def test_undetected_cells_are_censored_at_their_outputs_lowest_value():
    matrix = [[np.nan, 3, 2], [np.nan] * 3, [7, 8, 9]]
    X, y = wide_to_long(matrix, {"hour": [0, 1, 2]}, undetected="censor", as_frame=True)
    assert X.join(y).values.T.tolist() == [
        [0, 0, 0, 2, 2, 2],
        [0, 1, 2, 0, 1, 2],
        [-1, 0, 0, 0, 0, 0],
        [2, 3, 2, 7, 8, 9],
    ]
    X, y = wide_to_long([[[np.nan, 4, np.nan]]], x=[0, 1, np.nan], undetected="censor")
    assert (X[:, -1].tolist(), y.tolist()) == ([-1, 0], [4, 4])
    with pytest.raises(ValueError, match="'undetected' parameter.*'drop'.*'censor'"):
        wide_to_long(matrix, {"hour": [0, 1, 2]}, undetected="keep")
    with pytest.raises(ValueError, match="adds the column 'censored'"):
        wide_to_long(matrix, {"censored": [0, 1, 2]}, undetected="censor")


def test_a_protein_that_is_switched_on_is_found_with_an_honest_interval():
    rng = np.random.default_rng(0)
    mouse, week = np.arange(24), np.arange(24) % 3
    arm = pd.Categorical.from_codes(mouse % 2, ["sham", "dust"], ordered=True)
    truth = np.r_[np.full(20, 1.5), np.zeros(20)]
    matrix = rng.normal(20 + np.outer(truth, mouse % 2), 0.7)
    sheet = pd.DataFrame({"mouse": mouse, "week": week, "arm": arm})
    X, y = wide_to_long(
        np.where(matrix > 20, matrix, np.nan), sheet, undetected="censor", as_frame=True
    )
    model = HMOGPLVRegressor(group_col="arm", censored_col="censored").fit(X, y)
    found = analysis.effect(model, column="arm")
    assert np.mean((found.lower < truth) & (truth < found.upper)) >= 0.88
    uncut = matrix[:20, 1::2].mean() - matrix[:20, ::2].mean()
    assert np.mean(found.estimate[:20]) == pytest.approx(uncut, abs=0.1)
