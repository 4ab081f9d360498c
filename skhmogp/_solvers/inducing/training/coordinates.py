"""The vector that L-BFGS-B sees: offsets from a start, in rough posterior deviations.

L-BFGS-B takes few steps only if the curvature is alike in all directions. That of a global
parameter grows with the number of rows, and that of a local one does not.
"""

from __future__ import annotations

import numpy as np

from ...._linalg import transposed
from ...._rows import Array, Parameters
from ..inference import kronecker
from ..inference.model import Model
from .limits import limits
from .natural import NATURAL_PARAMETERS, Free


class Coordinates:
    """Maps between the free parameters and one vector, which is zero at `start`."""

    def __init__(self, model: Model, start: Parameters, free: Free, counts: Array) -> None:
        self._model, self._start = model, start
        self._free = {name: rows for name, rows in free.items() if name not in NATURAL_PARAMETERS}
        self._shapes = {name: start[name][rows].shape for name, rows in self._free.items()}
        self._edges = np.cumsum([int(np.prod(shape)) for shape in self._shapes.values()])
        shifts = model.has_free_axes and "latent_log_bias" in free
        self._shift = _shift_scales(model, counts, start) if shifts else np.zeros(0)
        self.size = int(self._edges[-1]) + len(self._shift)
        self._scales: dict[str, Array] = {}
        self._roots: dict[str, tuple[Array, Array | None]] = {}
        for name, rows in self._free.items():
            if name == "latent_mean":
                self._roots[name] = (np.linalg.cholesky(model.latent.covariance(start)[rows]), None)
            elif name in kronecker.MEANS:
                self._roots[name] = _weight_roots(start, name)
            else:
                curvature = _curvature(model, name, counts, start)
                self._scales[name] = np.broadcast_to(curvature**-0.5, start[name].shape)[rows]

    def parameters(self, vector: Array) -> Parameters:
        result = {}
        *parts, shift = np.split(vector, self._edges)
        for (name, rows), part in zip(self._free.items(), parts, strict=True):
            result[name] = np.array(self._start[name])
            result[name][rows] += self._apply(name, part.reshape(self._shapes[name]), False)
        if len(shift):
            result["latent_mean"] += self._shift * shift
        return result

    def gradient(self, gradient: Parameters) -> Array:
        parts = [self._apply(name, gradient[name][rows], True) for name, rows in self._free.items()]
        if len(self._shift):
            parts.append(self._shift * gradient["latent_mean"].sum(axis=0))
        return np.concatenate([part.ravel() for part in parts])

    def bounds(self) -> tuple[Array, Array]:
        sides: tuple[list[Array], list[Array]] = ([], [])
        for name, rows in self._free.items():
            for side, limit in zip(sides, limits(self._model, name), strict=True):
                side.append(((limit - self._start[name])[rows] / self._scales.get(name, 1)).ravel())
        unbounded = np.full(len(self._shift), np.inf)
        return np.concatenate([*sides[0], -unbounded]), np.concatenate([*sides[1], unbounded])

    def _apply(self, name: str, values: Array, transpose: bool) -> Array:
        if name in self._scales:
            return self._scales[name] * values
        left, right = self._roots[name]
        left = transposed(left) if transpose else left
        if right is None:
            return (left @ values[:, :, None])[:, :, 0]
        return left @ values @ (right if transpose else transposed(right))


def _weight_roots(params: Parameters, name: str) -> tuple[Array, Array]:
    covariance = kronecker.covariance(params)
    inputs = covariance.head_root if name == "u_head_mean" else covariance.block_root
    return covariance.latent_root, inputs


def _shift_scales(model: Model, counts: Array, start: Parameters) -> Array:
    """The steps of Q further coordinates, which move all latent positions together.

    The bias's weights can make up for such a shift, so only the priors resist it. In each
    output's own coordinates it would be a long, flat valley that passes for convergence.
    """
    ratios = np.exp(2 * (start["latent_log_scale"] - start["latent_log_bias"]))
    return (len(counts) + 1 + ratios * min(counts.sum(), model.n_weights) / 2) ** -0.5


def _curvature(model: Model, name: str, counts: Array, start: Parameters) -> Array | float:
    """A fraction of the degrees of freedom that inform a parameter. It only sets step sizes."""
    total, n_outputs, weights = counts.sum(), len(counts), model.n_weights
    level_weights = np.array([len(units) * len(model.grid) for units in model.layout.slots])
    # A level that nothing shares has far to go from its small start, so its steps stay long.
    own_weights = np.cumsum(level_weights).clip(max=max(weights, len(model.grid)))
    per_level = np.minimum(counts[:, None], own_weights)  # (D, levels)
    # What a trend's inducing inputs miss counts as noise, which every replica sees.
    as_noise = level_weights.sum() / 10
    if name == "log_noise":
        return counts / 8 + 2
    if name == "log_own":
        return per_level / 12 + 4
    if name == "latent_gain_mean":
        spread = np.exp(start["latent_gain_log_spread"])
        return np.maximum(np.exp(-start["latent_gain_log_variance"]), 1 + spread**2 * counts)
    if name == "latent_gain_log_spread":
        return float(n_outputs)
    if name == "log_curve_noise":
        return (counts / start[name].shape[1] / 4 + 4)[:, None]
    if name in ("latent_log_variance", "latent_gain_log_variance"):
        return 0.5
    if name == "noise_level":
        return total / 4 if model.noise == "shared" else 4.0 * n_outputs
    if name == "own_level":
        return 4.0 * n_outputs
    if name == "own_0":  # its last parameter is a constant, of which each output sees one
        informed = max(per_level[:, 0].sum(), min(total, as_noise))
        return np.r_[[informed] * (len(start[name]) - 1), n_outputs] / 25 + 1
    term, _, level = name.partition("_")
    if level.isdigit():
        # A kernel's first parameter is its variance; the data pin its shape more firmly.
        firmness = np.where(np.arange(len(start[name])), 4, 1)
        if term == "own":
            return firmness * (per_level[:, int(level)].sum() / 25 + 1)
        shared = min(weights, level_weights[int(level)]) * _features_in_use(model, start)
        return firmness * (min(total, max(shared, as_noise)) / 3 + 1)
    if name == "latent_log_bias":
        return min(total, weights) / 2 + 1
    if name == "latent_log_scale":  # that of a dimension falling idle may take long steps
        use = np.mean(start["latent_mean"] ** 2, axis=0).clip(0.02, 1)
        return 3 * use * (min(total, weights) / 2 + 1) + 1
    if name == "latent_log_lengthscale":
        return weights * model.latent.n_features / 2
    if name == "latent_inducing":
        return float(weights)
    return float(total) / len(start[name])


def _features_in_use(model: Model, params: Parameters) -> float:
    if model.latent.has_rbf:
        return model.latent.n_features
    return 1 + np.mean(params["latent_mean"] ** 2, axis=0).clip(max=1).sum()
