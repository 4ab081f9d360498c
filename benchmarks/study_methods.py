"""The methods of the study, each a function from a split to its predictions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.compose import make_column_transformer
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from study_experiments import Array, Experiment, Split

from skhmogp import HMOGPLVRegressor, baselines

# The mean, and the standard deviation if the method has one.
Prediction = tuple[Array, Array | None]


@dataclass(frozen=True)
class Trial:
    """What a method is told. `adam_steps` is the most that Adam may take."""

    experiment: Experiment
    split: Split
    seed: int
    adam_steps: int


@dataclass(frozen=True)
class Method:
    label: str
    predict: Callable[[Trial], Prediction]


def _gaussian(model: Any, split: Split) -> Prediction:
    return model.fit(split.X_train, split.y_train).predict(split.X_test, return_std=True)


def _at_defaults(estimator: type) -> Callable[[Trial], Prediction]:
    return lambda trial: _gaussian(estimator(), trial.split)


def _paper_setting(trial: Trial) -> Prediction:
    model = HMOGPLVRegressor(
        latent_kernel="rbf",
        latent_dim=2,
        output_effects=False,
        inference="kronecker",
        optimizer="adam",
        max_iter=trial.adam_steps,
        n_inducing=trial.experiment.n_inducing,
        n_inducing_latent=trial.experiment.n_inducing_latent,
        random_state=trial.seed,
    )
    return _gaussian(model, trial.split)


def _networks(trial: Trial) -> Prediction:
    """A network for each output. It sees the replica, unless it must predict a new one."""
    X_train, y_train, X_test, _ = trial.split
    mean = np.empty(len(X_test))
    for output in np.unique(X_test[:, 0]):
        train, test = X_train[:, 0] == output, X_test[:, 0] == output
        columns: list[tuple[Any, list[int]]] = [(StandardScaler(), [2])]
        if set(X_test[test, 1]) <= set(X_train[train, 1]):
            columns.append((OneHotEncoder(sparse_output=False), [1]))
        network = MLPRegressor(
            hidden_layer_sizes=(200, 200),
            learning_rate_init=0.01,
            max_iter=trial.adam_steps,
            random_state=trial.seed,
        )
        model = make_pipeline(make_column_transformer(*columns), network)
        mean[test] = model.fit(X_train[train], y_train[train]).predict(X_test[test])
    return mean, None


METHODS = {
    "defaults": Method("HMOGP-LV, defaults", _at_defaults(HMOGPLVRegressor)),
    "paper": Method("HMOGP-LV, paper's setting", _paper_setting),
    "hgp": Method("HGP", _at_defaults(baselines.HGPRegressor)),
    "sparse_hgp": Method("HGPInd", _at_defaults(baselines.SparseHGPRegressor)),
    "dhgp": Method("DHGP", _at_defaults(baselines.DHGPRegressor)),
    "lmc": Method("LMC", _at_defaults(baselines.LMCRegressor)),
    "lvmogp": Method("LVMOGP", _at_defaults(baselines.LVMOGPRegressor)),
    "nn": Method("NN", _networks),
}
