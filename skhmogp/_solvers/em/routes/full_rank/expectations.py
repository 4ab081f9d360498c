"""Visit each output with one dense inverse of its rows' covariance Σ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....._numerics.linalg import transposed, whitener
from ....._numerics.types import Array
from ....workers import Workers
from ...model.model import Model
from .space import Batch, Batches, Space


@dataclass(frozen=True)
class Visit:
    bound: float
    alpha: Array
    variance: Array
    evidence: Array
    sums: Array
    latent: Array | None


def visit(
    batch: Batch,
    matrices: Array,
    variances: Array,
    values: Array,
    precision: Array,
    wanted: int,
    curves: Array | None,
) -> Visit:
    """Σ is the sites' variance plus the (k, size, size) `matrices` times (D, k) `variances`."""
    size, flat = matrices.shape[-1], matrices.reshape(len(matrices), -1)
    # Genes that were never counted are all alike, and their codes lie side by side.
    is_new = batch.differs(np.hstack([variances, values, precision]))
    batch, copies = batch.take(is_new), is_new.cumsum() - 1
    variances, values, counts = variances[is_new], values[is_new], np.bincount(copies)
    noise = 1 / precision[is_new].clip(1e-100)

    prior = batch.restrict((variances @ flat).reshape(-1, size, size))
    diagonal = np.einsum("dii->di", prior)
    of_curves = diagonal.copy()
    diagonal += noise
    white = whitener(prior)
    diagonal[...] = of_curves
    inverse = transposed(white) @ white
    alpha = (inverse @ values[..., None])[..., 0]
    bound = counts @ (np.log(np.einsum("dii->di", white) ** 2 * noise) - alpha * values).sum(axis=1)
    # Unlike 1 − Σ⁻¹ / precision, this does not cancel where a site says little.
    variance = np.einsum("dij,dij->di", prior, inverse) * noise

    inverse, spread = batch.extend(inverse, alpha)
    latent, share = None, variances[:, :1]
    if curves is not None:
        explained = np.einsum("dsq,sq->dq", inverse @ curves, curves)
        latent = (share * np.stack([spread @ curves, (1 - share * explained).clip(0)]))[:, copies]
    inverse = inverse.reshape(len(values), -1)
    signal = np.einsum("kds,ds->dk", spread @ matrices, spread)
    weights = variances[:, :wanted].T * counts
    sums = (
        (spread.T * weights[:, None]) @ spread,
        (weights @ inverse).reshape(-1, size, size),
    )
    evidence = variances * np.stack([signal, inverse @ flat.T])
    return Visit(
        bound / 2, alpha[copies], variance[copies], evidence[:, copies], np.stack(sums), latent
    )


class Expectations:
    """The fields that are not listed are those of the other route's.

    Attributes
    ----------
    matrices : (1 + terms, width, width)
        C, and then each term's covariance.
    sums : (2, 1 + terms, width, width)
        Σ ααᵀ and Σ Σ⁻¹ on the inducing variables, weighted by the outputs' shares of C, and
        then by their variances of each term, if these are wanted for the kernels.
    """

    def __init__(
        self,
        model: Model,
        space: Space,
        batches: Batches,
        pool: Workers,
        for_kernels: bool = False,
        positions: bool = False,
    ) -> None:
        """Only with `positions` does it find the latent means and variances."""
        curves = space.joined(model.shared)
        self.matrices = matrices = np.r_[(curves @ curves.T)[None], space.matrices(model)]
        outputs, sites, frame = np.arange(len(model.own.offsets)), model.sites, batches.frame
        variances = np.hstack([model.latent_variance.of(outputs), model.own.of(outputs)])
        wanted, matrices = len(matrices) if for_kernels else 1, frame @ matrices @ frame.T
        tasks = (
            (
                batch,
                matrices,
                variances[batch.outputs],
                sites.value[batch.index],
                sites.precision[batch.index] * (batch.index >= 0),
                wanted,
                frame @ curves if positions else None,
            )
            for batch in batches.each
        )
        # The last place takes the padding.
        alpha, variance = np.zeros((2, len(sites.value) + 1))
        evidence, sums = np.zeros((2, *variances.shape)), np.zeros((2, *matrices[:wanted].shape))
        latent, self.bound = np.zeros((2, len(outputs), curves.shape[1] * positions)), 0.0
        for batch, found in zip(batches.each, pool.run(visit, tasks), strict=True):
            self.bound += found.bound
            alpha[batch.index], variance[batch.index] = found.alpha, found.variance
            evidence[:, batch.outputs] = found.evidence
            sums += found.sums
            if found.latent is not None:
                latent[:, batch.outputs] = found.latent
        self.latent_mean, self.latent_variance = latent
        self.alpha, self.variance, self.lagging = alpha[:-1], variance[:-1], np.zeros(1)
        self.scale_evidence, self.own_evidence = evidence[..., :1], evidence[..., 1:]
        self.sums = frame.T @ sums @ frame
