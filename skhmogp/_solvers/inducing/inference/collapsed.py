"""The collapsed bound: q(U) takes its best value, N(B⁻¹c, B⁻¹), at every step.

    B = I + Σ_d Φ_d ⊗ G_d        c = Σ_d ψ1_d ⊗ b_d
    L = constant − ½ log|B| + ½ cᵀB⁻¹c

This is the bound of Titsias (2009), with the Ψ statistics of Titsias and Lawrence (2010).

B is an arrow: blocks on its diagonal, each coupled to the head alone. The head holds the
shared trend and, where blocks couple to them, the outputs' own trends.
"""

from __future__ import annotations

import autograd.numpy as anp
import numpy as np
from scipy.linalg import block_diag

from ...._numerics.autodiff import cut, unpack_kronecker
from ...._numerics.linalg import (
    evidence,
    kronecker_evidence,
    kronecker_solve,
    sum_outer,
    transposed,
    whitener,
)
from ...._numerics.types import Array, Parameters
from .arrow import arrow_evidence
from .gathered import on_basis
from .model import Structure
from .solution import ArrowCovariance, KroneckerCovariance, Weights
from .statistics import Statistics

# Terms with a row for each output. The others are sums over outputs.
STACKED_TERMS = frozenset(
    {"own_precision", "own_target", "own_cross", "psi1", "phi", "block_gram", "cross_gram"}
)


def couples_outputs(model: Structure) -> bool:
    """Whether the own trends have to be solved for together with the shared term."""
    return bool(model.own_head_size and len(model.block))


def terms(model: Structure, _params: Parameters, stats: Statistics) -> Parameters:
    """A chunk's share of B and c. Kronecker products keep only Φ's lower triangle."""
    psi1, phi = stats.latent.psi1, stats.latent.phi
    result: Parameters = {
        "value": stats.constant,
        "block_target": _sum_outer(psi1, stats.block_target),
    }
    if stats.common:
        # Chunks add up, and each holds the same AᵀA, so it is weighted by a count.
        return result | {
            "common_latent": anp.sum(phi, axis=0),
            "common_gram": stats.block_gram[0, 0],
            "common_count": np.ones(()),
        }
    packed = cut(phi, (slice(None), *np.tril_indices(psi1.shape[1])))
    factors = {"phi": packed, "block_gram": stats.block_gram, "cross_gram": stats.cross_gram}
    # Coupled outputs come a few to a chunk, whose products would far outweigh its factors.
    result |= factors if couples_outputs(model) else _products(factors)
    if not model.layout.split:
        return result
    result["head"] = _sum_outer(packed, stats.head_gram[:, None])
    result["head_target"] = _sum_outer(psi1, stats.head_target)
    if couples_outputs(model):
        result["own_precision"] = stats.own_precision
        result["own_target"] = stats.own_target
        result["own_cross"] = stats.own_cross
        result["psi1"] = psi1
    else:
        result["value"] = result["value"] + own_evidence(stats, stats.own_target)
    return result


def _products(factors: Parameters) -> Parameters:
    """The blocks' terms, Σ_d Φ_d ⊗ G_d."""
    return {
        name: _sum_outer(factors["phi"], factors[f"{name}_gram"]) for name in ("block", "cross")
    }


def own_evidence(stats: Statistics, target: Array) -> float:
    """Σ_d −½ log|Λ_d| + ½ t_dᵀΛ_d⁻¹t_d: the own heads eliminated, each by itself."""
    quadratic = anp.sum(target[:, :, None] * stats.own_covariance * target[:, None, :])
    return 0.5 * (quadratic - stats.own_log_determinant)


def _sum_outer(left: Array, right: Array) -> Array:
    """Empty products need no tape."""
    return sum_outer(left, right) if right.size else np.zeros((left.shape[1], *right.shape[1:]))


def bound(model: Structure, total: Parameters) -> float:
    """The bound from the terms of all outputs."""
    total = _finished(total)
    if "common_gram" in total:
        return total["value"] + kronecker_evidence(*_common_system(total))
    blocks, block_target = _blocks(model, total)
    if not model.layout.split:
        size = block_target.size
        return total["value"] + evidence(blocks.reshape(size, size), block_target.ravel())
    head, target, cross = _head(model, total)
    if not len(model.block):
        return total["value"] + evidence(head, target)
    own = _own_heads(model, total)
    return total["value"] + arrow_evidence(blocks, block_target, cross, head, target, *own)


def _finished(total: Parameters) -> Parameters:
    """The terms, with the products that are cheaper once for all outputs than in each chunk."""
    if "on_points" in total:
        return on_basis(total)
    return dict(total) | _products(total) if "phi" in total else total


def _common_system(total: Parameters) -> tuple[Array, Array, Array]:
    common_gram = total["common_gram"] / total["common_count"]
    return total["common_latent"], common_gram, total["block_target"][:, 0]


def _blocks(model: Structure, total: Parameters) -> tuple[Array, Array]:
    """B's (R, H Mf, H Mf) diagonal blocks and their part of c."""
    order = model.latent.n_features
    blocks = unpack_kronecker(total["block"], order, 1.0)
    return blocks, anp.swapaxes(total["block_target"], 0, 1).reshape(blocks.shape[:2])


def _head(model: Structure, total: Parameters) -> tuple[Array, Array, Array]:
    """B's shared head, its part of c, and the blocks' columns that couple them to it."""
    order = model.latent.n_features
    target = total["head_target"].ravel()
    head = unpack_kronecker(total["head"], order, 1.0).reshape(len(target), len(target))
    return head, target, unpack_kronecker(total["cross"], order, 0.0)


def _own_heads(model: Structure, total: Parameters) -> tuple[Array, Array, Array, Array]:
    """ψ1, and the coupling, precision and target of the own heads that are part of B."""
    if couples_outputs(model):
        return total["psi1"], total["own_cross"], total["own_precision"], total["own_target"]
    own_cross = np.zeros((0, model.layout.n_blocks, len(model.block), 0))
    return np.zeros((0, model.latent.n_features)), own_cross, np.zeros((0, 0, 0)), np.zeros((0, 0))


def _whole_head(model: Structure, total: Parameters) -> tuple[Array, Array, Array]:
    """`_head`, followed by the own heads."""
    head, target, cross = _head(model, total)
    psi1, own_cross, own_precision, own_target = _own_heads(model, total)
    own = np.einsum("dh,drfp->rhfdp", psi1, own_cross).reshape(*cross.shape[:2], own_target.size)
    coupling = np.concatenate([cross, own], axis=2)
    return block_diag(head, *own_precision), np.r_[target, own_target.ravel()], coupling


def weights(model: Structure, total: Parameters, outputs: Array) -> Weights:
    """The best q(U). `outputs` gives the output of each row of the stacked terms."""
    order, n_blocks = model.latent.n_features, model.layout.n_blocks
    total = _finished(total)
    if "common_gram" in total:
        return _common_weights(*_common_system(total))
    total = {
        name: value[np.argsort(outputs)] if name in STACKED_TERMS else value
        for name, value in total.items()
    }
    blocks, block_target = _blocks(model, total)
    white = whitener(blocks)
    whitened_target = white @ block_target[:, :, None]
    if model.layout.split:
        head, target, coupling = _whole_head(model, total)
        whitened = white @ coupling
        stacked = whitened.reshape(block_target.size, len(head))
        head_root = whitener(head - stacked.T @ stacked).T
        head_mean = head_root @ (head_root.T @ (target - stacked.T @ whitened_target.ravel()))
    else:
        whitened, head_root = np.zeros((*block_target.shape, 0)), np.zeros((0, 0))
        head_mean = np.zeros(0)
    block_root = transposed(white)
    block_mean = block_root @ (whitened_target - whitened @ head_mean[:, None])
    return Weights(
        head_mean[: order * len(model.head)].reshape(order, len(model.head)),
        block_mean.reshape(n_blocks, order, len(model.block)),
        ArrowCovariance(head_root, block_root, -block_root @ whitened @ head_root),
    )


def _common_weights(left: Array, right: Array, target: Array) -> Weights:
    mean, left_vectors, right_vectors, variances = kronecker_solve(left, right, target)
    covariance = KroneckerCovariance(
        left_vectors, np.zeros((0, 0)), right_vectors[None], np.zeros((1, len(right), 0)), variances
    )
    return Weights(np.zeros((len(left), 0)), mean[None], covariance)
