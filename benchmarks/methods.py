"""skhmogp and its peers behind one interface, each run in a process of its own."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from cases import COLUMNS, figures, splits
from sklearn.ensemble import HistGradientBoostingRegressor

from skhmogp import HMOGPLVRegressor

Prediction = tuple[np.ndarray, np.ndarray | None]


def skhmogp(train: pd.DataFrame, test: pd.DataFrame, **params: Any) -> Prediction:
    model = HMOGPLVRegressor(**{"random_state": 0} | params).fit(train[COLUMNS], train.y)
    return model.predict(test[COLUMNS], return_std=True)


def gpy_hgp(train: pd.DataFrame, test: pd.DataFrame) -> Prediction:
    """GPy's hierarchical GP, one for each output."""
    result = np.empty((2, len(test)))
    for output, places in test.groupby("output").indices.items():
        result[:, places] = _gpy(train[train.output == output], test.iloc[places], ["replica"])
    return result[0], result[1]


def gpy_dhgp(train: pd.DataFrame, test: pd.DataFrame) -> Prediction:
    """GPy's hierarchical GP with the outputs as a further level."""
    return _gpy(train, test, ["output", "curve"])


def boosting(train: pd.DataFrame, test: pd.DataFrame) -> Prediction:
    """scikit-learn's gradient boosting, with small leaves and labels as categories."""
    categories = [name for name in COLUMNS[:2] if pd.concat([train, test])[name].max() < 255]
    model = HistGradientBoostingRegressor(
        max_iter=300, min_samples_leaf=3, categorical_features=categories or None, random_state=0
    )
    return model.fit(train[COLUMNS], train.y).predict(test[COLUMNS]), None


METHODS = {method.__name__: method for method in (skhmogp, gpy_hgp, gpy_dhgp, boosting)}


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


def _coded(case: pd.DataFrame) -> pd.DataFrame:
    """What the peers need: numbers for labels, each curve's rows together, and x near one."""
    case = case.sort_values(COLUMNS[:2], kind="stable")
    codes = {name: case[name].factorize()[0] for name in COLUMNS[:2]}
    curve = case.groupby(COLUMNS[:2]).ngroup()
    return case.assign(**codes, curve=curve, x=(case.x - case.x.mean()) / case.x.std())


def score(method: str, case: pd.DataFrame, **params: Any) -> dict[str, float]:
    """Accuracy and the seconds of fit plus predict, as means over the splits."""
    warnings.filterwarnings("ignore", ".*differ only by")  # some genes do, such as CAP and Cap
    if method != "skhmogp":
        warnings.simplefilter("ignore")
        case = _coded(case)
    if method.startswith("gpy"):
        import GPy  # noqa: F401  (so that its import is not timed)
    runs = []
    for train, test in splits(case):
        started = time.perf_counter()
        prediction = METHODS[method](train, test, **params)
        seconds = time.perf_counter() - started
        runs.append(figures(test.y.to_numpy(), *prediction) | {"seconds": seconds})
    return pd.DataFrame(runs).mean().to_dict() | {"gigabytes": peak_gigabytes()}


def peak_gigabytes() -> float:
    """This process's peak resident memory."""
    if sys.platform == "linux":  # ru_maxrss would include the parent's peak
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(function: Callable, *arguments: Any, **options: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **options).result()
