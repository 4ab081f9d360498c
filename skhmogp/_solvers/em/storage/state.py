"""A fit by sweeps as a tree of plain values and arrays.

The records' fields are the stored format, which `docs/format.rst` describes. A stored model of
each version guards them against a renaming.
"""

from __future__ import annotations

from ...._model.kernels.inputs import Kernel
from ...._model.likelihoods import Learned
from ...._model.terms import groupings, shapes
from ...._model.terms.axis import Axis
from ...._model.terms.term import Term
from ...._table.rows import Data
from ...protocols import State
from ..model.basis import Basis, Grid, Layer, Sizes, Spacing
from ..model.factors import Factor
from ..model.far import Far
from ..model.heights import Heights, Responses
from ..model.model import Deviations, Model, Wishart
from ..model.noise import Noise
from ..model.variances import Pooled
from ..posterior.shared import Inducing
from ..posterior.sites import Sites
from ..training import Trained
from .consistency import check_consistent
from .records import from_tree, to_tree

# Only these are ever built from a file.
RECORDS: dict[str, type] = {
    "trained": Trained,
    "model": Model,
    "wishart": Wishart,
    "term": Term,
    "trend": groupings.Grouping,
    "replicas": groupings.Replicas,
    "replicas_in_groups": groupings.ReplicasInGroups,
    "responses": Responses,
    "cells": groupings.Cells,
    "groups": groupings.Groups,
    "covariate": groupings.Covariate,
    "batches": groupings.Batches,
    "level": shapes.Constant,
    "white": shapes.White,
    "slope": shapes.Slope,
    "smooth": shapes.Smooth,
    "cyclic": shapes.Cyclic,
    "patterns": shapes.Patterns,
    "given": shapes.Given,
    "kernel": Kernel,
    "axis": Axis,
    "sizes": Sizes,
    "spacing": Spacing,
    "basis": Basis,
    "layer": Layer,
    "grid": Grid,
    "pooled": Pooled,
    "noise": Noise,
    "factor": Factor,
    "heights": Heights,
    "deviations": Deviations,
    "far": Far,
    "learned": Learned,
    "inducing": Inducing,
    "sites": Sites,
}


def pack(trained: Trained) -> State:
    return to_tree(trained, RECORDS)


def unpack(state: State, data: Data) -> Trained:
    trained = from_tree(state, Trained, RECORDS)
    check_consistent(trained, data)
    return trained
