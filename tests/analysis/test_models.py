"""The four functions under each kind of model and design."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline

import skhmogp
from skhmogp import HMOGPLVRegressor
from skhmogp.analysis import cluster_outputs, group_difference, group_test, trend_test

from .test_public import fit, frame, table, truth, values

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

STORED = Path(__file__).parents[1] / "storage" / "stored" / "version_1"
PEAK = pd.DataFrame({"gene": ["differs", "flat"], "hour": 8})


def assert_finds_the_bump(model, column=None):
    result = frame(group_test(model, column), model)
    assert list(result.index[result.q_value < 0.01]) == ["differs"]
    mean, std = group_difference(model, PEAK, "fat", "chow", column)
    assert np.all(np.abs(mean - [2, 0]) < 3 * std)
    assert mean[0] > 2 * std[0]


@pytest.mark.parametrize("likelihood", ["student_t", "lognormal", "poisson", "bernoulli", "mixed"])
def test_every_likelihood(likelihood):
    rng = np.random.default_rng(0)
    X = table(["rises", "differs", "flat"], mice=80 if likelihood == "bernoulli" else 8)
    link, noisy = truth(X).to_numpy(), values(X)
    counts = rng.poisson(30 * np.exp(link))
    y = {
        "student_t": np.where(np.arange(len(X)) % 50 == 7, 30, noisy),
        "lognormal": np.exp(noisy),
        "poisson": counts,
        "bernoulli": rng.random(len(X)) < expit(link - 1),
        "mixed": np.where(X.gene == "differs", counts, noisy),
    }[likelihood]
    model = fit(X, y, likelihood={"differs": "poisson"} if likelihood == "mixed" else likelihood)
    assert_finds_the_bump(model)
    trends = frame(trend_test(model), model)
    assert trends.q_value["rises"] < 0.01 < trends.q_value["flat"]
    assert trends.amplitude["rises"] == pytest.approx(2, abs=0.9)
    assert trends.amplitude["differs"] == pytest.approx(1, abs=0.5)
    differs, _, rises = cluster_outputs(model, 2).labels
    assert differs != rises


def test_crossed_groups_beside_another_group_and_a_covariate():
    X = table(["differs", "flat"]).drop(columns="diet")
    X = X.merge(pd.Series(["chow", "fat"], name="diet"), how="cross")
    X = X.assign(sex=X.mouse % 2, age=X.mouse % 3 + X.mouse / 4)
    y = values(X) + (X.gene == "flat") * (3 * X.sex + X.age * X.hour / 12)
    model = fit(X, y, group_col=["sex", "diet"], covariate_col="age")
    assert_finds_the_bump(model, "diet")
    by_sex = frame(group_test(model, "sex"), model)
    assert list(by_sex.index[by_sex.q_value < 0.01]) == ["flat"]
    assert by_sex.amplitude["flat"] == pytest.approx(3, abs=0.5)


def test_a_group_that_came_by_condition():
    X = table(["differs", "flat"], mice=12)
    X.loc[X.mouse >= 8, "diet"] = "oats"
    y, late = values(X) - (X.diet == "oats") * (X.gene == "flat") * 3, X.diet == "oats"
    model = fit(X[~late], y[~late])
    with pytest.warns(UserWarning, match="'oats'.*prior"):
        model.predict(X[late])
    with pytest.raises(ValueError, match="a='oats' is not a group"):
        group_difference(model, PEAK, "oats", "chow")
    model = model.condition(X[late], y[late])
    assert np.all(group_test(model).q_value < 0.01)
    mean, std = group_difference(model, PEAK, "oats", "chow")
    assert np.all(np.abs(mean - [0, -3]) < 3 * std)


def test_a_group_without_values_is_not_compared():
    X = table(["differs", "flat"], mice=9)
    X.loc[X.mouse == 0, "diet"] = "bran"
    with pytest.warns(UserWarning, match="Left out"):
        model = fit(X, np.where(X.diet == "bran", np.nan, values(X)))
    assert_finds_the_bump(model)


def test_bands_that_the_rows_cannot_check():
    X = table(["differs", "flat"])
    model = fit(X, max_iter=3)
    with pytest.warns(UserWarning, match="never seen"):
        mean, std = group_difference(model, PEAK.assign(gene="new"), "fat", "chow")
    assert np.all((np.abs(mean) < std) & (std < 10))
    with pytest.warns(UserWarning, match="may be too narrow.*one replica in each group"):
        assert np.all(group_difference(fit(X[X.mouse < 2]), PEAK, "fat", "chow")[1] > 0)


def test_a_pipeline_that_moves_the_columns():
    X = table(["differs", "flat"])
    chooser = make_column_transformer(("passthrough", list(X)), verbose_feature_names_out=False)
    model = make_pipeline(
        chooser.set_output(transform="pandas"), HMOGPLVRegressor(group_col="diet")
    )
    shuffled = X[X.columns[::-1]].assign(note="unused")
    mean, _ = group_difference(model.fit(shuffled, values(X)), shuffled, "fat", "chow")
    np.testing.assert_allclose(mean, truth(X.assign(diet="fat")), atol=0.6)


@pytest.mark.parametrize(
    "parameters", [{"output_effects": False, "solver": "lbfgs"}, {"latent_kernel": "rbf"}]
)
def test_the_papers_solver(parameters):
    X = table(range(6), mice=3).drop(columns="diet")
    y = np.where(X.gene % 2, np.sin(X.hour / 2), X.hour / 6)
    y += np.random.default_rng(0).normal(0, 0.1, len(X))
    model = fit(X, y, group_col=None, max_iter=40, **parameters)
    assert model._fitted.posterior.solver == "inducing"
    result = trend_test(model)
    assert np.all(result.q_value < 0.01)
    np.testing.assert_allclose(result.amplitude, 2, atol=0.4)
    assert adjusted_rand_score(np.arange(6) % 2, cluster_outputs(model).labels) == 1


@pytest.mark.filterwarnings("ignore:There is one replica")
@pytest.mark.parametrize("path", sorted(STORED.glob("*.skhmogp")), ids=lambda path: path.stem)
def test_models_of_format_version_1(path):
    model = skhmogp.load(path)
    result = frame(trend_test(model), model)
    assert result.p_value.between(0, 1, "right").all()
    assert np.array_equal(result.amplitude > 0, result.statistic > 0)
    np.testing.assert_allclose(cluster_outputs(model).probabilities.sum(axis=1), 1)
