"""Codes for training rows, queries, further rows and splitters."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skhmogp._table import read_labels_and_inputs, read_more, read_training_table

from .support import OutputMeans, assert_same_rows, clean, read

pytestmark = pytest.mark.filterwarnings("error")

X, Y = clean()
NESTED = X.assign(animal=np.arange(len(X)) % 2)
DATED = X.assign(hour=pd.Timestamp("2024-03-28", tz="UTC") + pd.to_timedelta(X.hour, unit="D"))


def test_rows_decode_to_the_table():
    table = read(X, Y, 0.5)
    book, rows = table.codebook, table.rows
    original = X.set_axis(Y).loc[table.y]
    assert_array_equal(book.output_labels[rows.output], original.gene)
    assert_array_equal(book.replica_labels[rows.replica[:, 0]], original.replicate)
    assert_allclose(book.decode_inputs(rows.x)[0], original.hour, atol=1e-8)
    assert_allclose(rows.x[:, 0] * book.x_scale + book.x_centre, original.hour, atol=1e-8)
    assert_allclose([rows.x.mean(), rows.x.std()], [0, 1], atol=1e-9)
    assert_array_equal(np.lexsort((rows.x[:, 0], rows.replica[:, 0], rows.output)), range(len(Y)))
    assert_array_equal(book.output_labels[book.output_order], ["Adh", "bcd", "eve"])
    assert_array_equal(table.known_variance, np.full(len(Y), 0.5))
    assert (book.output_name, *book.replica_names, *book.input_names) == tuple(X)


def test_no_label_columns():
    table = read(X[["hour"]].assign(dose=5).to_numpy(), Y, output_col=None, replica_col=None)
    book = table.codebook
    assert (book.n_outputs, book.n_replicas, book.input_names) == (1, (), ("x0", "x1"))
    assert len(book.replica_labels[book.replica_order]) == 0
    assert table.rows.replica.shape == (len(Y), 0)
    assert not table.rows.output.any() and not table.rows.x[:, 1].any()
    assert (book.x_centre[1], book.x_scale[1]) == (5, 1)


def test_nested_codes_stand_for_paths():
    model = OutputMeans(replica_col=["replicate", "animal"]).fit(NESTED, Y)
    book = model.table_.codebook
    assert book.n_replicas == (2, 4)
    assert book.replica_labels[book.replica_order].tolist() == [(1, 0), (1, 1), (2, 0), (2, 1)]
    paths = book.replica_labels[model.query(NESTED).replica[:, 1]]
    assert paths.tolist() == list(zip(NESTED.replicate, NESTED.animal, strict=True))
    outer, inner = model.query(NESTED[:4].assign(replicate=[1, 3, 3, 4], animal=9)).replica.T
    assert outer[0] < 2 <= outer[1] == outer[2] != outer[3]
    assert inner.min() == 4 and inner[1] == inner[2] and len(set(inner)) == 3


def test_unseen_outputs_are_counted_and_get_fresh_codes():
    model = OutputMeans().fit(X, Y)
    with pytest.warns(UserWarning, match=r"2 output\(s\) in 3 row\(s\).*'zen'; 'ftz'"):
        rows = model.query(X[:4].assign(gene=["zen", "eve", "ftz", "zen"]))
    assert rows.output[[0, 2, 3]].tolist() == [3, 4, 3]
    assert model.table_.codebook.output_labels[rows.output[1]] == "eve"


@pytest.mark.parametrize("table", [X.assign(replicate=None), X.drop(columns="replicate")])
def test_trends_do_not_read_replicas(table):
    model = OutputMeans().fit(X, Y)
    rows, full = model.query(table, ignore_replica=True), model.query(X)
    assert_array_equal(rows.replica, np.full((len(X), 1), -1))
    assert_array_equal(rows.output, full.output)
    assert_array_equal(rows.x, full.x)
    with pytest.raises(ValueError, match="feature names"):
        model.query(table.drop(columns="hour"), ignore_replica=True)


def test_queries_keep_the_roles_of_the_fit():
    model = OutputMeans().fit(X, Y)
    expected = model.query(X)
    assert_same_rows(model.set_params(output_col=2).query(X), expected)


def test_dates_in_another_zone_resolution_and_library():
    model = OutputMeans().fit(DATED.assign(replicate=DATED.hour[X.replicate].to_numpy()), Y)
    table = DATED.assign(replicate=DATED.hour[X.replicate].to_numpy())
    other = pl.from_pandas(table).with_columns(
        pl.col("hour", "replicate").dt.convert_time_zone("Asia/Tokyo").dt.cast_time_unit("ms")
    )
    assert_same_rows(model.query(other), model.query(table))


def test_dates_are_measured_in_days_and_decode_exactly():
    model = OutputMeans().fit(DATED, Y)
    book, naive = model.table_.codebook, DATED.hour.dt.tz_localize(None)
    assert_allclose(book.x_scale, X.hour.std(ddof=0))
    assert_array_equal(book.decode_inputs(model.query(DATED).x)[0], naive)
    with pytest.warns(UserWarning, match="'hour'.*time zone.*UTC"):
        assert_same_rows(model.query(X.assign(hour=naive)), model.query(DATED))
    with pytest.raises(ValueError, match="'hour'.*numbers, but held dates"):
        model.query(X)


def test_far_queries_stay_finite():
    model = OutputMeans().fit(X.assign(hour=X.hour * 1e-200), Y)
    assert np.isfinite(model.query(X.assign(hour=1e300)).x ** 2).all()


def test_more_rows_extend_a_copy_of_the_codebook():
    model = OutputMeans(replica_col=[1, 3]).fit(NESTED, Y)
    old, before = model.table_.codebook, model.table_.codebook.to_state()
    more = NESTED[:4].assign(gene=["zen", "eve", "ftz", "zen"], replicate=[1, 3, 3, 2], hour=99)
    table = read_more(model, old, more, [1, 2, 3, 4], 0.1)
    new = table.codebook
    assert old.to_state() == before
    assert (new.n_outputs, new.n_replicas) == (5, (3, 6))
    assert new.replica_labels[:4].tolist() == old.replica_labels.tolist()
    assert new.output_codes_in(old).tolist() == [0, 1, 2, -1, -1]
    order = table.y.astype(int) - 1
    assert_array_equal(new.output_labels[table.rows.output], more.gene[order])
    paths = new.replica_labels[table.rows.replica[:, 1]].tolist()
    assert paths == list(zip(more.replicate[order], more.animal[order], strict=True))
    assert_allclose(table.rows.x * old.x_scale + old.x_centre, 99)
    assert_same_rows(read_more(model, old, more[::-1], [4, 3, 2, 1]).rows, table.rows)


@pytest.mark.parametrize(
    "table, reused",
    [(X.assign(hour=X.hour * 2), True), (X.assign(hour=X.hour * 1e-12), False)]
    + [(X.assign(hour=X.hour * 2).rename(columns={"hour": "dose"}), False)],
)
def test_input_scaling_is_reused_only_for_like_columns(table, reused):
    earlier = read(X, Y).codebook
    book = read_training_table(OutputMeans(), table, Y, inputs_like=earlier).codebook
    assert book.inputs == (earlier if reused else read(table, Y).codebook).inputs


def test_splitters_get_rows_in_order_with_empty_ones_marked():
    table = X[::-1].reindex([99, *X.index[::-1]])
    rows = read_labels_and_inputs(table, "gene", "replicate")
    assert rows.output.tolist() == [-1] + [2] * 8 + [1] * 8 + [0] * 8
    assert_array_equal(rows.replica[1:, 0], X.replicate[::-1] - 1)
    assert_array_equal(rows.x[1:], OutputMeans().fit(X, Y).query(X[::-1]).x)
