"""Improve a term's kernel from the evidence of all the curves that draw it."""

from __future__ import annotations

from collections.abc import Callable

import autograd.numpy as anp
import numpy as np
from autograd import make_vjp

from ...._model.terms.shapes import Declaration
from ...._numerics.linalg import transposed
from ...._numerics.search import minimiser
from ...._numerics.types import Array

# How far one step may move a logarithm, and the optimiser's evaluations for it.
_REACH, _EVALUATIONS = 0.5, 3


def kernel_step(
    matrix: Callable[[Array], Array],
    declared: Declaration,
    theta: Array,
    signal: Array,
    precision: Array,
) -> tuple[Array, float]:
    """Better parameters, and the factor for the term's variances that goes with them.

    `signal` and `precision` (layouts, m, m) are Σ ααᵀ and Σ Π over the curves, each weighted
    by its variance. If n curves had the same Π, a change Δ of the kernel would change the
    evidence by ½ tr(signal Δ (I + ΠΔ)⁻¹) − ½ n log|I + ΠΔ|. The real bound has the same
    gradient, and the least n that the sums allow makes the step a cautious one.
    """
    old = matrix(theta)
    dof, seen = np.sum(precision * old), np.sum(signal * old)
    if not dof > 0.3 or not seen > 0:
        return theta, 1.0
    signal = signal * (dof / seen)  # the variances have an update of their own
    count = _largest_eigenvalue(precision @ old)[:, None, None].clip(1e-9) * 1.05
    each, identity = precision / count, np.eye(old.shape[-1])
    weight = declared.deviation**-2.0
    scale = dof**-0.5

    def loss(moves: Array) -> tuple[float, Array]:
        moves = moves * scale
        backward, new = make_vjp(lambda m: anp.exp(m[0]) * matrix(theta + m[1:]))(moves)
        change = new - old
        grown = identity + each @ change
        signs, log_determinants = np.linalg.slogdet(grown)
        if (signs <= 0).any():
            return 1e100, np.zeros(len(moves))
        inverse = np.linalg.inv(grown)
        spread = inverse @ signal
        value = 0.5 * (count.ravel() @ log_determinants - np.sum(spread * change))
        gradient = backward(0.5 * (inverse @ precision - spread @ transposed(inverse)))
        distance = theta + moves[1:] - declared.start
        gradient[1:] += weight * distance
        return value + 0.5 * weight @ distance**2, gradient * scale

    lower = np.r_[-3 * _REACH, np.clip(declared.lower - theta, -_REACH, 0)] / scale
    upper = np.r_[3 * _REACH, np.clip(declared.upper - theta, 0, _REACH)] / scale
    options = {"maxfun": _EVALUATIONS, "maxiter": _EVALUATIONS, "gtol": 0.1}
    moves = minimiser(loss, np.zeros(len(lower)), lower, upper, **options) * scale
    return theta + moves[1:], float(np.exp(moves[0]))


def _largest_eigenvalue(matrices: Array) -> Array:
    """An upper bound, close for these products of positive matrices: tr(A⁸)^(1/8)."""
    unit = np.abs(matrices).sum(axis=(1, 2)).clip(1e-300)
    power = matrices / unit[:, None, None]
    for _ in range(2):
        power = power @ power
    return unit * np.abs(np.sum(power * transposed(power), axis=(1, 2))) ** (1 / 8)
