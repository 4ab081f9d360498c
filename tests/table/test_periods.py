"""The forms of `period`, and what is said of one that the table cannot support."""

import datetime as dt
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import skhmogp

from ..estimator.support import fit, table

X, y = table(2, 2, 11)  # hourly, from 0 to 10
DATED = X.assign(hour=pd.Timestamp("2024-01-01") + pd.to_timedelta(X.hour, "h"))
WIDE = X.assign(dose=X.index % 3)
FOUR_HOURS = 4 / X.hour.std(ddof=0)


def periods(rows, period):
    return fit(rows, y, period=period, optimizer=None)._fitted.periods


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("rows", "period"),
    [
        (X, 4),
        (X, np.float32(4)),
        (X, {"hour": 4.0}),
        (X.assign(hour=X.hour * 3600), 14_400),
        (X.to_numpy(), {2: 4}),
        (DATED, 1 / 6),
        (DATED, dt.timedelta(hours=4)),
        (DATED, {"hour": pd.Timedelta("4h")}),
        (DATED, np.timedelta64(4 * 3600 * 10**9, "ns")),
        (X.assign(hour=pd.to_timedelta(X.hour, "h")), np.timedelta64(240, "m")),
    ],
)
def test_each_form_means_the_same_and_is_stored(rows, period, tmp_path):
    model = fit(rows, y, period=period, optimizer=None)
    skhmogp.save(model, tmp_path / "model")
    for each in model, skhmogp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert each._fitted.periods == pytest.approx([FOUR_HOURS]) and each.period == period
    assert model.condition(rows[:2], y[:2] + 0.1)._fitted.periods == model._fitted.periods


def test_other_inputs_have_none():
    assert periods(WIDE, {"hour": 4}) == (pytest.approx(FOUR_HOURS), None)
    assert periods(WIDE, None) == periods(WIDE, {}) == (None, None)


def test_a_year_is_the_calendars_average():
    rows = X.assign(hour=pd.Timestamp("2024-01-01") + pd.to_timedelta(40 * X.hour, "D"))
    assert periods(rows, np.timedelta64(1, "Y")) == pytest.approx(periods(rows, 365.2425))


@pytest.mark.parametrize(
    "period",
    [0, -24, np.nan, np.inf, True, "24h", [24], {"hour": 0}, {"hour": None}, dt.timedelta(-1)],
)
def test_it_must_be_positive(period):
    with pytest.raises(ValueError, match="'period' parameter must be a positive number"):
        periods(X, period)


@pytest.mark.parametrize(
    ("rows", "period", "message"),
    [
        (WIDE, 4, r"names no input. The inputs are 'hour', 'dose'.*period=\{'hour': 4\}"),
        (X, {"hours": 4}, "key 'hours', which names no input. The inputs are 'hour'"),
        (X, {"replicate": 4}, "key 'replicate', which names no input"),
        (X, {0: 4}, "key 0, which names no input"),
        (X, {"hour": 4, 2: 5}, "'hour' twice"),
        (X[["gene", "replicate"]].astype(str), 4, "X has no inputs"),
        (X, dt.timedelta(hours=4), "'hour' holds plain numbers"),
        (X, 1.5, "shorter than the sampling can resolve.* 1 apart.* at least 2"),
        (X, 0.5, "shorter than the sampling can resolve"),
        (X, 1e-300, "shorter than the sampling can resolve"),
        (DATED, dt.timedelta(minutes=24), "0.0416667 days apart"),
    ],
)
def test_errors(rows, period, message):
    with pytest.raises(ValueError, match=message):
        periods(rows, period)


@pytest.mark.parametrize("jitter", [0.0, 0.002])
def test_one_phase_gets_a_warning(jitter):
    rows = X.assign(hour=X.hour + np.random.default_rng(0).normal(0, jitter, len(X)))
    with pytest.warns(UserWarning, match="period=1, all values of 'hour' lie at one phase"):
        periods(rows, 1)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("period", [2, 12, 24])
def test_two_samples_in_a_cycle_or_part_of_one_are_enough(period):
    assert periods(X, period)[0] > 0


@pytest.mark.parametrize(
    "form", [lambda rows: rows, pl.from_pandas, lambda rows: rows.astype(object)]
)
def test_a_daily_rhythm_follows_the_wall_clock_across_summer_time(form, tmp_path):
    naive = pd.Series(pd.date_range("2024-03-27 00:30", "2024-04-04", freq="3h"))
    zoned = naive.dt.tz_localize("Europe/Berlin")
    values = np.random.default_rng(0).normal(np.sin(2 * np.pi * naive.dt.hour / 24), 0.05)
    options = {"output_col": None, "replica_col": None, "period": 1}
    expected = fit(naive.to_frame("t"), values, **options).predict(naive.to_frame("t"))
    skhmogp.save(fit(form(zoned.to_frame("t")), values, **options), tmp_path / "model")
    model = skhmogp.load(tmp_path / "model")
    found = model.predict(zoned.dt.tz_convert("Asia/Tokyo").to_frame("t"))
    np.testing.assert_allclose(found, expected, atol=0.005)
    (dates,) = model._fitted.codebook.decode_inputs(model._fitted.training_rows()[0].x)
    np.testing.assert_array_equal(dates, zoned.dt.tz_convert(None))
    tides = fit(zoned.to_frame("t"), values, **options | {"period": 12.42 / 24})
    assert not tides._fitted.codebook.inputs[0].wall_clock
    with pytest.raises(ValueError, match="change their offset from UTC.*tz_convert"):
        fit(zoned.astype(str).to_frame("t"), values, **options)
