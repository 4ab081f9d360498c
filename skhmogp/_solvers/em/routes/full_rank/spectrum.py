"""Tell what the outputs share from what their noise has in common by chance.

The covariance of D outputs on S samples of pure noise has eigenvalues up to (1 + √(S/D))² times
the noise (Marchenko and Pastur, 1967). A covariance of full rank takes those for structure. So it
is needed only where structure fades into the noise with no gap, as it does among real genes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from ...model.model import Model
from ...model.variances import step
from .expectations import Expectations

# An eigenvalue is clear of the noise at this multiple of the edge.
_CLEAR, _STEPS = 3.0, 15
# So many more, between that and the edge, are weak factors and no sign of fading.
_STRAGGLERS = 2
# The mean square by which the other eigenvalues exceed the noise is about 0.6 S/D by chance.
_FADING = 1.15


@dataclass(frozen=True)
class Spectrum:
    """`rank` directions stand out. The rest `is_flat` if the terms and the noise explain it."""

    rank: int
    is_flat: bool


def spectrum(model: Model, expected: Expectations) -> Spectrum:
    """Fit the terms and the noise to the outputs' covariance, but for its clear directions."""
    (signal, precision), n_outputs = expected.sums[:, 0], len(model.own.offsets)
    sizes, vectors = np.linalg.eigh(precision)
    is_seen = sizes > 1e-6 * sizes[-1]
    sizes, vectors = sizes[is_seen], vectors[:, is_seen]
    # In these coordinates a typical output's fitted covariance is the identity.
    forward, back = vectors * np.sqrt(sizes / n_outputs), vectors / np.sqrt(sizes)
    sample, matrices = back.T @ signal @ back, forward.T @ expected.matrices @ forward
    # What C leaves takes its place: the noise, and the uncertainty that missing rows add.
    matrices[0] = (1 + 1e-6) * np.eye(len(sizes)) - matrices[0]
    variances = np.r_[1.0, np.full(len(model.terms), 0.1 * model.noise.typical + 1e-8)]
    ratio = len(sizes) / n_outputs
    edge = (1 + np.sqrt(ratio)) ** 2
    for _ in range(_STEPS):
        values, directions = eigh(sample, np.tensordot(variances, matrices, 1))
        in_bulk = values < _CLEAR * edge * max(np.median(values), 1)
        in_bulk[in_bulk.sum() - _STRAGGLERS :] &= values[in_bulk.sum() - _STRAGGLERS :] < edge
        bulk, directions = values[in_bulk], directions[:, in_bulk]
        loads = np.einsum("jab,ab->jb", matrices @ directions, directions).clip(0)
        variances *= step(loads @ bulk, loads.sum(axis=1))
    excess = np.mean((bulk - 1).clip(0) ** 2) / ratio
    return Spectrum(int(np.sum(values > edge)), bool(excess < _FADING))
