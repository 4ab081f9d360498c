"""What a fit says about its outputs: their variances by source, and its kernels."""

from __future__ import annotations

import numpy as np

from ...._model.kernels.inputs import Kernel, constant
from ...._model.terms.groupings import Grouping, Replicas
from ...._numerics.types import Array
from ...._table.rows import Rows
from ..model.model import Model

_SAMPLE = 400
# The lengthscale that stands for a level with no shape along the inputs.
_FLAT = 1e3
_COMPONENTS = ("shared_trend", "shared_replica", "own_trend", "own_replica")


def term_variances(model: Model, rows: Rows) -> Array:
    """Each term's variance over the training rows. A trend's mean level is no variation."""
    order = np.argsort(rows.x[:, 0], kind="stable") if rows.x.shape[1] else np.arange(len(rows))
    rows = rows.take(order[np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLE)).astype(int)])
    variances = []
    for term, theta in zip(model.terms, model.thetas, strict=True):
        matrix = term.between(theta, rows, rows)
        variances.append(
            np.diag(matrix).mean() - (term.grouping.plain == Grouping()) * matrix.mean()
        )
    return np.clip(variances, 0, None) / [term.looseness for term in model.terms]


def variance_components(model: Model, rows: Rows, squares: Array) -> dict[str, Array]:
    """`squares` is (outputs, Q) E[h²]."""
    count, sizes = len(squares), term_variances(model, rows)
    parts = {True: squares @ model.shared_variances, False: model.own.of(np.arange(count))}
    result = {name: np.zeros(count) for name in _COMPONENTS}
    for index, term in enumerate(model.terms):
        for shared, variances in parts.items():
            name = "shared_replica" if term.shape.is_white else term.grouping.component(shared)
            result[name] = result.get(name, 0.0) + variances[:, index] * sizes[index]
    return result


def level_kernels(model: Model, n_levels: int, squares: Array) -> list[tuple[Kernel, Array]]:
    """For each level, the one kernel that stands for its smooth terms."""
    typical = squares.mean(axis=0) @ model.shared_variances + model.own.common
    typical /= [term.looseness for term in model.terms]
    kernels = []
    for grouping in (Grouping(), *map(Replicas, range(n_levels))):
        found = [
            (typical[index], term.shape.as_kernel(theta, typical[index]))
            for index, (term, theta) in enumerate(zip(model.terms, model.thetas, strict=True))
            if term.grouping.plain == grouping
        ]
        smooth = [(weight, *pair) for weight, pair in found if pair]
        smooth = [each for each in smooth if "periodic" in each[1].kinds()] or smooth
        if not smooth:
            flat = np.full(len(model.basis.axis.low), np.log(_FLAT))
            variance = np.log(sum(weight for weight, _ in found) + 1e-100)
            kernels.append((constant(1.0) * Kernel("rbf", flat, flat, flat), np.r_[variance, flat]))
        elif len(smooth) == 1:
            kernels.append(smooth[0][1:])
        else:
            weights, parts, thetas = zip(*smooth, strict=True)
            theta = np.average(thetas, axis=0, weights=weights)
            kernels.append((parts[0], np.r_[np.log(sum(weights)), theta[1:]]))
    return kernels


def on_all_inputs(kernel: Kernel, theta: Array, is_used: Array) -> tuple[Kernel, Array]:
    """A named kernel with flat lengthscales, and periods, for the inputs that are not used."""
    if is_used.all():
        return kernel, theta
    values = np.full(((len(theta) - 1) // is_used.sum(), len(is_used)), np.log(_FLAT))
    values[:, is_used] = theta[1:].reshape(len(values), -1)
    flat = values.ravel()
    return constant(1.0) * Kernel(kernel.parts[1].kind, flat, flat, flat), np.r_[theta[0], flat]


def correlation(loadings: Array) -> Array:
    """That of outputs with these (outputs, Q) loadings, and a variance of one."""
    result = loadings @ loadings.T
    np.fill_diagonal(result, 1.0)
    return result.clip(-1, 1, out=result)
