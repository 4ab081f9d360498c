"""A population model forecasts new replicas as its fit does, and holds nothing of the old ones."""

import gc
import pickle
from types import FunctionType, ModuleType

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skhmogp
from skhmogp import HMOGPLVRegressor, analysis, plotting
from skhmogp._model.likelihoods import LIKELIHOODS
from skhmogp.metrics import neg_nlpd_scorer

N_KNOWN = 60
DESIGN = {"group_col": "arm", "covariate_col": "age", "batch_col": "plate"}


def cohort(likelihood="gaussian", n_subjects=N_KNOWN + 20):
    """X, y, and masks of the known subjects' rows and of the new ones' early and later rows."""
    rng = np.random.default_rng(0)
    subject, visit, marker = np.indices((n_subjects, 5, 3)).reshape(3, -1)
    year = visit + rng.uniform(0, 0.8, (n_subjects, 5))[subject, visit]
    level, slope, age = rng.normal(size=(3, n_subjects))[:, subject]
    plate = (subject // 2 + visit) % 3
    curve = np.sin(year + marker) + np.cos(marker) * level + 0.1 * slope * year
    curve += 0.5 * (subject % 2) + 0.2 * age + 0.2 * plate
    share, noise = 1 / (1 + np.exp(-curve)), 0.3 * rng.normal(size=len(year))
    y = {
        "student_t": curve + 0.2 * rng.standard_t(3, len(year)),
        "lognormal": np.exp(curve + noise),
        "poisson": rng.poisson(np.exp(curve + 1)),
        "negative_binomial": rng.poisson(np.exp(curve + noise + 2)),
        "bernoulli": rng.binomial(1, share),
        "binomial": rng.binomial(20, share),
        "ordinal": np.digitize(curve + 0.5 * rng.logistic(size=len(year)), [-0.5, 0.5, 1.5]),
    }.get(likelihood, curve + noise)
    X = pd.DataFrame({"marker": marker, "subject": [f"patient-{n}" for n in subject], "year": year})
    X = X.assign(arm=subject % 2, age=age, plate=plate)
    is_known = subject < N_KNOWN
    return X, y, is_known, ~is_known & (visit < 3), ~is_known & (visit >= 3)


X, y, KNOWN, EARLY, LATER = cohort()


@pytest.fixture(scope="module")
def model():
    return HMOGPLVRegressor(**DESIGN, noise="curve").fit(X[KNOWN], y[KNOWN])


@pytest.mark.parametrize("kind", [*(each.name for each in LIKELIHOODS), "censored"])
def test_it_forecasts_as_well_as_the_whole_model(kind):
    rows, values, known, early, later = cohort(kind, 2 * N_KNOWN)
    rows, options = rows[["marker", "subject", "year", "arm"]], {"likelihood": kind}
    if kind == "binomial":
        rows, options = rows.assign(trials=20), options | {"exposure_col": "trials"}
    if kind == "censored":
        rows, options = rows.assign(side=-1 * (values < 0)), {"censored_col": "side"}
        values = values.clip(0)
    whole = HMOGPLVRegressor(group_col="arm", **options).fit(rows[known], values[known])
    before, after = (
        [neg_nlpd_scorer(each, rows[later], values[later]) for each in pair]
        for pair in zip(
            *((m, m.condition(rows[early], values[early])) for m in (whole, whole.population())),
            strict=True,
        )
    )
    assert abs(before[0] - before[1]) < 0.01
    assert abs(after[0] - after[1]) < 0.03
    assert after[1] > before[1]


@pytest.mark.parametrize("change", [{}, {"plate": 7}, {"arm": 7}, {"marker": 7}, {"year": 7.0}])
@pytest.mark.filterwarnings("ignore:.*never seen in fit")
def test_it_predicts_a_stranger_as_the_whole_model(model, change):
    rows, population = X[~KNOWN].assign(**change), model.population()
    for method in "predict", "predict_trend":
        found, expected = (getattr(m, method)(rows, return_std=True) for m in (population, model))
        assert_allclose(found, expected, atol=0.04)


def test_it_reports_what_the_whole_model_does(model):
    population, rows = model.population(), X[LATER]
    assert population.score(rows, y[LATER]) == pytest.approx(model.score(rows, y[LATER]), abs=0.005)
    assert_allclose(population.predict_slope(rows), model.predict_slope(rows), atol=0.1)
    assert_allclose(population.output_correlation(), model.output_correlation())
    assert_array_equal(population.variance_components().noise, model.variance_components().noise)
    assert (population.elbo_, population.kernel_) == (model.elbo_, model.kernel_)


def test_condition_is_that_of_the_joint_normal_and_of_one_replica_at_a_time(model):
    population, own = model.population(), (X.subject == "patient-70").to_numpy()
    mean, covariance = population.predict(X[own], return_cov=True)
    seen, asked = EARLY[own], LATER[own]
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, asked]).T
    first = EARLY & (X.year < 1).to_numpy()
    stepwise = population.condition(X[first], y[first])
    stepwise = stepwise.condition(X[EARLY & ~first], y[EARLY & ~first])
    for updated in population.condition(X[own & EARLY], y[own & EARLY]), stepwise:
        found, joint = updated.predict(X[LATER], return_cov=True)
        mine = own[LATER]
        assert_allclose(found[mine], mean[asked] + gain @ (y[own] - mean)[seen], atol=1e-6)
        assert_allclose(
            joint[mine][:, mine], (covariance[asked] - gain @ covariance[seen])[:, asked], atol=1e-6
        )
        assert_allclose(
            updated.predict(X[LATER], return_std=True), [found, np.diag(joint) ** 0.5], atol=1e-6
        )
        assert_allclose(updated.predict_trend(X), population.predict_trend(X))
        assert pickle.dumps(updated.population()) == pickle.dumps(population)


def reachable(root):
    """The bytes of every array and text that an object keeps alive."""
    found, visited, waiting = [], set(), [root]
    while waiting:
        node = waiting.pop()
        if id(node) in visited or isinstance(node, type | ModuleType | FunctionType):
            continue
        visited.add(id(node))
        if isinstance(node, np.ndarray):
            found.append(node.tobytes())
            waiting += [node.base, *(node.flat if node.dtype == object else ())]
        found += [node.encode()] if isinstance(node, str) else []
        waiting += gc.get_referents(node)
    return b"".join(found)


def test_it_holds_nothing_of_any_one_replica(tmp_path):
    values = np.where(X.index == 5, 99, y)
    with pytest.warns(UserWarning, match="far outside"):
        model = HMOGPLVRegressor(**DESIGN, noise="curve").fit(X[KNOWN], values[KNOWN])
    data = model._fitted.posterior.data
    traces = [b"patient-", b"far outside", data.rows.x[:4].tobytes()]
    traces += [value.tobytes() for value in np.r_[data.y, data.rows.covariate[:, 0]]]
    for each, expected in (model, True), (model.population(), False):
        skhmogp.save(each, tmp_path / "model")
        for content in reachable(each), pickle.dumps(each), (tmp_path / "model").read_bytes():
            assert {trace in content for trace in traces} == {expected}
    assert model.population().noise_variance_.shape == (3,)


@pytest.mark.parametrize("levels", ["subject", ["site", "subject"]])
def test_it_is_stored_with_the_replicas_that_it_has_learned(levels, tmp_path):
    rows = X.assign(site=X.subject.str[-1]) if isinstance(levels, list) else X
    whole = HMOGPLVRegressor(replica_col=levels, **DESIGN).fit(rows[KNOWN], y[KNOWN])
    population = whole.population()
    for each, count in (population, 0), (population.condition(rows[EARLY], y[EARLY]), 20):
        skhmogp.save(each, tmp_path / "model")
        for restored in skhmogp.load(tmp_path / "model"), pickle.loads(pickle.dumps(each)):
            assert len(restored.replicas_) == count
            assert_array_equal(*(m.predict(rows[LATER], return_std=True) for m in (restored, each)))
    assert each.score(rows[LATER], y[LATER]) > 0.7
    assert len(population.set_params(warm_start=True).fit(rows, y).replicas_) == N_KNOWN + 20


@pytest.mark.parametrize(
    "ask",
    [
        HMOGPLVRegressor.summary,
        analysis.trend_test,
        analysis.group_test,
        analysis.outliers,
        analysis.curve_features,
        plotting.plot_curves,
    ],
)
def test_what_needs_the_rows_says_so(model, ask):
    with pytest.raises(ValueError, match=r"needs the training rows.*population\(\)"):
        ask(model.population().condition(X[EARLY], y[EARLY]))


def test_refusals(model):
    with pytest.raises(ValueError, match="can't learn the new output 7"):
        model.population().condition(X[EARLY].assign(marker=7), y[EARLY])
    few, values = X[:45], y[:45]
    for options, columns, message in [
        ({"solver": "lbfgs"}, ["marker", "subject", "year"], "solver='em'"),
        ({"replica_col": None}, ["marker", "year"], "replica_col"),
    ]:
        with pytest.raises(ValueError, match=message):
            HMOGPLVRegressor(optimizer=None, **options).fit(few[columns], values).population()


def test_counts_are_forecast_and_stored_after_rows_of_one_output():
    rows, counts, *_ = cohort("negative_binomial")
    whole = HMOGPLVRegressor(likelihood="negative_binomial", **DESIGN).fit(
        rows[KNOWN], counts[KNOWN]
    )
    seen = EARLY & (rows.marker == 0).to_numpy()
    expected, found = (
        pickle.loads(pickle.dumps(each.condition(rows[seen], counts[seen]))).predict(rows[LATER])
        for each in (whole, whole.population())
    )
    assert np.median(np.abs(np.log(found / expected))) < 0.05
