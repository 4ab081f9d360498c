"""The inducing inputs follow the values, and the bands allow for what they miss."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from skhmogp import HMOGPLVRegressor
from skhmogp._model.terms.axis import make_axis
from skhmogp._model.terms.groupings import Grouping
from skhmogp._numerics import resources
from skhmogp._solvers.em import sizes
from skhmogp._solvers.em.model.basis import Spacing, _spread

from .known import COLUMNS, draw, judge, stacked


@pytest.fixture(autouse=True)
def coarse_start(monkeypatch):
    """Small tables then start as coarse as large ones do."""
    monkeypatch.setattr(sizes, "_CURVE_BUDGET", 0)


def fitted(table, **params):
    return HMOGPLVRegressor(**params).fit(table[COLUMNS], table.y)


def with_shape(table, shape):
    return table.assign(**{name: table[name] + shape for name in ("trend", "curve", "y")})


def chirp():
    """Ever faster waves, which no period describes."""
    table = draw(0, (3, 3, 120), noise=0.2, replica=0.1)
    return with_shape(table, np.sin(50 * table.hour**2 + table.gene))


def test_a_trend_gets_the_detail_that_it_needs():
    found = judge(fitted(table := chirp()), table)
    assert found.error < 0.1 and found.trend_held > 0.85
    assert found.noise == pytest.approx(0.2, rel=0.1)


def test_a_brief_pulse_gets_inducing_inputs_where_it_is():
    table = draw(1, (3, 3, 200), noise=0.1, replica=0.05)
    table = with_shape(table, 3 * np.exp(-(((table.hour - 0.4) / 0.012) ** 2)))
    model = fitted(table)
    assert np.abs(model.predict_trend(table[COLUMNS]) - table.trend).max() < 0.3
    assert model._fitted.posterior.model.basis.layers["head"].size < 100


def test_a_trends_detail_is_seen_behind_true_sample_effects():
    table = draw(6, (20, 4, 100), noise=0.3, replica=0.1, sample=0.5)
    table = with_shape(table, 0.5 * np.sin(60 * table.hour**2) * np.cos(table.gene))
    found = judge(fitted(table), table)
    assert found.trend_error < 0.22 and found.trend_held > 0.85


def test_what_the_users_count_loses_widens_the_band_and_is_said():
    with pytest.warns(ConvergenceWarning, match="finer detail than 8 inducing.*Raise n_inducing"):
        model = fitted(table := chirp(), n_inducing=8)
    found = judge(model, table)
    assert found.trend_error > 0.4 and found.trend_held > 0.85


def test_replicas_get_the_detail_that_they_need():
    table = draw(2, (1, 4, 150), noise=0.1, replica=0)
    own = np.sin(2 * np.pi * (11 + 1.7 * table.replicate) * table.hour)
    table = table.assign(curve=table.curve + own, y=table.y + own)
    found = judge(fitted(table), table)
    assert found.error < 0.09 and found.noise == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize("way", ["fit", "condition", "warm_start"])
def test_one_output_that_is_dense_in_a_stretch_costs_the_others_nothing(way):
    others = draw(3, (4, 3, 20), 1.6, noise=0.2)
    dense = draw(4, (1, 3, 150), 1.6, noise=0.2, hours=np.linspace(0, 0.05, 150)).assign(gene=9)
    model, both = fitted(others, warm_start=way == "warm_start"), stacked(others, dense)
    before = judge(model, others)
    if way == "condition":
        model = model.condition(dense[COLUMNS], dense.y)
    else:
        model.fit(both[COLUMNS], both.y)
    after = judge(model, others)
    assert after.error < 1.2 * before.error and after.curve_held > 0.85


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(2, 30), st.floats(0, 3))
def test_inducing_inputs_are_distinct_inputs_that_reach_both_ends(seed, count, skew):
    x = np.sort(np.random.default_rng(seed).lognormal(0, skew + 0.01, 40))[:, None]
    chosen = _spread(x, Spacing(Grouping(), count), make_axis(x, False))
    assert len(np.unique(chosen)) == count and np.isin(chosen, x).all()
    assert chosen[0] == x[0] and chosen[-1] == x[-1]


@pytest.mark.parametrize("way", ["covariates", "condition", "warm_start"])
def test_what_cannot_fit_in_memory_is_refused_at_once(way, monkeypatch):
    small, large = draw(5, (3, 4, 8)), draw(5, (3, 3000, 8))
    model = fitted(small, warm_start=True, max_iter=2, optimizer=None)
    monkeypatch.setattr(resources, "memory_limit", lambda: 3e7)
    before = model.predict(small[COLUMNS])
    with pytest.raises(MemoryError, match="inducing inputs.*Lower latent_dim"):
        if way == "covariates":
            ages = {f"age{k}": np.sin(k * small.replicate) for k in range(1, 61)}
            X = small[COLUMNS].assign(**ages)
            HMOGPLVRegressor(covariate_col=list(ages)).fit(X, small.y)
        else:
            getattr(model, "fit" if way == "warm_start" else way)(large[COLUMNS], large.y)
    np.testing.assert_array_equal(model.predict(small[COLUMNS]), before)


@pytest.mark.parametrize("height", [0, 1])
def test_many_covariates_are_refined_for_a_brief_effect_and_not_by_chance(height):
    rng, names = np.random.default_rng(0), [f"c{k}" for k in range(12)]
    table = draw(0, (2, 60, 8), noise=0.2)
    table["hour"] = rng.random((60, 8)).ravel()[np.arange(len(table)) % 480]
    table[names] = rng.normal(size=(60, len(names)))[table.replicate]
    pulse = height * table.c3 * np.exp(-0.5 * ((table.hour - 0.5) / 0.02) ** 2)
    y = table.y - table.trend + pulse
    model = HMOGPLVRegressor(covariate_col=names).fit(table[COLUMNS + names], y)
    spacings = model._fitted.posterior.model.sizes.spacings
    refined = {each.grouping.column for each in spacings if len(each.stretches) or each.count > 10}
    assert 3 in refined if height else not refined


@pytest.mark.parametrize("screening", [-24, -168])
def test_a_screening_visit_leaves_a_quick_rise_as_it_is(screening):
    def blood(t):
        return 10 * (np.exp(-0.2 * t.clip(0)) - np.exp(-1.5 * t.clip(0)))

    hours = np.array([screening, 0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24])
    rng, (subject, visit) = np.random.default_rng(0), np.indices((16, 13)).reshape(2, -1)
    y = rng.normal(blood(hours[visit]) * rng.normal(1, 0.15, 16)[subject], 0.25)
    model = HMOGPLVRegressor(output_col=None, replica_col=0)
    model.fit(np.column_stack([subject, hours[visit] - (visit == 0) * subject]), y)
    grid = np.linspace(0, 24, 200)
    trend, std = model.predict_trend(np.column_stack([0 * grid, grid]), return_std=True)
    assert np.sqrt(np.mean((trend - blood(grid)) ** 2)) < 0.2
    assert std.mean() < 0.25
