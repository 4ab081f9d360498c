"""Inputs that would stretch the range are shown, and uneven designs are left in peace."""

import numpy as np
import pandas as pd
import pytest

from skhmogp import HMOGPLVRegressor
from skhmogp._table import read_training_table, warn_of_wild_values

from ..estimator.generated import design
from ..estimator.support import fit, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, y = table(3, 3, 11)


def with_hours(*hours):
    rows = X.copy()
    rows.loc[5 : 4 + len(hours), "hour"] = hours
    return rows


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            with_hours(9999),
            r"'hour' lies between 0 and 10, but for 1 row.*: 9999\. The first is row 5",
        ),
        (with_hours(-1000, 1000), r"for 2 row\(s\) far outside: -1000; 1000\."),
        (with_hours(*[-9999] * 20), r"for 20 row\(s\) far outside: -9999\."),
        (with_hours(300, 1e5), "between 0 and 10.* 100000; 300"),
        (X.assign(dose=with_hours(500).hour), "'dose' lies between"),
        (
            X.assign(hour=pd.to_datetime(with_hours(-19_723).hour + 19_723, unit="D")),
            r"between 2024-01-01 and 2024-01-11.*: 1970-01-01\.",
        ),
    ],
)
def test_remote_inputs_are_shown(rows, message):
    with pytest.warns(UserWarning, match=message):
        fit(rows, y, optimizer=None)


def test_only_the_new_rows_are_judged_in_condition():
    with pytest.warns(UserWarning, match=r"1 row\(s\) far outside: 5000\. The first is row 1"):
        later = fit(X, y, optimizer=None).condition(X[:2].assign(hour=[3, 5000]), y[:2])
    later.condition(X[:2], y[:2] + 0.1)


@pytest.mark.parametrize(
    "hours",
    [
        [0, *np.geomspace(1e-3, 1e3, 7)],
        [0, *np.geomspace(1e-4, 1e8, 7)],
        [0, 1, 100, 1e4],
        -np.geomspace(1, 1e12, 5),
        np.geomspace(1, 1e6, 50),
        [0, 0.25, 0.5, 1, 2, 4, 8, 24, 720],
        [0, 1, 2, 3, 4, 5, 6, 7, 365],
        [*np.linspace(0, 0.05, 200), *np.linspace(0, 1, 20)],
        np.random.default_rng(0).lognormal(0, 2, 60),
        [5.0],
    ],
)
def test_uneven_designs_get_no_warning(hours):
    rows = design(2, 2, hours)
    values = np.random.default_rng(0).normal(size=len(rows))
    warn_of_wild_values(read_training_table(HMOGPLVRegressor(), rows, values), np.zeros(2, bool))


@pytest.mark.parametrize("code", [-999, 999, -99, 4500])
def test_a_covariate_that_is_a_code_is_named(code):
    rows, values = table(1, 20, 3)
    ages = np.random.default_rng(0).uniform(20, 70, 21).round()[rows.replicate]
    model = fit(rows.assign(age=ages), values, covariate_col="age", optimizer=None)
    message = rf"covariate 'age' lies between .*: {code}\. The first is row "
    with pytest.warns(UserWarning, match=message + "7"):
        fit(rows.assign(age=np.where(rows.index == 7, code, ages)), values, **model.get_params())
    with pytest.warns(UserWarning, match=message + "0"):
        model.condition(rows[:1].assign(replicate=50, age=code), [0.0])


@pytest.mark.parametrize(
    ("likelihood", "values", "code"),
    [
        ("lognormal", np.exp(3 * y), 9999),
        ("ordinal", y // 1 + 3, 99),
        ("negative_binomial", np.exp(y + 3) // 1, 999),
        ("student_t", y, -999.9),
    ],
)
def test_a_code_in_y_is_named_under_any_likelihood(likelihood, values, code):
    model = fit(X, values, likelihood=likelihood, optimizer=None)
    with pytest.warns(UserWarning, match=rf"far outside.*: {code}.* 'Adh' in row 4,"):
        fit(X, np.where(X.index == 4, code, values), **model.get_params())


def test_counts_that_happen_to_be_all_nines_pass():
    rows, rng = design(5000, 2, range(4)), np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(3, 2, 5000).repeat(8) * rng.gamma(1, size=len(rows)))
    assert np.count_nonzero(counts == 99) > 10
    warn_of_wild_values(read_training_table(HMOGPLVRegressor(), rows, counts), np.zeros(5000, bool))
