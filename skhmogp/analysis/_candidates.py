"""The covariances that an output's noise may have."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.types import Array
from ._design import Design

# A replica's variance over that of the noise in its mean.
_RATIOS = 0.3 * 4.0 ** np.arange(10)
_FINE_RATIOS = 0.15 * 2.0 ** np.arange(21)
# Outputs differ widely in how much of the shared noise they carry.
_LOADINGS = (0.25, 1.0, 6.0)
_WHITE_SHARE = 0.2


@dataclass(frozen=True)
class Candidates:
    """For each: which of `shapes` the replicas follow, how strongly, and the loadings' variance."""

    shapes: Array
    shape: Array
    ratio: Array
    loading: Array

    @classmethod
    def of(cls, design: Design) -> Candidates:
        """White noise comes first, and is all there is where replicas can't show an effect."""
        shapes = design.shapes()
        ratios = _RATIOS if design.repeated else _RATIOS[:0]
        shape = np.r_[0, np.repeat(np.arange(len(shapes)), len(ratios))]
        ratio = np.r_[0, np.tile(ratios, len(shapes))] / design.layout.typical_length
        return cls(shapes, shape, ratio, np.ones(len(shape)))

    def __len__(self) -> int:
        return len(self.shape)

    def take(self, index: Array) -> Candidates:
        return Candidates(self.shapes, self.shape[index], self.ratio[index], self.loading[index])

    def covariances(self) -> Array:
        return self.shapes[self.shape] * self.ratio[:, None, None]

    def with_shape(self, shape: Array, design: Design) -> Candidates:
        """These, and one more shape in fine steps."""
        return Candidates(
            np.concatenate([self.shapes, shape[None]]),
            np.r_[self.shape, np.full(len(_FINE_RATIOS), len(self.shapes))],
            np.r_[self.ratio, _FINE_RATIOS / design.layout.typical_length],
            np.r_[self.loading, np.ones(len(_FINE_RATIOS))],
        )

    def with_loadings(self) -> Candidates:
        repeated = self.take(np.repeat(np.arange(len(self)), len(_LOADINGS)))
        return replace(repeated, loading=np.tile(_LOADINGS, len(self)))

    def worth_keeping(self, prior: Array) -> Candidates:
        """Those that many outputs need, and a broad ladder for the rare one that differs."""
        order = np.argsort(-prior)
        common = order[: np.searchsorted(np.cumsum(prior[order]), 0.95) + 1]
        return self.take(np.union1d(common, np.r_[0, np.flatnonzero(self.shape == 0)[1::2]]))

    def vague_prior(self) -> Array:
        white = self.ratio == 0
        others = (1 - _WHITE_SHARE) / max((~white).sum(), 1)
        prior = np.where(white, _WHITE_SHARE / white.sum(), others)
        return prior / prior.sum()
