"""Every look inside works on every kind of fit, through a pipeline and after `load`."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skhmogp import HMOGPLVRegressor, load, save
from skhmogp._model.likelihoods import LIKELIHOODS
from skhmogp.analysis import curve_features, factors, outliers

from .support import waves

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def looks(model):
    tables = [outliers(model, by) for by in ("row", "sample", "replica")]
    tables += [curve_features(model, by, outputs=1) for by in ("trend", "replica")]
    return [*map(pd.DataFrame, tables), pd.DataFrame(factors(model).loadings)]


@pytest.mark.parametrize("likelihood", LIKELIHOODS, ids=lambda each: each.name)
def test_every_likelihood(likelihood, tmp_path):
    X, y = waves(3, 4, 8)
    X["arm"], options = X["replica"] % 2, {"likelihood": likelihood.name, "group_col": "arm"}
    y = np.exp(y)
    if likelihood.is_discrete:
        y = y.round().clip(0, 1 if likelihood.is_binary else 3)
    if likelihood.takes_exposure:
        X["depth"], options["exposure_col"] = 3 + X["replica"], "depth"
    model = make_pipeline(FunctionTransformer(), HMOGPLVRegressor(max_iter=8, **options)).fit(X, y)
    save(model[-1], tmp_path / "model")
    for before, after in zip(looks(model), looks(load(tmp_path / "model")), strict=True):
        assert np.isfinite(before.select_dtypes("number")).all(axis=None)
        pd.testing.assert_frame_equal(before, after)
    found = pd.DataFrame(outliers(model))
    assert np.corrcoef(found["y"], found["residual"])[0, 1] > 0.3


def test_nested_replicas_crossed_groups_and_covariates():
    X, y = waves(2, 8, 6)
    X = X.assign(cage=X["replica"] // 4, side=X["replica"] % 2, replica=X["replica"] // 2 % 2)
    X["age"] = X["replica"] + 3 * X["cage"]
    roles = {"replica_col": ["cage", "replica"], "group_col": "side", "covariate_col": "age"}
    _, samples, replicas, trends, curves, _ = looks(HMOGPLVRegressor(**roles).fit(X, y))
    assert replicas["replica"].tolist() == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert (len(samples), len(trends)) == (24, 14)
    assert curves[["replica", "group"]][:14:7].to_numpy().tolist() == [[(0, 0), 0], [(0, 0), 1]]


def test_without_replicas():
    X, y = waves(3, 1, 20)
    y[X["x"] == 7] += 3
    model = HMOGPLVRegressor(replica_col=None).fit(X[["output", "x"]], y)
    assert np.argmax(outliers(model, "sample").score) == 7
    assert set(factors(model).sample_replica) == set(curve_features(model).group) == {None}
    for look in outliers, curve_features:
        with pytest.raises(ValueError, match="has no replicas"):
            look(model, "replica")


@pytest.mark.filterwarnings("ignore:The columns look misplaced")
def test_without_inputs():
    X, y = waves(4, 12, 1)
    model = HMOGPLVRegressor().fit(X[["output", "replica"]], y)
    assert len(outliers(model, "sample").score) == len(factors(model).scores) == 12
    with pytest.raises(ValueError, match="no input to draw curves along"):
        curve_features(model)


def test_two_replicas_cannot_say_which_is_strange():
    with pytest.raises(ValueError, match="only 2. It takes three"):
        outliers(HMOGPLVRegressor(max_iter=2).fit(*waves(2, 2, 5)), "replica")
