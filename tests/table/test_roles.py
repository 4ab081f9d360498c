"""Groups, covariates, exposure and censoring."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skhmogp._table import Codebook, read_more, read_target

from .support import OutputMeans, assert_same_rows, assert_same_table, read, with_cell

pytestmark = pytest.mark.filterwarnings("error")

X = pd.DataFrame(
    [
        (gene, diet, mouse, sex, 20.0 + mouse**2, hour, 1 + hour / 8, hour % 3 - 1)
        for gene in ("Adh", "eve")
        for diet in ("lean", "fat")
        for mouse, sex in ((1, "f"), (2, "m"), (3, "f"))
        for hour in (0, 1, 8)
    ],
    columns=["gene", "diet", "mouse", "sex", "age", "hour", "depth", "limit"],
)
Y = np.random.default_rng(0).permutation(len(X)) / 4
COLUMNS = {
    "replica_col": ["diet", "mouse"],
    "group_col": ["diet", "sex"],
    "covariate_col": "age",
    "exposure_col": "depth",
    "censored_col": "limit",
}
MODEL = OutputMeans(**COLUMNS).fit(X, Y)
BOOK = MODEL.table_.codebook


def test_rows_decode_to_their_place_in_the_table():
    table = read(X, np.where(X.index % 5 == 0, 7.0, Y), **COLUMNS)
    book, rows, source = table.codebook, table.rows, X.iloc[table.position]
    assert (book.group_names, book.input_names) == (("diet", "sex"), ("hour",))
    assert (book.roles.n_columns, book.n_replicas) == (8, (2, 6))
    for level, codes in zip(book.groups, rows.group.T, strict=True):
        assert [level.labels[code] for code in codes] == source[level.name].tolist()
    age = (source.age - X.age.mean()) / X.age.std(ddof=0)
    np.testing.assert_allclose(rows.covariate[:, 0], age, atol=1e-9)
    np.testing.assert_array_equal(rows.exposure, source.depth)
    np.testing.assert_array_equal(rows.censored, source.limit)


def test_positions_count_the_rows_without_a_value():
    y = np.where(X.index % 5 == 0, np.nan, Y)
    with pytest.warns(UserWarning, match="Left out"):
        table = read(with_cell(X, 5, "depth", -1), y, **COLUMNS)
    np.testing.assert_array_equal(y[table.position], table.y)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.permutations(range(len(X))))
def test_order_and_spelling_change_nothing(order):
    other = X.assign(diet=X.diet.map({"lean": "a", "fat": "b"}), sex=X.sex == "f")
    assert_same_table(read(other.iloc[order], Y[order], **COLUMNS), MODEL.table_)


@pytest.mark.parametrize(
    "column, value, message",
    [
        ("depth", np.nan, r"missing exposure \(NaN.*output 'eve' in row 20.*Give 1"),
        ("depth", 0, r"not positive \(0\) for the output 'eve' in row 20.*Give 1"),
        ("depth", "deep", r"\('deep'\) for the output 'eve' in row 20.*exposure_col"),
        ("limit", 2, r"censoring code \(2\) for the output 'eve' in row 20.*at most y"),
        ("limit", None, r"censoring code \(NaN or null\) for the output 'eve' in row 20"),
        ("limit", True, r"no side \(True\) for the output 'eve' in row 20"),
        ("age", "old", r"'age'.*\('old'\) in row 20.*group_col"),
        ("age", np.nan, "'age' of X has a missing covariate"),
        ("hour", "late", r"'hour'.*\('late'\) in row 20.*group_col"),
        ("sex", None, "'sex' of X has a missing label"),
    ],
)
def test_bad_cells(column, value, message):
    with pytest.raises(ValueError, match=message):
        read(with_cell(X, 20, column, value), Y, **COLUMNS)


@pytest.mark.parametrize(
    "table, columns, message",
    [
        (X.assign(sex="f"), {}, "'sex' of X has a single group, 'f'"),
        (X.assign(sex=X.diet == "fat"), {}, "'diet' of X and column 'sex' of X are the same"),
        (X.assign(spare=np.nan), {}, "'spare' of X has a missing input.*drop the column"),
        (X.assign(age=3), {}, "'age' of X is constant, 3.0"),
        (X, {"covariate_col": ["age", "depth"]}, "and exposure_col both point to one column"),
        (X, {"group_col": "gene"}, "and group_col both point to one column"),
        (X, {"group_col": ["sex", 3]}, "has a column twice"),
        (X, {"exposure_col": ["depth"]}, "must be a column's position or name, or None"),
    ],
)
def test_bad_designs(table, columns, message):
    with pytest.raises(ValueError, match=message):
        read(table, Y, **COLUMNS | columns)


def test_one_grouping_may_refine_another():
    table = read(X.assign(sex=X.diet + X.sex), Y, **COLUMNS)
    assert list(map(len, table.codebook.groups)) == [2, 4]


def test_censoring_is_read_on_request_only():
    rows = MODEL.query(X)
    assert not rows.censored.any()
    assert_same_rows(MODEL.query(X.assign(limit="?")), rows)
    assert_same_rows(MODEL.query(X.drop(columns="limit")), rows)
    np.testing.assert_array_equal(MODEL.query(X, censoring=True).censored, X.limit)
    for column, options in ("limit", {"censoring": True}), ("depth", {}):
        with pytest.raises(ValueError, match=f"missing:\n- {column}"):
            MODEL.query(X.drop(columns=column), **options)


def test_a_trend_keeps_groups_and_covariates():
    rows, full = MODEL.query(X.assign(depth=-1), ignore_replica=True), MODEL.query(X)
    assert (rows.exposure == 1).all()
    np.testing.assert_array_equal(rows.group, full.group)
    np.testing.assert_array_equal(rows.covariate, full.covariate)
    bare = X.drop(columns=["mouse", "depth", "limit"])
    assert_same_rows(MODEL.query(bare, ignore_replica=True), rows)
    with pytest.raises(ValueError, match="- diet"):
        MODEL.query(X.drop(columns="diet"), ignore_replica=True)


def test_new_groups_come_after_the_known_ones():
    new = X[:2].assign(sex=["unknown", "m"])
    expected = [2, BOOK.groups[1].labels.index("m")]
    with pytest.warns(UserWarning, match=r"'sex' of X has 1 group\(s\) in 1 row.*'unknown'"):
        assert MODEL.query(new).group[:, 1].tolist() == expected
    more = read_more(MODEL, BOOK, new, [1, 2])
    assert more.codebook.groups[1].labels == (*BOOK.groups[1].labels, "unknown")
    assert more.rows.group[:, 1].tolist() == expected
    assert more.rows.censored.tolist() == [-1, 0]


def test_the_state_holds_every_role():
    state = json.loads(json.dumps(BOOK.to_state()))
    assert Codebook.from_state(state) == BOOK
    for change in {"exposure": {"column": 7}}, {"groups": state["groups"] * 2}, {"censored": 7}:
        with pytest.raises(ValueError, match="malformed"):
            Codebook.from_state(state | change)


@pytest.mark.parametrize("dtype", [object, "boolean"])
def test_booleans_are_values(dtype):
    np.testing.assert_array_equal(read_target(np.array([True, False])), [1.0, 0.0], strict=True)
    y = pd.Series([True, None, False], dtype=dtype)
    np.testing.assert_array_equal(read_target(y), [1, np.nan, 0])
