"""An error names the output, the row, the value and the remedy, and leaves the model alone."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skhmogp import HMOGPLVRegressor

from .support import COLUMNS, CONTINUOUS, DISCRETE, make_table

ROW = 47  # of the second output


def named(name):
    table = make_table(name)
    X = table[COLUMNS].assign(output=np.array(["tp53", "myc", "actb", "per2"])[table.output])
    return X, table.y


def with_cell(column, value):
    return (
        pd.Series(column, dtype=object).mask(np.arange(len(column)) == ROW, value).infer_objects()
    )


def assert_says(call, *parts):
    with pytest.raises(ValueError) as caught:
        call()
    assert [part for part in parts if part not in str(caught.value)] == [], caught.value


BAD_VALUES = [
    ("poisson", -3.0, ["negative", "NaN"]),
    ("negative_binomial", -1.0, ["negative", "NaN"]),
    ("poisson", 2.5, ["whole", "TPM", "'lognormal'", "Round"]),
    ("negative_binomial", 17.25, ["whole", "TPM", "'lognormal'", "Round"]),
    ("poisson", 1e20, ["too large", "'lognormal'"]),
    ("lognormal", 0.0, ["above zero", "censored_col"]),
    ("lognormal", -2.0, ["above zero", "censored_col"]),
    ("bernoulli", 2.0, ["0 or 1", "Recode"]),
    ("bernoulli", -1.0, ["0 or 1", "Recode"]),
    ("bernoulli", 0.5, ["0 or 1", "Recode"]),
]


@pytest.mark.filterwarnings("ignore:Left out 3 of")
@pytest.mark.parametrize(("name", "value", "remedy"), BAD_VALUES)
def test_a_value_that_the_likelihood_cannot_take(name, value, remedy):
    X, y = named(name)
    y = with_cell(y, value).mask(y.index < 3)  # rows left out do not shift the count
    for likelihood in name, {"myc": name}:
        model = HMOGPLVRegressor(likelihood=likelihood)
        assert_says(lambda m=model: m.fit(X, y), "'myc'", f"row {ROW}", str(value), name, *remedy)


@pytest.mark.parametrize(("name", "value", "remedy"), BAD_VALUES)
@pytest.mark.parametrize("method", ["fit", "condition", "log_density"])
def test_a_fitted_model_refuses_it_and_stays_as_it_was(fitted, method, name, value, remedy):
    _, table, original = fitted(name)
    model, X, y = copy.copy(original), table[COLUMNS], with_cell(table.y, value)
    assert_says(lambda: getattr(model, method)(X, y), "output 1", f"row {ROW}", str(value), *remedy)
    assert_array_equal(model.predict(X), original.predict(X))


@pytest.mark.parametrize("dtype", [bool, "boolean", "Int8", object])
def test_booleans_are_signs(fitted, dtype):
    name, table, model = fitted("bernoulli")
    X, y = table[COLUMNS], (table.y > 0).astype(dtype)
    assert_array_equal(HMOGPLVRegressor(likelihood=name).fit(X, y).predict(X), model.predict(X))
    assert_array_equal(model.log_density(X, y), model.log_density(X, table.y))


@pytest.fixture(scope="module")
def with_columns():
    X, y = named("poisson")
    X = X.assign(depth=1.0, side=0)
    options = {"exposure_col": "depth", "censored_col": "side"}
    return X, y, HMOGPLVRegressor(likelihood={"myc": "poisson"}, **options).fit(X, y)


@pytest.mark.parametrize(
    ("column", "value", "parts"),
    [
        ("depth", np.nan, ["missing exposure", "positive number"]),
        ("depth", 0.0, ["not positive", "0.0", "positive number"]),
        ("depth", -1.5, ["not positive", "-1.5", "not its logarithm"]),
        ("side", 2, ["censoring code", "2", "at most y"]),
        ("side", np.nan, ["censoring code", "at most y"]),
        ("side", True, ["names no side", "at most y"]),
        ("side", -1, ["censored_col", "'poisson'", "give 0"]),
    ],
)
@pytest.mark.parametrize("method", ["fit", "condition", "log_density"])
def test_a_bad_exposure_or_censoring_code(with_columns, method, column, value, parts):
    X, y, model = with_columns
    bad = X.assign(**{column: with_cell(X[column], value)})
    assert_says(lambda: getattr(copy.copy(model), method)(bad, y), "'myc'", f"row {ROW}", *parts)


def test_predictions_read_the_exposure_but_not_the_censoring(with_columns):
    X, _, model = with_columns
    assert_says(lambda: model.predict(X.assign(depth=0.0)), "'depth'", "not positive")
    assert_array_equal(model.predict(X.assign(side=np.nan)), model.predict(X))


@pytest.mark.parametrize(
    ("likelihood", "parts"),
    [
        ({"mic": "poisson"}, ["'mic'", "no output", "Did you mean 'myc'?"]),
        ({3: "poisson"}, ["key 3", "no output", "Remove it"]),
        ({"myc": "gamma"}, ["'gamma'", "'negative_binomial'"]),
        ("nb", ["'nb'", "'negative_binomial'", "dict"]),
        (["poisson"], ["likelihood", "dict"]),
    ],
)
def test_a_bad_choice_of_likelihood(likelihood, parts):
    assert_says(lambda: HMOGPLVRegressor(likelihood=likelihood).fit(*named("poisson")), *parts)


@pytest.mark.parametrize(
    ("option", "name", "taker"),
    [("exposure_col", name, "'poisson'") for name in [*CONTINUOUS, "bernoulli"]]
    + [("censored_col", name, "'gaussian'") for name in DISCRETE],
)
def test_a_column_that_no_output_can_use(option, name, taker):
    (X, y), model = named(name), HMOGPLVRegressor(likelihood=name, **{option: "extra"})
    assert_says(lambda: model.fit(X.assign(extra=1), y), option, repr(name), taker, "None")


@pytest.mark.parametrize("name", ["lognormal", *DISCRETE])
def test_a_known_variance_that_the_likelihood_cannot_use(fitted, name):
    _, table, model = fitted(name)
    X, y, known = table[COLUMNS], table.y, 0.5 * (table.index == ROW)
    for call in (
        lambda: copy.copy(model).fit(X, y, known),
        lambda: model.condition(X, y, known),
        lambda: model.log_density(X, y, known),
        lambda: model.predict(X, noise_variance=known),
        lambda: model.predict_interval(X, noise_variance=known),
        lambda: model.sample_y(X, noise_variance=known),
    ):
        assert_says(call, "noise_variance", f"row {ROW}", repr(name), "'gaussian'", "give 0")


@pytest.mark.parametrize("level", [0, 1, 95, np.nan, "95%"])
def test_a_bad_level(fitted, level):
    _, table, model = fitted("poisson")
    assert_says(lambda: model.predict_interval(table[COLUMNS], level), "level", repr(level))


def test_a_missing_value_has_no_density(fitted):
    _, table, model = fitted("poisson")
    y = with_cell(table.y, np.nan)
    assert_says(lambda: model.log_density(table[COLUMNS], y), f"row {ROW}", "Leave such rows out")
