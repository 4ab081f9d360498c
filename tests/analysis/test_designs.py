"""Answers on ordinary designs, mixed at random and one by one."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logit

from skhmogp.analysis import effect, effect_curve, group_test, trend_test

from .support import assert_honest, grid, noise, once, read

pytestmark = pytest.mark.filterwarnings("ignore:The answer is for")


def holds(found, truth):
    return np.mean((found.lower <= truth) & (truth <= found.upper))


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    likelihood=st.sampled_from(["gaussian", "negative_binomial", "bernoulli"]),
    size=st.sampled_from([6, 15]),
    features=st.sets(st.sampled_from(["crossed", "late", "gaps", "twice", "batch", "age"])),
    seed=st.integers(0, 1000),
)
def test_mixed_designs_keep_their_level_and_find_the_effect(likelihood, size, features, seed):
    rng = np.random.default_rng(seed)
    sheet = grid(1, (size, size), 4, "crossed" in features).drop(columns="output")
    sheet["x"] += ("late" in features) * rng.uniform(0, 0.08, len(sheet))
    roles = {"likelihood": likelihood}
    if "batch" in features:
        sheet["batch"], roles["batch_col"] = rng.permutation(len(sheet)) % 3, "batch"
    if "age" in features:
        sheet["age"], roles["covariate_col"] = rng.normal(size=2 * size)[sheet.replica], "age"
    X = pd.DataFrame({"output": range(200)}).merge(sheet, how="cross")
    X = X[rng.random(len(X)) > 0.15 * ("gaps" in features)]
    truth = 1.5 * (np.arange(200) < 30)
    link = truth[X.output] * (X.group - 0.5) + 0.5 * np.sin(3 * X.x)
    link = np.asarray(link + 0.3 * X.get("batch", 0) + 0.2 * X.get("age", 0))
    # Normal scores tie a replica's rows together, and leave each row's own law exact.
    chance = stats.norm.cdf(noise(X, rng, 0.7) / np.sqrt(1 + 0.49 * (1 + X.x**2)))
    y = {
        "gaussian": link + stats.norm.ppf(chance),
        "negative_binomial": stats.nbinom.ppf(chance, 3, 3 / (3 + np.exp(1 + link))),
        "bernoulli": chance > expit(-link),
    }[likelihood]
    count = 1 + ("twice" in features)
    model = read(pd.concat([X] * count), np.tile(y, count), **roles)
    found = effect(model, column="group")
    assert 0.89 <= holds(found, truth) <= 0.995
    assert np.median(found.estimate[:30]) == pytest.approx(1.5, abs=0.45)
    assert np.mean(group_test(model).p_value[30:] < 0.05) < 0.11


@pytest.mark.parametrize("lanes", [False, True])
def test_technical_repeats_are_no_further_evidence(lanes):
    rng, X = np.random.default_rng(0), grid(20)
    y, errors = noise(X, rng), rng.normal(0, 0.1, len(X))
    twice = pd.concat([X.assign(lane=0), X.assign(lane=1)]) if lanes else pd.concat([X, X])
    model = read(twice, np.r_[y + errors, y - errors], **({"batch_col": "lane"} if lanes else {}))
    np.testing.assert_allclose(group_test(model).p_value, group_test(read(X, y)).p_value, 0.02)


@pytest.mark.parametrize("rates", [(0.3, 0.1), (0.06, 0.02)])
def test_rare_events(rates):
    rng, X = np.random.default_rng(1), grid(100, (60, 60), 5)
    model = read(X, rng.random(len(X)) < np.take(rates, X.group), likelihood="bernoulli")
    found, truth = effect(model, column="group"), np.diff(logit(rates))[0]
    assert np.median(found.estimate) == pytest.approx(truth, rel=0.12)
    assert holds(found, truth) >= 0.89
    assert_honest(trend_test(model).p_value, 0)


def test_counts_that_are_lost_as_zeros():
    rng, X = np.random.default_rng(2), grid(20, (8, 8), 8)
    y = rng.poisson(20 * 2.5**X.group) * (rng.random(len(X)) < 0.5)
    found = effect(read(X, y, likelihood="negative_binomial"), column="group")
    assert found.estimate.mean() == pytest.approx(np.log(2.5), abs=0.15)
    assert np.sum(found.q_value < 0.05) >= 15


@pytest.mark.parametrize("role", ["group_col", "covariate_col"])
def test_a_treatment_that_follows_need_is_estimated_within_replicas(role):
    rng, X = np.random.default_rng(3), grid(20, (60,)).drop(columns="group")
    sick = rng.normal(size=60)[X.replica]
    X["drug"] = 1 * (sick + np.tile(rng.normal(0, 0.6, 360), 20) > 0)
    found = effect(
        read(X, 3 * sick - X.drug + 0.3 * noise(X, rng), **{role: "drug"}), column="drug"
    )
    assert found.estimate.mean() == pytest.approx(-1, abs=0.04)
    assert found.contrast[0].endswith("within replicas")
    assert found.n_replicas[0] == np.sum(X.groupby("replica").drug.nunique() > 1)


def test_an_age_that_grows_with_the_visits_is_estimated_between_replicas():
    rng, X = np.random.default_rng(4), grid(1, (40,)).drop(columns="group")
    X["age"] = rng.normal(50, 10, 40)[X.replica] + X.x
    found = effect(read(X, 0.2 * X.age + noise(X, rng), covariate_col="age"), column="age")
    assert found.estimate[0] == pytest.approx(0.2, abs=0.06)
    assert found.contrast[0] == "per unit of age, mean from 0 to 1"


def test_those_who_start_low_leave():
    rng, X = np.random.default_rng(5), grid(100, (100,), 5).drop(columns="group")
    y = rng.normal(size=(100, 100, 1)) + rng.normal(0, 0.3, (100, 100, 5))
    kept = ((y[..., :1] > 0) | (np.arange(5) < 2)).ravel()
    found = effect(read(X[kept], y.ravel()[kept]), "change")
    assert abs(found.estimate.mean()) < 0.02
    assert_honest(found.p_value)


def test_visits_off_schedule_cost_nothing_and_a_window_sees_only_its_own():
    rng, X = np.random.default_rng(6), grid(150, (15, 15), 7)
    y = 0.3 * noise(X, rng) + 30 * (X.x - 0.6).clip(0) * X.group
    late = X.assign(x=X.x + np.tile(rng.uniform(-0.03, 0.03, 210), 150))
    assert_honest(group_test(read(late, y), window=(0, 0.4)).p_value)
    y = noise(X, rng)
    errors = [effect(read(each, y), column="group", window=1).std_error for each in (X, late)]
    assert np.median(errors[1] / errors[0]) == pytest.approx(1, abs=0.1)


def test_a_smooth_decay_is_no_cycle():
    rng, X = np.random.default_rng(7), grid(300, (3,), 24).drop(columns="group")
    X["x"] *= 46
    y = 2 * np.exp(-X.x / 8) + rng.normal(0, 0.3, len(X))
    assert_honest(trend_test(read(X, y, period=24), part="cycle").p_value)


def test_an_output_at_other_times_changes_nothing_and_has_its_own_range():
    rng, X = np.random.default_rng(8), grid(1, (5, 5), 8)
    y, other = noise(X, rng), X.assign(output=1, x=X.x / 4 + 0.01)
    both = read(pd.concat([X, other]), np.r_[y, noise(X, rng)])
    alone, beside = effect(read(X, y), "slope"), effect(both, "slope")
    for name in "estimate", "std_error", "df":
        assert beside[name][0] == pytest.approx(alone[name][0], rel=1e-4)
    assert list(beside.contrast) == ["trend, slope from 0 to 1", "trend, slope from 0.01 to 0.26"]
    with pytest.warns(UserWarning, match=r"no answer for 1 of the outputs \(1\).*0.01 to 0.26"):
        assert list(np.isnan(effect(both, window=(0.5, 1)).estimate)) == [False, True]
    assert np.isnan(effect_curve(both, [0.2, 0.5]).estimate).tolist() == [[0, 0], [0, 1]]


def test_pooling_grows_with_the_outputs():
    rng, X = np.random.default_rng(9), grid(100)
    y, counts = noise(X, rng), [1, 5, 20, 49, 50, 100]
    df = [effect(read(X[X.output < n], y[X.output < n]), column="group").df[0] for n in counts]
    assert df[0] <= 4 < df[2] < df[5]
    assert df[4] == pytest.approx(df[3], rel=0.1)


def test_poor_samples_count_for_less():
    rng, X = np.random.default_rng(10), grid(300, (4, 4))
    poor = np.tile(rng.permutation(48) < 5, 300)
    y = noise(X, rng, 0.2) * np.where(poor, 5, 1)
    kept, dropped = (effect(read(X[at], y[at]), column="group") for at in (poor | True, ~poor))
    assert kept.estimate.std() < 1.1 * dropped.estimate.std()
    assert_honest(kept.p_value)


def test_batches_are_looked_past_unless_they_stand_for_the_groups():
    rng, X = np.random.default_rng(11), once(grid(40, (8, 8), 3))
    X["plate"] = np.tile(rng.random(48) < 0.25 + 0.5 * X.group[:48], 40)
    y = rng.normal(0, 0.3, len(X)) + 5 * X.plate
    assert holds(effect(read(X, y, batch_col="plate"), column="group"), 0) > 0.85
    with pytest.raises(ValueError, match="'group' can't be told from the batch 'plate'"):
        group_test(read(X.assign(plate=X.replica % 2 + 2 * X.group), y, batch_col="plate"))


def test_a_default_contrast_follows_an_ordered_column_and_says_so():
    rng, X = np.random.default_rng(12), grid(1, (4, 6))
    arm = pd.Categorical.from_codes(X.group, ["placebo", "drug"], ordered=True)
    found = effect(read(X.assign(group=arm), noise(X, rng) + 9 * X.group), column="group")
    assert found.estimate[0] > 5
    assert (found.contrast[0], found.n_replicas[0]) == ("drug − placebo, mean from 0 to 1", 10)


def test_a_curve_at_very_many_inputs():
    X = grid(2)
    model = read(X, noise(X, np.random.default_rng(13)))
    many, few = (effect_curve(model, np.linspace(0, 1, n), column="group") for n in (100_001, 3))
    np.testing.assert_allclose(many.upper[:, ::50_000], few.upper, 1e-6)


@pytest.mark.parametrize("limit", [-0.5, 1.0])
def test_censored_values_give_the_effect_on_the_whole_scale(limit):
    rng, X = np.random.default_rng(14), grid(150, (15, 15), 4)
    y = noise(X, rng, 0.5) + X.group
    found = effect(read(X.assign(censored=-1 * (y < limit)), y.clip(limit)), column="group")
    assert found.estimate.mean() == pytest.approx(1, abs=0.08)
    assert 0.9 <= holds(found, 1) <= 0.99


def test_grades_give_the_log_odds_of_the_whole_group():
    rng, X = np.random.default_rng(15), grid(60, (30, 30), 4)
    chance = stats.norm.cdf(noise(X, rng, 1.5) / np.sqrt(1 + 2.25 * (1 + X.x**2)))
    y = np.digitize(logit(chance) + 1.5 * X.group, [-1, 0.5, 2])
    found = effect(read(X, y, likelihood="ordinal"), column="group")
    assert found.estimate.mean() == pytest.approx(1.5, abs=0.15)
    assert holds(found, 1.5) >= 0.88


@pytest.mark.parametrize("level", [-5, 5])
def test_a_visit_that_is_wholly_under_the_limit_leaves_the_interval_open(level):
    rng, X = np.random.default_rng(16), grid(30, (12, 12), 8)
    y = level + 0.2 * noise(X, rng) + (3 - 2 * X.x * (2 - X.group))
    limit = level - 0.1
    model = read(X.assign(censored=-1 * (y < limit)), y.clip(limit))
    assert holds(effect(model, column="group", window=1), 2) >= 0.9
    found = effect(model, within={"group": 0}, window=1)
    assert holds(found, level - 1) >= 0.9
    assert np.all(found.upper < limit + 0.1)


def test_a_change_is_known_where_cages_hide_the_level():
    rng, X = np.random.default_rng(17), grid(1, (12, 12), 4)
    y = 0.2 * noise(X, rng) + X.replica // 4 + 3 * X.x * X.group
    model = read(X.assign(cage=X.replica // 4), y, batch_col="cage")
    assert effect(model, "change", column="group").estimate[0] == pytest.approx(3, abs=0.3)
    curve = effect_curve(model, column="group", baseline=0)
    np.testing.assert_allclose(curve.estimate[0], 3 * curve.x, atol=0.3)
    with pytest.raises(ValueError, match="can't be told from the batch 'cage'"):
        effect(model, column="group")
    with pytest.raises(ValueError, match="can't be told from the batch 'run'"):
        effect(read(X.assign(run=X.x > 0.5), y, batch_col="run"), "change")


def test_one_subject_with_far_larger_counts_leaves_the_others_their_effect():
    rng, X = np.random.default_rng(18), grid(200, (20, 20), 5)
    X["age"] = np.r_[rng.normal(0, 1, 39), 4][X.replica]
    link = X.x * (1 + X.group * (1 + X.age / 2) + 0.3 * X.age) + 0.2 * X.age
    mean = 10 * np.exp(link + rng.normal(0, 0.5, (200, 40))[X.output, X.replica])
    y = rng.poisson(mean * rng.gamma(10, 0.1, len(X)))
    found = effect(read(X, y, likelihood="negative_binomial", covariate_col="age"), column="group")
    assert np.abs(found.estimate - 0.5).max() < 0.8


@pytest.mark.parametrize("size", [10, 20])
def test_an_effect_in_some_of_the_treated_is_no_shared_noise(size):
    rng, X = np.random.default_rng(19), grid(300, (size, size), 3)
    gain = rng.choice([-3, 3], 300) * (np.arange(300) < 30)
    y = noise(X, rng, 0.3) + gain[X.output] * (X.replica >= 2 * size - 5)
    found = effect(read(X, y), column="group")
    assert np.mean(found.estimate[:30] / gain[:30]) == pytest.approx(5 / size, rel=0.15)


@pytest.mark.parametrize("scatter", [0.2, 20])
def test_a_scattered_screening_visit_leaves_the_shared_visits_as_they_are(scatter):
    rng, X = np.random.default_rng(0), grid(1, (20, 20), 8)
    X["x"] = np.tile([-7.0, 0, 1, 3, 7, 14, 28, 56], 40)
    X.loc[X.x < 0, "x"] -= scatter * rng.random(40)
    y = rng.normal(5 * X.group * (1 - np.exp(-X.x.clip(0) / 2)), 0.3)
    model = read(X, y)
    for day in (0, 1, 3):
        raw = np.diff(y[X.x == day].reshape(2, 20).mean(axis=1))
        assert effect(model, column="group", window=day).estimate == pytest.approx(raw, abs=0.05)
