"""Given q(U), each output's latent position and the posterior of its curves.

The names follow `own.py`. Ū holds the shared curves' means on an output's rows, and
Φ = E[h hᵀ]. The uncertainty in q(U) adds a covariance N to those rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._numerics.linalg import lower_gram, root_log_determinant, transposed, whitener
from ...._numerics.types import Array
from ..model.basis import BLOCK, HEAD, SAMPLE
from .chunks import Chunk
from .own import OwnTerms, by_block, dot, flat, quadratic
from .shared import Inducing


@dataclass(frozen=True)
class Latent:
    """q(h) for some outputs."""

    mean: Array
    covariance: Array

    @cached_property
    def moments(self) -> Array:
        return self.covariance + self.mean[:, :, None] * self.mean[:, None]


@dataclass(frozen=True)
class Uncertainty:
    """The posterior covariance of an output's weights, own and shared together, at fixed h.

    A row with block features f, and head features g after the `coupling`, has the variance
    fᵀ block f − 2 fᵀ cross g + gᵀ head g. The other fields are steps on the way.
    """

    head: Array
    cross: Array
    block: Array
    sample: Array | None
    head_precision: Array
    block_precision: Array


class Outputs:
    """A chunk's outputs, with q(h) at its best unless `held` gives it."""

    def __init__(
        self,
        chunk: Chunk,
        own: OwnTerms,
        values: Array,
        shared: dict[str, Inducing],
        latent_variance: Array,
        held: Latent | None = None,
    ) -> None:
        self.chunk, self.own, self.shared, self.values = chunk, own, shared, values
        self.curves = chunk.spread({name: layer.mean for name, layer in shared.items()})
        count = self.curves.shape[-1]
        both = np.empty((*values.shape, count + 1))
        both[..., :count], both[..., count] = self.curves, values
        solved = own.inverse @ both
        self.solved_curves = solved[..., :count]
        products = transposed(flat(both)) @ flat(solved)
        target = products[:, :count, count]

        self._blur = np.zeros((len(values), count, count))
        for name, layer in shared.items():
            if layer.is_certain:
                continue
            gram = self.grams[name].reshape(len(values), -1)
            self._blur += layer.square(gram @ self._covariances[name].T)
        precision = products[:, :count, :count] + self._blur
        precision = 0.5 * (precision + transposed(precision))
        np.einsum("dqq->dq", precision)[...] += 1 / latent_variance[:, None]
        white = whitener(precision)
        if held is None:
            covariance = lower_gram(white)
            held = Latent((covariance @ target[..., None])[..., 0], covariance)
        self.latent = held
        self.alpha = solved[..., count] - by_block(self.solved_curves, held.mean[..., None])[..., 0]
        self._misfit = products[:, count, count] - dot(held.mean, target)
        self._occam = root_log_determinant(white) + count * np.log(latent_variance).sum()

    def bound(self) -> float:
        """These outputs' share of the evidence bound, without the sites' normalisers."""
        return -0.5 * float(np.sum(self._misfit + self.own.log_determinant) + self._occam)

    def blur(self) -> float:
        """What q(U)'s covariance has taken off that."""
        return 0.5 * float(np.sum(self._blur * self.latent.moments))

    @cached_property
    def grams(self) -> dict[str, Array]:
        """For each layer, the (D, units, size, size) diagonal blocks of FᵀTF."""
        own, chunk = self.own, self.chunk
        grams = {
            HEAD: own.head_gram[:, None],
            BLOCK: own.block_gram - self._explained @ transposed(own.cross_gram),
        }
        if SAMPLE in self.shared:
            diagonal = own.inverse.precision * (1 - self.leverage)
            shape = (len(diagonal), len(chunk.units[SAMPLE]), 1, 1)
            sums = np.bincount(chunk.cells.ravel(), diagonal.ravel(), shape[0] * shape[1])
            grams[SAMPLE] = sums.reshape(shape)
        return grams

    @cached_property
    def _explained(self) -> Array:
        return by_block(self.own.cross_gram, self.own.inverse.head_covariance)

    @cached_property
    def leverage(self) -> Array:
        return self.own.inverse.leverage()

    @cached_property
    def _covariances(self) -> dict[str, Array]:
        """q(U)'s covariances on the chunk's units, as (pairs, all else)."""
        result = {}
        for name, layer in self.shared.items():
            units, covariance = self.chunk.units[name], layer.covariance
            covariance = covariance if len(units) == covariance.shape[1] else covariance[:, units]
            result[name] = covariance.reshape(len(covariance), -1)
        return result

    def _shared_covariance(self, name: str) -> Array:
        """(D, units, size, size): the covariance of Σ h_q u_q, averaged over q(h)."""
        if name not in self.shared or self.shared[name].is_certain:
            return np.zeros(self.grams[name].shape)
        pairs = self.shared[name].pairs(self.latent.moments)
        return (pairs @ self._covariances[name]).reshape(self.grams[name].shape)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        own, inverse = self.own, self.own.inverse
        left, gram, cross = own.block_left, own.block_gram, own.cross_gram
        of_block, of_head = inverse.block_covariance, inverse.head_covariance
        shared_head, shared_block = (
            self._shared_covariance(HEAD)[:, 0],
            self._shared_covariance(BLOCK),
        )

        # What the shared uncertainty in a block leaves in its weights, its rows and the head.
        in_weights, in_rows = left @ shared_block, gram @ shared_block
        block = of_block + in_weights @ transposed(left)
        block_precision = gram - in_rows @ gram
        weights_head, rows_head = in_weights @ self._explained, in_rows @ self._explained
        pull = transposed(flat(cross)) @ flat(shared_block @ cross)
        sample = None
        if SAMPLE in self.shared:
            sample = self._shared_covariance(SAMPLE).ravel()[self.chunk.cells]
            weight = (sample * inverse.precision**2)[..., None]
            weighted = transposed(inverse.block * weight)
            among = weighted @ inverse.block
            across = by_block(weighted @ inverse.head.reshape(*sample.shape, -1), of_head)
            block += of_block @ among @ of_block
            block_precision -= transposed(left) @ among @ left
            weights_head -= of_block @ across
            rows_head += transposed(left) @ across
            pull += transposed(inverse.head * flat(weight)) @ inverse.head

        head = own.head_left @ shared_head @ transposed(own.head_left)
        head += of_head + of_head @ pull @ of_head
        mixed = (rows_head - 0.5 * by_block(cross, head)) @ transposed(cross)
        block_precision += mixed + transposed(mixed)
        head_precision = own.head_gram - own.head_gram @ shared_head @ own.head_gram
        head_precision -= transposed(own.head_left) @ pull @ own.head_left
        return Uncertainty(head, weights_head, block, sample, head_precision, block_precision)

    def row_variances(self) -> tuple[Array, Array]:
        """(D, R, n): the posterior variance of the noise-free values, and N's part in it."""
        uncertainty, inverse = self.uncertainty, self.own.inverse
        shape = inverse.precision.shape
        variance = quadratic(inverse.head, uncertainty.head).reshape(shape)
        variance += quadratic(inverse.block, uncertainty.block)
        variance -= 2 * dot(inverse.block @ uncertainty.cross, inverse.head.reshape(*shape, -1))
        if uncertainty.sample is not None:
            variance += uncertainty.sample * (1 - 2 * self.leverage)
        of_position = dot(self._spread_curves, self.solved_curves)
        precision = inverse.precision.clip(1e-100)
        return variance + of_position / precision**2, variance - self.leverage / precision

    @cached_property
    def _spread_curves(self) -> Array:
        return by_block(self.solved_curves, self.latent.covariance)

    def own_evidence(self) -> dict[str, tuple[Array, Array, Array]]:
        """For the head and the blocks, the diagonal blocks of FᵀααᵀF, FᵀΠF and FᵀTNTF.

        The bound's gradient in the rows' own covariance is ½ (ααᵀ − Π), where
        Π = T − T Ū cov(h) Ūᵀ T − T N T.
        """
        chunk, covariance = self.chunk, self.latent.covariance
        both = np.concatenate([self.solved_curves, self.alpha[..., None]], axis=-1)
        result = {}
        for name, sums, precision in (
            (
                HEAD,
                (transposed(flat(chunk.head)) @ flat(both))[:, None],
                self.uncertainty.head_precision[:, None],
            ),
            (BLOCK, transposed(chunk.block) @ both, self.uncertainty.block_precision),
        ):
            curves, alpha = sums[..., :-1], sums[..., -1:]
            of_position = by_block(curves, covariance) @ transposed(curves)
            result[name] = (
                alpha * transposed(alpha),
                precision - of_position,
                self.grams[name] - precision,
            )
        return result

    def gradient(self) -> dict[str, Array]:
        """The gradient of the rows' expected log density in q(U)'s means."""
        rows = self.alpha[..., None] * self.latent.mean[:, None, None] - self._spread_curves
        return self.chunk.collect(rows, self.shared)
