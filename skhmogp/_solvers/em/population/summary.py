"""Summarise a fit as a population, and restore a stored one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._model.terms.groupings import Covariate
from ...._numerics.checks import expect, expect_codes, expect_shape
from ...._numerics.resources import require_memory
from ...._numerics.types import Array
from ...._table.rows import Data, Rows, stack_rows
from ...protocols import Posterior, State
from ..model.basis import HEAD, PADDING, SAMPLE
from ..prediction.fitted import EMPosterior
from ..storage.records import from_tree
from ..storage.state import RECORDS
from .curves import Curves, Profile
from .posterior import POPULATION_RECORDS, Cohort, Population
from .sites import Factors

# Relative to the mean variance at the anchors, whose curves can be nearly the same.
_JITTER = 1e-8


def population_of(
    posterior: Posterior, likelihoods: Array, standard_units: Array, elbo: float
) -> Population:
    """`likelihoods` has a code for each output, and last for one never seen."""
    if isinstance(posterior, Population):
        return replace(posterior, added=posterior.added.take(np.zeros(0, dtype=np.intp)))
    if not isinstance(posterior, EMPosterior):
        raise ValueError(
            "population() needs a fit whose solver_ is 'em', but this one's is 'lbfgs'. Fit again "
            "with solver='em'."
        )
    data = posterior.data
    if not data.rows.replica.size:
        raise ValueError(
            "population() predicts new replicas, but this model has none. Name the subjects' "
            "column in replica_col."
        )
    anchors, count = _anchors(posterior), len(likelihoods)
    require_memory(
        48.0 * count * len(anchors) ** 2,
        f"A population of {count - 1:,} outputs on {len(anchors):,} inducing inputs",
        "Fit fewer outputs or groups, or lower n_inducing.",
    )
    everywhere = anchors.take(np.tile(np.arange(len(anchors)), count))
    everywhere = replace(everywhere, output=np.arange(count).repeat(len(anchors)))
    curves = _curves(posterior, anchors, *posterior.trend_blocks(everywhere, len(anchors)))

    codes = np.broadcast_to(data.rows.replica.max(axis=0) + 1, everywhere.replica.shape)
    stranger = replace(everywhere, replica=codes)
    noise = posterior.noise(stranger, likelihoods[stranger.output])
    spread = posterior.model.with_spread(replace(stranger, x=stranger.x[:, curves.inputs])).spread
    kernels, thetas = zip(*posterior.kernels(), strict=True)
    cohort = Cohort(
        curves=replace(curves, spread=_profile(curves, spread)),
        noise=_profile(curves, noise),
        factors=_factors(posterior),
        learned=posterior.learned,
        standard_units=standard_units,
        has_known_variance=bool(data.known_variance.any()),
        elbo=elbo,
        n_inducing=posterior.n_inducing,
        periods=posterior.periods,
        noise_of_outputs=np.median(posterior.noise_table().reshape(count - 1, -1), axis=1),
        latent=posterior.latent(),
        kernels=kernels,
        kernel_thetas=thetas,
        variance_components=posterior.variance_components(),
        correlation_loadings=posterior.correlation_loadings(),
    )
    return Population(cohort, data.take(np.zeros(0, dtype=np.intp)))


def restore_population(state: State, added: Data, n_outputs: int) -> Population:
    """The reverse of `Population.to_state`. Raises ValueError for parts that do not fit."""
    cohort = from_tree(state, Cohort, RECORDS | POPULATION_RECORDS)
    curves, count, name = cohort.curves, n_outputs + 1, "the population"
    size, n_terms = len(curves.anchors), len(curves.terms)
    expect(len(curves.thetas) == n_terms and added.rows.replica.shape[1] > 0, name)
    expect_codes(name, curves.inputs, added.rows.x.shape[1])
    for anchors, rows in zip(
        *(vars(r).values() for r in (curves.anchors, added.rows)), strict=True
    ):
        expect_shape(name, (size, *rows.shape[1:]), anchors)
    expect_shape(name, (count, size), curves.mean, *vars(cohort.noise).values())
    expect_shape(name, (count, size), *vars(curves.spread).values())
    expect_shape(name, (2,), *vars(cohort.factors).values())
    expect_shape(name, (count, size, size), curves.change, curves.inverse)
    expect_shape(name, (count, n_terms), curves.variances)
    expect_shape(name, (len(curves.shared), n_terms), curves.shared)
    expect_shape(name, (count, len(curves.shared)), curves.positions)
    expect_shape(name, (2, count), cohort.standard_units)
    return Population(cohort, added)


def _anchors(posterior: EMPosterior) -> Rows:
    """A row in no replica for each inducing input of the trend, groups, covariates and batches."""
    like, parts = posterior.data.rows, []
    for grid in posterior.model.basis.layers[HEAD].grids:
        grouping, used = grid.grouping, grid.codes != PADDING
        if grouping.level:
            continue
        # A training row lends its codes. Then those that the grouping doesn't read are blanked.
        codes, lenders = np.unique(grouping.units(like), return_index=True)
        rows = like.take(lenders[np.searchsorted(codes, grid.codes[used])])
        for column in (*rows.group.T, *rows.batch.T):
            lent, column[:] = column.copy(), -1
            if (grouping.units(rows) < 0).any():
                column[:] = lent
        x, covariate = np.zeros(rows.x.shape), np.zeros(rows.covariate.shape)
        x[:, posterior.trained.inputs] = grid.x[used]
        if isinstance(grouping, Covariate):
            covariate[:, grouping.column] = 1
        replica = np.full(rows.replica.shape, -1)
        parts.append(Rows(0 * rows.output, replica, x, rows.group, covariate, batch=rows.batch))
    return stack_rows(parts)


def _curves(posterior: EMPosterior, anchors: Rows, mean: Array, covariance: Array) -> Curves:
    """From each output's (D, Z) mean and (D, Z, Z) covariance at the anchors."""
    model, trained = posterior.model, posterior.trained
    unseen = [(0, 1), (0, 0)]
    positions = np.pad(trained.latent_mean, unseen)
    squares = positions**2 + np.pad(trained.latent_variance, unseen, constant_values=1.0)
    variances = model.own.of(np.arange(len(mean))) + squares @ model.shared_variances
    shared, variances = trained.widening * model.shared_variances, trained.widening * variances
    inputs = np.asarray(trained.inputs, dtype=np.intp)
    parts = model.terms, model.thetas, inputs, positions, shared, variances, anchors
    unscaled = model.basis.layers[SAMPLE].terms if SAMPLE in model.basis.layers else ()
    blank = np.zeros(0)
    curves = Curves(*parts, mean, blank, blank, Profile(blank, blank), unscaled)
    prior = np.tensordot(variances[:, curves.is_common()], curves.to_anchors(anchors), 1)
    return replace(curves, change=covariance - prior, inverse=_inverse(prior))


def _profile(curves: Curves, values: Array) -> Profile:
    values = values.reshape(curves.mean.shape)
    logs = np.log((values + 1e-300) / (values.mean(axis=1, keepdims=True) + 1e-300))
    return Profile(values, logs @ _inverse(curves.to_anchors(curves.anchors).sum(axis=0)))


def _factors(posterior: EMPosterior) -> Factors:
    deviations, log_means = np.zeros((2, 2))
    for factor in posterior.model.noise.factors:
        chosen = np.array(["replica", "sample"]) == factor.kind
        deviations[chosen], log_means[chosen] = factor.spread, np.log(np.exp(factor.offsets).mean())
    return Factors(deviations, log_means)


def _inverse(matrices: Array) -> Array:
    size = matrices.shape[-1]
    typical = np.einsum("...ii->...", matrices)[..., None, None] / size
    return np.linalg.inv(matrices + (_JITTER * typical + 1e-100) * np.eye(size))
