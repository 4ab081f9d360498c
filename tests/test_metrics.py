import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import BayesianRidge, LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skhmogp.metrics import coverage, neg_nlpd_scorer, neg_nmse_scorer, nlpd, nmse

pytestmark = pytest.mark.filterwarnings("error", "ignore:neg_nmse_scorer can't know")

MEAN, NOISE = np.random.default_rng(0).standard_normal((2, 60))
STD = np.linspace(0.5, 2, 60)
X, Y = MEAN[:, None], MEAN + NOISE
SCORERS = {"nmse": neg_nmse_scorer, "nlpd": neg_nlpd_scorer}


class FirstColumn(RegressorMixin, BaseEstimator):
    __metadata_request__predict = {"return_std": True}

    def __init__(self, std=1.0):
        self.std = std

    def fit(self, X, y, noise_variance=None):
        self.noise_variance_ = noise_variance
        return self

    def predict(self, X, return_std=False):
        mean = np.asarray(X, dtype=float)[:, 0]
        if np.isnan(mean).any():
            raise ValueError("An empty row reached predict.")
        return (mean, np.full(len(mean), self.std)) if return_std else mean


@pytest.fixture(params=[False, True], ids=["routing off", "routing on"])
def routing(request):
    with config_context(enable_metadata_routing=request.param):
        yield request.param


def test_values_match_independent_formulas():
    assert_allclose(nmse(Y, MEAN), 1 - r2_score(Y, MEAN))
    assert_allclose(nlpd(Y, MEAN, STD), -stats.norm.logpdf(Y, MEAN, STD).mean())
    low, high = stats.norm.interval(0.6, MEAN, STD)
    assert coverage(Y, MEAN, STD, level=0.6) == np.mean((low < Y) & (high > Y))
    assert coverage([1.95, -1.97], 0, 1) == 0.5


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_units(scale):
    assert_allclose(nmse(scale * Y, scale * MEAN), nmse(Y, MEAN))
    assert_allclose(nlpd(scale * Y, scale * MEAN, scale * STD), nlpd(Y, MEAN, STD) + np.log(scale))


@pytest.mark.parametrize("form", [list, pd.Series, pd.DataFrame, pl.Series, np.vstack])
def test_containers(form):
    assert nlpd(form(Y), form(MEAN), form(STD)) == nlpd(Y, MEAN, STD)
    assert nmse(Y, form(MEAN)) == nmse(form(Y), MEAN) == nmse(Y, MEAN)


@pytest.mark.parametrize(("metric", "rest"), [(nmse, ()), (nlpd, (2.0,)), (coverage, (0.5,))])
def test_missing_y_is_left_out_with_one_warning(metric, rest):
    y = pd.Series([None, None, *Y[2:]], dtype="Float64")
    with pytest.warns(UserWarning, match="Left 2 of 60 rows") as caught:
        assert metric(y, [np.nan, *MEAN[1:]], *rest) == metric(Y[2:], MEAN[2:], *rest)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("metric", "arguments", "message"),
    [
        (nmse, ([1, 2, 3], [1, 2]), r"mean has the shape \(2,\), but y has 3 rows"),
        (nlpd, ([1, 2], [1, 2], np.eye(2)), r"std has the shape \(2, 2\)"),
        (nmse, ([1, 2], [1, np.nan]), "mean must be finite, but is nan in row 1"),
        (nmse, ([1, 2], ["a", "b"]), "mean must hold a number"),
        (nlpd, ([1, 2], [1, 2], [1, 0]), "std must be finite and above 0, but is 0.0 in row 1"),
        (coverage, ([1, 2], [1, 2], [np.inf, -1]), r"inf in row 0 \(2 such rows"),
        (nmse, ([0.1, 0.1, 0.1], [1, 2, 3]), "y is 0.1 in all 3"),
        (nmse, ([np.nan], [1]), "nothing to score"),
        (nmse, ([], []), "nothing to score"),
        (nmse, ([1, np.inf], [1, 2]), "inf"),
        (coverage, ([1], [1], [1], 95), "level must be between 0 and 1"),
        (neg_nmse_scorer, (FirstColumn(), X, Y[1:]), "X has 60 rows, but y has 59"),
    ],
)
def test_errors_name_the_cause(metric, arguments, message):
    with pytest.raises(ValueError, match=message):
        metric(*arguments)


def test_cross_validate_through_a_pipeline_with_a_fit_parameter(routing):
    model = FirstColumn().set_fit_request(noise_variance=True) if routing else FirstColumn()
    result = cross_validate(
        make_pipeline(FunctionTransformer(np.negative), "passthrough", model),
        -X,
        Y,
        scoring=pickle.loads(pickle.dumps(SCORERS)),
        params={"noise_variance" if routing else "firstcolumn__noise_variance": STD},
        return_estimator=True,
    )
    tests = [test for _, test in KFold().split(X)]
    assert_allclose(result["test_nmse"], [-nmse(Y[test], MEAN[test]) for test in tests])
    assert_allclose(result["test_nlpd"], [-nlpd(Y[test], MEAN[test], 1) for test in tests])
    assert_allclose(result["estimator"][0][-1].noise_variance_, STD[12:])


@pytest.mark.parametrize("scoring", [neg_nlpd_scorer, SCORERS])
def test_grid_search_finds_the_true_std_and_can_itself_be_scored(routing, scoring):
    model = FirstColumn().set_fit_request(noise_variance=True) if routing else FirstColumn()
    search = GridSearchCV(model, {"std": [0.1, 1, 10]}, scoring=scoring, refit="nlpd")
    search.fit(X, Y, noise_variance=STD)
    assert search.best_params_ == {"std": 1}
    assert search.score(X, Y) == neg_nlpd_scorer(search, X, Y) == -nlpd(Y, MEAN, 1)


def test_a_regressor_need_not_request_return_std(routing):
    pipeline = make_pipeline(BayesianRidge()).fit(X, Y)
    assert neg_nlpd_scorer(pipeline, X, Y) == -nlpd(Y, *pipeline[-1].predict(X, return_std=True))


@pytest.mark.parametrize("scorer", SCORERS.values())
@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, pd.DataFrame, pl.DataFrame])
def test_scorers_do_not_predict_rows_without_y(scorer, form):
    with pytest.warns(UserWarning, match="Left 1 of 61 rows") as caught:
        score = scorer(FirstColumn(), form(np.vstack([[np.nan], X])), [np.nan, *Y])
    assert sum("Left" in str(each.message) for each in caught) == 1
    assert score == scorer(FirstColumn(), X, Y)


def test_a_regressor_without_std_is_named():
    with pytest.raises(TypeError, match="which LinearRegression does not offer"):
        neg_nlpd_scorer(make_pipeline(LinearRegression()).fit(X, Y), X, Y)
    with pytest.raises(TypeError, match='TransformedTargetRegressor.*likelihood="lognormal"'):
        neg_nlpd_scorer(TransformedTargetRegressor().fit(X, Y), X, Y)


class Laplace(FirstColumn):
    def log_density(self, X, y):
        return stats.laplace.logpdf(y, self.predict(X), self.std)


def test_the_scorer_takes_the_regressors_own_density(routing):
    pipeline = make_pipeline(FunctionTransformer(np.negative), Laplace()).fit(-X, Y)
    search = GridSearchCV(pipeline, {"laplace__std": [1.0, 9.0]}, scoring=neg_nlpd_scorer)
    for model in pipeline, search.fit(-X, Y), FrozenEstimator(pipeline), FrozenEstimator(search):
        assert_allclose(neg_nlpd_scorer(model, -X, Y), -np.log(2) - np.abs(NOISE).mean())


def test_a_masked_prediction_never_counts():
    mean = np.ma.masked_equal([1.0, -999, 3.0], -999)
    for form in mean, list(mean[:, None]):
        with pytest.raises(ValueError, match="mean must be finite, but is masked in row 1"):
            nmse([0, 2, 4], form)
    with pytest.raises(ValueError, match="std must be finite and above 0, but is masked in row 1"):
        coverage([0, 2, 4], 0, abs(mean))
    with pytest.warns(UserWarning, match="Left 1 of 3"):
        assert nmse([0, np.nan, 4], mean) == 0.25


def test_nmse_within_outputs():
    outputs = np.arange(60) % 3
    unit = np.array([1, 1e3, 1e-3])[outputs]
    expected = np.mean([nmse(Y[outputs == k], MEAN[outputs == k]) for k in range(3)])
    assert_allclose(nmse(unit * Y + outputs, unit * MEAN + outputs, outputs=outputs), expected)
    with pytest.warns(UserWarning, match="Left 1 rows.*doesn't vary"):
        assert nmse([0, 4, 7], [1, 3, 0], outputs=pd.Series(["a", "a", "b"])) == pytest.approx(0.25)
    for outputs, message in [
        (["a"], "outputs has 1 labels"),
        (["a", None], "missing label.*row 1"),
        (["a", "b"], "varies in no output"),
    ]:
        with pytest.raises(ValueError, match=message):
            nmse([0, 4], [1, 3], outputs=outputs)


def test_a_pooled_figure_says_so():
    with pytest.warns(UserWarning, match="of a FirstColumn.*can't be compared.*outputs="):
        assert neg_nmse_scorer(FirstColumn(), X, Y) == -nmse(Y, MEAN)
