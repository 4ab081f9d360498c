"""A fitted model as a versioned tree of plain values and arrays.

The names here are the stored format, which `docs/format.rst` describes. They do not follow
a renaming of the classes; a change of meaning needs a new version and a migration.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._model.likelihoods import LIKELIHOODS, Likelihoods, code_of
from .._numerics.checks import expect_shape
from .._prediction.fitted import Fitted
from .._prediction.links import linked
from .._solvers import SOLVERS, population
from .._solvers.protocols import Posterior
from .._table import Codebook
from .._table.rows import Data, Rows
from .._table.scaling import Scaling
from .consistency import (
    check_data,
    check_likelihoods,
    check_periods,
    check_scaling,
    check_trace,
    check_warnings,
)
from .migrations import migrated
from .parameters import from_json, to_json

FORMAT_VERSION = 4
Tree = dict[str, Any]

_POPULATION = "population"
_SCALING_FIELDS = ("centre", "scale")
_ROW_FIELDS = ("output", "replica", "x", "group", "covariate", "exposure", "censored", "batch")


def pack(fitted: Fitted) -> Tree:
    posterior = fitted.posterior
    used, codes = np.unique(fitted.likelihoods.codes, return_inverse=True)
    return {
        "format_version": FORMAT_VERSION,
        "table": fitted.codebook.to_state(),
        "scaling": {name: getattr(fitted.scaling, name) for name in _SCALING_FIELDS},
        "likelihoods": {"names": [LIKELIHOODS[code].name for code in used], "codes": codes},
        "periods": list(fitted.periods),
        "normalized": fitted.normalized,
        "kernels_at_fit": to_json(list(fitted.kernels)),
        "n_iter": int(fitted.n_iter),
        "converged": bool(fitted.converged),
        "highest": fitted.highest,
        "trace": [list(run) for run in fitted.trace],
        "warnings": None if fitted.warnings is None else list(fitted.warnings),
        "rows": {name: getattr(fitted.held.rows, name) for name in _ROW_FIELDS},
        "y": fitted.held.y,
        "known_variance": fitted.held.known_variance,
        "solver": _POPULATION if fitted.is_population else posterior.solver,
        "posterior": posterior.to_state(),
    }


def unpack(tree: Tree) -> Fitted:
    """The reverse of `pack`. Raises ValueError for a newer version or parts that do not fit."""
    check_version(tree.get("format_version"))
    tree = migrated(_with_plain_arrays(tree))
    codebook = Codebook.from_state(tree["table"])
    scaling = Scaling(*(tree["scaling"][name] for name in _SCALING_FIELDS))
    rows = Rows(*(tree["rows"][name] for name in _ROW_FIELDS))
    data = Data(rows, tree["y"], tree["known_variance"])
    check_scaling(scaling, codebook)
    check_data(data, codebook, is_population=tree["solver"] == _POPULATION)
    names, codes = tree["likelihoods"]["names"], tree["likelihoods"]["codes"]
    check_likelihoods(codes, len(names), codebook)
    likelihoods = Likelihoods(np.array([code_of(name) for name in names])[codes])
    check_periods(tree["periods"], codebook)
    check_warnings(tree["warnings"])
    check_trace(tree["trace"])
    if tree["highest"] is not None:
        expect_shape("the highest rates", (codebook.n_outputs,), tree["highest"])
    data = linked(data, scaling, likelihoods)
    posterior: Posterior
    if tree["solver"] == _POPULATION:
        posterior = population.restore_population(tree["posterior"], data, codebook.n_outputs)
    elif tree["solver"] in SOLVERS:
        posterior = SOLVERS[tree["solver"]].restore(tree["posterior"], data)
    else:
        raise ValueError(f"its solver is {tree['solver']!r}")
    kernel, replica_kernel = from_json(tree["kernels_at_fit"])
    return Fitted(
        codebook=codebook,
        scaling=scaling,
        likelihoods=likelihoods,
        posterior=posterior,
        kernels=(kernel, replica_kernel),
        normalized=bool(tree["normalized"]),
        n_iter=int(tree["n_iter"]),
        converged=bool(tree["converged"]),
        periods=tuple(tree["periods"]),
        warnings=None if tree["warnings"] is None else tuple(tree["warnings"]),
        highest=tree["highest"],
        trace=tuple(map(tuple, tree["trace"])),
    )


class NewerFormatError(ValueError):
    """The model is whole, but a later release stored it."""


def check_version(version: Any) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"The model is stored in format version {version}, and this skhmogp reads versions "
            f"up to {FORMAT_VERSION}. Upgrade skhmogp to open it."
        )


def canonical(fitted: Fitted) -> Fitted:
    """The model as it will be after storing, so that both predict the same to the last bit.

    BLAS rounds differently for different memory orders, and stored arrays have C order.
    """
    return unpack(pack(fitted))


def _with_plain_arrays(node: Any) -> Any:
    """C order, and no subclass: joblib can return memory maps, which autograd refuses."""
    if isinstance(node, dict):
        return {name: _with_plain_arrays(each) for name, each in node.items()}
    if isinstance(node, list):
        return [_with_plain_arrays(each) for each in node]
    return np.ascontiguousarray(node) if isinstance(node, np.ndarray) else node
