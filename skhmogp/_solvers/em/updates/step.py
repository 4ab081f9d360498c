"""The second half of a sweep: from the expectations to a better model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ...._numerics.types import Array
from ...workers import Workers
from ..model.basis import HEAD, Layer
from ..model.model import Model
from ..model.variances import SMALLEST, TERM_PRIOR, crossed_step, spike_step
from ..posterior.expectations import Expectations
from ..posterior.means import best_means
from ..posterior.shared import Inducing, best_covariance
from .kernels import kernel_step
from .rotation import best_mixture

# A dimension is idle once its positions' means hold less than this share of their variance.
_IDLE = 0.01


@dataclass(frozen=True)
class Solved:
    """q(U) at its best for the expectations.

    Attributes
    ----------
    divergence
        KL(q(U) ‖ p(U)).
    bound
        What turns the outputs' bound under the earlier q(U) into the whole bound under this one.
    evidence
        For each layer, the (2, Q, layouts, size, size) sums of ααᵀ and Π over its units.
    of_units
        The same before the sum, as (2, Q, units, size, size).
    """

    shared: dict[str, Inducing]
    divergence: float
    bound: float
    evidence: dict[str, Array]
    of_units: dict[str, Array]


def solve_shared(
    model: Model, expected: Expectations, pool: Workers, steps: int, enough: float
) -> Solved:
    shared, log_determinants, precisions = {}, {}, {}
    for name, prior in model.priors.items():
        covariance, log_determinants[name], precisions[name] = best_covariance(
            expected.precision[name], prior
        )
        shared[name] = Inducing(model.shared[name].mean, covariance, np.eye(model.n_dimensions))
    is_first = not model.shared[HEAD].mean.any()
    means, moves, gain = best_means(shared, model.priors, expected, pool, steps, enough, is_first)
    evidence, of_units, divergence = {}, {}, 0.0
    for name, prior in model.priors.items():
        shared[name] = replace(shared[name], mean=means[name])
        divergence += prior.divergence(shared[name], log_determinants[name])
        gain -= 0.5 * np.vdot(expected.precision[name], shared[name].covariance)
        # The last move clears the directions that only the prior holds, which K⁻¹ magnifies.
        alpha = prior.solve(means[name] + moves[name]).transpose(2, 0, 1)
        both = np.stack([alpha[..., None] * alpha[..., None, :], precisions[name]])
        evidence[name] = by_layout(both, model.basis.layers[name])
        of_units[name] = both
    return Solved(shared, divergence, float(expected.blur + gain - divergence), evidence, of_units)


def by_layout(matrices: Array, layer: Layer) -> Array:
    """Sum (..., units, m, m) over the units of each layout."""
    first, layouts = layer.patterns
    if len(first) == 1:
        return matrices.sum(axis=-3, keepdims=True)
    members = sparse.csr_array((np.ones(len(layouts)), (layouts, np.arange(len(layouts)))))
    stacks = matrices.reshape(-1, len(layouts), matrices.shape[-1] ** 2)
    sums = np.stack([members @ each for each in stacks])
    return sums.reshape(*matrices.shape[:-3], len(first), *matrices.shape[-2:])


def shared_variances(model: Model, of_layers: dict[str, Array]) -> Array:
    evidence = np.zeros((2, *model.shared_variances.shape))
    for name, both in of_layers.items():
        traces = [model.matrices[name].traces(each) for each in both]
        evidence[:, :, [*model.basis.layers[name].terms]] = traces
    signal, dof = evidence * model.shared_variances
    used = model.is_crossed
    variances = model.shared_variances.copy()
    variances[:, used] = crossed_step(variances[:, used], signal[:, used], dof[:, used])
    return variances


def sample_variances(
    model: Model, expected: Expectations, solved: Solved, variances: Array
) -> Array:
    """`variances`, with those of the sample effects from a step of their own.

    Under the other terms' priors they would hold part of the noise.
    """
    for name, evidence in solved.evidence.items():
        layer, matrices = model.basis.layers[name], model.matrices[name]
        for position, index in enumerate(layer.terms):
            if model.terms[index].shape.is_white:
                matrix = matrices.mixed(np.eye(len(matrices))[position])
                old, used = model.shared_variances[:, index], np.einsum("lii->li", matrix)
                signal, dof = old * np.tensordot(evidence, matrix, 3)
                used = used[layer.patterns[1]]
                squares = np.tensordot(
                    solved.of_units[name][1] ** 2, used[..., None] * used[:, None], 3
                )
                loads = expected.latent_mean * np.sqrt(expected.weights)[:, None]
                alone = old / model.shared_variances.sum(axis=1)
                factor = spike_step(signal, dof, old**2 * squares, loads, alone)
                variances[:, index] = (old * factor).clip(SMALLEST)
    return variances


def own_variances(
    model: Model, of_own: Array, of_scales: Array, pooled: bool
) -> tuple[Model, float]:
    """Also gives the factor that the positions' common variance has passed on, to stay one."""
    own = model.own.updated_along(model.noise.offsets, of_own[0], of_own[1], TERM_PRIOR, pooled)
    own = model.own.where(model.is_level & pooled, own)
    scales = model.latent_variance.updated(of_scales[0], of_scales[1], 1.0, 0.0, pooled)
    result = replace(model, own=own, latent_variance=replace(scales, common=np.ones(1)))
    return result, float(scales.common[0])


def kernels(
    model: Model, own: dict[str, list[Array]], shared: dict[str, Array]
) -> tuple[tuple[Array, ...], Array]:
    """From the layers' evidence, each term's new parameters and the factor on its variances."""
    thetas, gains = list(model.thetas), np.ones(len(model.terms))
    for name, of_own in own.items():
        layer = model.basis.layers[name]
        for position, index in enumerate(layer.terms):
            term = model.terms[index]
            declared = term.shape.declare()
            if not (declared.upper > declared.lower).any():
                continue
            evidence = by_layout(of_own[position], layer)
            if name in shared:
                columns, weights = layer.columns(term.grouping)[1], model.shared_variances[:, index]
                evidence += np.einsum("sqlij,q->slij", shared[name][..., columns, columns], weights)
            thetas[index], gains[index] = kernel_step(
                partial(layer.matrix, term), declared, thetas[index], *evidence
            )
    return tuple(thetas), gains


def improve(model: Model, expected: Expectations, solved: Solved) -> Model:
    """Update all but the noise."""
    thetas, gains = kernels(model, expected.kernel_evidence, solved.evidence)
    variances = sample_variances(model, expected, solved, shared_variances(model, solved.evidence))
    better = own_variances(model, expected.own_evidence, expected.scale_evidence, True)[0]
    own = replace(better.own, common=better.own.common * gains)
    better = replace(better, thetas=thetas, shared_variances=variances * gains, own=own)

    n_outputs, parts = len(expected.latent_mean), solved.shared.items()
    roughness = np.sum([model.priors[name].roughness(part) for name, part in parts], axis=0)
    width = sum(part.mean[..., 0].size for _, part in parts)
    mixture, factors = best_mixture(roughness, expected.moments, n_outputs, width)
    scale = model.latent_variance.of(np.arange(n_outputs))
    activity = np.mean((expected.latent_mean @ np.linalg.inv(mixture)) ** 2 / scale, axis=0)
    kept = (activity > _IDLE) | (activity == activity.max())
    return replace(
        better,
        shared_variances=(better.shared_variances * factors[:, None])[kept],
        shared={name: part.mixed(mixture[kept]) for name, part in parts},
    )


def admitted(model: Model) -> Model:
    """A user's kernel has the last word on its term's shared variance, or else on its own one."""
    thetas, variances = list(model.thetas), model.shared_variances.copy()
    floors = [term.floor * (term.own > 0) for term in model.terms]
    own = replace(model.own, common=np.maximum(model.own.common, floors))
    for index, term in enumerate(model.terms):
        if total := variances[:, index].sum():
            thetas[index], allowed = term.shape.admit(thetas[index], total)
            variances[:, index] *= allowed / total
        elif term.own:
            thetas[index], own.common[index] = term.shape.admit(thetas[index], own.common[index])
    return replace(model, thetas=tuple(thetas), shared_variances=variances, own=own)
