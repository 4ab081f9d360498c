"""The linear model of coregionalisation, through inducing inputs.

    y_d(x) = Σ_q w_dq u_q(x) + √κ_d v_d(x) + noise_d

Each u_q has a kernel of its own. The v_d are independent, and have one more kernel in common.
"""

from __future__ import annotations

from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np

from .._model.kernels.inputs import Kernel
from .._numerics.autodiff import cut, join, take
from .._numerics.indexing import distinct_rows, rank_within
from .._numerics.linalg import eliminate, evidence, gram, transposed, whiten, whitener
from .._numerics.types import Array, Parameters
from .._table.rows import Data, Rows
from ._search import (
    MIN_ROWS_TO_LEARN,
    Free,
    free_log_variances,
    maximise,
    starting_kernel,
    starting_values,
)
from ._sparse import JITTER


@dataclass(frozen=True)
class Processes:
    """The u_q and then v, each of unit variance, as whitened features on one grid."""

    kernel: Kernel
    grid: Array

    def features(self, log_lengthscales: Array, x: Array) -> Array:
        """(N, Q + 1, M), from lengthscales of shape (Q + 1, inputs)."""
        first, index = distinct_rows(x)
        parts = []
        for process in range(len(log_lengthscales)):
            theta = join(np.zeros(1), cut(log_lengthscales, process), axis=0)
            inner = self.kernel(theta, self.grid, self.grid)
            parts.append(self.kernel(theta, x[first], self.grid) @ whiten(inner, jitter=JITTER).T)
        return take(join(*parts, axis=1), index).reshape(len(x), len(parts), len(self.grid))


def loadings(params: Parameters) -> Array:
    """(D, Q + 1) each output's w, and then √κ."""
    return join(params["mixing"], anp.exp(0.5 * params["log_own"])[:, None], axis=1)


class Bound:
    """Titsias's bound, with each output's own weights eliminated before the shared ones."""

    def __init__(self, processes: Processes, data: Data) -> None:
        self.processes, self.counts = processes, np.bincount(data.rows.output)
        # Outputs are padded to one length with rows of weight zero.
        place = data.rows.output, rank_within(data.rows.output)
        index = np.zeros((len(self.counts), self.counts.max()), dtype=np.intp)
        self.present = np.zeros(index.shape)
        index[place], self.present[place] = np.arange(len(data.y)), 1.0
        self.x, self.y = data.rows.x[index.ravel()], data.y[index] * self.present

    def design(self, params: Parameters) -> tuple[Array, Array]:
        """Over the noise's root: shared features with y last (D, n, QM + 1), and own (D, n, M)."""
        shape, size = self.y.shape, len(self.processes.grid)
        features = self.processes.features(params["log_lengthscales"], self.x)
        weight = anp.exp(-0.5 * params["log_noise"])[:, None, None] * self.present[:, :, None]
        gain = weight * loadings(params)[:, None, :]
        scaled = (features.reshape(*shape, -1, size) * gain[..., None]).reshape(*shape, -1)
        shared = join(cut(scaled, np.s_[..., :-size]), weight * self.y[..., None], axis=2)
        return shared, cut(scaled, np.s_[..., -size:])

    def __call__(self, params: Parameters) -> float:
        shared, own = self.design(params)
        shared_gram, own_gram = gram(shared.reshape(self.y.size, -1)), gram(own)
        identity = np.eye(own.shape[-1])
        absorbed, log_determinant = eliminate(
            identity + own_gram, anp.swapaxes(own, 1, 2) @ shared, summed=True
        )
        reduced = shared_gram - absorbed
        prior = anp.sum(loadings(params) ** 2, axis=1) * anp.exp(-params["log_noise"])
        explained = anp.trace(cut(shared_gram, np.s_[:-1, :-1])) + anp.sum(own_gram * identity)
        penalty = anp.sum(self.counts * (prior + params["log_noise"] + np.log(2 * np.pi)))
        penalty = penalty - explained + log_determinant + cut(reduced, (-1, -1))
        precision = np.eye(len(reduced) - 1) + cut(reduced, np.s_[:-1, :-1])
        return evidence(precision, cut(reduced, np.s_[:-1, -1])) - 0.5 * penalty


@dataclass(frozen=True)
class CoregionalGP:
    """Given shared weights s, an output's own have mean `own_mean` − `transfer` s."""

    processes: Processes
    params: Parameters
    root: Array  # (QM, QM) the shared weights' covariance is rootᵀ root
    mean: Array  # (QM,)
    own_root: Array  # (D, M, M)
    own_mean: Array  # (D, M)
    transfer: Array  # (D, M, QM)

    def moments(self, rows: Rows) -> tuple[Array, Array]:
        gains, noise = loadings(self.params), np.exp(self.params["log_noise"])
        prior = np.sum(gains**2, axis=1)
        # An output never seen has no loadings, and the spread of a typical one.
        mean, variance = np.zeros(len(rows)), np.full(len(rows), np.mean(prior + noise))
        features = self.processes.features(self.params["log_lengthscales"], rows.x)
        for output in np.unique(rows.output[rows.output < len(gains)]):
            mine = rows.output == output
            scaled = features[mine] * gains[output, :, None]
            own = scaled[:, -1]
            shared = scaled[:, :-1].reshape(len(own), -1) - own @ self.transfer[output]
            mean[mine] = shared @ self.mean + own @ self.own_mean[output]
            missed = prior[output] - np.sum(scaled**2, axis=(1, 2))
            spread = np.hstack([shared @ self.root.T, own @ self.own_root[output].T])
            variance[mine] = missed.clip(0) + np.sum(spread**2, axis=1) + noise[output]
        return mean, np.sqrt(variance)


def fit_coregional(data: Data, kernel: str, rank: int, grid: Array) -> CoregionalGP:
    bound = Bound(Processes(starting_kernel(kernel, 1.0, data.rows.x), grid), data)
    free = _free_parameters(bound, rank)
    if bound.counts.max() < MIN_ROWS_TO_LEARN:
        return _posterior(bound, starting_values(free))
    return _posterior(bound, maximise(bound, free, len(data.y)))


def _free_parameters(bound: Bound, rank: int) -> dict[str, Free]:
    """The mixing starts at the principal components of each output's ridge weights."""
    kernel, count = bound.processes.kernel, len(bound.counts)
    features = bound.processes.features(kernel.start[None, 1:], bound.x)
    features = features.reshape(*bound.y.shape, -1) * bound.present[..., None]
    ridge = gram(features) + np.eye(features.shape[-1])
    weights = np.linalg.solve(ridge, transposed(features) @ bound.y[..., None])[..., 0]
    values, vectors = np.linalg.eigh(weights.T @ weights)
    scores = weights @ vectors[:, ::-1][:, :rank] * np.sqrt(0.6 * count / (values.sum() + 1e-12))
    # A process whose loadings are all zero has no gradient, and would stay unused.
    mixing = 0.01 * np.eye(count, rank)
    mixing[:, : scores.shape[1]] += scores
    lengthscales = np.tile(kernel.start[1:], (rank + 1, 1))
    return {
        "log_lengthscales": Free(lengthscales, kernel.lower[1:], kernel.upper[1:]),
        "mixing": Free(mixing, -100.0, 100.0),
        "log_own": free_log_variances(0.3, count),
        "log_noise": free_log_variances(0.1, count),
    }


def _posterior(bound: Bound, params: Parameters) -> CoregionalGP:
    shared, own = bound.design(params)
    own_root = whitener(np.eye(own.shape[-1]) + gram(own))
    coupling = own_root @ transposed(own) @ shared  # (D, M, QM + 1)
    width = shared.shape[-1]
    reduced = gram(shared.reshape(-1, width)) - gram(coupling.reshape(-1, width))
    root = whitener(np.eye(width - 1) + reduced[:-1, :-1])
    mean, solved = root.T @ (root @ reduced[:-1, -1]), transposed(own_root) @ coupling
    return CoregionalGP(
        bound.processes, params, root, mean, own_root, solved[..., -1], solved[..., :-1]
    )


def coregional_cost(rows: Rows, rank: int, size: int) -> tuple[float, float]:
    """The operations and the peak number of elements of one step."""
    counts, width = np.bincount(rows.output), (rank + 1.0) * size
    height = len(counts) * (float(counts.max()) + size) + width
    return 4 * height * width**2, (16 + rows.x.shape[1]) * height * width
