"""The first half of a sweep: visit each chunk of outputs, and sum what the updates need."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...._numerics.types import Array
from ...workers import Workers
from ..model.basis import BLOCK, HEAD
from ..model.model import Model, View
from .chunks import Chunk
from .outputs import Latent
from .own import OwnInverse
from .shared import pairs_of


@dataclass
class Visit:
    """One chunk's results. The fields are those of `Expectations`, on its own outputs and units."""

    inverse: OwnInverse
    latent: Latent
    bound: float
    blur: float
    alpha: Array
    variance: tuple[Array, Array]
    gradient: dict[str, Array]
    precision: dict[str, Array] = field(default_factory=dict)
    own_evidence: dict[str, Array] = field(default_factory=dict)
    kernel_evidence: dict[str, list[dict[int, Array]]] = field(default_factory=dict)


def visit(
    chunk: Chunk, view: View, joint: dict[str, bool], for_kernels: bool, held: Latent | None
) -> Visit:
    outputs = view.outputs(chunk, held)
    result = Visit(
        outputs.own.inverse,
        outputs.latent,
        outputs.bound(),
        outputs.blur(),
        outputs.alpha,
        outputs.row_variances(),
        outputs.gradient(),
    )
    for name, is_joint in joint.items():
        pairs = pairs_of(outputs.latent.moments, is_joint)
        result.precision[name] = np.tensordot(pairs, outputs.grams[name], axes=(0, 0))
    for name, (signal, precision, lagging) in outputs.own_evidence().items():
        # q(U) answers a change of these variances only a sweep later. With its part moved from
        # the dof to the signal, the gradient is the same, and the step does not overshoot.
        both, own = (signal + lagging, precision + lagging), view.own[name]
        result.own_evidence[name] = own * [view.matrices[name].traces(each) for each in both]
        if for_kernels:
            result.kernel_evidence[name] = [view.matrices[name].sums(own, each) for each in both]
    return result


class Expectations:
    """Attributes
    ----------
    bound, blur
        The outputs' share of the evidence bound, and what q(U)'s covariance has taken off it.
    alpha, variance : (N,)
        Each site's residual times its precision, and each row's posterior variance.
    gradient, precision
        For each shared layer, the gradient in q(U)'s mean, and the rows' precision in pairs.
    own_evidence : (2, outputs, terms)
        The signal and the dof of each own variance.
    scale_evidence : (2, outputs, 1)
        The same for the variance of each output's position.
    kernel_evidence
        For each layer and each of its terms, the (2, units, m, m) sums that `kernel_step` takes.
    moments : (Q, Q)
        See `best_mixture`.
    weights : (outputs,)
        The sum of each output's precisions.
    """

    def __init__(
        self,
        model: Model,
        chunks: list[Chunk],
        pool: Workers,
        joint: dict[str, bool],
        for_kernels: bool = False,
        held: Array | None = None,
    ) -> None:
        layers, count = model.basis.layers, model.n_dimensions
        n_outputs, n_rows = len(model.own.offsets), len(model.sites.value)
        self.bound = self.blur = 0.0
        self.operators: list[tuple[Chunk, OwnInverse, Array]] = []
        self.alpha, self.variance, self.lagging = np.zeros((3, n_rows))
        self.latent_mean, self.latent_variance = np.zeros((2, n_outputs, count))
        self.moments, self.weights = np.zeros((count, count)), np.zeros(n_outputs)
        self.own_evidence = np.zeros((2, n_outputs, len(model.terms)))
        shapes = {name: (layer.n_units, layer.size, layer.size) for name, layer in layers.items()}
        self.gradient = {name: np.zeros(layer.mean.shape) for name, layer in model.shared.items()}
        self.precision = {
            name: np.zeros((count ** (1 + is_joint), *shapes[name]))
            for name, is_joint in joint.items()
        }
        self.kernel_evidence = {
            name: [
                np.zeros((2, layers[name].n_units, *model.matrices[name][position].shape[1:]))
                for position in range(len(layers[name].terms))
            ]
            for name in (HEAD, BLOCK)
            if for_kernels
        }
        tasks = (
            (chunk, model.view(chunk), joint, for_kernels, _held(held, chunk)) for chunk in chunks
        )
        for chunk, found in zip(chunks, pool.run(visit, tasks), strict=True):
            self._add(model, chunk, found)
        scale = model.latent_variance.of(np.arange(n_outputs))
        parts = self.latent_mean**2 / scale, 1 - self.latent_variance / scale
        self.scale_evidence = np.sum(parts, axis=-1, keepdims=True)

    def _add(self, model: Model, chunk: Chunk, found: Visit) -> None:
        outputs, latent = chunk.outputs, found.latent
        self.bound += found.bound
        self.blur += found.blur
        self.operators.append((chunk, found.inverse, latent.moments))
        chunk.scatter(found.alpha, self.alpha)
        chunk.scatter(found.variance[0], self.variance)
        chunk.scatter(found.variance[1], self.lagging)
        self.latent_mean[outputs] = latent.mean
        self.weights[outputs] = found.inverse.precision.sum(axis=(1, 2))
        self.latent_variance[outputs] = np.einsum("dqq->dq", latent.covariance)
        self.moments += np.tensordot(1 / model.latent_variance.of(outputs)[:, 0], latent.moments, 1)
        # A slice adds in place, where an index would copy twice.
        units = {
            name: slice(None) if each.shape == (model.basis.layers[name].n_units,) else each
            for name, each in chunk.units.items()
        }
        for name, gradient in found.gradient.items():
            self.gradient[name][units[name]] += gradient
        for name, precision in found.precision.items():
            self.precision[name][:, units[name]] += precision
        for name, evidence in found.own_evidence.items():
            terms = np.array(model.basis.layers[name].terms, dtype=np.intp)
            self.own_evidence[:, outputs[:, None], terms] = evidence
        for name, both in found.kernel_evidence.items():
            for side, of_terms in enumerate(both):
                for position, sums in of_terms.items():
                    self.kernel_evidence[name][position][side, units[name]] += sums


def _held(means: Array | None, chunk: Chunk) -> Latent | None:
    if means is None:
        return None
    mean = means[chunk.outputs]
    return Latent(mean, np.zeros((*mean.shape, mean.shape[1])))
