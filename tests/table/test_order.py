"""Columns that declare the order of their categories."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skhmogp
from skhmogp import HMOGPLVRegressor, analysis
from skhmogp._table.reading.categories import ordered_categories

FORMS = {
    "pandas": lambda frame: frame,
    "arrow": pa.table,
    "batch": pa.record_batch,
    "pandas on arrow": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda frame: pl.from_pandas(frame).cast(
        {"arm": pl.Enum(list(frame.arm.cat.categories))}
    ),
}


def trial(arms=("placebo", "low", "drug")):
    subject, week = np.indices((12, 4)).reshape(2, -1)
    arm = pd.Categorical.from_codes(2 * (subject % 2), arms, ordered=True)
    y = subject % 2 + 0.1 * np.random.default_rng(0).normal(size=len(week))
    return pd.DataFrame({"subject": subject, "week": week, "arm": arm}), y


def fit(X, y):
    return HMOGPLVRegressor(output_col=None, replica_col="subject", group_col="arm").fit(X, y)


@pytest.mark.parametrize("form", FORMS)
def test_the_default_contrast_is_last_minus_first(form, tmp_path):
    X, y = trial()
    skhmogp.save(fit(FORMS[form](X), y), tmp_path / "model")
    assert_allclose(
        analysis.effect(skhmogp.load(tmp_path / "model"), column="arm").estimate, 1, atol=0.1
    )


def test_a_categorical_without_an_order_follows_the_alphabet():
    X, y = trial()
    model = fit(X.assign(arm=X.arm.cat.as_unordered()), y)
    assert_allclose(analysis.effect(model, column="arm").estimate, -1, atol=0.1)


def test_later_groups_take_their_place_and_strangers_come_last():
    X, y = trial()
    new = X[:8].assign(subject=X.subject + 20, arm=np.repeat(["another", "low"], 4))
    assert "'placebo', 'low', 'drug', 'another'" in fit(X, y).condition(new, y[:8]).summary()


def test_chunks_may_list_different_values():
    chunks = [
        pa.DictionaryArray.from_arrays([0, 1], values, ordered=True)
        for values in (["low", "high"], ["low", "mid", "high", None])
    ]
    assert ordered_categories(pa.chunked_array(chunks)) == ("low", "mid", "high")


@pytest.mark.parametrize("grades", [["none", "mild", "bad"], ["1:10", "1:20", "1:100"]])
@pytest.mark.parametrize("form", [pa.array, lambda y: pa.table({"y": y})["y"]])
def test_arrow_grades_keep_their_order(grades, form):
    X, y = trial()
    X, codes = X[["subject", "week"]], np.digitize(y, [0, 1])
    model = HMOGPLVRegressor(output_col=None, replica_col="subject", likelihood="ordinal")
    expected = model.fit(X, codes).predict(X)
    words = pd.Categorical.from_codes(codes, grades, ordered=True)
    assert_array_equal(model.fit(X, form(words)).predict(X), expected)
    with pytest.raises(ValueError, match="ordered as 3 < 2 < 1"):
        model.fit(X, form(words.rename_categories([3, 2, 1])))
