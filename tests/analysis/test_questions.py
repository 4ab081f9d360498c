"""Contrasts, windows, interactions, covariates and cycles, and designs that limit them."""

import gc
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from skhmogp import HMOGPLVRegressor
from skhmogp.analysis import cluster_outputs, effect, effect_curve, group_test, trend_test
from skhmogp.analysis._engine import solution, study

from .support import assert_honest, grid, once, read

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

KINDS = ["age", "crossing", "early", "flat", "interaction", "level", "third"]


def found(result, names=KINDS):
    return {name for name, p in zip(names, result.p_value, strict=True) if p < 1e-4}


def factorial_table():
    levels = {
        "gene": KINDS,
        "diet": list("abc"),
        "sex": list("fm"),
        "n": range(4),
        "hour": range(0, 24, 4),
    }
    X = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    X.insert(1, "mouse", X.groupby(["diet", "sex", "n"]).ngroup())
    return X.drop(columns="n").assign(age=np.random.default_rng(0).normal(50, 10, 24)[X.mouse])


def factorial_model(X, **parameters):
    b, male = X.diet == "b", (X.sex == "m") - 0.5
    truths = [0.1 * X.age, (1.0 * b - (X.diet == "a")) * (X.hour - 10) / 5, 2 * b * (X.hour < 6), 0]
    truths += [4 * (b - 1 / 3) * male, 2 * b, 2 * (X.diet == "c")]
    y = np.select([X.gene == kind for kind in KINDS], truths)
    y = y + np.random.default_rng(1).normal(0, 0.1, len(X))
    return read(X, y, group_col=["diet", "sex"], covariate_col="age", **parameters)


@pytest.fixture(scope="module")
def model():
    return factorial_model(factorial_table())


@pytest.mark.parametrize(
    ("column", "options", "expected"),
    [
        ("diet", {}, "crossing early level third"),
        ("diet", {"between": ("b", "a")}, "crossing early level"),
        ("diet", {"within": {"diet": ["a", "b"]}}, "crossing early level"),
        ("diet", {"part": "shape"}, "crossing early"),
        ("diet", {"part": "level"}, "early level third"),
        ("diet", {"window": (8, 20), "between": ("a", "b")}, "crossing level"),
        ("diet", {"window": 10}, "level third"),
        (
            "diet",
            {"within": {"sex": "m"}, "between": ("a", "b")},
            "crossing early level interaction",
        ),
        ("sex", {}, ""),
        ("sex", {"within": {"diet": ["a", "c"]}}, "interaction"),
        (("diet", "sex"), {}, "interaction"),
        (("diet", "sex"), {"between": (("a", "c"), ("f", "m"))}, ""),
        ("age", {}, "age"),
        ("age", {"part": "shape"}, ""),
        (5, {"within": {"sex": "f"}}, "age"),
    ],
)
def test_each_question_finds_what_it_asks_about(model, column, options, expected):
    assert found(group_test(model, column, **options)) == set(expected.split())


def test_trends_within_groups(model):
    assert found(trend_test(model)) == {"early"}
    assert found(trend_test(model, within={"diet": "a"})) == {"crossing"}
    assert found(trend_test(model, within="any")) == {"crossing", "early"}
    assert found(trend_test(model, within={"diet": "b"}, window=(8, 20))) == {"crossing"}
    one_cell = trend_test(model, within={"diet": "b", "sex": "m"})
    assert one_cell.amplitude[1] == pytest.approx(4, abs=0.4)
    assert (one_cell.trough_x[1], one_cell.peak_x[1]) == (0, 20)


def test_sizes_of_interactions_and_covariates(model):
    pairs = ("b", "a"), ("m", "f")
    assert effect(model, column=("diet", "sex"), between=pairs).estimate[4] == pytest.approx(
        4, abs=0.2
    )
    assert group_test(model, ("diet", "sex")).amplitude[4] == pytest.approx(4, abs=0.6)
    assert effect(model, column="age").estimate[0] == pytest.approx(0.1, abs=0.01)
    assert group_test(model, "age").amplitude[0] == pytest.approx(0.1, abs=0.02)
    slope = effect(model, "slope", column="diet", between=pairs[0], within={"sex": "f"})
    assert slope.estimate[1] == pytest.approx(0.4, abs=0.03)


def test_cells_count_alike_however_many_rows_they_have():
    X = factorial_table()
    model = factorial_model(X[(X.sex == "f") | (X.mouse % 4 < 2)])
    assert effect(model, column="diet", between=("b", "a")).estimate[4] == pytest.approx(0, abs=0.2)


@pytest.mark.parametrize(
    ("ask", "options", "message"),
    [
        (
            group_test,
            {"column": "diet", "between": ("a", "z")},
            "'z' is not a group.*'a', 'b', 'c'",
        ),
        (group_test, {"column": "diet", "between": "ab"}, "no pair.*'a', 'b', 'c'"),
        (group_test, {"column": "diet", "between": ("a", "a")}, "compares nothing"),
        (group_test, {"column": "diet", "within": {"sex": "x"}}, "'x' is not a group.*'f', 'm'"),
        (group_test, {"column": "diet", "within": {"cage": 1}}, "within='cage'.*'diet'.*'sex'"),
        (group_test, {"column": "diet", "within": {"sex": []}}, "no label for 'sex'"),
        (group_test, {"column": "diet", "within": "any"}, "must be a dict"),
        (group_test, {"column": "diet", "within": {"diet": "a"}}, "single group"),
        (group_test, {"column": "diet", "window": (30, 40)}, "empty.*from 0 to 20"),
        (group_test, {"column": "diet", "window": (8, 4)}, "empty"),
        (group_test, {"column": "diet", "window": (1, 3)}, "empty"),
        (group_test, {"column": "diet", "window": (1, 3, 5)}, "no range"),
        (group_test, {"column": "diet", "window": ("early", "late")}, "window"),
        (group_test, {"column": "diet", "window": 4, "part": "shape"}, "two or more"),
        (group_test, {"column": "diet", "part": "cycle"}, "'any', 'level', 'shape'"),
        (group_test, {"column": ("diet", "diet")}, "two different group columns"),
        (group_test, {"column": ("diet", "sex"), "between": ("a", "b")}, "no pair"),
        (group_test, {"column": "age", "between": (1, 2)}, "is a covariate"),
        (group_test, {"column": "height"}, r"'sex'.*covariates are \['age'\]"),
        (trend_test, {"part": "cycle"}, "period"),
        (trend_test, {"along": "depth"}, "'hour'"),
        (effect, {"summary": "peak"}, "'mean', 'area', 'change', 'slope'"),
        (effect, {"column": "diet"}, "3 groups.*between"),
        (effect, {"summary": "slope", "window": 4}, "needs a range"),
        (effect, {"level": 95}, "level"),
        (effect_curve, {"x": [0, 25]}, "beyond the rows.*from 0 to 20"),
        (cluster_outputs, {"by_group": "diet"}, "by_group"),
    ],
)
def test_bad_arguments_are_told_what_there_is(model, ask, options, message):
    with pytest.raises(ValueError, match=message):
        ask(model, **options)


def test_an_empty_cell():
    X = factorial_table()
    model = factorial_model(X[(X.diet != "c") | (X.sex != "m")])
    with pytest.raises(ValueError, match=r"\('c', 'm'\).*has no rows.*\('a', 'f'\)"):
        group_test(model, ("diet", "sex"))
    assert found(group_test(model, ("diet", "sex"), within={"diet": ["a", "b"]})) == {"interaction"}
    assert {"third", "level"} <= found(group_test(model, "diet"))


def test_a_window_beyond_the_rows_is_cut_with_a_warning(model):
    with pytest.warns(UserWarning, match="from 0 to 20, and not from 0 to 24"):
        area = effect(model, "area", window=(0, 24)).estimate
    np.testing.assert_allclose(area, effect(model, "area").estimate)


def timed(count=60, seed=0):
    """Each sample is another animal. The first third of the outputs rise; the last differ."""
    X = once(grid(count, (3, 3), 7))
    planted = 4 * X.x * (X.output < count / 3) + 2 * X.group * (X.output >= 2 * count / 3)
    return X, planted + np.random.default_rng(seed).normal(0, 0.4, len(X))


def assert_finds(result, third):
    p_value = result.p_value.reshape(3, -1)
    assert p_value[third].max() < 1e-3
    assert_honest(np.delete(p_value, third, axis=0))


def test_a_baseline_that_is_a_group_of_its_own():
    X, y = timed()
    model = read(X.assign(group=np.where(X.x == 0, 2, X.group)), y)
    assert_finds(trend_test(model), 0)
    assert_finds(group_test(model), 2)
    with pytest.raises(ValueError, match="is 2 only from 0 to 0"):
        group_test(model, between=(2, 0))
    with pytest.raises(ValueError, match="is 2 only from 0 to 0.*within"):
        effect(model, "change")
    change = effect(model, "change", within={"group": [0, 1]}, window=(1 / 6, 1)).estimate
    assert change[:20].mean() == pytest.approx(10 / 3, abs=0.15)


def test_batches_that_follow_time():
    X, y = timed()
    late = X.x > 0.55
    model = read(X.assign(batch=late), y + 5 * late, group_col=["group", "batch"])
    assert_finds(group_test(model, "group"), 2)
    assert_finds(trend_test(model), 0)
    model = read(X.assign(batch=X.x.astype(str)), y, group_col=["group", "batch"])
    assert_finds(group_test(model, "group"), 2)
    for ask in trend_test, lambda model: group_test(model, "batch"), lambda m: effect(m, "slope"):
        with pytest.raises(ValueError, match="can't be told from.*'batch'"):
            ask(model)


def test_a_covariate_that_all_share_at_each_visit():
    X, y = timed()
    model = read(X.assign(heat=np.sin(5 * X.x) + X.x), y, covariate_col="heat")
    assert_finds(group_test(model), 2)
    with pytest.raises(ValueError, match="trend can't be told from the covariate 'heat'"):
        trend_test(model)
    with pytest.raises(ValueError, match="'heat' can't be told from the inputs"):
        group_test(model, "heat")


def test_groups_at_alternate_hours():
    rng, X = np.random.default_rng(2), once(grid(300, (3, 3), 6))
    X["x"] = 10 * X.x + X.group
    y = np.sin(X.x / 2 + X.output) + rng.normal(0, 0.3, len(X)) + X.group * (X.output < 30)
    model = read(X, y)
    p_value = group_test(model).p_value
    assert p_value[:30].max() < 1e-3
    assert_honest(p_value[30:])
    assert effect(model, column="group").estimate[:30].mean() == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("repeated", [False, True])
def test_eight_inputs(repeated):
    rng, X = np.random.default_rng(3), grid(3, (10, 10), 12)
    X = X.drop(columns="x").assign(**{f"x{k}": np.tile(rng.random(240), 3) for k in range(8)})
    y = rng.normal(size=len(X)) + 4 * X.x5 * (X.output == 0) + 2 * X.group * (X.output == 1)
    model = read(X if repeated else once(X), y)
    assert (
        found(trend_test(model), range(3)) == found(trend_test(model, along="x5"), range(3)) == {0}
    )
    assert found(trend_test(model, along="x2"), range(3)) == set()
    assert found(group_test(model), range(3)) == {1}
    assert effect(model, "slope", along="x5").estimate[0] == pytest.approx(4, abs=1)
    with pytest.raises(ValueError, match="Set along to one of"):
        effect(model, "slope")


@pytest.mark.parametrize(("days", "step"), [(8, 4), (60, 3)])
def test_cycles_and_drifts_are_told_apart(days, step):
    rng, X = np.random.default_rng(4), grid(5, (3, 3), days * 24 // step)
    X["x"] = np.round(X.x * (days * 24 - step))
    angle, drift = 2 * np.pi * X.x / 24, 3 * (X.x / X.x.max()) ** 2
    sharp = 3 * np.exp(3 * np.cos(angle) - 3)
    truths = [
        sharp,
        drift,
        np.cos(angle - X.group),
        (1 + X.group) * np.cos(angle) + drift,
        0 * drift,
    ]
    y = np.choose(X.output, truths) + rng.normal(0, 0.4, len(X)) + rng.normal(size=6)[X.replica] / 4
    model = read(X, y, period=24)
    assert found(trend_test(model, part="cycle"), range(5)) == {0, 2, 3}
    assert found(trend_test(model, part="drift"), range(5)) == {1, 3}
    assert found(trend_test(model), range(5)) == {0, 1, 2, 3}
    assert found(group_test(model), range(5)) == {2, 3}
    with pytest.raises(ValueError, match="more than one cycle"):
        trend_test(model, part="drift", window=(0, 20))


def test_clusters_by_group():
    rng, X = np.random.default_rng(5), grid(18, (3, 3), 8)
    y = np.sin(4 * X.x) + (X.output % 3 - 1) * (2 * X.group - 1) * np.cos(5 * X.x)
    model = HMOGPLVRegressor(group_col="group", max_iter=30).fit(X, y + rng.normal(0, 0.1, len(X)))
    result = cluster_outputs(model, by_group=True)
    assert adjusted_rand_score(np.arange(18) % 3, result.labels) == 1
    assert result.centres.shape == (3, len(result.x))
    shape = np.sin(4 * result.x) + (2 * result.group - 1) * np.cos(5 * result.x)
    assert np.corrcoef(result.centres[result.labels[2]], shape)[0, 1] > 0.98
    assert len(cluster_outputs(model).centres) == 1


def test_questions_share_their_work_for_as_long_as_the_fit_lasts(monkeypatch):
    (X, y), calls, fit = timed(), [], solution.Solution._step
    monkeypatch.setattr(solution.Solution, "_step", lambda *args: calls.append(1) or fit(*args))
    model = read(X, y)
    stored, first = pickle.dumps(model), group_test(model).p_value
    count, key = len(calls), id(model._fitted)
    effect(model, "slope", column="group", window=(0, 0.5))
    np.testing.assert_array_equal(group_test(model).p_value, first)
    assert len(calls) == count > 0
    assert pickle.dumps(model) == stored
    more = model.condition(X.assign(replica=X.replica + 100), y - 2 * X.group)
    assert group_test(more).p_value[0] < 1e-3 < first[0]
    assert group_test(model.fit(X, y - 2 * X.group)).p_value[0] < 1e-3
    gc.collect()
    assert key not in study._STUDIES or key == id(model._fitted)


def test_peaks_and_clusters_wrap_around_the_cycle():
    rng, X = np.random.default_rng(6), once(grid(24, (3,), 6)).drop(columns="group")
    X["x"] = 2 + np.round(20 * X.x)
    y = np.cos(2 * np.pi * (X.x - X.output) / 24) + rng.normal(0, 0.05, len(X))
    model = HMOGPLVRegressor(period=24).fit(X, y)
    result = trend_test(model)
    assert np.all((result.peak_x >= 0) & (result.peak_x < 24))
    for times, shift in (result.peak_x, 12), (result.trough_x, 0):
        assert np.abs((times - np.arange(24) + shift) % 24 - 12).max() <= 0.5
    np.testing.assert_allclose(result.amplitude, 2, atol=0.15)
    assert np.ptp(cluster_outputs(model, 4).x) >= 23
