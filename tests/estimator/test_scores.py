"""Scores, chances and updates that a search or an alarm relies on."""

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import config_context
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_validate
from sklearn.pipeline import make_pipeline

import skhmogp
from skhmogp import HMOGPLVRegressor, baselines
from skhmogp.metrics import neg_nlpd_scorer, neg_nmse_scorer
from skhmogp.model_selection import ForecastSplit, NewReplicaKFold, WithinCurveKFold

from .support import fit, moments, quick, table

X, y = table(4, 3, 8)
GENE = pd.factorize(X.gene)[0]


@pytest.mark.parametrize("kind", [HMOGPLVRegressor, getattr(baselines, baselines.__all__[0])])
def test_outputs_count_alike_and_levels_are_no_skill(kind):
    values = pd.Series((y + 100) * 10.0**GENE)
    model = kind().fit(X[::2], values[::2])
    train = values[::2].groupby(X.gene[::2])
    centre, scale = X.gene.map(train.mean()), X.gene.map(train.std(ddof=0))
    expected = r2_score(*(((v - centre) / scale)[1::2] for v in (values, model.predict(X))))
    assert_allclose(model.score(X[1::2], values[1::2]), expected, rtol=1e-6)
    assert_allclose(neg_nmse_scorer(make_pipeline(model), X[1::2], values[1::2]), expected - 1)
    noise = np.random.default_rng(0).normal(10 * GENE)
    assert abs(kind().fit(X[::2], noise[::2]).score(X[1::2], noise[1::2])) < 0.3


def test_a_constant_or_unseen_output_leaves_the_score_sound():
    values = np.where(GENE == 0, 0.0, y)
    model = HMOGPLVRegressor().fit(X[GENE < 3], values[GENE < 3])
    assert model.score(X[GENE < 3], values[GENE < 3]) > 0.9
    with pytest.warns(UserWarning, match="never seen") as caught:
        assert 0 < model.score(X, values) < 0.9
    assert len(caught) == 1


@pytest.mark.parametrize("scoring", [neg_nlpd_scorer, {"score": neg_nlpd_scorer}])
def test_the_test_rows_known_variance_is_routed(scoring):
    known, cv = np.linspace(0, 1, len(y)), WithinCurveKFold(2)
    options = {"params": {"noise_variance": known}, "return_estimator": True}
    with config_context(enable_metadata_routing=True):
        result = cross_validate(make_pipeline(quick()), X, y, cv=cv, scoring=scoring, **options)
        search = GridSearchCV(quick(), {}, cv=cv, scoring=scoring, refit=False)
        searched = search.fit(X, y, noise_variance=known).cv_results_["mean_test_score"]
    expected = [
        model[-1].log_density(X.iloc[test], y[test], known[test]).mean()
        for model, (_, test) in zip(result["estimator"], cv.split(X), strict=True)
    ]
    assert_allclose(result["test_score"], expected)
    assert_allclose(searched, np.mean(expected))
    with pytest.raises(ValueError, match="fitted with noise_variance.*routing"):
        neg_nlpd_scorer(result["estimator"][0], X, y)


@pytest.mark.parametrize("grades", [[1, 2, 3, "4+"], ["1:10", "1:20", "1:40", "1:100"]])
def test_grades_are_scored_as_spelled_where_some_are_lacking(grades):
    codes = np.digitize(y, [-0.5, 0, 0.5])
    words, test = pd.Series(pd.Categorical.from_codes(codes, grades, ordered=True)), codes % 3 > 0
    options = {"likelihood": "ordinal", "output_col": None, "replica_col": ["gene", "replicate"]}
    by_word, by_code = fit(X, words, **options), fit(X, codes, **options)
    for scorer in neg_nlpd_scorer, neg_nmse_scorer:
        assert scorer(by_word, X[test], words[test]) == scorer(by_code, X[test], codes[test])
    assert_array_equal(by_word.cdf(X, grades[1]), by_code.cdf(X, 1))


@pytest.mark.parametrize("columns", [["Chick", "Time", "Diet"], ["Time", "Chick", "Diet"]])
@pytest.mark.parametrize("diets", [[1, 2], ["fat", "lean"]])
@pytest.mark.parametrize("splitter", [WithinCurveKFold, NewReplicaKFold])
def test_splitters_notice_misplaced_columns(splitter, diets, columns):
    chick, time = np.indices((12, 8)).reshape(2, -1)
    rows = pd.DataFrame({"Chick": chick, "Time": time, "Diet": np.take(diets, chick % 2)})[columns]
    with pytest.warns(UserWarning, match="look misplaced"):
        splitter()._read(rows, None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_seen", [0, 2])
def test_new_replicas_keep_their_first_times(n_seen):
    rows = table(2, 6, 5)[0].sample(frac=0.8, random_state=0)
    step = rows.groupby("replicate").hour.rank(method="dense").to_numpy()
    splits = list(NewReplicaKFold(3, n_seen=n_seen, shuffle=True, random_state=0).split(rows))
    assert sorted(np.concatenate([test for _, test in splits])) == [*np.flatnonzero(step > n_seen)]
    for train, test in splits:
        is_new = rows.replicate.isin(rows.replicate.iloc[test]).to_numpy()
        assert rows.replicate.iloc[test].nunique() == 2
        assert_array_equal(train, np.flatnonzero(~is_new | (step <= n_seen)))


def test_new_replicas_leave_each_output_a_row_and_refuse_what_cannot_be():
    rows = X[(GENE > 0) | ((X.replicate == 1) & (X.hour > 5))]
    assert all(rows.gene.iloc[train].nunique() == 4 for train, _ in NewReplicaKFold(3).split(rows))
    with pytest.raises(ValueError, match=r"n_splits=5 is more than the 3 replica\(s\)"):
        list(NewReplicaKFold().split(X))
    for splitter in NewReplicaKFold(3), ForecastSplit():
        with pytest.raises(ValueError, match="cross_val_predict needs every row"):
            cross_val_predict(quick(), X, y, cv=splitter)


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_the_whole_updated_table_adds_only_its_new_rows(likelihood):
    values = y if likelihood == "gaussian" else np.random.default_rng(0).poisson(np.exp(y + 1))
    old = (X.replicate < 3).to_numpy()
    model = fit(X[old], values[old], likelihood=likelihood)
    with pytest.warns(UserWarning, match="Left out 64 of 96 rows, which the model holds"):
        whole = model.condition(X, values)
    assert_array_equal(moments(whole, X), moments(model.condition(X[~old], values[~old]), X))
    with pytest.warns(UserWarning, match="Left out 96 of 96"):
        assert_array_equal(moments(whole.condition(X, values), X), moments(whole, X))


@pytest.mark.filterwarnings("error::UserWarning")
def test_true_repeats_that_agree_by_chance_are_new_rows():
    first, second = np.random.default_rng(0).poisson(np.exp(y), (2, len(y)))
    model = fit(X, first, likelihood="poisson").condition(X, second)
    assert len(model._fitted.training_rows()[1]) == 2 * len(y)


def test_the_chance_of_at_most_y_is_normal_for_gaussian_values():
    model = fit(X, y)
    normal = stats.norm(*model.predict(X, return_std=True, noise_variance=0.3))
    assert_allclose(model.cdf(X, y, noise_variance=0.3), normal.cdf(y))


@pytest.mark.parametrize(
    "likelihood",
    ["student_t", "lognormal", "poisson", "negative_binomial", "bernoulli", "binomial", "ordinal"],
)
def test_the_chance_of_at_most_y_is_that_of_draws(likelihood):
    counts = np.random.default_rng(0).binomial(6, 1 / (1 + np.exp(-2 * y)))
    values = {"student_t": y, "lognormal": np.exp(y), "bernoulli": y > 0, "ordinal": 2 * (y // 1)}
    rows = X.assign(trials=6) if likelihood == "binomial" else X
    options = {"exposure_col": "trials"} if likelihood == "binomial" else {}
    model = fit(rows, values.get(likelihood, counts), likelihood=likelihood, **options)
    draws = model.sample_y(rows[::9], 20_000)
    for limit in -9, -1, 0, 0.5, 1, 2.5, 6, 1e6:
        assert_allclose(model.cdf(rows[::9], limit), np.mean(draws <= limit, axis=1), atol=0.015)


def test_a_search_on_dask_sends_each_fit_once():
    options = {"host": "127.0.0.1", "processes": False, "dashboard_address": None}
    search = GridSearchCV(quick(), {}, cv=WithinCurveKFold(2), refit=False, n_jobs=2)
    with (
        LocalCluster(
            protocol="tcp",
            n_workers=1,
            threads_per_worker=2,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
        get_task_stream() as stream,
    ):
        search.fit(X, y)
    assert 1 <= len(stream.data) <= 2


def test_a_pipeline_is_to_be_stored_whole(tmp_path):
    with pytest.raises(TypeError, match="whole pipeline with joblib.dump"):
        skhmogp.save(make_pipeline(quick()), tmp_path / "model")
