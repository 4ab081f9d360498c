"""Score skhmogp or a peer on a case."""

from __future__ import annotations

import argparse
import importlib
import json
import warnings
from typing import Any

import cases
import numpy as np
import pandas as pd
from costs import peak_gigabytes, timed
from peers import LIBRARIES, PEERS
from sources import COLUMNS

from skhmogp import HMOGPLVRegressor

METHODS = ("skhmogp", *PEERS)


def add_params(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--params", type=json.loads, default={}, help="skhmogp's, as JSON")


def regressor(**params: Any) -> HMOGPLVRegressor:
    warnings.filterwarnings("ignore", ".*differ only by")  # some genes do, such as CAP and Cap
    return HMOGPLVRegressor(**{"random_state": 0} | params)


def score(method: str, case: pd.DataFrame, **params: Any) -> dict[str, float]:
    """Accuracy and the processor time of fit plus predict, as means over the splits.

    `params` are skhmogp's. The memory is the whole process's peak so far.
    """
    if method == "skhmogp":
        runs = [_ours(train, test, params) for train, test in cases.splits(case)]
    else:
        if library := LIBRARIES.get(method.partition("_")[0]):
            importlib.import_module(library)
        runs = [_peer(method, train, test) for train, test in cases.splits(_coded(case))]
    return pd.DataFrame(runs).mean(skipna=False).to_dict() | {"gigabytes": peak_gigabytes()}


def shown(figures: dict[str, float]) -> str:
    return "  ".join(f"{key} {value:.4g}" for key, value in figures.items() if key != "gigabytes")


def _ours(train: pd.DataFrame, test: pd.DataFrame, params: dict[str, Any]) -> dict[str, float]:
    columns, described = cases.description(train)
    model, X, y = regressor(**described | params), test[columns], test.y.to_numpy()
    prediction, seconds = timed(
        lambda: model.fit(train[columns], train.y).predict(X, return_std=True)
    )
    figures = cases.figures(test, *prediction)
    if "likelihood" in described | params:  # a mean and a std don't describe the prediction
        units = np.log(test.scale.to_numpy()) if cases.has_common_units(test) else 0.0
        lower, upper = model.predict_interval(X)
        figures["nlpd"] = -np.mean(model.log_density(X, y) + units)
        figures["coverage"] = np.mean((lower <= y) & (y <= upper))
    return figures | {"seconds": seconds}


def _coded(case: pd.DataFrame) -> pd.DataFrame:
    """Numbers for labels, and each curve's rows together, as GPy needs them."""
    case = case.sort_values(COLUMNS[:2], kind="stable")
    codes = {name: case[name].factorize()[0] for name in COLUMNS[:2]}
    return case.assign(**codes, curve=case.groupby(COLUMNS[:2]).ngroup())


def _peer(method: str, train: pd.DataFrame, test: pd.DataFrame) -> dict[str, float]:
    values = train.groupby("output").y
    centre, scale = values.mean(), values.std().where(lambda std: std > 0, 1.0)
    seen, wanted = (
        rows[[*COLUMNS, "curve"]].assign(x=(rows.x - train.x.mean()) / train.x.std())
        for rows in (train, test)
    )
    seen["y"] = (train.y - train.output.map(centre)) / train.output.map(scale)
    with warnings.catch_warnings(action="ignore"):
        (mean, std), seconds = timed(PEERS[method], seen, wanted)
    shift, factor = (test.output.map(each).to_numpy() for each in (centre, scale))
    figures = cases.figures(test, shift + factor * mean, None if std is None else factor * std)
    return figures | {"seconds": seconds}
