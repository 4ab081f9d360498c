"""The model before its first sweep, and the latent positions to start from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from ..._model.likelihoods import have
from ..._model.specification import Specification
from ..._model.terms.axis import make_axis
from ..._model.terms.shapes import Constant
from ..._model.terms.standard import standard_terms
from ..._model.terms.term import Term
from ..._numerics.indexing import distinct_rows, rank_within
from ..._numerics.types import Array
from ..._table.rows import Data, Rows, distinct_curves
from ..settings import Settings
from .memory import check_memory
from .model.basis import BLOCK, HEAD, SAMPLE, Basis, Layer, Sizes, make_basis
from .model.model import Model
from .model.noise import Noise
from .model.variances import Pooled
from .posterior.chunks import Chunk
from .posterior.shared import Inducing
from .posterior.sites import Sites, first_sites, review
from .routes.low_rank import LowRank
from .sizes import choose_dimensions, resolution, shares_replicas, shares_samples
from .updates.step import admitted

# The multiple of the median output's variance from which an output varies far more.
_LARGE = 4.0
# A level's variance is so many times that of its replicas' mean.
LOOSE = 20.0
# Values are precise if their roughness is under this share of their variance.
_PRECISE = 0.005
_MOST_NOISE, _ROOM = 0.06, 0.1


def first_model(
    data: Data, settings: Settings, spec: Specification, sizes: Sizes, extra_terms: Sequence[Term]
) -> Model:
    terms = [*_terms(data, spec, sizes), *extra_terms]
    axis = make_axis(data.rows.x, settings.warp, data.rows.output)
    basis = make_basis(data.rows, terms, sizes, axis)
    n_outputs = int(data.rows.output.max()) + 1
    width = sum(layer.n_units * layer.size for layer in _shared_layers(basis, terms).values())
    count = choose_dimensions(n_outputs, width, settings)
    check_memory(data.rows, basis, settings.latent_dim or count, n_outputs >= width)
    noise = Noise.start(data, settings.noise, settings.drift)
    if noise.factors and leaves_detail(basis, data):
        noise = replace(noise, factors=())
    model = Model(
        terms=tuple(terms),
        thetas=tuple(term.shape.declare().start for term in terms),
        sizes=sizes,
        basis=basis,
        shared_variances=np.tile([term.shared / count for term in terms], (count, 1)),
        own=Pooled.start(np.array([term.own for term in terms]), n_outputs),
        latent_variance=Pooled.start(np.ones(1), n_outputs),
        noise=noise,
        shared=no_curves(basis, terms, count),
        sites=first_sites(data, noise, basis.axis),
    )
    return admitted(model) if settings.optimizer else _as_given(model)


def _terms(data: Data, spec: Specification, sizes: Sizes) -> list[Term]:
    rows = data.rows
    spec = replace(spec, sample_effects=spec.sample_effects and shares_samples(rows))
    terms = standard_terms(data, spec, cache(partial(resolution, rows, sizes)))
    # A curve that only one output draws is that output's own.
    is_private = [False, *(spec.output_effects and not each for each in shares_replicas(rows))]
    return [
        replace(term, shared=0.0, own=term.own + term.shared * (term.own > 0))
        if is_private[term.grouping.level]
        else term
        for term in terms
    ]


def _as_given(model: Model) -> Model:
    """Without an optimiser, a user's kernel keeps its variance."""
    variances, own = model.shared_variances.copy(), model.own.common.copy()
    for index, (term, theta) in enumerate(zip(model.terms, model.thetas, strict=True)):
        if term.shared:
            variances[:, index] *= term.shape.variance(theta, term.shared) / term.shared
        else:
            own[index] = term.shape.variance(theta, term.own)
    return replace(model, shared_variances=variances, own=replace(model.own, common=own))


def is_like(old: Model, new: Model, is_full: bool) -> bool:
    """Whether the old model's values mean the same in the new one."""

    def outline(model: Model) -> list:
        terms = [(t.grouping.plain, type(t.shape), t.shared > 0, t.own > 0) for t in model.terms]
        noise = (
            is_full or len(model.noise.growth),
            bool(model.noise.curves.size),
            model.noise.is_shared,
        )
        return [
            terms,
            noise,
            [
                (*t.shape.declare().lower, *t.shape.declare().upper)
                for t in model.terms
                if t.shape.is_given
            ],
            [len(theta) for theta in model.thetas],
        ]

    has_room = is_full or old.n_dimensions <= new.n_dimensions
    return outline(old) == outline(new) and bool(old.wishart) == is_full and has_room


def with_loose_levels(model: Model, rows: Rows) -> Model:
    """The model in which no output's centre passes for evidence on its trend's level.

    The centre includes the mean of the replicas' and batches' deviations. A prior that held the
    level near it would narrow the trend's band, the more so the fewer they are. So the level's
    variance is not learned, but lies well above that of this mean, as far as the rows show it.
    """
    strays = sum(_of_mean(model.sites, rows, codes) for codes in (*rows.replica.T, *rows.batch.T))
    strays = strays + np.zeros(len(model.own.offsets))
    common, offsets = model.own.common.copy(), model.own.offsets.copy()
    for index in np.flatnonzero(model.is_level):
        common[index] = model.terms[index].floor
        if isinstance(model.terms[index].shape, Constant):
            offsets[:, index] = np.log((LOOSE * strays / common[index]).clip(1))
    return replace(model, own=replace(model.own, common=common, offsets=offsets))


def _of_mean(sites: Sites, rows: Rows, codes: Array) -> Array:
    """(outputs,): the variance of the mean of these units' levels.

    A level's variance is the covariance of a unit's two halves, which holds no noise.
    """
    first, curve = distinct_rows(np.column_stack([rows.output, codes]))
    output, halves, products = rows.output[first], rank_within(curve) % 2, np.ones(len(first))
    for precision in (sites.precision * halves, sites.precision * (1 - halves)):
        weights = np.bincount(curve, precision)
        means = np.bincount(curve, precision * sites.value) / weights.clip(1e-100)
        shares = weights / (1 + weights)
        centres = np.bincount(output, shares * means) / np.bincount(output, shares).clip(1e-100)
        products *= np.sqrt(shares) * (means - centres[output])
    counts = np.bincount(output)
    variances = np.bincount(output, products) / (counts - 1).clip(1)
    return np.maximum(variances, np.median(variances)).clip(0) / counts


def _roughness(data: Data) -> tuple[float, Array]:
    """The variance of a noise that would make the curves as rough, and the rows that show it."""
    rows = data.rows
    is_plain = ~have("is_discrete", data.likelihood) & (rows.censored == 0)
    (index,) = np.nonzero(is_plain & (data.known_variance <= 1) & (rows.x.shape[1] == 1))
    curve = distinct_curves(rows)[1]
    order = index[np.lexsort([rows.x[index].sum(axis=1), curve[index]])]
    bends = np.diff(data.y[order], 2)[curve[order][2:] == curve[order][:-2]]
    if not len(bends):
        return np.inf, order[:0]
    # For white noise, the median square of a second difference is 2.73 times the variance.
    rough = np.median(np.abs(bends)).clip(max=1) ** 2 / 2.73
    return float(rough - np.median(data.known_variance[order])), order


def leaves_detail(basis: Basis, data: Data) -> bool:
    """Whether the curves are interpolated, and so precise that their residuals are mostly detail.

    Factors on the noise would then only excuse the rows that are hard to follow.
    """
    is_exact = all(grid.exact for grid in basis.layers[BLOCK].grids or basis.layers[HEAD].grids)
    return not is_exact and _roughness(data)[0] < _PRECISE


def with_rough_noise(model: Model, data: Data) -> Model:
    """Start the noise at a third of the curves' roughness, if that is more.

    From far below it, the replicas' finest terms would get there first, and keep the noise.
    From above, weak sample effects would be dropped.
    """
    noise, (rough, index) = model.noise, _roughness(data)
    if not len(index):
        return model
    common, columns = noise.pooled.common.copy(), np.unique(noise.columns[data.rows.output[index]])
    common[columns] = np.maximum(common[columns], min(rough / 3, _MOST_NOISE))
    noise = replace(noise, pooled=replace(noise.pooled, common=common))
    return replace(model, noise=noise, sites=first_sites(data, noise, model.basis.axis))


def with_first_factors(model: Model, data: Data, route: LowRank) -> Model:
    """The samples' factors on the noise start from the residuals of the outputs' separate fits.

    A latent dimension would otherwise take a poor sample for itself, and never give it back.
    """
    if not (model.noise.factors and model.noise.factors[-1].kind == "sample"):
        return model
    *others, factor = model.noise.factors
    is_smooth, axis = [not term.shape.is_white for term in model.terms], model.basis.axis
    own = replace(model.own, common=model.own.common + model.shared_variances.sum(0) * is_smooth)
    alone = replace(model, own=own, shared=no_curves(model.basis, model.terms, 1))
    alone = with_rough_noise(alone, data)
    expected = route.expect(replace(alone, shared_variances=model.shared_variances[:1]), False)
    moments = expected.alpha, expected.variance
    rows = review(data, alone.noise, axis, alone.sites, *moments, route.pool)
    signal = rows.signal + 1e-100
    for _ in range(3):
        better = factor.updated(signal * (rows.dof.sum() / signal.sum()), rows.dof, 0)
        signal, factor = signal * np.exp(factor.of_table() - better.of_table()), better
    noise = replace(model.noise, factors=(*others, factor))
    return replace(model, noise=noise, sites=first_sites(data, noise, axis))


def with_large_trends(model: Model, data: Data) -> Model:
    """Outputs that vary far more than the rest start with large trends of their own.

    Their weight on all that is shared would grow instead, and with it their sample effects, which
    would then take much of a strong rhythm or difference.
    """
    output, sites = data.rows.output, model.sites
    weights = np.bincount(output, sites.precision).clip(1e-100)
    means = np.bincount(output, sites.precision * sites.value) / weights
    squares = np.bincount(output, sites.precision * (sites.value - means[output]) ** 2)
    variances = squares / weights
    excess = (variances - np.bincount(output) / weights - _LARGE * np.median(variances)).clip(0)
    common = model.own.common
    chosen = (common > 0) & [not (t.grouping.level or t.floor) for t in model.terms]
    offsets = model.own.offsets.copy()
    raised = np.log1p(excess[:, None] / max(chosen.sum(), 1) / common[chosen])
    offsets[:, chosen] = np.where(
        raised > 0, np.maximum(offsets[:, chosen], raised), offsets[:, chosen]
    )
    return replace(model, own=replace(model.own, offsets=offsets))


def with_room(model: Model) -> Model:
    """A covariance fitted to few outputs has taken what is their own, and would hand it back only
    slowly. So for all outputs, the own variances start again from a share of the noise."""
    common = model.own.common
    common = np.maximum(common, _ROOM * model.noise.typical) * (common > 0)
    return replace(model, own=replace(model.own, common=common))


def no_curves(basis: Basis, terms: Sequence[Term], count: int) -> dict[str, Inducing]:
    """A q(U) that is zero for certain."""
    return {
        name: Inducing(
            np.zeros((layer.n_units, layer.size, count)),
            np.zeros((count, layer.n_units, layer.size, layer.size)),
            np.eye(count),
        )
        for name, layer in _shared_layers(basis, terms).items()
    }


def _shared_layers(basis: Basis, terms: Sequence[Term]) -> dict[str, Layer]:
    layers = basis.layers.items()
    return {name: each for name, each in layers if any(terms[j].shared for j in each.terms)}


def first_positions(model: Model, chunks: list[Chunk]) -> tuple[Array, Array]:
    """The principal components of the outputs' separate fits, and each one's share of variance."""
    count, n_outputs = model.n_dimensions, len(model.own.offsets)
    alone = replace(model.own, common=model.own.common + model.shared_variances.sum(axis=0))
    alone_model, layers = replace(model, own=alone), model.basis.layers
    widths = {name: layer.mean[..., 0].size for name, layer in model.shared.items()}
    starts = dict(zip(widths, np.cumsum([0, *widths.values()]), strict=False))
    rows_each = len(model.sites.value) / n_outputs
    entries = []
    for chunk in chunks:
        view = alone_model.view(chunk)
        own, values = view.own_terms(chunk), view.values[..., None]
        of_head, of_block = own.inverse.respond(values)
        parts = {HEAD: of_head, BLOCK: of_block - own.coupling @ of_head[:, None]}
        if SAMPLE in widths:
            left = (own.inverse @ values)[..., 0] / (view.precision + 1)
            size = len(chunk.outputs) * len(chunk.units[SAMPLE])
            parts[SAMPLE] = np.bincount(chunk.cells.ravel(), left.ravel(), size)
        for name, width in widths.items():
            part = parts[name].reshape(len(chunk.outputs), -1) * np.sqrt(rows_each / width)
            columns = chunk.units[name][:, None] * layers[name].size + np.arange(layers[name].size)
            output, column = np.nonzero(part)
            entries.append(
                (
                    part[output, column],
                    chunk.outputs[output],
                    starts[name] + columns.ravel()[column],
                )
            )
    values, output, column = map(np.concatenate, zip(*entries, strict=True))
    fits = sparse.csr_array((values, (output, column)), (n_outputs, sum(widths.values())))
    directions, sizes = leading_directions(fits, count)
    sizes += 1e-3 * sizes.max() / count + 1e-100
    return np.sqrt(n_outputs) * directions, sizes / sizes.sum()


def leading_directions(matrix: sparse.csr_array, count: int) -> tuple[Array, Array]:
    """The first left singular vectors, and the squares of their values."""
    # A fixed seed: the result does not depend on `random_state`.
    left, sizes, _ = randomized_svd(matrix, count, n_iter=4, transpose=False, random_state=0)
    missing = count - len(sizes)
    return np.pad(left, [(0, 0), (0, missing)]), np.pad(sizes**2, (0, missing))
