"""Bring the state of an earlier format version up to the present one, a version at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._solvers.em.storage import migration as sweeps


def migrated(tree: dict[str, Any]) -> dict[str, Any]:
    while (version := tree["format_version"]) in _STEPS:
        tree = _STEPS[version](tree) | {"format_version": version + 1}
    return tree


def _from_version_1(tree: dict[str, Any]) -> dict[str, Any]:
    """There was one solver, whose state lay at the top, and rows had three fields."""
    moved = (
        "model",
        "values",
        "head_mean",
        "block_mean",
        "covariance",
        "own_heads",
        "detail",
        "bound",
    )
    count = len(tree["y"])
    added = {
        "group": np.zeros((count, 0), dtype=np.int64),
        "covariate": np.zeros((count, 0)),
        "exposure": np.ones(count),
        "censored": np.zeros(count, dtype=np.int64),
    }
    model = tree["model"] | {"latent": tree["model"]["latent"] | {"normalised": False}}
    return {name: value for name, value in tree.items() if name not in moved} | {
        "rows": tree["rows"] | added,
        "likelihoods": np.zeros(len(tree["scaling"]["centre"]), dtype=np.int64),
        "solver": "inducing",
        "posterior": {name: tree[name] for name in moved} | {"model": model},
    }


def _from_version_2(tree: dict[str, Any]) -> dict[str, Any]:
    """Likelihoods were positions in a fixed list. There were no periods, and no kept warnings."""
    names = ["gaussian", "student_t", "lognormal", "poisson", "negative_binomial", "bernoulli"]
    posterior = tree["posterior"]
    return tree | {
        "likelihoods": {"names": names, "codes": tree["likelihoods"]},
        "periods": [None] * len(tree["table"]["inputs"]),
        "warnings": None,
        "posterior": sweeps.from_version_2(posterior) if tree["solver"] == "sweeps" else posterior,
    }


def _from_version_3(tree: dict[str, Any]) -> dict[str, Any]:
    """There were no batches, no trace, and no ceiling on a count's mean."""
    if tree["solver"] == "sweeps":
        tree = tree | {"posterior": sweeps.from_version_3(tree["posterior"])}
    batch = np.zeros((len(tree["y"]), 0), dtype=np.int64)
    return tree | {"rows": tree["rows"] | {"batch": batch}, "trace": [], "highest": None}


_STEPS = {1: _from_version_1, 2: _from_version_2, 3: _from_version_3}
