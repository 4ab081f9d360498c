"""What a user would pick instead of skhmogp.

Each peer takes training and test rows, with labels counted from 0, and x and each output's y
standardised by the training rows. It returns the mean, and the std or None.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sources import COLUMNS

Prediction = tuple[np.ndarray, np.ndarray | None]

EM_STEPS = 30
PRIOR_RECORDS = 0.3  # the weight of an identity matrix in the imputer's covariance
FPCA_KNOTS, FPCA_STEPS = 6, 100
BLOCK_ENTRIES = 4_000_000


def imputer(train: pd.DataFrame, test: pd.DataFrame) -> Prediction:
    """One multivariate normal over the shorter side of the samples × outputs table."""
    table, cells = _samples_by_outputs(train, test)
    if len(table) <= table.shape[1]:
        table, cells = table.T, cells[::-1]
    mean, variance = fill_from_normal(table)
    return mean[cells], np.sqrt(variance[cells])


def fill_from_normal(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean and variance given its row, under a normal that EM fits to the rows."""
    n_records, n_variables = table.shape
    seen, identity = ~np.isnan(table), np.eye(n_variables)
    centre = np.nansum(table, axis=0) / seen.sum(axis=0).clip(1)
    covariance = np.nanvar(table) * identity
    for _ in range(EM_STEPS - 1):
        weights, information = np.empty_like(table), np.zeros_like(identity)
        for rows, precision in _precisions(covariance, seen):
            weights[rows] = _weights(precision, table[rows] - centre)
            information += precision.sum(axis=0)
        filled = centre + weights @ covariance
        centre = filled.mean(axis=0)
        uncertainty = n_records * covariance - covariance @ information @ covariance
        squares = n_records * np.cov(filled, rowvar=False, bias=True) + uncertainty
        covariance = (squares + PRIOR_RECORDS * identity) / (n_records + PRIOR_RECORDS)
    mean, variance = np.empty((2, *table.shape))
    for rows, precision in _precisions(covariance, seen):
        mean[rows] = centre + _weights(precision, table[rows] - centre) @ covariance
        variance[rows] = covariance.diagonal() - (precision @ covariance * covariance).sum(axis=1)
    return mean, variance


def _precisions(covariance: np.ndarray, seen: np.ndarray):
    """For blocks of rows, the inverse covariance of what each has seen, padded with zeros."""
    size = max(1, BLOCK_ENTRIES // covariance.size)
    for start in range(0, len(seen), size):
        rows = slice(start, start + size)
        both = seen[rows, :, None] & seen[rows, None, :]
        yield rows, both * np.linalg.inv(np.where(both, covariance, np.eye(len(covariance))))


def _weights(precision: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    return (precision @ np.nan_to_num(residuals)[:, :, None])[:, :, 0]


def trees(train: pd.DataFrame, test: pd.DataFrame) -> Prediction:
    """scikit-learn's iterative imputer with extra trees, on the samples × outputs table."""
    table, cells = _samples_by_outputs(train, test)
    forest = ExtraTreesRegressor(n_estimators=50, random_state=0)
    filler = IterativeImputer(forest, max_iter=3, keep_empty_features=True, random_state=0)
    return filler.fit_transform(table)[cells], None


def _samples_by_outputs(train: pd.DataFrame, test: pd.DataFrame) -> tuple[np.ndarray, tuple]:
    """The training values with NaN elsewhere, and the test rows' cells."""
    rows = pd.concat([train[COLUMNS], test[COLUMNS]])
    cells = np.array([rows.groupby(["replica", "x"]).ngroup(), rows.output])
    table = np.full(cells.max(axis=1) + 1, np.nan)
    table[tuple(cells[:, : len(train)])] = train.y
    return table, tuple(cells[:, len(train) :])


def boosting(train: pd.DataFrame, test: pd.DataFrame) -> Prediction:
    """scikit-learn's gradient boosting, with small leaves and labels as categories."""
    categories = [name for name in COLUMNS[:2] if pd.concat([train, test])[name].max() < 255]
    model = HistGradientBoostingRegressor(
        max_iter=300, min_samples_leaf=3, categorical_features=categories or None, random_state=0
    )
    return model.fit(train[COLUMNS], train.y).predict(test[COLUMNS]), None


def line(train: pd.DataFrame, test: pd.DataFrame) -> Prediction:
    """Straight lines between a curve's points; past them, a line through the last four."""
    mean, curves = np.empty(len(test)), train.groupby("curve").indices
    for curve, places in test.groupby("curve").indices.items():
        wanted = test.iloc[places]
        if curve in curves:
            seen = train.iloc[curves[curve]]
        else:  # the output's other replicas stand in
            seen = train[train.output == wanted.output.iloc[0]]
        x, at = np.unique(seen.x, return_inverse=True)
        y = np.bincount(at, seen.y) / np.bincount(at)
        onward = np.polyval(np.polyfit(x[-4:], y[-4:], 1), wanted.x) if len(x) > 1 else y[0]
        mean[places] = np.where(wanted.x <= x[-1], np.interp(wanted.x, x, y), onward)
    return mean, None


def mixed(train: pd.DataFrame, test: pd.DataFrame) -> Prediction:
    """statsmodels' mixed model for each output: a line, with a random intercept and slope."""
    return _each_output(partial(_mixed_model, n_knots=2), train, test)


def mixed_spline(train: pd.DataFrame, test: pd.DataFrame) -> Prediction:
    """The same around a natural spline with four knots, for curves that bend."""
    return _each_output(partial(_mixed_model, n_knots=4), train, test)


def _mixed_model(train: pd.DataFrame, test: pd.DataFrame, n_knots: int) -> Prediction:
    from statsmodels.regression.mixed_linear_model import MixedLM

    knots = np.quantile(train.x.unique(), np.linspace(0, 1, min(n_knots, train.x.nunique())))
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")

    def designs(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        x = rows.x.to_numpy()
        inside = x.clip(knots[0], knots[-1])
        fixed = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
        return fixed, np.column_stack([np.ones(len(x)), x])

    fixed, random = designs(train)
    fit = MixedLM(train.y.to_numpy(), fixed, train.replica.to_numpy(), random).fit()
    between, coefficients = np.asarray(fit.cov_re), np.asarray(fit.fe_params)

    # Predictions follow from the fitted variances, since statsmodels' own leave out the error
    # of the fixed effects and fail where the random effects' covariance is singular.
    gains, information = {}, np.zeros((len(knots), len(knots)))
    for replica, rows in train.groupby("replica").indices.items():
        covariance = random[rows] @ between @ random[rows].T + fit.scale * np.eye(len(rows))
        gains[replica] = rows, np.linalg.solve(covariance, random[rows] @ between).T
        information += fixed[rows].T @ np.linalg.solve(covariance, fixed[rows])
    residuals, (mean, variance) = (
        train.y.to_numpy() - fixed @ coefficients,
        np.empty((2, len(test))),
    )
    for replica, places in test.groupby("replica").indices.items():
        rows, gain = gains.get(replica, ([], np.empty((2, 0))))
        new_fixed, new_random = designs(test.iloc[places])
        mean[places] = new_fixed @ coefficients + new_random @ gain @ residuals[rows]
        own = new_random @ (between - gain @ random[rows] @ between) * new_random
        lever = new_fixed - new_random @ gain @ fixed[rows]
        common = np.linalg.solve(information, lever.T).T * lever
        variance[places] = own.sum(axis=1) + common.sum(axis=1) + fit.scale
    return mean, np.sqrt(variance)


def fpca(train: pd.DataFrame, test: pd.DataFrame) -> Prediction:
    """Functional principal components at full rank (James, Hastie and Sugar, 2000).

    A replica is a natural spline for each output. EM fits one normal to all their coefficients.
    """
    knots = np.quantile(train.x.unique(), np.linspace(0, 1, min(FPCA_KNOTS, train.x.nunique())))
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    n_outputs = max(train.output.max(), test.output.max()) + 1
    seen, wanted = (
        np.einsum("nd,nk->ndk", np.eye(n_outputs)[rows.output], spline(rows.x)).reshape(
            len(rows), -1
        )
        for rows in (train, test)
    )
    y, output, identity = train.y.to_numpy(), train.output.to_numpy(), np.eye(seen.shape[1])
    centre, between, noise = np.zeros(len(identity)), identity, np.full(n_outputs, 0.1)
    replicas = train.groupby("replica").indices

    def posterior(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        across = seen[rows] @ between
        gain = np.linalg.solve(across @ seen[rows].T + np.diag(noise[output[rows]]), across).T
        return centre + gain @ (y[rows] - seen[rows] @ centre), between - gain @ across

    for _ in range(FPCA_STEPS):
        means, within, squares = [], 0 * identity, np.empty(len(y))
        for rows in replicas.values():
            mean, covariance = posterior(rows)
            means, within = [*means, mean], within + covariance
            squares[rows] = (y[rows] - seen[rows] @ mean) ** 2
            squares[rows] += np.sum(seen[rows] @ covariance * seen[rows], axis=1)
        centre = np.mean(means, axis=0)
        between = ((means - centre).T @ (means - centre) + within) / len(means)
        noise = (train.assign(y=squares).groupby("output").y.mean() + 1e-8).to_numpy()
    result = np.empty((2, len(test)))
    for replica, places in test.groupby("replica").indices.items():
        mean, covariance = posterior(replicas.get(replica, np.zeros(0, dtype=int)))
        lines = wanted[places]
        result[:, places] = lines @ mean, np.sum(lines @ covariance * lines, axis=1)
    return result[0], np.sqrt(result[1] + noise[test.output])


def gpy_hgp(train: pd.DataFrame, test: pd.DataFrame) -> Prediction:
    """GPy's hierarchical GP, one for each output."""
    return _each_output(partial(_gpy, levels=["replica"]), train, test)


def gpy_dhgp(train: pd.DataFrame, test: pd.DataFrame) -> Prediction:
    """GPy's hierarchical GP with the outputs as a further level."""
    return _gpy(train, test, ["output", "curve"])


def _gpy(train: pd.DataFrame, test: pd.DataFrame, levels: list[str]) -> Prediction:
    import GPy

    seen, wanted = (rows[["x", *levels]].to_numpy(float) for rows in (train, test))
    layers = [GPy.kern.Matern32(1) for _ in range(1 + len(levels))]
    model = GPy.models.GPRegression(
        seen, train.y.to_numpy()[:, None], GPy.kern.Hierarchical(layers)
    )
    model.optimize()
    mean, variance = model.predict(wanted)
    return mean.ravel(), np.sqrt(variance.ravel())


def _each_output(predict: Callable, train: pd.DataFrame, test: pd.DataFrame) -> Prediction:
    result, seen = np.empty((2, len(test))), train.groupby("output")
    for output, places in test.groupby("output").indices.items():
        result[:, places] = predict(seen.get_group(output), test.iloc[places])
    return result[0], result[1]


PEERS = {
    peer.__name__: peer
    for peer in (imputer, trees, boosting, line, mixed, mixed_spline, fpca, gpy_hgp, gpy_dhgp)
}
# Imported ahead, so that no peer is timed for it.
LIBRARIES = {"mixed": "statsmodels.regression.mixed_linear_model", "gpy": "GPy"}
