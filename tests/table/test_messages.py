"""Errors and warnings name their cause, and sound tables get none."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

from .support import OutputMeans, clean, read, with_cell

pytestmark = pytest.mark.filterwarnings("error")

X, Y = clean()


@pytest.mark.parametrize(
    "column, value, problem, remedy",
    [
        ("gene", None, "missing label", "ffill"),
        ("gene", " ", "missing label", "Fill"),
        ("replicate", pd.NA, "missing label", "Fill"),
        ("replicate", np.inf, r"infinite label \(inf\)", "Correct"),
        ("hour", np.nan, r"missing input \(NaN", "Fill"),
        ("hour", pd.NaT, "missing input", "Fill"),
        ("hour", -np.inf, r"infinite value \(-inf\)", "Correct"),
        ("hour", 10**400, "infinite value", "Correct"),
        ("hour", "n.d.", "'n.d.'", "Replace"),
        ("hour", "<0.1", "'<0.1'", "Replace"),
        ("hour", "1_2", "'1_2'", "output_col"),
        ("hour", "1,5", "'1,5'", "decimal=','"),
        ("hour", "1.234,5", "'1.234,5'", "decimal=','"),
        ("hour", "03/04/2024", "'03/04/2024'", "to_datetime"),
        ("hour", "2024-03-04T10:00", "'2024-03-04T10:00'", "one type"),
        ("hour", "2024/03/04", "'2024/03/04'", "to_datetime"),
        ("hour", "4 March 2024", "'4 March 2024'", "to_datetime"),
        ("hour", "1:30:00", "'1:30:00'", "to_timedelta"),
        ("hour", pd.Timestamp("2024"), "a date among its numbers", "one type"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_cells(column, value, problem, remedy):
    table = with_cell(X, 5, column, value)
    message = f"'{column}'.*{problem}.* row 5,.*{remedy}"
    with pytest.raises(ValueError, match=message):
        read(table, [np.nan, *Y[1:]])  # the dropped row must not shift the row's number
    with pytest.raises(ValueError, match=message):
        OutputMeans().fit(X, Y).predict(table)


@pytest.mark.parametrize(
    "y, message",
    [
        ([*Y[1:], np.inf], "y has an infinite value.*row 23"),
        ([*Y[1:], "<0.1"], "'<0.1'.*row 23.*NaN"),
        ([None] * len(Y), "every row"),
        (Y[1:], "24 rows and y has 23"),
        (pd.date_range("2020", periods=len(Y)), "y holds dates"),
        (pd.DataFrame({"a": Y, "b": Y}), "skhmogp.datasets.wide_to_long"),
        ("expression", "1d array.*'expression'"),
    ],
)
def test_bad_targets(y, message):
    with pytest.raises(ValueError, match=message):
        read(X, y)


def test_a_wide_table_is_recognised_before_its_columns_are():
    with pytest.raises(ValueError, match="wide_to_long"):
        read(X[["hour"]], np.column_stack([Y, Y]))


@pytest.mark.parametrize(
    "variance, message",
    [
        (-1, "negative"),
        (np.nan, "missing"),
        ([*Y[1:], None], "missing.*row 23"),
        ([*Y[1:], np.inf], "infinite.*row 23"),
        ([1, 2], "2 values, but X 24 rows"),
    ],
)
def test_bad_noise_variance(variance, message):
    with pytest.raises(ValueError, match=f"noise_variance.*{message}"):
        read(X, Y, variance)


@pytest.mark.parametrize(
    "table, columns, message",
    [
        (X, {"output_col": "Gene"}, "Did you mean 'gene'"),
        (X, {"output_col": "zzz"}, "'gene', 'replicate', 'hour'"),
        (X.add_prefix("remainder__"), {"output_col": "gene"}, "'remainder__gene'.*Transformer"),
        (X.to_numpy(), {"output_col": "gene"}, "no column names"),
        (X, {"replica_col": -4}, "replica_col=-4 is out of range"),
        (X, {"replica_col": "gene"}, "one role"),
        (X, {"replica_col": [1, "replicate"]}, "twice"),
        (X, {"output_col": True}, "'output_col' parameter.*True"),
        (X, {"output_col": [0]}, "'output_col' parameter"),
        (X, {"replica_col": 1.0}, "'replica_col' parameter.*1.0"),
        ([["a", 1, 0], ["a", 1]], {}, "Row 1 of X"),
        (X.to_dict(), {}, "not dict"),
        (X.hour, {}, "Reshape"),
        (pl.from_pandas(X).lazy(), {}, "collect"),
        (X.to_records(), {}, "structured"),
        (with_cell(X, 2, "hour", {"a": 1}), {}, "'hour'.*collection.*row 2"),
    ],
)
def test_bad_columns(table, columns, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(table, Y, **columns)


@pytest.mark.parametrize(
    "column, value, both",
    [
        ("gene", "ADH", "'Adh' and 'ADH'"),
        ("gene", "Adh\N{NO-BREAK SPACE}", "'Adh' and 'Adh.xa0'"),
        ("gene", "\ufeffAdh", "'Adh' and '.ufeffAdh'"),
        ("gene", "Adh.", r"'Adh' and 'Adh\.'"),
        ("gene", "Adh\0", "'Adh' and 'Adh.x00'"),
        ("replicate", "1", "1 and '1'"),
        ("replicate", "1.0", "1 and '1.0'"),
        ("replicate", 1 + 1e-12, "1 and 1.000000000001"),
    ],
)
def test_near_misses_are_shown_and_kept_apart(column, value, both):
    table = with_cell(X, 3, column, value)
    with pytest.warns(UserWarning, match=f"'{column}'.*{both}"):
        codebook = read(table, Y).codebook
    assert codebook.n_outputs + codebook.n_replicas[0] == 6
    with pytest.warns(UserWarning) as caught:
        OutputMeans().fit(X, Y).predict(table)
    assert re.search(f"in fit and here: {both}", str(caught[0].message))
    assert caught[0].filename.endswith("support.py")


def test_a_spreadsheets_total_row():
    with pytest.warns(UserWarning, match="'Total'.*summary line"):
        read(with_cell(X, 23, "gene", "Total"), Y)


def test_long_ids_that_became_floats():
    with pytest.warns(UserWarning, match="too long for floats"):
        read(X.assign(replicate=X.replicate + 2.0**60), Y)


def curves(replicas, hours):
    rows = [(g, r, h) for g in range(4) for r in replicas for h in hours]
    table = pd.DataFrame(rows, columns=["a", "b", "c"])
    noise = np.random.default_rng(0).normal(0, 0.2, len(table))
    return table, np.sin(table.a + 4 * table.c / max(hours)) + noise


@pytest.mark.parametrize("replicas", [range(2), range(3), range(12)])
def test_swapped_time_and_replica(replicas):
    table, y = curves(replicas, range(0, 20, 2))
    with pytest.warns(UserWarning, match="misplaced.*'c'.*replica_col.*smoothly"):
        read(table, y, replica_col="c")


@pytest.mark.parametrize(
    "table, reason",
    [
        (X[["gene", "hour", "replicate"]], "its name"),
        (X[["gene", "hour"]], "no other column"),
        (np.random.default_rng(0).random((len(Y), 3)), "24 different values"),
    ],
)
def test_other_signs_of_misplaced_columns(table, reason):
    with pytest.warns(UserWarning, match=f"misplaced.*{reason}"):
        read(table, Y)


@pytest.mark.parametrize(
    "replicas, hours",
    [(range(300), [0, 1, 5]), (range(300), [1]), (np.arange(1.0, 40), range(9))]
    + [(np.arange(1, 20) / 10, range(9))],
)
def test_sound_designs_get_no_warning(replicas, hours):
    table, y = curves(replicas, hours)
    assert read(table, y).codebook.n_replicas == (len(replicas),)
    assert len(read(table, np.random.default_rng(1).normal(size=len(y))).y) == len(y)


def test_a_date_label_that_became_text():
    dated = X.assign(replicate=pd.to_datetime(X.replicate, unit="D"))
    with pytest.warns(UserWarning, match="1970-01-02T00:00:00.* and '1970-01-02'"):
        OutputMeans().fit(dated, Y).predict(dated.astype({"replicate": str}))
