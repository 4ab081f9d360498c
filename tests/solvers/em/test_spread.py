"""Noise and deviations that differ between the parts of a study, and groups that cross."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skhmogp
from skhmogp import HMOGPLVRegressor

from ...estimator.generated import design
from .known import COLUMNS, draw, rms


def noise_of(model, X):
    whole, curve = (model.predict(X, return_std=True, include_noise=i)[1] for i in (True, False))
    return np.sqrt(whole**2 - curve**2)


def with_noise(table, deviation):
    return table.curve + np.random.default_rng(1).normal(0, deviation, len(table))


@pytest.mark.parametrize("poor", ["none", "replica", "samples"])
def test_each_part_has_its_own_noise(poor):
    table = draw(0, (16, 5, 8))
    sample = table.groupby(["replicate", "hour"]).ngroup()
    parts = {"none": sample < 0, "replica": table.replicate == 2, "samples": sample % 13 == 3}
    deviation, X = np.where(parts[poor], 1.0, 0.2), table[COLUMNS]
    model = HMOGPLVRegressor().fit(X, with_noise(table, deviation))
    found = noise_of(model, X)
    for each in np.unique(deviation):
        assert rms(found[deviation == each]) == pytest.approx(each, rel=0.25)
    assert rms((model.predict(X) - table.curve)[~parts[poor]]) < 0.12
    assert rms(noise_of(model, X.assign(replicate=99))) == pytest.approx(rms(deviation), rel=0.3)


@pytest.fixture(scope="module")
def assay():
    """Its error, and the replicas' deviations, grow with the reading."""
    rng, table = np.random.default_rng(0), design(14, 5, np.arange(14.0))
    trend = 0.2 + 5 * np.exp(-0.5 * ((table.hour - rng.uniform(2, 11, 14)[table.gene]) / 2) ** 2)
    table["curve"] = trend * rng.normal(1, 0.12, (14, 5))[table.gene, table.replicate]
    table["noise"] = 0.03 + 0.1 * table.curve
    return table, HMOGPLVRegressor().fit(table[COLUMNS], with_noise(table, table.noise))


def test_the_noise_and_the_deviations_follow_the_height(assay):
    table, model = assay
    found, widths = noise_of(model, table[COLUMNS]), []
    for part in (table.curve < 0.5, table.curve > 3):
        assert rms(found[part]) == pytest.approx(rms(table.noise[part]), rel=0.4)
        new = table[COLUMNS][part].assign(replicate=99)
        widths.append(rms(model.predict(new, return_std=True, include_noise=False)[1]))
    assert widths[1] > 3 * widths[0]


def test_they_survive_storage_and_conditioning(assay, tmp_path):
    table, model = assay
    X = table[COLUMNS][::23].assign(hour=lambda rows: rows.hour + 0.3)
    skhmogp.save(model, tmp_path / "model")
    loaded, (mean, std) = skhmogp.load(tmp_path / "model"), model.predict(X, return_std=True)
    assert_array_equal(loaded.predict(X, return_std=True), (mean, std))
    assert_allclose(np.diag(loaded.predict(X, return_cov=True)[1]), std**2, rtol=1e-4)
    new = table[table.replicate == 0].assign(replicate=99)
    later = loaded.condition(new[COLUMNS], new.curve)
    assert rms(later.predict(X) - mean) < 0.05
    before, after = (rms(each.predict(new[COLUMNS]) - new.curve) for each in (model, later))
    assert after < 0.75 * before


def test_a_new_subject_of_a_wide_arm_gets_a_wide_band():
    table = draw(0, (5, 30, 5), replica=0.2)
    wide = table.replicate < 10
    table["curve"] = table.trend + (table.curve - table.trend) * np.where(wide, 3, 1)
    X = table[COLUMNS].assign(arm=wide)
    model = HMOGPLVRegressor(group_col="arm").fit(X, with_noise(table, 0.1))
    std = model.predict(X.assign(replicate=99), return_std=True, include_noise=False)[1]
    for part in (wide, ~wide):
        assert rms(std[part]) == pytest.approx(rms((table.curve - table.trend)[part]), rel=0.3)


def test_each_subject_of_a_crossover_has_its_own_response():
    rng, table = np.random.default_rng(0), design(1, 24, np.arange(6.0))
    X = table[COLUMNS].assign(replicate=table.replicate // 2, drug=table.replicate % 2)
    level, response = rng.normal([[0], [2]], 0.7, (2, 12))
    y = rng.normal(level[X.replicate] + X.drug * response[X.replicate], 0.15)
    model = HMOGPLVRegressor(group_col="drug").fit(X, y)
    found = model.predict(X.assign(drug=1)) - model.predict(X.assign(drug=0))
    assert rms(found - response[X.replicate]) < 0.15
    rows = X[::17].assign(replicate=lambda rows: rows.replicate + 6, hour=2.5)
    covariance = model.predict(rows, return_cov=True)[1]
    assert_allclose(np.diag(covariance), model.predict(rows, return_std=True)[1] ** 2, rtol=1e-4)


def test_groups_interact_and_a_difference_is_the_mean_over_the_other_column():
    rng, table = np.random.default_rng(0), design(2, 18, np.arange(5.0))
    X = table[COLUMNS].assign(diet=table.replicate % 2, site=table.replicate // 6)
    truth = X.diet * (X.site == 0) * 0.6 * X.hour
    model = HMOGPLVRegressor(group_col=["diet", "site"]).fit(X, rng.normal(truth, 0.2))
    assert rms(model.predict_trend(X) - truth) < 0.1
    fitted, rows = model._fitted, model._query(X[:5])
    cells = [[fitted.link_trend(_in(rows, a, b))[0] for b in (0, 1, 2, -1)] for a in (0, 1)]
    first, second = (np.array(each) for each in cells)
    assert_allclose((first - second)[:3].mean(axis=0), (first - second)[3], atol=1e-3)


def _in(rows, *groups):
    return replace(rows, group=np.tile(groups, (len(rows), 1)))


def test_rounded_duplicates_that_agree_make_no_replica_precise():
    rng, (subject, t, _) = np.random.default_rng(0), np.indices((40, 6, 2)).reshape(3, -1)
    truth = rng.normal(size=240).repeat(2) + rng.normal(70, 3, 40)[subject] + t
    y, again = (truth + rng.normal(0, 0.1, (2, 480))).round()
    X = np.column_stack([subject, t])
    mean, std = HMOGPLVRegressor(output_col=None, replica_col=0).fit(X, y).predict(X, True)
    assert np.max(np.abs(again - mean) / std) < 6


def test_a_baseline_of_100_leaves_the_last_visit_its_noise():
    rng, (subject, t) = np.random.default_rng(1), np.indices((40, 8)).reshape(2, -1)
    y = 100 + t * rng.normal(5, 2, 40)[subject] + (t > 0) * rng.normal(0, 5, 320)
    X = np.column_stack([subject, t])
    std = HMOGPLVRegressor(output_col=None, replica_col=0).fit(X, y).predict(X, True)[1]
    assert 4.5 < std[t == 7].mean() < 7.5
