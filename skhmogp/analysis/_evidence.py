"""Generalised least squares for each output, under each candidate for its noise."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._numerics.types import Array
from ._candidates import Candidates
from ._system import System, gram


@dataclass(frozen=True)
class Evidence:
    """Arrays over (outputs, candidates), in units of each output's unknown variance φ.

    Attributes
    ----------
    score, information : (outputs, candidates, tested columns)
        Independent estimates of the effect, each of variance φ without one, and their precision.
    log_det, squares, df
        The restricted likelihood's parts, from all that the effect leaves. `df` is (outputs, 1).
    root : (outputs, candidates, tested columns, tested columns)
        Cholesky's factor of the precision of the effect's coefficients. Empty unless asked for.
    """

    score: Array
    information: Array
    log_det: Array
    squares: Array
    df: Array
    root: Array

    @classmethod
    def of(
        cls, systems: Iterable[System], candidates: Candidates, with_roots: bool = False
    ) -> Evidence:
        parts = [vars(_weigh(system, candidates, with_roots)).values() for system in systems]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def testable(self) -> Array:
        """Which outputs have rows that show the effect, and rows to spare."""
        return (self.df[:, 0] > 0) & self.information.any(axis=(1, 2))

    def take(self, outputs: Array | slice) -> Evidence:
        return Evidence(*(values[outputs] for values in vars(self).values()))

    def log_likelihood(self, lent_df: Array | int = 0, lent_squares: Array | int = 0) -> Array:
        """With φ integrated out, under a prior that is worth these many more residuals."""
        return -0.5 * (self.log_det + (self.df + lent_df) * np.log(self.squares + lent_squares))

    def null_log_likelihood(self) -> Array:
        """The same where there is no effect, so that the tested columns hold noise too."""
        live = self.information > 0
        log_det = self.log_det - np.log(np.where(live, self.information, 1.0)).sum(axis=2)
        squares = self.squares + (self.score**2).sum(axis=2)
        return -0.5 * (log_det + (self.df + live.sum(axis=2)) * np.log(squares))


def _weigh(system: System, candidates: Candidates, with_roots: bool) -> Evidence:
    free, tested = system.free(), system.tested
    size, counted = len(free), free | system.loaded
    df = system.count - free.sum(axis=1)
    log_det, squares = np.zeros((2, size, len(candidates)))
    score, information = np.zeros((2, size, len(candidates), tested.stop - tested.start))
    root = np.zeros((size, len(candidates), *2 * [score.shape[2] * with_roots]))
    for alike, lower, noise_log_det in _factorisations(system, candidates):
        pivots = np.diagonal(lower, axis1=1, axis2=2) ** 2
        log_det[:, alike] = (noise_log_det + (np.log(pivots) * counted).sum(axis=1))[:, None]
        squares[:, alike] = pivots[:, -1:]
        score[:, alike] = lower[:, None, -1, tested]
        information[:, alike] = pivots[:, None, tested]
        if with_roots:
            root[:, alike] = lower[:, None, tested, tested]
    log_det += system.loaded.sum() * np.log(candidates.loading)
    live, scale = free[:, None, tested], system.scale[:, None]
    return Evidence(
        score * live * scale[..., None],
        information * live,
        log_det,
        squares * scale**2,
        df[:, None],
        root * np.sqrt(system.mean_weight)[:, None, None, None],
    )


def _factorisations(system: System, candidates: Candidates) -> Iterator[tuple[Array, Array, Array]]:
    """A mask of equal candidates, their Cholesky factor, and the noise's log determinant."""
    for shape in np.unique(candidates.shape):
        shaped = candidates.shape == shape
        values, turned = np.zeros(system.fixed.shape[:3]), system.fixed
        if candidates.ratio[shaped].any():
            covariance = system.random @ candidates.shapes[shape] @ system.random.mT
            values, vectors = np.linalg.eigh(covariance)
            turned = vectors.mT @ system.fixed
        for ratio in np.unique(candidates.ratio[shaped]):
            own = shaped & (candidates.ratio == ratio)
            variance = 1 + ratio * values.clip(0)
            products = gram(turned / np.sqrt(variance)[..., None])
            log_det = np.log(variance).sum(axis=(1, 2))
            for loading in np.unique(candidates.loading[own]):
                lower = system.factorise(products, loading)
                yield own & (candidates.loading == loading), lower, log_det
