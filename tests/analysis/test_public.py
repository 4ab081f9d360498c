"""The four functions, on fitted models."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skhmogp
from skhmogp import HMOGPLVRegressor
from skhmogp.analysis import cluster_outputs, group_difference, group_test, trend_test

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

# Not in sorted order, so that results have to be put in that of `outputs_`.
GENES = ["rises", "differs", "flat", "zero"]


def table(genes=GENES, mice=8, hours=range(0, 14, 2)):
    index = pd.MultiIndex.from_product([genes, range(mice), hours], names=["gene", "mouse", "hour"])
    X = index.to_frame(index=False)
    return X.assign(diet=np.where(X.mouse % 2, "fat", "chow"))


def truth(X):
    bump = np.exp(-0.5 * ((X.hour - 8) / 2.5) ** 2)
    return (X.gene == "rises") * X.hour / 6 + (X.gene == "differs") * (X.diet == "fat") * 2 * bump


def values(X, seed=0):
    rng = np.random.default_rng(seed)
    return (truth(X) + rng.normal(0, 0.2, len(X))).to_numpy() * (X.gene != "zero").to_numpy()


def fit(X, y=None, **parameters):
    parameters = {"group_col": "diet", "random_state": 0} | parameters
    return HMOGPLVRegressor(**parameters).fit(X, values(X) if y is None else y)


@pytest.fixture(scope="module")
def model():
    return fit(table())


def frame(result, model):
    return pd.DataFrame(result, index=model.outputs_)


def test_the_group_test_says_which_how_much_and_where(model):
    result = frame(group_test(model), model)
    assert list(result) == ["p_value", "q_value", "statistic", "amplitude", "peak_x"]
    assert list(result.index[result.q_value < 0.01]) == ["differs"]
    assert result.amplitude["differs"] == pytest.approx(2, abs=0.3)
    assert result.peak_x["differs"] == pytest.approx(8, abs=1)
    assert result.loc["zero", ["p_value", "statistic", "amplitude"]].tolist() == [1, 0, 0]
    tested = result.drop("zero")
    np.testing.assert_array_equal(tested.q_value, false_discovery_control(tested.p_value))


def test_the_trend_test_says_which_how_much_and_where(model):
    result = frame(trend_test(model), model)
    assert list(result.index[result.q_value < 0.01]) == ["differs", "rises"]
    rises = result.loc["rises"]
    assert [rises.amplitude, rises.trough_x, rises.peak_x] == [pytest.approx(2, abs=0.3), 0, 12]


def test_the_difference_is_that_of_the_trends(model):
    X = table(["differs", "rises"], mice=1)
    mean, std = group_difference(model, X, "fat", "chow")
    fat, chow = (X.assign(diet=diet) for diet in ("fat", "chow"))
    np.testing.assert_allclose(
        mean, model.predict_trend(fat) - model.predict_trend(chow), atol=1e-8
    )
    assert np.all(np.abs(mean - truth(fat) + truth(chow)) < 4 * std)
    assert std.max() < 0.25
    back = group_difference(model, X[["gene", "hour"]], "chow", "fat", column="diet")
    np.testing.assert_allclose(back, (-mean, std), atol=1e-8)
    np.testing.assert_allclose(group_difference(model, X, "fat", "fat"), 0, atol=1e-6)


def test_counts_are_on_the_log_scale():
    X = table().assign(depth=lambda X: 1.0 + X.mouse % 2)
    y = np.random.default_rng(0).poisson(100 * X.depth * np.exp(truth(X)) * (X.gene != "zero"))
    model = fit(X, y, likelihood="negative_binomial", exposure_col="depth")
    result = frame(group_test(model), model)
    assert list(result.index[result.q_value < 0.01]) == ["differs"]
    assert result.amplitude["differs"] == pytest.approx(2, abs=0.3)
    assert result.p_value["zero"] == 1


def test_pipelines_searches_and_stored_models(model, tmp_path):
    X, expected = table(), group_test(model).p_value
    skhmogp.save(model, tmp_path / "model")
    regressor = HMOGPLVRegressor(group_col="diet", max_iter=3)
    everything = [(np.arange(len(X)),) * 2]
    search = GridSearchCV(make_pipeline(regressor), {}, cv=everything).fit(X, values(X))
    for other in (skhmogp.load(tmp_path / "model"), search):
        np.testing.assert_allclose(group_test(other).p_value, expected, rtol=1e-4)
    assert group_difference(search, X[:3], "fat", "chow")[0].shape == (3,)


def test_a_group_may_be_a_level_of_the_replicas(model):
    X = table().assign(mouse=lambda X: X.mouse // 2)
    nested = fit(X, replica_col=["diet", "mouse"], max_iter=3)
    np.testing.assert_allclose(group_test(nested).p_value, group_test(model).p_value, rtol=1e-4)


def test_peaks_are_dates_or_tuples():
    X = table(["rises", "flat"])
    dated = fit(X.assign(hour=pd.Timestamp("2020-01-01") + pd.to_timedelta(X.hour, "D")), values(X))
    assert frame(trend_test(dated), dated).peak_x["rises"] == pd.Timestamp("2020-01-13")
    two = fit(X.assign(depth=X.hour % 4), values(X))
    assert frame(trend_test(two), two).peak_x["rises"] == pytest.approx((12, 0), abs=1e-6)


def test_verbose_shows_progress(capsys):
    model = fit(table(), max_iter=3)
    group_test(model)
    assert not capsys.readouterr().err
    group_test(model.set_params(verbose=1))
    assert "Testing" in capsys.readouterr().err


def test_planted_clusters_are_recovered_from_half_of_the_points():
    rng, X = (
        np.random.default_rng(0),
        table(range(30), mice=3, hours=range(12)).drop(columns="diet"),
    )
    shapes = np.array([np.sin(X.hour / 2), np.cos(X.hour / 2), X.hour / 6])
    level, scale = rng.lognormal(0, 1, (2, 30))[:, X.gene]
    y = 10 * level + scale * (shapes[X.gene % 3, X.index] + rng.normal(0, 0.2, len(X)))
    kept = rng.random(len(X)) < 0.5
    model = fit(X[kept], y[kept], group_col=None)
    result = cluster_outputs(model)
    assert adjusted_rand_score(model.outputs_ % 3, result.labels) == 1
    assert np.corrcoef(result.centres[result.labels[0]], np.sin(result.x / 2))[0, 1] > 0.98
    np.testing.assert_allclose(result.probabilities.sum(axis=1), 1)
    assert cluster_outputs(model, 5).probabilities.shape == (30, 5)


@pytest.mark.parametrize(
    ("change", "parameters", "column", "message"),
    [
        (lambda X: X.assign(diet="fat"), {}, None, "single group|one group"),
        (lambda X: X[X.mouse < 2], {}, None, "'diet' has one replica in each group"),
        (lambda X: X[X.mouse < 2].assign(mouse=0), {}, None, "one replica in each group"),
        (lambda X: X.drop(columns="diet"), {"group_col": None}, None, "group_col"),
        (lambda X: X.assign(b=X.mouse % 2), {"group_col": ["diet", "b"]}, "b", "same grouping"),
        (lambda X: X.assign(b=X.mouse % 4), {"group_col": ["diet", "b"]}, 3, "Move 'b'"),
        (lambda X: X.assign(b=X.mouse // 4), {"group_col": ["diet", "b"]}, None, "several"),
        (lambda X: X, {}, "hour", "column='hour' is not one of"),
        (lambda X: X.assign(age=3.0), {"covariate_col": "age"}, None, "'age'.*(constant|same)"),
        (lambda X: X.assign(dose=X.mouse % 2), {"covariate_col": "dose"}, None, "can't be told"),
        (lambda X: X[(X.hour > 5) == (X.diet == "fat")], {}, None, "can't be told"),
        (
            lambda X: X[X.mouse < 3].assign(a=lambda X: X.mouse**2),
            {"covariate_col": "a"},
            3,
            "use up",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_design_that_cannot_answer(change, parameters, column, message):
    X = change(table(["differs", "flat"]))
    y = np.random.default_rng(0).normal(size=len(X))
    with pytest.raises(ValueError, match=message):
        group_test(fit(X, y, max_iter=2, **parameters), column)


def test_designs_without_replicas_bring_a_warning():
    X = table(["differs", "rises"])
    model = fit(X.drop(columns="mouse"), values(X), replica_col=None, max_iter=3)
    with pytest.warns(UserWarning, match="every row counts as independent"):
        assert group_test(model).p_value[0] < 1e-6
    with pytest.warns(UserWarning, match="one replica"):
        assert trend_test(model).p_value[1] < 1e-6


def test_bad_arguments(model):
    with pytest.raises(ValueError, match="b='lard' is not a group of column 'diet'"):
        group_difference(model, table(), "fat", "lard")
    for count in (0, 5, 2.0, True, "many"):
        with pytest.raises(ValueError, match="n_clusters"):
            cluster_outputs(model, count)
    with pytest.raises(NotFittedError):
        trend_test(HMOGPLVRegressor())
    with pytest.raises(TypeError, match="Ridge"):
        group_test(Ridge())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_single_time_has_groups_but_no_trend():
    model = fit(table(hours=[8]), max_iter=3)
    assert frame(group_test(model), model).p_value["differs"] < 1e-4
    for function in (trend_test, cluster_outputs):
        with pytest.raises(ValueError, match="needs an input that varies"):
            function(model)


def test_a_difference_ignores_other_columns_and_their_order():
    X = pd.MultiIndex.from_product([["a", "b"], range(6), range(5)], names=["gene", "mouse", "day"])
    X = X.to_frame(index=False).assign(diet=lambda rows: rows.mouse % 2)
    y = np.random.default_rng(0).normal(X.diet * X.day)
    model = HMOGPLVRegressor(group_col="diet").fit(X, y)
    for other in X.assign(note="x", y=y), X[["day", "gene"]]:
        np.testing.assert_array_equal(*(group_difference(model, each, 1, 0) for each in (other, X)))
