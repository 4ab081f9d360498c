"""The estimator among scikit-learn's checks, pipelines and searches."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from skhmogp import HMOGPLVRegressor, metrics
from skhmogp.model_selection import WithinCurveKFold

from .support import fit, moments, quick, table

X, y = table()
SCORERS = {"nmse": metrics.neg_nmse_scorer, "nlpd": metrics.neg_nlpd_scorer}


@pytest.fixture(params=[False, True], ids=["unrouted", "routed"])
def routing(request):
    with config_context(enable_metadata_routing=request.param):
        yield request.param


def pipeline():
    """The transformer moves the labels last, and drops any further column."""
    columns = ColumnTransformer(
        [("x", StandardScaler(), ["hour"]), ("labels", "passthrough", ["gene", "replicate"])]
    )
    return Pipeline([("columns", columns), ("gp", quick(output_col=1, replica_col=2))])


@pytest.mark.filterwarnings("ignore::UserWarning")
@estimator_checks.parametrize_with_checks([HMOGPLVRegressor(max_iter=10)])
def test_common_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_column_names_are_checked():
    estimator_checks.check_dataframe_column_names_consistency("HMOGPLVRegressor", quick())


def test_pipeline_predicts_as_the_bare_model(model, routing):
    wider = X.assign(note="none")
    fitted = pipeline().fit(wider, y)
    assert_allclose(moments(fitted, wider), moments(model, X), atol=1e-6)
    options = {"return_cov": True, "include_noise": False}
    assert_allclose(fitted.predict(wider, **options)[1], model.predict(X, **options)[1], atol=1e-6)
    assert fitted.score(wider, y) == pytest.approx(model.score(X, y))


def test_pipeline_with_named_columns(model):
    named = pipeline().set_output(transform="pandas")
    named.set_params(gp__output_col="labels__gene", gp__replica_col="labels__replicate")
    assert_allclose(moments(named.fit(X, y), X), moments(model, X), atol=1e-6)


def test_grid_search_on_two_workers():
    grid = {"n_inducing": [2, 6], "n_inducing_latent": [2, 3]}
    search = GridSearchCV(
        quick(latent_kernel="rbf"),
        grid,
        scoring=SCORERS,
        refit="nmse",
        cv=WithinCurveKFold(2),
        n_jobs=2,
        error_score="raise",
    ).fit(X, y)
    assert len(set(search.cv_results_["mean_test_nlpd"])) == 4
    assert search.best_params_["n_inducing"] == 6
    alone = fit(X, y, latent_kernel="rbf", **search.best_params_)
    assert_array_equal(search.predict(X), alone.predict(X))


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize("known", [None, np.linspace(0, 0.3, len(y))], ids=["plain", "known"])
def test_cross_validation_scores_and_slices(routing, piped, known):
    name = "gp__noise_variance" if piped and not routing else "noise_variance"
    splitter = WithinCurveKFold(2)
    params = {} if known is None else {name: known}
    options = {"cv": splitter, "params": params, "error_score": "raise"}
    estimator = pipeline() if piped else quick()
    train, test = next(splitter.split(X))
    by_hand = fit(X.iloc[train], y[train], None if known is None else known[train])
    scores = cross_validate(estimator, X, y, scoring=SCORERS["nmse"], **options)["test_score"]
    assert scores[0] == pytest.approx(by_hand.score(X.iloc[test], y[test]) - 1, abs=1e-5)
    if known is not None and not routing:
        with pytest.raises(ValueError, match="enable_metadata_routing"):
            cross_validate(estimator, X, y, scoring=SCORERS, **options)
        return
    scores = cross_validate(estimator, X, y, scoring=SCORERS, **options)["test_nlpd"]
    of_test = None if known is None else known[test]
    mean, std = by_hand.predict(X.iloc[test], return_std=True, noise_variance=of_test)
    assert scores[0] == pytest.approx(-metrics.nlpd(y[test], mean, std), abs=1e-5)


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        *[(name, [X]) for name in ("predict", "predict_trend", "sample_y")],
        *[(name, [X, y]) for name in ("score", "condition")],
        *[(name, []) for name in ("output_correlation", "variance_components")],
    ],
)
def test_use_before_fit(method, arguments):
    with pytest.raises(NotFittedError):
        getattr(HMOGPLVRegressor(), method)(*arguments)


def test_score_weighs_the_rows_that_have_a_y(model):
    gaps, weights = np.r_[np.nan, y[1:]], np.arange(len(y)) < 20
    with pytest.warns(UserWarning, match="Left 1 of 48"):
        assert model.score(X, gaps, weights) == pytest.approx(model.score(X[1:20], y[1:20]))
