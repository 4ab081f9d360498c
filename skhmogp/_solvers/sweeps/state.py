"""A fit by sweeps as a tree of plain values and arrays.

The records' fields are the stored format, which `docs/format.rst` describes. A stored model of
each version guards them against a renaming.
"""

from __future__ import annotations

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ..._kernels.inputs import Kernel
from ..._rows import Data
from ..._terms import groupings, shapes
from ..._terms.axis import Axis
from ..._terms.term import Term
from ..protocols import State
from .basis import Basis, Grid, Layer, Sizes
from .consistency import check_consistent
from .model import Model, Wishart
from .noise import Noise
from .shared import Inducing
from .sites import Sites
from .training import Trained
from .variances import Pooled

# Only these are ever built from a file.
RECORDS: dict[str, type] = {
    "trained": Trained,
    "model": Model,
    "wishart": Wishart,
    "term": Term,
    "trend": groupings.Grouping,
    "replicas": groupings.Replicas,
    "groups": groupings.Groups,
    "covariate": groupings.Covariate,
    "level": shapes.Level,
    "white": shapes.White,
    "slope": shapes.Slope,
    "smooth": shapes.Smooth,
    "given": shapes.Given,
    "kernel": Kernel,
    "axis": Axis,
    "sizes": Sizes,
    "basis": Basis,
    "layer": Layer,
    "grid": Grid,
    "pooled": Pooled,
    "noise": Noise,
    "inducing": Inducing,
    "sites": Sites,
}


def pack(node: Any) -> Any:
    if is_dataclass(node):
        name = next(name for name, kind in RECORDS.items() if type(node) is kind)
        return {"record": name} | {
            each.name: pack(getattr(node, each.name)) for each in fields(node)
        }
    if isinstance(node, dict):
        return {name: pack(each) for name, each in node.items()}
    if isinstance(node, tuple):
        return [pack(each) for each in node]
    return node.item() if isinstance(node, np.generic) else node


def unpack(state: State, data: Data) -> Trained:
    trained = _restored(state)
    check_consistent(trained, data)
    return trained


def _restored(node: Any) -> Any:
    if isinstance(node, list):
        return tuple(map(_restored, node))
    if not isinstance(node, dict):
        return node
    if "record" not in node:
        return {name: _restored(each) for name, each in node.items()}
    kind = RECORDS[node["record"]]
    return kind(*(_restored(node[each.name]) for each in fields(kind)))
