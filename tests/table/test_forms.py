"""Every form of a table gives the coded arrays of the clean one."""

import datetime as dt
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import DataConversionWarning
from sklearn.pipeline import make_pipeline

from skhmogp._table import read_target

from .support import OutputMeans, assert_same_rows, assert_same_table, clean, read

pytestmark = pytest.mark.filterwarnings("error")

X, Y = clean()
EXPECTED = read(X, Y)
DAYS = pd.to_timedelta(X.hour, unit="D")
DATES = pd.Timestamp("2024-03-28") + DAYS
ZONED = DATES.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")


def read_only(array):
    array.flags.writeable = False
    return array


def unused_categories(X):
    return X.assign(gene=pd.Categorical(X.gene, ["zen", "eve", "Adh", "bcd"]))


CONTAINERS = {
    "nullable": lambda X: X.convert_dtypes(),
    "arrow dtypes": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda X: X.astype("category"),
    "object frame": lambda X: X.astype(object),
    "repeated index": lambda X: X.set_axis([7] * len(X)),
    "reversed index": lambda X: X.set_axis(X.index[::-1]),
    "unnamed columns": lambda X: X.set_axis([2, 0, 1], axis=1),
    "polars": pl.from_pandas,
    "polars categorical": lambda X: pl.from_pandas(X).cast({"gene": pl.Categorical}),
    "pyarrow": lambda X: pa.Table.from_pandas(X, preserve_index=False),
    "lists": lambda X: X.to_numpy().tolist(),
    "tuples": lambda X: list(X.itertuples(index=False)),
    "object array": lambda X: read_only(X.to_numpy()),
}
ARRAYS = {
    "unused categories": unused_categories(X),
    "text": X.to_numpy().astype(str),
    "bytes": X.to_numpy().astype(bytes),
    "variable text": X.to_numpy().astype(str).astype(np.dtypes.StringDType()),
    "float32": read_only(X.assign(gene=pd.factorize(X.gene)[0]).to_numpy(np.float32)),
    "int8": X.assign(gene=pd.factorize(X.gene)[0]).to_numpy(np.int8),
    "sparse column": X.astype({"hour": pd.SparseDtype(float)}),
    "int128": pl.from_pandas(X).cast({"replicate": pl.Int128, "hour": pl.Int128}),
}
LABELS = {
    "scripts": ["基因", "ген", "جين"],
    "gaps": [1, 2, 7],
    "long": [2**53, 2**53 + 1, 2**53 + 2],
    "longer": [2**70, 2**70 + 1, 2**70 + 2],
    "floats": [0.5, 1.0, 2.0],
    "mixed": ["a", 1, dt.date(2020, 1, 1)],
    "dates": list(pd.date_range("2020", periods=3)),
    "zoned": list(pd.date_range("2020", periods=3, tz="Asia/Tokyo")),
    "nanoseconds": list(pd.date_range("2020", periods=3, freq="ns", tz="Asia/Tokyo")),
    "durations": list(pd.to_timedelta([1, 2, 3], unit="h")),
    "intervals": list(pd.interval_range(0, 3)),
    "named nan": ["nan", "NA", "None"],
}
INPUTS = {
    "dates": DATES,
    "seconds": DATES.astype("M8[s]"),
    "zoned": ZONED,
    "date objects": DATES.dt.date,
    "ancient": np.datetime64("1066-10-14", "s") + DAYS.to_numpy().astype("m8[s]"),
    "nanoseconds": DATES.astype("M8[ns]")[0] + pd.to_timedelta(X.hour, unit="ns"),
    "periods": DATES.dt.to_period("D"),
    "durations": DAYS,
    "negative durations": (DAYS - pd.Timedelta("9 days")) / 1000,
    "times of day": [dt.time(hour) for hour in X.hour],
    "text": [f" {hour:.1e} " for hour in X.hour],
    "typeset minus": [f"\N{MINUS SIGN}{9 - hour}" for hour in X.hour],
    "long text": (X.hour + 2**62).astype(str),
    "decimals": [Decimal(hour) / 10 for hour in X.hour],
    "offset": X.hour / 4 + 1e13,
    "integer offset": X.hour + 2**62,
    "negative offset": X.hour - 2**62,
    "unsigned offset": X.hour.astype(np.uint64) + np.uint64(2**64 - 10),
    "tiny": X.hour * 1e-300,
    "huge": (X.hour - 4) * 4e307,
}


def assert_reads_as_clean(table):
    model = OutputMeans().fit(table, Y)
    assert_same_table(model.table_, EXPECTED)
    assert_same_rows(model.query(table), OutputMeans().fit(X, Y).query(X))


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("hour", [X.hour, DATES, ZONED, DAYS], ids=["int", "date", "zone", "days"])
def test_containers(container, hour):
    assert_reads_as_clean(CONTAINERS[container](X.assign(hour=hour)))


@pytest.mark.parametrize("form", ARRAYS)
def test_dtypes(form):
    assert_reads_as_clean(ARRAYS[form])


@pytest.mark.parametrize("form", LABELS)
@pytest.mark.parametrize("as_lists", [False, True])
def test_labels(form, as_lists):
    genes = [LABELS[form][code] for code in pd.factorize(X.gene)[0]]
    table = X.assign(gene=genes, replicate=X.replicate == 1)
    assert_reads_as_clean(table.astype(object).to_numpy().tolist() if as_lists else table)


@pytest.mark.parametrize("form", INPUTS)
@pytest.mark.parametrize("as_objects", [False, True])
def test_inputs(form, as_objects):
    table = X.assign(hour=INPUTS[form])
    assert_reads_as_clean(table.astype(object).to_numpy() if as_objects else table)


def test_one_and_one_point_zero_are_one_label():
    table = X.to_numpy()
    table[::2, 1] = table[::2, 1].astype(float)
    assert_reads_as_clean(table)


def test_both_half_past_twos_of_an_autumn_night_are_kept():
    time = dt.datetime(2024, 10, 27, 2, 30, tzinfo=ZoneInfo("Europe/Paris"))
    table = read([["a", 1, time], ["a", 1, time.replace(fold=1)]], [1, 2])
    assert table.codebook.x_scale == pytest.approx(0.5 / 24)


@pytest.mark.parametrize(
    "y",
    [
        Y.tolist(),
        Y.astype(np.float32),
        Y.astype(str),
        Y.astype(object),
        pd.Series(Y, index=X.index[::-1], dtype="Float64"),
        pl.Series(Y),
        pa.chunked_array([Y]),
    ],
)
def test_targets(y):
    assert_same_table(read(X, y), EXPECTED)


@pytest.mark.parametrize("y", [Y[:, None], pd.DataFrame({"y": Y}), pl.DataFrame({"y": Y})])
def test_y_as_a_column(y):
    with pytest.warns(DataConversionWarning):
        assert_same_table(read(X, y), EXPECTED)
    np.testing.assert_array_equal(read_target(y), Y, strict=True)


@pytest.mark.parametrize(
    "y",
    [
        [1, None],
        [1, pd.NA],
        ["1", " "],
        pd.Series([1, None], dtype="Int64"),
        pl.Series([1, None]),
        pl.Series([1, np.nan], dtype=pl.Float64),
        np.ma.array([1, 5], mask=[False, True]),
    ],
)
def test_missing_targets_become_nan(y):
    np.testing.assert_array_equal(read_target(y), [1, np.nan])


@pytest.mark.parametrize("container", CONTAINERS)
def test_empty_rows_and_rows_without_y_are_left_out(container):
    table = X.assign(replicate=(X.replicate + 2**60).astype("Int64"), hour=ZONED)
    extra = table[:1].assign(gene="only here").set_axis([-2])
    table = pd.concat([extra, table.reindex(range(-1, len(X)))])
    with pytest.warns(UserWarning, match="Left out 2 of 26 rows") as caught:
        result = read(CONTAINERS[container](table), [np.nan, None, *Y], [-1, None, *Y])
    assert len(caught) == 1
    assert_same_table(result, EXPECTED)
    np.testing.assert_array_equal(result.known_variance, result.y)


def test_columns_by_name_after_a_column_transformer():
    keep = ColumnTransformer(
        [("keep", "passthrough", ["hour", "replicate", "gene"])], verbose_feature_names_out=False
    ).set_output(transform="pandas")
    pipeline = make_pipeline(keep, OutputMeans("gene", "replicate")).fit(X.assign(note="x"), Y)
    assert_same_table(pipeline[-1].table_, EXPECTED)


def test_negative_positions():
    assert_same_table(read(X.iloc[:, ::-1], Y, output_col=-1, replica_col=(-2,)), EXPECTED)


def test_the_callers_data_are_neither_changed_nor_shared():
    table, y, variance = X.assign(gene=1.0).to_numpy(), Y.copy(), Y.copy()
    result = read(table, y, variance)
    np.testing.assert_array_equal(table, X.assign(gene=1.0))
    np.testing.assert_array_equal([y, variance], [Y, Y])
    for ours, theirs in (result.rows.x, table), (result.y, y), (read_target(y), y):
        assert not np.shares_memory(ours, theirs)
