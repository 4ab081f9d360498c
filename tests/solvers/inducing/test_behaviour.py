"""What the defaults recover from data with a known truth."""

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from skhmogp import HMOGPLVRegressor
from skhmogp.datasets import make_hierarchical
from skhmogp.metrics import coverage, nmse

from .curves import draw, table

pytestmark = pytest.mark.slow


def test_sums_and_differences_correlate_and_fill_each_others_gaps():
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 20)
    f, g = draw(rng, x, 2, 6)
    X, y = table(np.array([f, g, f + g, f - g]), x, rng, noise=0.05)
    hidden = (X[:, 0] == 2) & (X[:, 2] > 3) & (X[:, 2] < 7)
    model = HMOGPLVRegressor().fit(X[~hidden], y[~hidden])
    correlation = model.output_correlation()
    assert min(correlation[2, 0], correlation[3, 0], correlation[2, 1]) > 0.5
    assert correlation[3, 1] < -0.5
    mine = (X[:, 0] == 2) & ~hidden
    alone = HMOGPLVRegressor().fit(X[mine], y[mine])
    assert nmse(y[hidden], model.predict(X[hidden])) < 0.1 * nmse(
        y[hidden], alone.predict(X[hidden])
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_sharing_does_no_harm_among_unrelated_outputs():
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 60)
    X, y = table(draw(rng, x, 12, 1), x, rng, noise=0.2)
    train = rng.random(len(y)) < 0.5
    ours = HMOGPLVRegressor().fit(X[train], y[train]).predict(X[~train])
    separate = np.empty(len(y))
    for output in range(12):
        mine = X[:, 0] == output
        kernel = ConstantKernel() * Matern() + WhiteKernel(0.1)
        peer = GaussianProcessRegressor(kernel, normalize_y=True)
        separate[mine] = peer.fit(X[mine & train, 2:], y[mine & train]).predict(X[mine, 2:])
    assert nmse(y[~train], ours) < 1.05 * nmse(y[~train], separate[~train])


def test_very_different_noise_variances_are_recovered():
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 40)
    curves = draw(rng, x, 2, 1, lengthscale=2) + 0.3 * draw(rng, x, 2, 4, lengthscale=2)
    X, y = table(curves, x, rng, noise=np.array([0.1, 1.0])[:, None, None])
    ratio = HMOGPLVRegressor().fit(X, y).noise_variance_ / [0.01, 1]
    assert np.all((ratio > 1 / 1.5) & (ratio < 1.5))


def test_an_output_with_one_row_follows_its_neighbours_with_wide_intervals():
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 15)
    shape = np.sin(x) + 0.3 * draw(rng, x, 1, 3)
    X, y = table(shape * rng.uniform(0.6, 1.4, (10, 1, 1)), x, rng, noise=0.1)
    hidden = X[:, 0] == 0
    hidden[3] = False
    model = HMOGPLVRegressor().fit(X[~hidden], y[~hidden])
    mean, std = model.predict(X, return_std=True)
    assert nmse(y[hidden], mean[hidden]) < 0.3
    assert np.std(mean[hidden]) > 0.5 * np.std(y[hidden])
    assert coverage(y[hidden], mean[hidden], std[hidden]) > 0.85
    assert std[hidden].mean() > 1.2 * std[X[:, 0] > 0].mean()


def test_the_spread_grows_away_from_the_data_and_for_a_replica_never_seen():
    X, y = make_hierarchical(8, 3, 10, random_state=0)
    kept = (X[:, 0] != 0) | (X[:, 1] != 2)
    model = HMOGPLVRegressor().fit(X[kept], y[kept])
    last = X[kept & (X[:, 0] == 0), 2].max()
    away = model.predict([[0, 0, x] for x in (last, 10.7, 12, 30)], return_std=True)[1]
    assert np.all(np.diff(away) > 0)
    x = np.linspace(1, 9, 20)
    seen_elsewhere, never = (
        model.predict([[0, replica, each] for each in x], return_std=True)[1] for replica in (2, 9)
    )
    assert np.all(never > seen_elsewhere)


@pytest.mark.parametrize("cycles", [6, 25])
def test_fine_signal_in_dense_curves_is_not_taken_for_noise(cycles):
    """Twenty inducing inputs cannot follow these curves."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 400)
    curves = np.sin(2 * np.pi * cycles * x) + 0.2 * draw(rng, x, 2, 2, lengthscale=0.03)
    X, y = table(curves, x, rng, noise=0.05)
    train = rng.random(len(y)) < 0.5
    model = HMOGPLVRegressor().fit(X[train], y[train])
    mean, std = model.predict(X[~train], return_std=True)
    assert nmse(y[~train], mean) < 0.025
    assert 0.9 < coverage(y[~train], mean, std) < 0.99
    assert np.all(model.noise_variance_ < 3 * 0.05**2)
    covariance = model.predict(X[~train][::7], return_cov=True)[1]
    np.testing.assert_allclose(np.diag(covariance), std[::7] ** 2, rtol=1e-5)
    assert np.linalg.eigvalsh(covariance).min() > 0


def test_replicas_in_separate_periods_are_not_taken_for_noise():
    X, y = make_hierarchical(4, 8, 20, random_state=0)
    X[:, 2] += 100 * X[:, 1]
    assert HMOGPLVRegressor().fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.65


def test_a_small_table_has_an_inducing_input_on_every_row():
    X, y = make_hierarchical(1, 1, 30, random_state=0)
    model = HMOGPLVRegressor(output_col=None, replica_col=None).fit(X[:, 2:], y)
    std = model.predict(X[:, 2:], return_std=True)[1]
    assert std.max() < 1.5 * np.median(std)


@pytest.mark.parametrize(("kind", "n_outputs"), [("linear", 12), ("rbf", 40)])
def test_outputs_in_their_own_units_are_predicted_as_well(kind, n_outputs):
    X, y = make_hierarchical(
        n_outputs, 4, 20, common_inputs=True, latent_kernel=kind, random_state=0
    )
    rng, output = np.random.default_rng(0), X[:, 0].astype(int)
    y = y / np.sqrt(np.bincount(output, y**2) / 80)[output]
    scale, offset = 10 ** rng.uniform(-3, 3, (2, n_outputs))[:, output]
    train = rng.random(len(y)) < 0.5
    plain = HMOGPLVRegressor().fit(X[train], y[train]).predict(X)
    moved = HMOGPLVRegressor().fit(X[train], (y * scale + offset)[train]).predict(X)
    errors = [nmse(y[~train], mean[~train]) for mean in (plain, (moved - offset) / scale)]
    assert errors[1] < 1.15 * errors[0]


def test_a_centre_is_never_taken_as_exact():
    """Curves centred before the split reveal a lone hidden point, up to four centre errors."""
    rng, x = np.random.default_rng(0), np.arange(4.0)
    curves = rng.normal(size=(300, 1, 4)) * np.ones((1, 2, 1))
    X, y = table(curves - curves.mean(axis=(1, 2), keepdims=True), x, rng, noise=0.05)
    hidden = (X[:, 0] < 60) & (X[:, 2] == 0)
    _, std = HMOGPLVRegressor().fit(X[~hidden], y[~hidden]).predict(X[hidden], return_std=True)
    assert std.mean() > 0.25


def test_a_kernel_without_a_variance_lets_the_own_trend_vanish():
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 20)
    curves = np.linspace(0.5, 2, 8)[:, None, None] * (draw(rng, x, 1, 1) + draw(rng, x, 1, 4))
    model = HMOGPLVRegressor(kernel=Matern(1.5)).fit(*table(curves, x, rng, noise=0.02))
    assert model.variance_components()["own_trend"].max() < 1e-3


def test_the_bound_chooses_the_latent_kernel_that_made_the_data():
    kinds = []
    for kind in ("linear", "rbf"):
        X, y = make_hierarchical(60, 2, 12, common_inputs=True, latent_kernel=kind, random_state=1)
        kinds.append(HMOGPLVRegressor().fit(X, y)._fitted.posterior.solution.model.latent.name)
    assert kinds == ["linear", "rbf"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "params",
    [
        {"inference": "kronecker"},
        {"batch_size": 4, "max_iter": 400, "learning_rate": 0.03},
        {"optimizer": "adam", "max_iter": 200, "learning_rate": 0.05},
    ],
    ids=str,
)
def test_other_inference_comes_close_to_the_default(params):
    X, y = make_hierarchical(12, 3, 12, common_inputs=True, latent_kernel="linear", random_state=0)
    train = np.random.default_rng(0).random(len(y)) < 0.6
    errors = [
        nmse(
            y[~train],
            HMOGPLVRegressor(**each, random_state=0).fit(X[train], y[train]).predict(X[~train]),
        )
        for each in ({}, params)
    ]
    assert errors[1] < 1.25 * errors[0]
