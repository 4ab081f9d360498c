"""What outputs share sample by sample, on generated tables and through the whole interface."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skhmogp import HMOGPLVRegressor

from ...estimator.generated import error, held, with_factors
from ...estimator.support import moments
from ...solvers.forcing import at_full_rank

# Each route's table and parameters. With few inducing inputs the samples get a layer of their own.
ROUTES = {
    "low rank": ({}, {}),
    "sample layer": ({"n_points": 30, "n_replicas": 2}, {"n_inducing": 12}),
    "full rank": ({"n_outputs": 150, "n_points": 10}, {}),
}
NOISE = 0.2
pytestmark = pytest.mark.filterwarnings("ignore:.*never seen")


@pytest.fixture(scope="module", params=ROUTES)
def case(request):
    shape, params = ROUTES[request.param]
    drawn = with_factors(0, 3, **shape)
    with at_full_rank():
        model = HMOGPLVRegressor(**params).fit(*drawn.training)
    inner = model._fitted.posterior.model
    assert bool(inner.wishart) == (request.param == "full rank")
    assert ("sample" in inner.shared) == (request.param == "sample layer")
    return model, drawn


def curve_covariance(model, rows):
    return model.predict(rows, return_cov=True, include_noise=False)[1]


def sample_covariance(model):
    """Between outputs, at a sample never seen: what is lost a moment later."""
    rows = pd.DataFrame({"gene": model.outputs_, "replicate": 0, "hour": 3.5})
    both = curve_covariance(model, pd.concat([rows, rows.assign(hour=3.5 + 1e-6)]))
    lost = both[: len(rows), : len(rows)] - both[: len(rows), len(rows) :]
    return (lost + lost.T) / 2


def planted_covariance(drawn):
    effects = (drawn.truth - drawn.smooth).reshape(drawn.X.gene.nunique(), -1)
    return effects @ effects.T / effects.shape[1]


@pytest.mark.parametrize("route", ["low rank", "full rank"])
def test_without_sample_effects_in_the_data_the_term_costs_under_two_percent(route):
    squares = np.zeros(2)
    for seed in range(2):
        drawn = with_factors(seed, 0, **ROUTES[route][0])
        for index, switch in enumerate([True, False]):
            model = HMOGPLVRegressor(sample_effects=switch).fit(*drawn.training)
            squares[index] += error(model, drawn.X[drawn.hidden], drawn.y[drawn.hidden]) ** 2
    assert squares[0] < 1.02 * squares[1]


def test_three_planted_factors_are_found(case):
    model, drawn = case
    learned, (sizes, directions) = (
        sample_covariance(model),
        np.linalg.eigh(planted_covariance(drawn)),
    )
    found = np.diag(directions.T @ learned @ directions)
    assert_allclose(np.log2(found[-3:]), np.log2(sizes[-3:]), atol=1.5)
    assert found[-3:].sum() > 2 / 3 * found.sum()
    assert np.sqrt(model.noise_variance_.mean()) == pytest.approx(NOISE, rel=0.15)
    # Knowing all but the factors would leave an error of 0.55.
    assert error(model, drawn.X[drawn.hidden], drawn.y[drawn.hidden]) < 0.3


def test_the_data_choose_the_rank():
    sizes = np.linalg.eigvalsh(
        sample_covariance(HMOGPLVRegressor().fit(*with_factors(1, 3).training))
    )
    assert sizes[-3] > 5 * sizes[-4]


def test_the_intervals_hold_beside_planted_factors(case):
    model, drawn = case
    # A new table of noise on the same hidden truth, so that the share has little chance error.
    rows, truth = drawn.X[drawn.hidden], drawn.truth[drawn.hidden]
    assert (
        0.93
        <= held(model, rows, np.random.default_rng(0).normal(truth, NOISE, (50, len(truth))))
        <= 0.97
    )


def test_an_unseen_sample_adds_variance_and_no_mean(case):
    model, drawn = case
    seen = drawn.X[(drawn.X.hour == 3) & (drawn.X.replicate == 0)]
    unseen, smooth = seen.assign(hour=3 + 1e-6), drawn.smooth[seen.index]
    assert error(model, unseen, smooth) < 0.6 * error(model, seen, smooth)
    there, beside = (np.diag(curve_covariance(model, rows)).mean() for rows in (seen, unseen))
    assert beside - there == pytest.approx(np.diag(planted_covariance(drawn)).mean(), rel=0.4)


def mixed_rows(drawn):
    rows = drawn.X[
        drawn.X.gene.isin([0, 1, 2]) & drawn.X.hour.isin([2, 3]) & (drawn.X.replicate < 2)
    ]
    others = [{"hour": 4.5}, {"replicate": 99}, {"gene": 999}, {"hour": 50.0}]
    return pd.concat([rows, *(rows[::3].assign(**each) for each in others)])


@pytest.mark.parametrize("include_noise", [True, False])
def test_covariance_and_draws_have_the_marginals(case, include_noise):
    model, rows = case[0], mixed_rows(case[1])
    mean, std = model.predict(rows, return_std=True, include_noise=include_noise)
    same, covariance = model.predict(rows, return_cov=True, include_noise=include_noise)
    correlation = covariance / np.outer(std, std)
    assert_allclose([same, np.diag(covariance)], [mean, std**2])
    assert np.linalg.eigvalsh(correlation).min() > -1e-6
    draws = (model.sample_y(rows, 20_000, include_noise=include_noise).T - mean) / std
    assert_allclose(draws.T @ draws / len(draws), correlation, atol=0.05)


def test_the_trend_holds_no_sample_effects(case):
    model, drawn = case
    rows = drawn.X[drawn.X.replicate == 0]
    trend, std = model.predict_trend(rows, return_std=True)
    assert_allclose(trend, model.predict(rows.assign(replicate=99)), atol=1e-6)
    assert_allclose(trend, model.predict_trend(rows.assign(hour=rows.hour + 1e-7)), atol=1e-4)
    truth = pd.Series(drawn.smooth).groupby([drawn.X.gene, drawn.X.hour]).mean().to_numpy()
    assert np.mean(np.abs(trend - truth) < 2 * std) > 0.85


def test_summaries_count_the_sample_effects(case):
    model, drawn = case
    curves = drawn.truth.reshape(len(model.outputs_), -1)
    planted = np.diag(planted_covariance(drawn)) / (curves.var(axis=1) + NOISE**2)
    shares = model.variance_components()
    assert set(shares) == {"shared_trend", "shared_replica", "own_trend", "own_replica", "noise"}
    assert planted.mean() - 0.1 < shares.shared_replica.mean() < planted.mean() + 0.25
    assert np.corrcoef(shares.shared_replica, planted)[0, 1] > 0.5
    pairs = np.triu_indices(len(curves), 1)
    assert np.corrcoef(model.output_correlation()[pairs], np.corrcoef(curves)[pairs])[0, 1] > 0.75


@pytest.mark.parametrize("new", ["output", "sample", "replica"])
def test_conditioning_gives_a_new_output_its_loadings_and_a_new_sample_its_factors(case, new):
    whole, drawn = case
    X = drawn.X
    late = {"output": X.gene < 3, "sample": X.hour == 4, "replica": X.replicate == 1}[
        new
    ].to_numpy()
    first, then, asked = ~late & ~drawn.hidden, late & ~drawn.hidden, late & drawn.hidden
    model = HMOGPLVRegressor(**whole.get_params()).fit(X[first], drawn.y[first])
    after = model.condition(X[then], drawn.y[then])
    before, now, refitted = (
        error(each, X[asked], drawn.y[asked]) for each in (model, after, whole)
    )
    assert now < min(0.8 * before, 1.25 * refitted)
    assert held(after, X[asked], drawn.y[asked]) > 0.85


def test_a_warm_start_ends_sooner_at_the_same_fit(case):
    model, drawn = case
    again = copy.deepcopy(model).set_params(warm_start=True).fit(*drawn.training)
    assert again.n_iter_ < model.n_iter_
    assert error(again, drawn.X, model.predict(drawn.X)) < NOISE / 3


@pytest.mark.parametrize(
    "params",
    [{"replica_col": ["batch", "replicate"]}, {"batch_size": 12, "sample_effects": True}],
    ids=["nested", "mini-batches"],
)
def test_other_ways_to_fit_find_the_factors_too(params):
    drawn = with_factors(0, 3)
    X = drawn.X.assign(batch=drawn.X.replicate // 2) if "replica_col" in params else drawn.X
    model = HMOGPLVRegressor(random_state=0, **params).fit(X[~drawn.hidden], drawn.training[1])
    assert error(model, X[drawn.hidden], drawn.y[drawn.hidden]) < 0.3
    assert held(model, X[drawn.hidden], drawn.y[drawn.hidden]) > 0.9


def test_two_jobs_give_the_result_of_one(case):
    model, drawn = case
    params = model.get_params() | {"max_iter": 3}
    one, two = (HMOGPLVRegressor(**params | {"n_jobs": n}).fit(*drawn.training) for n in (1, 2))
    assert_array_equal(moments(one, drawn.X), moments(two, drawn.X))


def test_the_term_switches_itself_off_where_each_output_has_its_own_inputs():
    X, y = with_factors(0, 0, n_outputs=4, n_points=6).training
    X = X.assign(hour=X.hour + X.gene / 10)
    on, off = (
        HMOGPLVRegressor(sample_effects=each, max_iter=5).fit(X, y) for each in (True, False)
    )
    assert_array_equal(moments(on, X), moments(off, X))
