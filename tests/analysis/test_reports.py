"""Areas, changes from a baseline, least effects, and effects at a covariate's value."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from skhmogp.analysis import effect, effect_curve, group_test

from .support import grid, noise, once, read
from .test_designs import holds


def test_a_ratio_of_areas_is_that_of_the_subjects_log_trapezoids():
    rng, X, hours = np.random.default_rng(0), grid(1, (12, 12), 6), np.array([0.5, 1, 2, 4, 8, 24])
    link = 5 - np.resize(hours, len(X)) * (0.2 - 0.08 * X.group) + 0.1 * noise(X, rng, 2)
    model = read(X.assign(x=np.resize(hours, len(X))), np.exp(link), likelihood="lognormal")
    logs = np.log(np.trapezoid(np.exp(link).to_numpy().reshape(2, 12, 6), hours))
    expected = stats.ttest_ind(logs[1], logs[0], equal_var=False).confidence_interval()
    found = effect(model, "area", column="group")
    np.testing.assert_allclose([found.lower[0], found.upper[0]], expected, atol=0.01)
    assert found.contrast[0] == "1 − 0, log area from 0.5 to 24"
    assert effect(model, "area").estimate[0] == pytest.approx(logs.mean(), abs=0.01)


@pytest.mark.parametrize("likelihood", ["lognormal", "poisson", "bernoulli"])
def test_intervals_hold_the_log_ratio_of_areas(likelihood):
    rng, X, x = np.random.default_rng(1), grid(150, (25, 25), 5), np.linspace(0, 1, 5)
    link, mean = 1 - (3 - 2 * X.group) * X.x, expit if likelihood == "bernoulli" else np.exp
    y = {
        "lognormal": np.exp(link + 0.3 * noise(X, rng)),
        "poisson": rng.poisson(np.exp(link)),
        "bernoulli": rng.random(len(X)) < expit(link),
    }[likelihood]
    truth = np.log(np.trapezoid(mean(1 - x)) / np.trapezoid(mean(1 - 3 * x)))
    found = effect(read(X, y, likelihood=likelihood), "area", column="group")
    assert 0.9 <= holds(found, truth) <= 0.99


def test_the_change_from_a_baseline():
    rng, X = np.random.default_rng(2), grid(200, (10, 10), 5)
    model = read(X, 40 + noise(X, rng, 3) + X.group * (5 + 2 * X.x))
    curve = effect_curve(model, column="group", baseline=0, simultaneous=False)
    assert not np.any([curve.estimate[:, 0], curve.lower[:, 0], curve.upper[:, 0]])
    change = effect(model, "change", column="group")
    for name in "estimate", "lower", "upper":
        np.testing.assert_allclose(curve[name][:, -1], change[name], 1e-5)
    assert curve.contrast == "1 − 0, change since 0"
    curve = effect_curve(model, baseline=(0, 0.25))
    truth = curve.x - 0.125
    assert 0.9 <= np.all((curve.lower <= truth) & (truth <= curve.upper), axis=1).mean() <= 0.99
    with pytest.raises(ValueError, match="baseline=7 is empty.*from 0 to 1"):
        effect_curve(model, baseline=7)


def test_a_least_effect_is_tested_as_by_limmas_treat():
    rng, X = np.random.default_rng(3), once(grid(600, (5, 5), 1))
    size = np.repeat([1.0, -1.0, 0.0, 3.0], 150)
    model = read(X, rng.normal(0, 0.4, len(X)) + size[X.output] * X.group)
    plain, found = (effect(model, column="group", at_least=each) for each in (0, 1))
    np.testing.assert_array_equal(found.upper, plain.upper)
    tails = [stats.t.sf((abs(plain.estimate) + at) / plain.std_error, plain.df) for at in (-1, 1)]
    np.testing.assert_allclose(found.p_value, np.add(*tails), 1e-6)
    shares = np.mean(found.p_value.reshape(4, -1) < 0.05, axis=1)
    assert 0.02 < shares[:2].mean() < 0.08
    assert shares[2:].tolist() == [0, 1]
    for bad in -1, np.nan, "1", True:
        with pytest.raises(ValueError, match="at_least must be"):
            effect(model, at_least=bad)


def test_a_drug_that_works_better_in_the_sicker():
    rng, X = np.random.default_rng(4), grid(400, (20, 20), 4)
    X["score"] = rng.normal(30, 5, 40)[X.replica]
    gain = 0.3 * (X.output < 200)
    model = read(
        X, noise(X, rng) + X.score + X.group * (1 + gain * (X.score - 30)), covariate_col="score"
    )
    truth, found = 0.3 * (np.arange(400) < 200), effect(model, column=("group", "score"))
    assert 0.89 <= holds(found, truth) <= 0.995
    assert found.contrast[0] == "1 − 0, per unit of score, mean from 0 to 1"
    found = effect(model, column="group", within={"score": 40})
    assert 0.89 <= holds(found, 1 + 10 * truth) <= 0.995
    assert found.contrast[0] == "1 − 0, score = 40, mean from 0 to 1"
    tested = group_test(model, ("score", "group"))
    assert np.median(tested.p_value[:200]) < 0.02 < 0.2 < np.median(tested.p_value[200:])
    assert np.median(tested.amplitude[:200]) == pytest.approx(0.4, abs=0.1)
    with pytest.raises(ValueError, match="holds 'score' still"):
        effect(model, column="score", within={"score": 3})
    with pytest.raises(ValueError, match="not in the units|not one value|Give one value"):
        effect(model, column="group", within={"score": "high"})


def test_another_input_is_held_at_a_value():
    rng, X = np.random.default_rng(5), grid(60, (6, 6), 12)
    X["x"], X["dose"] = np.divmod(np.round(11 * X.x), 3)
    model = read(X, 0.3 * noise(X.assign(x=0), rng) + X.group * X.dose * X.x)
    found = effect(model, "slope", column="group", within={"dose": 2})
    assert found.estimate.mean() == pytest.approx(2, abs=0.03)
    assert holds(found, 2) >= 0.88
    p_value = group_test(model, within={"dose": 0}).p_value
    assert np.median(p_value) > 0.2
    with pytest.raises(ValueError, match="beyond the rows.*from 0 to 2"):
        effect(model, within={"dose": 5})
