"""A test that takes nothing on trust about how a replica's points hang together.

Each replica is summed up in a few scores. Without an effect, any rotation of the replicas would
have been as likely as what was seen, so the statistic is ranked among those of random rotations
(Langsrud, Statistics and Computing 15, 2005). That is exact for Gaussian replicas on common
inputs, whatever their covariance.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .._numerics.types import Array
from ._blocks import Block
from ._design import SATURATION, Design
from ._system import System

_ROTATIONS = 20_000


def rotation_p_values(
    design: Design, block: Block, weight: Array, system: System, covariance: Array
) -> Array:
    """`covariance` is each output's Λ. It sets the weights, and must be fitted with no effect."""
    units = system.null().unit_scores(covariance)
    information = units.information
    metric = _metric(design, information.mean(axis=1))[:, None]
    size = np.sqrt(np.trace(metric @ information @ metric.mT, axis1=2, axis2=3).clip(0))
    present = size > 1e-6 * size.max(axis=1, keepdims=True)
    inverse = (present / np.where(present, size, 1.0))[..., None]
    scores = (metric @ units.score[..., None])[..., 0] * inverse
    leverage = (metric @ units.leverage).reshape(*size.shape, -1) * inverse

    share = (block.filled / block.filled.sum(axis=2, keepdims=True).clip(1))[..., None]
    nuisance, tested = (
        (block.pad(columns) * share).sum(axis=2) * (size * present)[..., None]
        for columns in design.unit_columns(block.rows, weight[block.rows])
    )
    nuisance = _axes(nuisance, nuisance)
    tested = _axes(tested - nuisance @ (nuisance.mT @ tested), tested)
    scores, leverage = (part - nuisance @ (nuisance.mT @ part) for part in (scores, leverage))
    rank, df = _rank(tested), present.sum(axis=1) - _rank(nuisance)
    # Where units differ in their inputs, the fit takes more from the rotations than from the
    # observed statistic.
    observed = (rank - _squares(tested.mT @ leverage)) / rank.clip(1)
    rotated = (df - _squares(leverage)) / df.clip(1)
    statistic = _squares(tested.mT @ scores) / (observed / rotated.clip(1e-12)).clip(1)
    spectrum = np.linalg.svd(scores, compute_uv=False) ** 2

    p_value = np.ones(len(df))
    for count, directions in np.unique(np.column_stack([df, rank]), axis=0).tolist():
        if count > directions > 0:
            own = (df == count) & (rank == directions)
            shares = _rotated_shares(count, directions, min(count, spectrum.shape[1]))
            draws = spectrum[own, : len(shares)] @ shares
            p_value[own] = (1 + (draws >= statistic[own, None]).sum(axis=1)) / (1 + _ROTATIONS)
    return p_value


def _metric(design: Design, information: Array) -> Array:
    """The map from a unit's scores to numbers whose plain sum of squares is the statistic."""
    identity = np.eye(information.shape[1])
    echo, others = identity[design.echo], np.delete(identity, design.echo, axis=0)
    # The fit makes the other scores sum to zero, so what they predict must not be rotated in.
    inverse = np.linalg.pinv(others @ information @ others.T, 1e-12, hermitian=True)
    picked = echo - echo @ information @ others.T @ inverse @ others
    picked *= np.sqrt(np.repeat(design.variances, len(echo) // len(design.variances)))[:, None]
    values, vectors = np.linalg.eigh(picked @ information @ picked.mT)
    return (
        vectors.mT
        @ picked
        / np.sqrt((values + SATURATION * values[:, -1:]).clip(1e-200))[..., None]
    )


def _axes(columns: Array, before: Array) -> Array:
    """Orthonormal axes of the columns, and zeros for those that are rounding beside `before`."""
    if not columns.shape[2]:
        return columns
    axes, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return axes * (lengths**2 > 1e-12 * _squares(before)[:, None])[:, None]


def _squares(values: Array) -> Array:
    return (values**2).sum(axis=(1, 2))


def _rank(axes: Array) -> Array:
    return _squares(axes).round().astype(int)


@lru_cache(maxsize=16)
def _rotated_shares(dimensions: int, directions: int, axes: int) -> Array:
    """The share of each of the first `axes` axes that lies in random subspaces."""
    random = np.random.default_rng(0)
    head = random.standard_normal((_ROTATIONS, axes, directions))
    # The other axes matter only by their Gram matrix, which Bartlett's triangle draws cheaply.
    others = dimensions - axes
    rows = np.arange(min(others, directions))
    tail = np.triu(random.standard_normal((_ROTATIONS, len(rows), directions)))
    tail[:, rows, rows] = np.sqrt(random.chisquare(others - rows, (_ROTATIONS, len(rows))))
    frames = np.linalg.qr(np.concatenate([head, tail], axis=1))[0]
    return (frames[:, :axes] ** 2).sum(axis=2).T
