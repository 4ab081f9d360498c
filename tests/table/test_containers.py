"""Arrow's encodings, masks, and labels of unusual types."""

import datetime as dt
import enum
import json
import pickle
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skhmogp import HMOGPLVRegressor
from skhmogp._numerics.sorting import stable_order
from skhmogp._table import Codebook, read_query, read_target
from skhmogp._table.scoring import keep_rows

from .support import OutputMeans, assert_same_rows, assert_same_table, clean, read

pytestmark = pytest.mark.filterwarnings("error")

X, Y = clean()
TABLE = pa.Table.from_pandas(X.assign(replicate=X.replicate + 2**60), preserve_index=False)
ENCODINGS = {
    "view": lambda a: pa.array(a.to_pylist(), pa.string_view()) if a.type == "string" else a,
    "runs": pc.run_end_encode,
    "sliced runs": lambda a: pc.run_end_encode(pa.concat_arrays([a[3:], a]))[len(a) - 3 :],
    "dictionary": lambda a: a.dictionary_encode(null_encoding="encode"),
}
CONTAINERS = {
    "table": pa.table,
    "batch": pa.record_batch,
    "pandas": lambda d: pd.DataFrame({k: pd.arrays.ArrowExtensionArray(a) for k, a in d.items()}),
}
Stage = enum.Enum("Stage", ["larva", "pupa", "adult"])
LABELS = {
    "period": [pd.Period(year=year, freq="Y") for year in (999, 2020, 2021)],
    "week": list(pd.period_range("2020", periods=3, freq="W")),
    "interval": list(pd.cut([1, 3, 11], [0.5, 2, 10, 20])),
    "whole interval": list(pd.interval_range(8, 11, closed="left")),
    "dates": list(pd.interval_range(pd.Timestamp("2020", tz="Asia/Tokyo"), periods=3)),
    "durations": list(pd.interval_range(pd.Timedelta(days=8), periods=3)),
    "uuid": [uuid.UUID(int=n) for n in (5, 16, 2**127)],
    "time": [dt.time(9), dt.time(9, 0, 0, 5), dt.time(10)],
    "enum": list(Stage),
}


def encoded(table, encoding, container):
    encode = ENCODINGS[encoding]
    return CONTAINERS[container]({n: encode(table[n].combine_chunks()) for n in table.schema.names})


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_arrow_encodings(encoding, container):
    table = read(encoded(TABLE, encoding, container), Y, output_col="gene")
    assert_same_table(table, read(X, Y))
    assert table.codebook.replica_labels[table.codebook.replica_order][1] == 2**60 + 2
    kept = keep_rows(encoded(TABLE, encoding, container), Y > 1)
    assert_same_table(read(kept, Y[Y > 1]), read(X[Y > 1], Y[Y > 1]))
    holed = TABLE.set_column(0, "gene", pa.array([*X.gene[:5], None, *X.gene[6:]]))
    with pytest.raises(ValueError, match=r"'gene' of X has a missing label.*row 5"):
        read(encoded(holed, encoding, container), Y)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_arrow_targets(encoding):
    y = ENCODINGS[encoding](pa.array([1.5, 1.5, None, 2.0]))
    for form in y, pa.chunked_array([y]), pd.Series(pd.arrays.ArrowExtensionArray(y)):
        np.testing.assert_array_equal(read_target(form), [1.5, 1.5, np.nan, 2])


def test_masks_survive_in_lists():
    matrix = np.ma.masked_equal([[0, 0, 1], [0, 0, -999], [0, 0, 3]], -999)
    for form in list(matrix), tuple(matrix), [list(row) for row in matrix]:
        with pytest.raises(ValueError, match=r"missing input.*row 1"):
            read(form, [1, 2, 3])
    for form in list(matrix[:, 2]), list(matrix[:, 2:]):
        np.testing.assert_array_equal(read_target(form), [1, np.nan, 3])


def labelled(labels):
    return X.assign(gene=X.gene.map(dict(zip(["eve", "Adh", "bcd"], labels, strict=True))))


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_labels_come_back_as_they_were_and_in_order(labels):
    book = read(labelled(labels), Y).codebook
    stored = Codebook.from_state(json.loads(json.dumps(book.to_state())))
    assert stored.output_labels[stored.output_order].tolist() == labels


def test_outputs_index_a_series():
    labels = LABELS["interval"]
    model = HMOGPLVRegressor(optimizer=None).fit(labelled(labels), Y)
    for fitted in model, pickle.loads(pickle.dumps(model)):
        assert pd.Series(range(3), index=fitted.outputs_)[labels].tolist() == [0, 1, 2]


@pytest.mark.parametrize("recipe", [[], [["enum", "gone", "Stage", ["int", "0"], "larva"]]])
def test_labels_that_cannot_be_rebuilt_still_match(recipe):
    model = OutputMeans().fit(table := labelled(LABELS["enum"]), Y)
    state = model.table_.codebook.to_state()
    state["output"]["labels"] = [label[:3] + recipe for label in state["output"]["labels"]]
    book = Codebook.from_state(state)
    assert book.to_state() == state
    assert_same_rows(read_query(model, book, table), model.query(table))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 4000), st.lists(st.sampled_from([1, 2, 30, 3000, 2**62]), min_size=1))
def test_packed_keys_sort_as_numpy_does(count, sizes):
    rng = np.random.default_rng(count)
    keys = [(rng.integers(n, size=count) - rng.integers(2)) * [1, 0.5][n % 7 % 2] for n in sizes]
    np.testing.assert_array_equal(stable_order(keys), np.lexsort(keys[::-1]))


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", " %Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S+02:00"]
)
def test_iso_dates_as_text_are_dates(spelling):
    rows, values = clean()
    text = (pd.Timestamp("2024-01-30") + pd.to_timedelta(rows.hour, "D")).dt.strftime(spelling)
    found, expected = (
        read(rows.assign(hour=each), values) for each in (text, pd.to_datetime(text))
    )
    assert found.codebook.inputs == expected.codebook.inputs
    assert_same_table(found, expected)
