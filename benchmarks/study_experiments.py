"""The paper's experiments: their data, and what each hides from the models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skhmogp.datasets import fetch_drosophila, fetch_mocap, make_hierarchical
from skhmogp.model_selection import ReplicaKFold, WithinCurveKFold

Array = NDArray[Any]
GENES = ("CG12723", "CG13196", "CG13627", "Osi15")


class Split(NamedTuple):
    X_train: Array
    y_train: Array
    X_test: Array
    y_test: Array


@dataclass(frozen=True)
class Experiment:
    """`make(seed)` gives a split, or `make(seed, size)` where there are `sizes`.

    `sizes` are training points in each curve. The inducing counts are the paper's, where it
    states them.
    """

    title: str
    make: Callable[..., Split]
    sizes: tuple[int, ...] = ()
    n_inducing: int | str = "auto"
    n_inducing_latent: int | str = "auto"

    def split(self, seed: int, size: int | None) -> Split:
        return self.make(seed) if size is None else self.make(seed, size)


def experiments(quick: bool, data_home: str | None, download: bool) -> dict[str, Experiment]:
    """All experiments by name. The quick ones are the synthetic ones, with three outputs."""
    many, few = (3, 3) if quick else (50, 10)
    synthetic = {
        "synthetic_points": Experiment(
            "Synthetic data, missing points", partial(_synthetic_points, many)
        ),
        "synthetic_replica": Experiment(
            "Synthetic data, missing replica", partial(_synthetic_replica, many)
        ),
        "training_size": Experiment(
            f"{few} outputs, as training points grow",
            partial(_training_size, few),
            sizes=(3, 7) if quick else (2, 5, 8),
        ),
        "one_point": Experiment("An output with one training point", partial(_one_point, few)),
    }
    if quick:
        return synthetic
    source = {"data_home": data_home, "download_if_missing": download, "return_X_y": True}

    def genes(title: str, hide: Callable[..., Split]) -> Experiment:
        return Experiment(title, partial(_genes, source, hide), (), 14, 2)

    def motion(subject: int, name: str, n_inducing: int, n_inducing_latent: int) -> Experiment:
        title = f"Motion capture, subject {subject} ({name}), missing replica"
        return Experiment(
            title, partial(_motion, source, subject), (), n_inducing, n_inducing_latent
        )

    return synthetic | {
        "genes_points": genes("Four genes, missing points", _hide_points),
        "genes_replica": genes("Four genes, missing replica", _hide_replica),
        "mocap8": motion(8, "walking", 6, 2),
        "mocap9": motion(9, "running", 5, 5),
        "mocap64": motion(64, "golf swing", 5, 5),
        "mocap118": motion(118, "jumping", 6, 3),
    }


def _split(X: Array, y: Array, train: Array, test: Array) -> Split:
    return Split(X[train], y[train], X[test], y[test])


def _hide_points(X: Array, y: Array, seed: int) -> Split:
    """Half of every curve."""
    return _split(X, y, *next(WithinCurveKFold(2, shuffle=True, random_state=seed).split(X)))


def _hide_replica(X: Array, y: Array, seed: int) -> Split:
    """One replica of each output, chosen for each output at random."""
    return _split(X, y, *next(ReplicaKFold(shuffle=True, random_state=seed).split(X)))


def _synthetic_points(n_outputs: int, seed: int) -> Split:
    X, y = make_hierarchical(n_outputs, 3, 10, random_state=seed)
    return _hide_points(X, y, seed)


def _synthetic_replica(n_outputs: int, seed: int) -> Split:
    X, y = make_hierarchical(n_outputs, 4, 10, random_state=seed)
    return _hide_replica(X, y, seed)


def _shuffled_curves(n_outputs: int, seed: int) -> tuple[Array, Array, Array]:
    """Synthetic X and y, and each row's place in a random order of its curve."""
    X, y = make_hierarchical(n_outputs, 3, 10, random_state=seed)
    places = np.tile(np.arange(10), (n_outputs * 3, 1))
    return X, y, np.random.default_rng(seed).permuted(places, axis=1).ravel()


def _training_size(n_outputs: int, seed: int, size: int) -> Split:
    X, y, place = _shuffled_curves(n_outputs, seed)
    return _split(X, y, place < size, place >= size)


def _one_point(n_outputs: int, seed: int) -> Split:
    """The first output keeps one point and is tested on the rest. The others keep all theirs."""
    X, y, place = _shuffled_curves(n_outputs, seed)
    hidden = (X[:, 0] == 0) & ((X[:, 1] > 0) | (place > 0))
    return _split(X, y, ~hidden, hidden)


def _genes(source: dict[str, Any], hide: Callable[..., Split], seed: int) -> Split:
    """Each gene is standardised by its training rows, so that all weigh alike in the scores."""
    X, y = fetch_drosophila(GENES, **source)
    split = hide(X, y, seed)
    for gene in GENES:
        seen = split.y_train[split.X_train[:, 0] == gene]
        for rows, values in (split[:2], split[2:]):
            mine = rows[:, 0] == gene
            values[mine] = (values[mine] - seen.mean()) / seen.std()
    return split


def _motion(source: dict[str, Any], subject: int, seed: int) -> Split:
    X, y = fetch_mocap(subject, standardize=True, **source)
    return _hide_replica(X, y, seed)
