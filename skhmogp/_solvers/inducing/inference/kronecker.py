"""The paper's bound: q(U) = N(m, S_H ⊗ S_X) is learned, and B is never formed.

    L = constant + Σ_d [ψ1_dᵀ m b_d − ½ tr(Φ_d m G_d mᵀ) − ½ tr(Φ_d S_H) tr(G_d S_X)] − KL(q(U))

This q(U) is that of Dai, Álvarez and Lawrence (2017).

The bound is a sum over outputs, so mini-batches estimate it. With a head, S_X is an arrow,
of which the bound reads only the head's, each block's and their cross covariances.
"""

from __future__ import annotations

from functools import partial

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ...._numerics.linalg import fixed_log_determinant, invert, transposed, whitener
from ...._numerics.types import Array, Parameters
from ..declaration import Parameter
from .collapsed import own_evidence
from .model import Structure
from .solution import KroneckerCovariance, Weights
from .statistics import Statistics

MEANS = ("u_head_mean", "u_block_mean")
COVARIANCES = ("u_latent_covariance", "u_head_covariance", "u_block_covariance", "u_cross")


def declare(model: Structure) -> dict[str, Parameter]:
    """q(U), which starts at p(U)."""
    order, count = model.latent.n_features, model.layout.n_blocks
    n_head, n_block = len(model.head), len(model.block)
    mean = partial(Parameter, meaning=model.latent)
    spread = partial(Parameter, best=best_covariances, meaning=model.latent)
    return {
        "u_head_mean": mean((order, n_head), roots=_head_roots),
        "u_block_mean": mean((count, order, n_block), roots=_block_roots),
        "u_latent_covariance": spread((order, order), partial(np.eye, order)),
        "u_head_covariance": spread((n_head, n_head), partial(np.eye, n_head)),
        "u_block_covariance": spread((count, n_block, n_block), partial(np.eye, n_block)),
        "u_cross": spread((count, n_block, n_head)),
    }


def _head_roots(params: Parameters) -> tuple[Array, Array]:
    roots = covariance(params)
    return roots.latent_root, roots.head_root


def _block_roots(params: Parameters) -> tuple[Array, Array]:
    roots = covariance(params)
    return roots.latent_root, roots.block_root


def terms(model: Structure, params: Parameters, stats: Statistics) -> Parameters:
    """A chunk's share of the bound."""
    psi1, phi = stats.latent.psi1, stats.latent.phi
    head, block = params["u_head_mean"], params["u_block_mean"]  # (H, Mg), (R, H, Mf)
    block_weights = anp.swapaxes(psi1 @ block, 0, 1)  # (D, R, Mf)
    value = stats.constant + anp.sum(block_weights * stats.block_target)
    moment = anp.sum(block @ stats.block_gram @ transposed(block), axis=1)  # (D, H, H)
    trace = anp.sum(stats.block_gram * params["u_block_covariance"], axis=(1, 2, 3))  # (D,)
    if model.layout.split:
        value = value + anp.sum((psi1 @ head) * stats.head_target)
        mixed = head @ stats.head_gram + 2 * anp.sum(block @ stats.cross_gram, axis=1)
        moment = moment + mixed @ head.T
        trace = trace + anp.sum(stats.head_gram * params["u_head_covariance"], axis=(1, 2))
        trace = trace + 2 * anp.sum(stats.cross_gram * params["u_cross"], axis=(1, 2, 3))
        value = value + own_evidence(stats, own_remainder(stats, block))
    moment = moment + trace[:, None, None] * params["u_latent_covariance"]
    return {"value": value - 0.5 * anp.sum(phi * moment)}


def own_remainder(stats: Statistics, block_mean: Array) -> Array:
    """(D, Mp) the own heads' targets, less what the shared blocks explain."""
    block_weights = anp.swapaxes(stats.latent.psi1 @ block_mean, 0, 1)
    return stats.own_target - anp.sum(block_weights[..., None] * stats.own_cross, axis=(1, 2))


def divergence(params: Parameters) -> float:
    """KL(q(U) ‖ N(0, I)) = ½ [|m|² + tr S_H tr S_X − H M − M log|S_H| − H log|S_X|]."""
    latent, head, block, cross = (params[name] for name in COVARIANCES)
    order, size = len(latent), len(head) + block.shape[0] * block.shape[1]
    input_trace = anp.sum(head * np.eye(len(head))) + anp.sum(block * np.eye(block.shape[1]))
    _, conditional = _given_head(getval(head), getval(block), getval(cross))
    log_determinant = size * fixed_log_determinant(latent) + order * (
        fixed_log_determinant(head) + fixed_log_determinant(conditional)
    )
    squares = sum(anp.sum(params[name] ** 2) for name in MEANS)
    trace = anp.sum(latent * np.eye(order)) * input_trace
    return 0.5 * (squares + trace - order * size - log_determinant)


def _given_head(head: Array, block: Array, cross: Array) -> tuple[Array, Array]:
    """Each block's loading on the whitened head, and its covariance given the head."""
    coupling = cross @ whitener(head).T
    return coupling, block - coupling @ transposed(coupling)


def best_covariances(params: Parameters, gradient: Parameters) -> Parameters:
    """One flip-flop step: the best S_H for the present S_X, and the best S_X for S_H."""
    latent, head, block = (
        -(gradient[name] + transposed(gradient[name])) for name in COVARIANCES[:3]
    )
    cross = -gradient["u_cross"]
    size = len(head) + block.shape[0] * block.shape[1]
    # Both steps mend the overall scale; this factor keeps that from happening twice.
    factor = np.sum(latent * params["u_latent_covariance"]) / size
    block_inverse = _inverse(block)
    gain = -block_inverse @ cross  # (R, Mf, Mg)
    head_inverse = _inverse(head + np.sum(transposed(cross) @ gain, axis=0))
    return {
        "u_latent_covariance": size * _inverse(latent),
        "u_head_covariance": factor * head_inverse,
        "u_block_covariance": factor * (block_inverse + gain @ head_inverse @ transposed(gain)),
        "u_cross": factor * gain @ head_inverse,
    }


def _inverse(matrices: Array) -> Array:
    return invert(matrices)[0]


def covariance(params: Parameters) -> KroneckerCovariance:
    latent, head, block, cross = (params[name] for name in COVARIANCES)
    coupling, conditional = _given_head(head, block, cross)
    latent_root, head_root, block_root = (
        np.linalg.inv(whitener(matrices)) for matrices in (latent, head, conditional)
    )
    variances = np.ones((len(latent), block.shape[1]))
    return KroneckerCovariance(latent_root, head_root, block_root, coupling, variances)


def weights(params: Parameters) -> Weights:
    return Weights(params["u_head_mean"], params["u_block_mean"], covariance(params))
