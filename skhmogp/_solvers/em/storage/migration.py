"""Bring this solver's stored state from each format version to the next.

The state is a tree of plain values, as `records.py` writes it. A field that a record has gained
gets the value here under which the model predicts as it did.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...protocols import State

# Version 2 had a column of noise for each of these, in this order.
_LIKELIHOODS = ("gaussian", "student_t", "lognormal", "poisson", "negative_binomial", "bernoulli")
_GROUPINGS = ("trend", "replicas", "groups", "covariate")
# The degrees of freedom among which it chose.
_CHOICES = np.array([2.5, 3.0, 4.0, 6.0, 10.0, 20.0, 50.0])


def from_version_2(trained: State) -> State:
    model = _without_periods(trained["model"])
    sizes = model["sizes"] | {"spacings": [], "is_fixed": True}
    model = model | {"noise": _noise(model["noise"]), "sizes": sizes, "split": np.zeros((0, 0, 0))}
    return trained | {"model": model, "unresolved": np.zeros(len(trained["latent_mean"]))}


def from_version_3(trained: State) -> State:
    """All inputs were used, and neither the noise nor the deviations had factors."""
    model = trained["model"] | {"deviations": None, "far": None}
    model["terms"] = [term | {"looseness": 1.0} for term in model["terms"]]
    model["noise"] = model["noise"] | {"factors": [], "heights": None}
    return trained | {"model": model, "inputs": np.arange(len(model["basis"]["axis"]["low"]))}


def _without_periods(node: Any) -> Any:
    if isinstance(node, list):
        return [_without_periods(each) for each in node]
    if not isinstance(node, dict):
        return node
    node = {key: _without_periods(each) for key, each in node.items()}
    return node | {"periods": []} if node.get("record") in _GROUPINGS else node


def _noise(noise: State) -> State:
    """Likelihoods are now named, and hold their own parameters."""
    order, pooled, shares = np.argsort(_LIKELIHOODS), noise["pooled"], noise["shape_prior"]
    learned = dict.fromkeys(_LIKELIHOODS, {"record": "learned", "of_outputs": {}, "common": {}})
    degrees = np.r_[noise["shape"], 1 / (shares @ (1 / _CHOICES))]
    learned["student_t"] = {
        "record": "learned",
        "of_outputs": {"degrees_of_freedom": degrees},
        "common": {"shares": shares},
    }
    reordered = {name: pooled[name].take(order, -1) for name in ("common", "spread", "offsets")}
    kept = {key: noise[key] for key in noise if key not in ("codes", "shape", "shape_prior")}
    columns = np.argsort(order)[noise["codes"]]
    return kept | {"learned": learned, "pooled": pooled | reordered, "columns": columns}
