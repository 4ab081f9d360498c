"""Other forms of one table give one result, and awkward tables give a finite one."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from .support import assert_sound, fit, moments, table

X, y = table()
FORMS = {
    "polars": pl.from_pandas(X),
    "arrow dtypes": X.convert_dtypes(dtype_backend="pyarrow"),
    "categories": X.astype({"gene": pd.CategoricalDtype(["unused", "eve", "bcd", "Adh"])}),
    "lists": X.to_numpy().tolist(),
    "strings": X.to_numpy().astype(str),
    "long integers": X.assign(replicate=X.replicate + 2**60),
    "dates": X.assign(hour=pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(X.hour, "D")),
    "huge offset": X.assign(hour=1e13 + np.round(0.7 * X.hour)),
    "tiny units": X.assign(hour=1e-12 * X.hour),
}


@pytest.mark.parametrize("form", FORMS)
def test_same_result_as_the_clean_table(model, form):
    assert_allclose(moments(fit(FORMS[form], y), FORMS[form]), moments(model, X), atol=1e-6)


def test_rows_without_y_are_left_out(model):
    padded = pd.concat([X, X[:2], X[:0].reindex([0])])
    with pytest.warns(UserWarning, match="Left out 3 of 51"):
        result = fit(padded, np.r_[y, [np.nan] * 3])
    assert_array_equal(moments(result, X), moments(model, X))


@pytest.mark.parametrize("normalize_y", [True, False])
@pytest.mark.parametrize("unit", [1e-9, 1e9, 1e-200, 1e200])
def test_units_of_y(unit, normalize_y):
    plain, scaled = (fit(X, factor * y, normalize_y=normalize_y) for factor in (1, unit))
    assert_allclose(moments(scaled, X) / unit, moments(plain, X), atol=1e-6)


def test_each_output_in_its_own_units():
    X, y = table(5)
    unit = np.repeat(10.0 ** np.array([-20, -3, 0, 3, 20]), 16)
    model = fit(X, unit * (y + 50), max_iter=30)
    mean, std = moments(model, X) / unit
    assert np.abs(mean - 50 - y).max() < 0.4 and std.min() > 0.05 and std.max() < 0.4


def test_one_row_says_where_an_output_lies_among_the_others():
    X, y = table(6, 3)
    y = np.repeat([-2, -1, 1, 2, 1.5, 2], 24) * np.sin(0.6 * X.hour) + 0.05 * y
    kept = (X.gene != "kni") | (X.index == 122)
    mean = fit(X[kept], y[kept], max_iter=40).predict(X[120:])
    assert np.corrcoef(mean, y[120:])[0, 1] > 0.9 and mean.std() > 0.5 * y[120:].std()


def awkward_tables():
    rng = np.random.default_rng(0)
    twice = pd.concat([X, X])
    return {
        "one output": table(1),
        "two outputs": table(2),
        "one replica": table(3, 1),
        "one row": (X[:1], y[:1]),
        "one row in an output": (X[:33], y[:33]),
        "one row in each output": (X[::17], y[::17]),
        "a constant output": (X, np.where(X.gene == "eve", 0.1, y)),
        "all constant": (X, np.full(len(y), 7.0)),
        "all zero": (X, 0 * y),
        "equal repeats": (twice, np.r_[y, y]),
        "different repeats": (twice, np.r_[y, y + rng.normal(size=len(y))]),
        "no noise": table(noise=0),
        "own grids": (X.assign(hour=X.hour + rng.uniform(size=len(y))), y),
        "scales apart": (X.assign(dose=1e7 * rng.uniform(size=len(y))), y),
        "a constant input": (X.assign(dose=3.0), y),
        "only a constant input": (X.assign(hour=3.0), y),
        "no input": (X[["gene", "replicate"]], y),
        "outliers": (X, np.where(X.index % 17 == 3, 1e6, y)),
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "params",
    [
        {"latent_kernel": "auto", "max_iter": 100},
        {"latent_kernel": "rbf", "output_effects": False, "inference": "kronecker"},
    ],
    ids=["defaults", "paper"],
)
@pytest.mark.parametrize("name", awkward_tables())
def test_awkward_table(name, params):
    X, y = awkward_tables()[name]
    model = fit(X, y, **params)
    assert_sound(model, pd.concat([X, X.assign(replicate=9), X.assign(gene="new")]))
    assert np.isfinite(model.sample_y(X)).all() and np.isfinite(model.output_correlation()).all()
    assert_allclose(sum(model.variance_components().values()), 1)


@pytest.mark.parametrize("latent_kernel", ["linear", "rbf", "linear+rbf"])
def test_sizes_beyond_the_data(latent_kernel):
    sizes = {"n_inducing": 500, "n_inducing_latent": 100, "latent_dim": 12}
    assert_sound(fit(X, y, latent_kernel=latent_kernel, **sizes), X)


@pytest.mark.parametrize("hour", [-1e3, 1e12, 1e100])
def test_far_outside_the_training_range(model, hour):
    assert_sound(model, X.assign(hour=hour))
    assert (moments(model, X.assign(hour=hour))[1] > moments(model, X)[1]).all()


@st.composite
def small_tables(draw):
    row = st.tuples(st.integers(0, 3), st.integers(0, 2), st.integers(0, 9), st.integers(-40, 40))
    rows = np.array(draw(st.lists(row, min_size=1, max_size=25)))
    return pd.DataFrame(rows[:, :3], columns=list(X)), rows[:, 3] / 8


seeded = settings(max_examples=20, derandomize=True, deadline=None, database=None)


@pytest.mark.filterwarnings("ignore::UserWarning")
@seeded
@given(small_tables(), st.sampled_from(["output", "curve", "shared"]), st.booleans(), st.booleans())
def test_any_table_gives_finite_results(data, noise, output_effects, normalize_y):
    params = {"noise": noise, "output_effects": output_effects, "normalize_y": normalize_y}
    assert_sound(fit(*data, latent_kernel="auto", **params), pd.concat([data[0], data[0] + 1]))


@pytest.mark.filterwarnings("ignore::UserWarning")
@seeded
@given(small_tables(), st.integers(0, 99))
def test_labels_and_order_change_nothing(data, seed):
    X, y = data
    order = np.random.default_rng(seed).permutation(len(y))
    renamed = X.assign(gene=X.gene.map(dict(enumerate("dbca"))), replicate=-X.replicate)
    result = moments(fit(renamed.iloc[order], y[order]), renamed)
    assert_allclose(result, moments(fit(X, y), X), atol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@seeded
@given(small_tables(), st.floats(1e-6, 1e6), st.floats(1e-6, 1e6))
def test_rescaling_changes_only_the_units(data, x_unit, y_unit):
    X, y = data
    rescaled = X.assign(hour=x_unit * X.hour)
    y_unit = y_unit if y.any() else 1.0  # zeros have no unit
    result = moments(fit(rescaled, y_unit * y), rescaled)
    assert_allclose(result / y_unit, moments(fit(X, y), X), atol=1e-6)


def test_a_hundred_inducing_inputs():
    X, y = table(2, 2, 110)
    assert fit(X, y, n_inducing=110, max_iter=3).score(X, y) > 0.95
