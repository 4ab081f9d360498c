"""Curves, bands and noise against a known truth, which hidden rows cannot judge."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skhmogp import HMOGPLVRegressor
from skhmogp._solvers.em import run

from ...estimator.generated import design
from .known import COLUMNS, draw, judge, rms


def fitted(table, **params):
    return HMOGPLVRegressor(solver="em", **params).fit(table[COLUMNS], table.y)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.integers(0, 999),
    st.sampled_from([(4, 12, 12), (12, 8, 10), (30, 4, 7), (120, 4, 6), (10, 4, 50)]),
    st.sampled_from([0.15, 0.5]),
    st.sampled_from([0.0, 0.3]),
)
def test_a_default_fit_finds_the_curves_their_bands_and_the_noise(seed, shape, noise, replica):
    table = draw(seed, shape, 0.8, noise, replica)
    found = judge(fitted(table), table)
    assert found.error < 0.7 * noise
    assert min(found.curve_held, found.trend_held) > 0.8
    assert found.noise == pytest.approx(noise, rel=0.18)


def test_noise_among_few_outputs_does_not_pass_for_sample_effects():
    table = draw(0, (8, 4, 120), noise=0.2)
    model, X = fitted(table), table[COLUMNS]
    assert judge(model, table).noise == pytest.approx(0.2, rel=0.05)
    assert rms(model.predict(X) - model.predict(X.assign(hour=X.hour + 1e-6))) < 0.002


def test_the_routes_agree(monkeypatch):
    table = draw(1, (60, 4, 6), 0.7, noise=0.5, replica=0.3, sample=0.3)
    first = fitted(table)
    monkeypatch.setattr(run, "suits_full_rank", lambda model, data: False)
    second = fitted(table)
    (mean, std), (other_mean, other_std) = (
        each.predict(table[COLUMNS], return_std=True, include_noise=False)
        for each in (first, second)
    )
    assert rms((mean - other_mean) / std) < 0.25
    assert rms(np.log(std / other_std)) < 0.1
    assert rms(np.log(first.noise_variance_ / second.noise_variance_)) < 0.1


def test_structure_that_fades_into_the_noise_keeps_the_full_rank():
    rng, table = np.random.default_rng(0), draw(0, (400, 4, 8))
    fading = (rng.normal(size=(400, 32)) / np.arange(2, 34)) @ rng.normal(size=(32, 32))
    model = fitted(table.assign(y=table.y + 0.5 * fading.ravel()))
    assert model._fitted.posterior.model.wishart


def test_a_replica_with_one_row_adds_noise_and_takes_none_of_the_trend():
    table = draw(2, (100, 4, 6), 0.8, replica=0).assign(replicate=np.tile(np.arange(24), 100))
    model = fitted(table)
    found = judge(model, table)
    assert found.noise == pytest.approx(0.3, rel=0.08)
    assert found.trend_error < 0.12 and found.trend_held > 0.88
    assert model.variance_components().own_replica.max() == 0


def test_a_trend_is_no_surer_than_the_mean_of_replicas_that_all_outputs_share():
    held = []
    for seed in range(4):
        table = draw(seed, (80, 4, 8), 0.8, noise=0.1, replica=0, sample=0.3)
        held.append(judge(fitted(table), table).trend_held)
    assert np.mean(held) > 0.85


def without(table, part):
    return table.assign(**{name: table[name] - part for name in ("trend", "curve", "y")})


def test_a_trends_band_holds_where_three_replicas_stray_far_from_it():
    tables = [draw(seed, (60, 3, 8), noise=0.15, replica=0.6) for seed in range(4)]
    tables = [without(table, 0.8 * table.trend) for table in tables]
    assert np.mean([judge(fitted(table), table).trend_held for table in tables]) > 0.91


def test_a_trends_band_allows_for_sample_effects_that_happen_to_follow_it():
    tables = [draw(seed, (10, 16, 8), 0.6, 0.1, replica=0, sample=0.3) for seed in range(6)]
    assert np.mean([judge(fitted(table), table).trend_held for table in tables]) > 0.88


def test_outputs_that_are_all_noise_keep_it():
    table = draw(2, (20, 12, 24), replica=0)
    is_flat = table.gene < 6
    table = without(table, is_flat * table.trend)
    model = fitted(table)
    assert judge(model, table[is_flat]).error < 0.05
    assert model.noise_variance_.min() > 0.3**2 / 1.5


def test_a_converged_fit_is_near_the_one_that_goes_on():
    table = draw(3, (6, 4, 30))
    usual, strict = fitted(table), fitted(table, tol=5e-6)
    mean, std = strict.predict(table[COLUMNS], return_std=True, include_noise=False)
    assert usual.converged_ and rms((usual.predict(table[COLUMNS]) - mean) / std) < 0.25


def test_the_reported_noise_is_the_fitted_one_and_only_predictions_are_widened():
    table = draw(4, (1, 2, 7))
    model, X = fitted(table, drift=False), table[COLUMNS]
    wide, narrow = (model.predict(X, True, include_noise=each)[1] for each in (True, False))
    widening = model._fitted.posterior.trained.widening
    assert widening > 1.5
    np.testing.assert_allclose(wide**2 - narrow**2, widening * model.noise_variance_[0])


def test_one_genes_huge_rhythm_is_not_taken_for_sample_effects():
    rng, X = np.random.default_rng(0), design(400, 4, np.arange(6.0))
    X["replicate"] = np.tile(np.arange(24), 400)
    fading = (rng.normal(size=(400, 24)) / np.arange(2, 26)) @ rng.normal(size=(24, 24))
    rhythm = np.array([0, 3, 0.5, 4, 1, 2.5])[X.hour.astype(int)] * (X.gene == 0).to_numpy()
    y = rng.poisson(np.exp(5 + rhythm + 0.25 * fading.ravel()))
    model = HMOGPLVRegressor(likelihood="negative_binomial").fit(X, y)
    assert model._fitted.posterior.model.wishart
    assert np.abs(np.log(model.predict_trend(X[:6])) - 5 - rhythm[:6]).max() < 0.35


def test_a_precise_instruments_noise_is_found():
    table = draw(0, (1, 30, 6), 0.6, noise=0.0012, replica=0.05)
    assert judge(fitted(table), table).noise == pytest.approx(0.0012, rel=0.3)


def test_values_without_any_noise_are_fitted_where_rounding_spoils_the_patterns():
    table = draw(3, (12, 10, 20), noise=0, replica=0.6)
    is_hidden = np.random.default_rng(0).random(len(table)) < 0.2
    found = judge(fitted(table[~is_hidden]), table[is_hidden])
    assert found.error < 0.02 and found.curve_held > 0.9
