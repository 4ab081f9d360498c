"""Learn the shapes along which replicas stray, which no stationary kernel can hold.

This mirrors the full-rank route, with replicas in the place of outputs. The replicas' covariance
along x gets an inverse Wishart prior centred on the fitted terms: one for each latent dimension,
and one for the outputs' own curves. Replicas that are left out choose the prior's strength.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...._model.placement import place
from ...._model.terms.groupings import Grouping, ReplicasInGroups
from ...._model.terms.shapes import Constant, Patterns
from ...._model.terms.term import Term
from ...._numerics.linalg import invert_general, transposed
from ...._numerics.types import Array
from ...._table.rows import Rows
from ..model.basis import BLOCK, PADDING, make_basis
from ..model.model import Model
from ..model.variances import Pooled
from ..routes.full_rank.covariance import change
from ..routes.low_rank import LowRank
from ..sizes import curves_of

if TYPE_CHECKING:
    from .fit import Fit

_KNOTS, _FOLDS, _STEPS, _MOST_CURVES = 32, 4, 4, 1000
# The prior's weight in curves, for each direction in which they can stray.
_STRENGTHS = (8.0, 2.0, 0.5, 0.125, 0.03)
# Patterns are taken up if left-out replicas gain so many standard errors by them.
_CLEAR = 1.5
# Own curves with less than this share of the replicas' variance mostly echo the shared ones.
_LEAST = 0.1
# No direction's deviation changes by more, which keeps the algebra sound.
_MOST_CHANGE = 100.0


@dataclass(frozen=True)
class Curves:
    """What the rows say about some curves: (n, m, m) ααᵀ and Π, and each one's replica."""

    outer: Array
    precision: Array
    replica: Array

    def take(self, index: Array) -> Curves:
        return Curves(self.outer[index], self.precision[index], self.replica[index])

    def under(self, root: Array) -> tuple[Array, Array, Array]:
        """Σ ααᵀ, Σ Π and each curve's gain in evidence, if the prior I became root rootᵀ."""
        size, count = len(root), len(self.outer)
        difference = root @ root.T - np.eye(size)
        grown = (self.precision.reshape(-1, size) @ difference).reshape(count, size, size)
        inverse, log_determinants = invert_general(grown + np.eye(size))
        spread = inverse @ self.outer
        gains = np.einsum("nij,ji->n", spread, difference) - log_determinants
        # Stacked, a sum of products is one product.
        stacked = transposed(inverse).reshape(-1, size)
        outer = transposed(spread).reshape(-1, size).T @ stacked
        return outer, stacked.T @ self.precision.reshape(-1, size), gains / 2

    def improved(self, root: Array, strength: float, steps: int) -> Array:
        for _ in range(steps):
            outer, precision, inverse = *self.under(root)[:2], np.linalg.inv(root)
            relative = root.T @ outer @ root, root.T @ precision @ root, inverse @ inverse.T
            vectors, sizes, _ = np.linalg.svd(root @ change(*relative, strength))
            root = vectors * sizes.clip(1 / _MOST_CHANGE, _MOST_CHANGE)
        return root


# A dimension, or None for the outputs' own curves; its terms' variances; each curve's size beside
# them; and the curves' evidence on their blocks' inducing inputs.
Draw = tuple[int | None, Array, Array, Curves]


def learned_covariance(curves: Curves) -> tuple[Array, float] | None:
    """The covariance and the prior's share in it, or None if the prior's centre does as well."""
    # Replicas are dealt in the order of their sizes, which no label or sign changes.
    sizes = np.bincount(curves.replica, np.einsum("nii->n", curves.outer))
    size, folds = curves.outer.shape[-1], np.argsort(np.argsort(sizes))[curves.replica] % _FOLDS
    parts = [(curves.take(folds != k), curves.take(folds == k)) for k in np.unique(folds)]
    best: Array = np.zeros(1)
    roots, chosen = [np.eye(size)] * len(parts), None
    for strength in size * np.array(_STRENGTHS):
        pairs = zip(parts, roots, strict=True)
        roots = [seen.improved(root, strength, _STEPS) for (seen, _), root in pairs]
        gains = [left.under(root)[2] for (_, left), root in zip(parts, roots, strict=True)]
        replicas = np.concatenate([left.replica for _, left in parts])
        gain = np.bincount(np.unique(replicas, return_inverse=True)[1], np.concatenate(gains))
        if not gain.sum() > best.sum():
            break
        best, chosen = gain, (roots[0], strength)
    if not chosen or best.mean() < _CLEAR * best.std() / np.sqrt(len(best)):
        return None
    root = curves.improved(*chosen, 2 * _STEPS)
    covariance, share = root @ root.T, chosen[1] / (chosen[1] + len(folds))
    # A further replica strays more than those that the directions were fitted to.
    directions = np.sum(curves.under(root)[1] * covariance) / len(folds)
    covariance *= 1 + (directions + 1) / len(best)
    return covariance, float(min(share, 0.9 * np.linalg.eigvalsh(covariance)[0]))


def with_patterns(fit: Fit, of_own: bool) -> Fit | None:
    """The fit with the replicas' own patterns, if they have any. No variance moves again.

    The objective cannot price so many fitted values, so the replicas left out have judged them.
    """
    run, old = fit.run, fit.trained
    if old.model.wishart or not old.converged:
        return None
    with suppress(np.linalg.LinAlgError):  # with next to no noise, rounding may spoil them
        if model := _patterned(old.model, run.data.rows, run.low_rank, of_own):
            new = run.train(run.low_rank(model), model, learn=False)
            # Widening them costs under a nat a curve, so they lose more only if spoilt.
            is_sound = new.bound > old.bound - curves_of(run.data.rows).max() - 1
            new = replace(new, converged=True, settled=old.settled)
            return replace(fit, trained=new, price=-np.inf if is_sound else np.inf)
    return None


def instead_of_spread(fit: Fit) -> Fit | None:
    """Patterns that no kernel holds can pass for a noise that follows the height."""
    rival = fit.even
    for of_own in (False, True):
        if rival and (found := with_patterns(rival, of_own)) and found.price < 0:
            rival = found
    return replace(rival, price=0.0) if rival and rival is not fit.even else None


def _patterned(
    model: Model, rows: Rows, routed: Callable[[Model], LowRank], of_own: bool
) -> Model | None:
    """The model in which patterns have taken over part of the replicas' shared or own terms.

    It is None if no pattern is clear.
    """
    layer = model.basis.layers[BLOCK]
    shaped = [j for j in layer.terms if not isinstance(model.terms[j].shape, Constant | Patterns)]
    shaped = [j for j in shaped if not model.terms[j].shape.is_white]
    shaped = [j for j in shaped if not isinstance(model.terms[j].grouping, ReplicasInGroups)]
    if (
        layer.n_units < 2 * _FOLDS
        or not shaped
        or any(model.terms[j].shape.is_given for j in shaped)
    ):
        return None
    grouping = model.terms[shaped[-1]].grouping
    if grouping.level - 1 != model.basis.split:  # a block must be one replica
        grouping = model.terms[shaped[0]].grouping
    mine = _members(model, grouping)
    # Short curves show no finer patterns than their own inputs.
    lengths = np.sum(layer.columns(grouping)[0].codes != PADDING, axis=1)
    knots = place(grouping.folded(rows.x), min(2 * int(np.median(lengths)), _KNOTS))
    shared, own = model.shared_variances.copy(), model.own.of(np.arange(len(model.own.offsets)))
    shapes, thetas = zip(*((model.terms[j].shape, model.thetas[j]) for j in mine), strict=True)
    terms, columns = list(model.terms), []
    least = _LEAST * sum(_of_grouping(model, grouping, each) for each in (shared, model.own.common))
    route = routed(model)
    draws = (
        _own_curves(model, mine, route, least) if of_own else _dimensions(model, mine, route, least)
    )
    for dimension, variances, sizes, curves in draws:
        shape = Patterns(shapes, thetas, variances / variances.sum(), knots, np.zeros(0))
        whitener, curves = _on_knots(model, grouping, shape, curves, sizes * variances.sum())
        if not (found := learned_covariance(curves)):
            continue
        covariance, share = found
        difference = (covariance - np.eye(len(covariance))) / (1 - share)
        shape = replace(shape, correction=whitener @ difference @ whitener.T)
        is_own, column = dimension is None, np.zeros(len(shared) + len(own))
        if is_own:
            column[len(shared) :] = (1 - share) * own[:, mine].sum(axis=1)
            own[:, mine] *= share
        else:
            column[dimension] = (1 - share) * variances.sum()
            shared[dimension, mine] *= share
        terms.append(Term(grouping, shape, float(not is_own), float(is_own)))
        columns.append(column)
    if not columns:
        return None
    added = np.array(columns).T
    shared, own = np.hstack([shared, added[: len(shared)]]), np.hstack([own, added[len(shared) :]])
    return _rebuilt(model, terms, rows, shared, own)


def without_patterns(model: Model, rows: Rows) -> Model:
    """The model whose terms have their variance back."""
    kept = [term for term in model.terms if not isinstance(term.shape, Patterns)]
    if len(kept) == len(model.terms):
        return model
    shared, own = model.shared_variances.copy(), model.own.of(np.arange(len(model.own.offsets)))
    for index, term in enumerate(model.terms):
        if isinstance(term.shape, Patterns):
            mine = _members(model, term.grouping)
            for variances in (shared, own):
                variances[:, mine] += np.outer(variances[:, index], term.shape.weights)
    return _rebuilt(model, kept, rows, shared[:, : len(kept)], own[:, : len(kept)])


def _members(model: Model, grouping: Grouping) -> list[int]:
    return [
        index
        for index, term in enumerate(model.terms)
        if term.grouping == grouping
        and not (term.shape.is_white or isinstance(term.shape, Patterns))
    ]


def _of_grouping(model: Model, grouping: Grouping, variances: Array) -> float:
    return float(np.sum(variances @ [term.grouping == grouping for term in model.terms]))


def _dimensions(model: Model, mine: list[int], route: LowRank, least: float) -> Iterator[Draw]:
    variances, units = model.shared_variances[:, mine], np.arange(model.basis.layers[BLOCK].n_units)
    if len(chosen := np.flatnonzero(variances.sum(axis=1) > least / 5)):
        evidence = route.solved(model, route.expect(model, False)).of_units[BLOCK]
        for q in chosen.tolist():
            yield (
                q,
                variances[q],
                np.ones(len(units)),
                Curves(evidence[0, q], evidence[1, q], units),
            )


def _own_curves(model: Model, mine: list[int], route: LowRank, least: float) -> Iterator[Draw]:
    common, parts = model.own.common[mine], []
    for chunk in route.chunks if common.sum() > least else ():
        outer, precision, _ = model.view(chunk).outputs(chunk).own_evidence()[BLOCK]
        curve = np.nonzero((chunk.index >= 0).any(axis=-1))
        sizes = model.own.of(chunk.outputs[curve[0]])[:, mine].sum(axis=1) / common.sum()
        units = np.broadcast_to(chunk.units[BLOCK], chunk.index.shape[:2])
        parts.append((sizes, outer[curve], precision[curve], units[curve]))
        if sum(len(part[0]) for part in parts) > _MOST_CURVES:
            break
    if parts:
        sizes, *evidence = map(np.concatenate, zip(*parts, strict=True))
        yield None, common, sizes, Curves(*evidence)


def _on_knots(
    model: Model, grouping: Grouping, shape: Patterns, curves: Curves, variances: Array
) -> tuple[Array, Curves]:
    """W with Wᵀ K W = I on the knots, and the evidence on the coordinates that it gives."""
    grid, columns = model.basis.layers[BLOCK].columns(grouping)
    sizes, vectors = np.linalg.eigh(shape.centre(shape.knots[:, None], shape.knots))
    kept = sizes > 1e-9 * sizes[-1]
    whitener = vectors[:, kept] / np.sqrt(sizes[kept])
    features = shape.centre(grid.x[..., None, :], shape.knots) @ whitener
    features = (features * (grid.codes != PADDING)[..., None])[curves.replica]
    features *= np.sqrt(variances)[:, None, None]
    outer, precision = (
        transposed(features) @ each[:, columns, columns] @ features
        for each in (curves.outer, curves.precision)
    )
    # A factorised q(U) can count some variance twice, and leave Π with negative directions.
    shares, vectors = np.linalg.eigh(precision)
    precision = (vectors * shares.clip(0, 1 - 1e-7)[:, None]) @ transposed(vectors)
    return whitener, Curves(outer, precision, curves.replica)


def _rebuilt(model: Model, terms: list[Term], rows: Rows, shared: Array, own: Array) -> Model:
    logarithms = np.log(own.clip(1e-300))
    common = np.exp(logarithms.mean(axis=0)) * own.any(axis=0)
    spread = np.r_[model.own.spread, Pooled.start(common, 0).spread][: len(terms)]
    return replace(
        model,
        terms=tuple(terms),
        thetas=(*model.thetas, *[np.zeros(0)] * len(terms))[: len(terms)],
        basis=make_basis(rows, terms, model.sizes, model.basis.axis),
        shared_variances=shared,
        own=Pooled(common, spread, logarithms - logarithms.mean(axis=0)),
    )
