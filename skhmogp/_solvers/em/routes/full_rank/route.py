"""Closed-form updates of C, under a prior that is centred on the terms' kernels.

The prior is on G = C + σ²Ω, a typical output's covariance with its noise, since the data cannot
tell white noise from an isotropic part of C. That part is always counted as noise, as in
probabilistic PCA (Tipping and Bishop, 1999).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ....._numerics.linalg import cholesky, invert_positive
from ....._numerics.types import Array
from ....workers import Workers
from ...model.model import Model, Wishart
from ...model.noise import Noise
from ...training import Point
from ...updates.step import by_layout, kernels, own_variances, shared_variances
from .covariance import change, fitted_entries, relative, split_noise, white_share
from .expectations import Expectations
from .space import Batches, Space
from .splitting import mixed, resplit, variances_of

# The prior weighs at least so many outputs for each sample. The evidence would take less, but
# it treats C as known, and its choice predicts worse.
_LEAST_STRENGTH = 0.5
# A variance that starts from zero would stay there.
_LEAST_WHITE = 0.1


@dataclass(frozen=True)
class Solved:
    """Ω and K; the next G and the prior's next strength; the present G's log prior."""

    white: Array
    centre: Array
    covariance: Array
    strength: float
    bound: float


@dataclass(frozen=True)
class FullRank:
    """Until `finish`, a model's one row of shared variances is the prior's centre."""

    space: Space
    batches: Batches
    pool: Workers
    patience = 2  # with no momentum, a bound that has begun to fall does not recover

    def seed(self, model: Model, curves: Array | None = None) -> Model:
        """Start from these (width, Q) curves, or from the prior's centre."""
        wishart = model.wishart or Wishart(model.shared_variances.sum(axis=0), self._least)
        model = replace(model, wishart=wishart, shared_variances=wishart.centre[None])
        if any(term.shape.is_white for term in model.terms):
            # C has a variance for each sample, so the noise need not change along x.
            model = replace(model, noise=replace(model.noise, growth=np.zeros(0)))
        if curves is None:
            curves = cholesky(mixed(wishart.centre, self.space.matrices(model)))
        return replace(model, shared=self.space.parted(curves))

    def expect(self, model: Model, for_kernels: bool) -> Expectations:
        return Expectations(model, self.space, self.batches, self.pool, for_kernels)

    def solve(self, model: Model, expected: Expectations) -> Solved:
        assert model.wishart
        matrices, strength = expected.matrices[1:], model.wishart.strength
        white = matrices[[term.shape.is_white for term in model.terms]].sum(axis=0)
        centre = mixed(model.shared_variances[0], matrices)
        root = cholesky(expected.matrices[0] + model.noise.typical * white)
        signal, precision = root.T @ expected.sums[:, 0] @ root
        near = relative(centre, root)
        ratios = np.linalg.eigvalsh(near).clip(1e-100)
        fitted, occam = fitted_entries(precision, strength, len(model.own.offsets))
        penalty = 0.5 * strength * np.sum(ratios - np.log(ratios) - 1) + occam
        distance = 0.5 * np.sum(ratios + 1 / ratios - 2)
        wanted = np.clip(fitted / max(distance, 1e-6), strength / 2, strength * 2)
        wanted = max(wanted, self._least) if distance > 1e-6 else strength
        root = root @ change(signal, precision, near, strength)
        return Solved(white, centre, root @ root.T, float(wanted), -float(penalty))

    def advance(self, point: Point, noise: Noise, learn: bool) -> Model:
        model, expected, solved = point.model, point.expected, point.solved
        covariance, shares = solved.covariance, expected.scale_evidence.copy()
        if learn:
            # The shares' common step would only repeat the one that C has taken.
            shares[0] *= shares[1].sum() / max(shares[0].sum(), 1e-100)
        better, gain = own_variances(model, expected.own_evidence, shares, learn)
        if learn:
            better = self._with_centre(model, better, expected, solved.centre, covariance)
            better = replace(better, wishart=Wishart(better.shared_variances[0], solved.strength))
        covariance, typical = gain * covariance, noise.typical
        if learn and typical:
            white = model.shared_variances[0] @ [term.shape.is_white for term in model.terms]
            share = white_share(covariance, solved.centre, self.batches.frame, len(shares[0]))
            typical = max(typical, share * white)
        curves, typical = split_noise(covariance, solved.white, typical, learn)
        shared = self.space.parted(curves)
        return replace(better, shared=shared, noise=noise.with_typical(typical))

    def finish(self, point: Point) -> tuple[Model, Expectations, float]:
        """C's principal components are the latent dimensions, each with its own variances."""
        model, expected = point.model, point.expected
        matrices, variances = expected.matrices[1:], model.shared_variances[0]
        # The prior's centre is that of G, so its white variance includes the noise.
        noise = np.array([model.noise.typical * term.shape.is_white for term in model.terms])
        variances = np.maximum(variances - noise, _LEAST_WHITE * variances)
        sizes, vectors = np.linalg.eigh(
            resplit(expected.matrices[0], self.batches.frame, matrices, variances)
        )
        curves = (vectors * np.sqrt(sizes.clip(0)))[:, ::-1]
        each = variances_of(curves, matrices, variances)
        model = replace(model, shared=self.space.parted(curves), shared_variances=each)
        last = Expectations(model, self.space, self.batches, self.pool, positions=True)
        return model, last, point.solved.bound

    @property
    def _least(self) -> float:
        return _LEAST_STRENGTH * min(self.batches.frame.shape)

    def _with_centre(
        self, model: Model, better: Model, expected: Expectations, centre: Array, covariance: Array
    ) -> Model:
        """Move the kernels towards the least symmetric divergence between K and G.

        One direction alone would fit K to the smallest, or to the largest, part of G.
        """
        assert model.wishart
        frame, layers = self.batches.frame, model.basis.layers
        # Only what the samples see of G says anything about K.
        seen = np.linalg.eigh(frame.T @ frame)
        frame = seen.eigenvectors[:, seen.eigenvalues > 1e-9 * seen.eigenvalues[-1]].T
        of_centre, of_fit = (
            frame.T @ invert_positive(frame @ each @ frame.T) @ frame
            for each in (centre, covariance)
        )
        both = np.stack([of_centre + of_centre @ covariance @ of_centre, of_centre + of_fit])
        both = 0.5 * model.wishart.strength * both[:, None]
        shared = {
            name: by_layout(self.space.blocks(both, name), layers[name])
            for name in self.space.places
        }
        own = {
            name: [
                self.space.blocks(expected.sums[:, 1 + index], name, model.terms[index].grouping)
                for index in layers[name].terms
            ]
            for name in self.space.places
            if expected.sums.shape[1] > 1
        }
        thetas, gains = kernels(model, own, shared)
        return replace(
            better,
            thetas=thetas,
            shared_variances=shared_variances(model, shared) * gains,
            own=replace(better.own, common=better.own.common * gains),
        )
