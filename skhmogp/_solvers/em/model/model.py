"""Everything that a fit by sweeps holds."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...._model.terms.term import Term
from ...._numerics.types import Array
from ...._table.rows import Rows
from ..posterior.chunks import Chunk
from ..posterior.outputs import Latent, Outputs
from ..posterior.own import OwnTerms
from ..posterior.shared import Inducing, Prior
from ..posterior.sites import Sites
from .basis import BLOCK, HEAD, Basis, Sizes
from .far import Far
from .matrices import Matrices
from .noise import Noise
from .variances import Pooled


@dataclass(frozen=True)
class Wishart:
    """The prior of the shared covariance: each term's variance, and its weight in outputs."""

    centre: Array
    strength: float


@dataclass(frozen=True)
class Deviations:
    """How the log variance of the replicas' terms follows `Heights.of`, and each column's group."""

    of_heights: Array
    of_groups: tuple[Array, ...]


@dataclass(frozen=True)
class Model:
    """Attributes
    ----------
    thetas
        The parameters of each term's shape.
    shared_variances : (Q, terms)
    own : (outputs, terms)
    latent_variance : (outputs, 1)
        The prior variance of each output's position. Its common value stays one.
    shared
        q(U), for each layer that has a shared term.
    wishart
        None unless the shared curves are fitted at full rank.
    split : (Q, size, size) or (0, size, size)
        The covariance that the head's shared curves have for a replica never seen, beyond q(U)'s.
    """

    terms: tuple[Term, ...]
    thetas: tuple[Array, ...]
    sizes: Sizes
    basis: Basis
    shared_variances: Array
    own: Pooled
    latent_variance: Pooled
    noise: Noise
    shared: dict[str, Inducing]
    sites: Sites
    wishart: Wishart | None = None
    split: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))
    deviations: Deviations | None = None
    far: Far | None = None

    @property
    def n_dimensions(self) -> int:
        return len(self.shared_variances)

    def with_spread(self, rows: Rows) -> Rows:
        """The rows with the factor on their replicas' terms. An unknown label adds nothing."""
        if not (self.deviations or self.far):
            return rows
        logs = self.far.of(rows) if self.far else np.zeros(len(rows))
        if self.deviations and self.noise.heights:
            logs += self.noise.heights.of(rows) @ self.deviations.of_heights
            for codes, offsets in zip(rows.group.T, self.deviations.of_groups, strict=True):
                logs += np.r_[offsets, 0.0][codes.clip(max=len(offsets))]
        return replace(rows, spread=np.exp(logs / 2))

    @property
    def has_deviations(self) -> bool:
        """Whether the replicas have terms whose variance may differ from curve to curve."""
        return not self.wishart and any(term.grouping.level for term in self.terms)

    @property
    def is_level(self) -> Array:
        """(terms,): whether the own variances are held, as by `with_loose_levels`."""
        return np.array([term.floor * term.own > 0 for term in self.terms])

    @property
    def is_crossed(self) -> Array:
        """(terms,): whether the shared variances have the prior of `crossed_step`.

        At a low rank, sample effects have a step of their own.
        """
        is_white = np.array([term.shape.is_white and not self.wishart for term in self.terms])
        return self.shared_variances.any(axis=0) & ~is_white

    @cached_property
    def matrices(self) -> dict[str, Matrices]:
        layers = self.basis.layers.items()
        return {name: Matrices.of(layer, self.terms, self.thetas) for name, layer in layers}

    @cached_property
    def priors(self) -> dict[str, Prior]:
        return {name: self._prior(name) for name in self.shared}

    def _prior(self, name: str) -> Prior:
        layer = self.basis.layers[name]
        variances = self.shared_variances[:, [*layer.terms]]
        return Prior(self.matrices[name].mixed(variances), layer.patterns[1])

    def view(self, chunk: Chunk) -> View:
        """What a chunk needs of the model, and no more: it may travel to a worker."""
        own, matrices = self.own.of(chunk.outputs), {}
        for name in (HEAD, BLOCK):
            layer = self.basis.layers[name]
            matrices[name] = self.matrices[name].take(layer.patterns[1][chunk.units[name]])
        return View(
            {name: own[:, [*self.basis.layers[name].terms]] for name in matrices},
            matrices,
            chunk.gather(self.sites.value),
            chunk.gather(self.sites.precision),
            self.shared,
            self.latent_variance.of(chunk.outputs)[:, 0],
        )


@dataclass(frozen=True)
class View:
    own: dict[str, Array]
    matrices: dict[str, Matrices]
    values: Array
    precision: Array
    shared: dict[str, Inducing]
    latent_variance: Array

    def own_prior(self, name: str) -> Array:
        """(D, units, size, size)."""
        return self.matrices[name].mixed(self.own[name])

    def own_terms(self, chunk: Chunk) -> OwnTerms:
        priors = self.own_prior(HEAD)[:, 0], self.own_prior(BLOCK)
        return OwnTerms(chunk.head, chunk.block, self.precision, *priors)

    def outputs(self, chunk: Chunk, held: Latent | None = None) -> Outputs:
        own = self.own_terms(chunk)
        return Outputs(chunk, own, self.values, self.shared, self.latent_variance, held)
