"""The bound and its gradient, mapped over chunks of outputs and reduced in a fixed order."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from autograd import make_vjp, value_and_grad
from autograd.builtins import dict as traced_dict

from ...._numerics.types import Array, Parameters
from ...._table.rows import Data
from ...workers import in_turn
from ..declaration import Declared
from . import collapsed, gathered, kronecker
from .chunks import Chunk, outputs_of
from .model import Structure
from .parameters import declare
from .solution import OwnHeads, Solution, Weights
from .statistics import statistics


@dataclass(frozen=True)
class Objective:
    """The bound plus the log prior, as a function of the parameters.

    Attributes
    ----------
    run : maps a function over tuples of arguments, in order, perhaps on workers
    keep_tapes : whether chunks hold their forward pass for the backward one, or redo it
    weight : how many outputs each output of a mini-batch stands for
    cotangent : fixes q(U) under the collapsed bound; see `holding_weights`
    varied : the parameters whose gradient is wanted, if not all; the others get zeros
    """

    model: Structure
    chunks: Sequence[Chunk]
    run: Callable[[Callable, Iterable[tuple]], Iterator] = in_turn
    keep_tapes: bool = True
    weight: float = 1.0
    cotangent: Parameters | None = None
    varied: frozenset[str] | None = None

    @cached_property
    def declared(self) -> Declared:
        return declare(self.model)

    @cached_property
    def outputs(self) -> Array:
        return outputs_of(self.chunks)

    def __call__(self, params: Parameters) -> tuple[float, Parameters]:
        """The value and the gradient."""
        if self.model.inference == "kronecker":
            divergence, gradient = value_and_grad(kronecker.divergence)(params)
            value, total = self._linear(params, {"value": np.float64(self.weight)})
            return value - divergence, {name: total[name] - gradient[name] for name in params}
        if self.cotangent is not None:
            return self._linear(params, self.cotangent)
        tapes: list[Callable] = []
        value, cotangent = self._bound(self._terms(params, tapes if self.keep_tapes else None))
        if not self.keep_tapes:
            return value, self._linear(params, cotangent)[1]
        gradients = self.run(_replay, zip(tapes, self._shares(cotangent), strict=True))
        return value, self._gather(params, gradients)

    def varying(self, names: Iterable[str]) -> Objective:
        return replace(self, varied=frozenset(names))

    def holding_weights(self, params: Parameters, chunks: Sequence[Chunk]) -> Objective:
        """The objective of some outputs alone, with q(U) held where `params` put it.

        The bound at a fixed q(U) is linear in the chunks' terms, and its coefficients are
        the collapsed bound's gradient.
        """
        if self.model.inference == "kronecker":
            return Objective(self.model, chunks)
        if collapsed.couples_outputs(self.model):
            return self
        return Objective(self.model, chunks, cotangent=self._bound(self._terms(params))[1])

    def posterior(self, params: Parameters, data: Data) -> Solution:
        total = self._terms(params)
        if self.model.inference == "kronecker":
            bound, weights = (
                total["value"] - kronecker.divergence(params),
                kronecker.weights(params),
            )
        else:
            bound = collapsed.bound(self.model, total)
            weights = collapsed.weights(self.model, total, self.outputs)
        bound = float(bound - self.declared.log_prior(params))
        return Solution(self.model, params, data, weights, self._own_heads(params, weights), bound)

    def _own_heads(self, params: Parameters, weights: Weights) -> OwnHeads:
        if not self.model.own_head_size:
            count, n_head = len(self.outputs), len(self.model.head)
            return OwnHeads(*(np.zeros((count, 0, *tail)) for tail in [(), (0,), (n_head,)]))
        parts = self.run(_own_heads, (each + (weights.block_mean,) for each in self._each(params)))
        order = np.argsort(self.outputs)
        return OwnHeads(*(np.concatenate(arrays)[order] for arrays in zip(*parts, strict=True)))

    def _each(self, params: Parameters) -> Iterator[tuple]:
        return ((self.model, self.declared.select(params, c.outputs), c) for c in self.chunks)

    def _terms(self, params: Parameters, tapes: list[Callable] | None = None) -> Parameters:
        total: Parameters = {}
        stacks: dict[str, list[Array]] = {}
        function: Callable = _chunk_terms if tapes is None else partial(_record, self.varied)
        for part in self.run(function, self._each(params)):
            if tapes is not None:
                tapes.append(part[0])
                part = part[1]
            for name, value in part.items():
                if name in collapsed.STACKED_TERMS:
                    stacks.setdefault(name, []).append(value)
                else:
                    total[name] = total[name] + value if name in total else value
        return total | {name: np.concatenate(parts) for name, parts in stacks.items()}

    def _bound(self, total: Parameters) -> tuple[float, Parameters]:
        return value_and_grad(lambda terms: collapsed.bound(self.model, terms))(total)

    def _shares(self, cotangent: Parameters) -> Iterator[Parameters]:
        start = 0
        for chunk in self.chunks:
            rows = slice(start, start + len(chunk.outputs))
            start = rows.stop
            yield {
                name: value[rows] if name in collapsed.STACKED_TERMS else value
                for name, value in cotangent.items()
            }

    def _linear(self, params: Parameters, cotangent: Parameters) -> tuple[float, Parameters]:
        shares = zip(self._each(params), self._shares(cotangent), strict=True)
        # Bound to the function, because some Dask releases rewrite a set among the arguments.
        pull_back = partial(_pull_back, self.varied)
        results = self.run(pull_back, ((*each, share) for each, share in shares))
        values = []

        def gradients() -> Iterator[Parameters]:
            for value, gradient in results:
                values.append(value)
                yield gradient

        gradient = self._gather(params, gradients())
        return sum(values), gradient

    def _gather(self, params: Parameters, gradients: Iterable[Parameters]) -> Parameters:
        total = {name: np.zeros(np.shape(value)) for name, value in params.items()}
        for chunk, gradient in zip(self.chunks, gradients, strict=True):
            for name, value in gradient.items():
                total[name][chunk.outputs if self.declared[name].local else ...] += value
        return total


def _chunk_terms(model: Structure, params: Parameters, chunk: Chunk) -> Parameters:
    bound = kronecker if model.inference == "kronecker" else collapsed
    with np.errstate(all="ignore"):  # the optimiser recovers from a step that overflows
        if chunk.path == "gathered":
            terms = gathered.terms(model, params, chunk)
        else:
            terms = bound.terms(model, params, statistics(model, params, chunk))
        local = declare(model).log_prior(params) - model.latent.divergence(params)
    return terms | {"value": terms["value"] + local}


def _record(
    varied: frozenset[str] | None, model: Structure, params: Parameters, chunk: Chunk
) -> tuple[Callable, Parameters]:
    def traced_terms(traced: Parameters) -> Parameters:
        return traced_dict(_chunk_terms(model, params | dict(traced), chunk))

    return make_vjp(traced_terms)({k: v for k, v in params.items() if not varied or k in varied})


def _replay(tape: Callable, cotangent: Parameters) -> Parameters:
    with np.errstate(all="ignore"):
        return tape(cotangent)


def _pull_back(
    varied: frozenset[str] | None,
    model: Structure,
    params: Parameters,
    chunk: Chunk,
    cotangent: Parameters,
) -> tuple[float, Parameters]:
    tape, terms = _record(varied, model, params, chunk)
    value = np.sum([np.vdot(terms[name], cotangent[name]) for name in terms])
    return float(value), _replay(tape, cotangent)


def _own_heads(
    model: Structure, params: Parameters, chunk: Chunk, block_mean: Array
) -> tuple[Array, Array, Array]:
    stats = statistics(model, params, chunk)
    mean = stats.own_covariance @ kronecker.own_remainder(stats, block_mean)[:, :, None]
    return mean[:, :, 0], stats.own_covariance, stats.regression
