"""A fitted model's training rows, and the work on them that its questions share."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np
from tqdm.auto import tqdm

from ..._model.likelihoods import by_likelihood
from ..._numerics.resources import one_blas_thread
from ..._numerics.types import Array
from ..._prediction.fitted import Fitted
from ..._table.notices import warn
from .._design.probes import Probes
from .._design.question import Question
from .._design.regression import Design, Formula, Regression
from .estimates import Estimates
from .pool import Pool
from .response import Values
from .rhythms import find_rhythms

T = TypeVar("T")

_KEPT_FORMULAS, _KEPT_RESULTS = 3, 8
# By the fitted model's identity, and only while it lives. So nothing is stored or pickled, and a
# refit starts afresh.
_STUDIES: dict[int, Study] = {}


def study_of(fitted: Fitted) -> Study:
    if id(fitted) not in _STUDIES:
        _STUDIES[id(fitted)] = Study(fitted)
        weakref.finalize(fitted, _STUDIES.pop, id(fitted), None)
    return _STUDIES[id(fitted)]


class Study:
    """Estimates are on the link's scale, in each output's `unit`.

    It holds no reference to the fitted model, which would then never be freed.
    """

    def __init__(self, fitted: Fitted) -> None:
        rows, y = fitted.training_rows()
        roles, count = fitted.codebook.roles, fitted.codebook.n_outputs
        # A group column may also be a level of the replicas, but its groups are no replicas.
        levels = [at for at, position in enumerate(roles.replicas) if position not in roles.groups]
        period = np.array(fitted.periods, dtype=float)
        self.design = Design(replace(rows, replica=rows.replica[:, levels]), period)
        self.order = fitted.codebook.output_order
        self._same_units = not fitted.normalized
        self._codes = fitted.likelihoods.of(np.arange(count))

        # No p-value depends on y's unit, and in the fit's own no square overflows.
        centre, scale = fitted.scaling.of(np.arange(count))
        self.unit = np.where(fitted.likelihoods.have("is_linear"), scale, 1.0)
        self._centre = np.where(fitted.likelihoods.have("is_discrete"), 0.0, centre)
        belief = fitted.belief(rows, np.zeros(len(y)))
        belief = replace(belief, known=fitted.posterior.data.known_variance)
        rough, information = np.zeros((2, len(y)))
        for likelihood, index in by_likelihood(self._codes[rows.output], batched=False):
            own = rows.take(index)
            y[index] = (likelihood.transform(y[index]) - self._centre[own.output]) / self.unit[
                own.output
            ]
            belief.mean[index] = likelihood.offset(own.exposure)
            if likelihood.is_discrete:
                sites, variance = likelihood.rough_sites(y[index], belief.take(index))
                rough[index], information[index] = sites - belief.mean[index], 1 / variance
            else:
                codes = np.unique(own.output, return_inverse=True)[1]
                rough[index] = likelihood.rough_curve(y[index], replace(own, output=codes))
        self._values = Values(y, rows.censored, rough, belief)

        sizes = np.bincount(rows.output)
        self._rough_mean = np.bincount(rows.output, rough) / sizes
        self._level = np.log1p(np.bincount(rows.output, information) / sizes)
        some = np.zeros(count)
        some[rows.output] = y
        varies = np.bincount(rows.output, y != some[rows.output]) > 0
        self.usable = varies & (np.bincount(rows.output, rows.censored == 0) > 0)
        self._pools: dict[Formula, tuple[Regression, list[Pool]]] = {}
        self._results: dict[Hashable, Any] = {}

    def regression(self, question: Question) -> Regression:
        return self._shared(question)[0]

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """For other results that several questions need."""
        return _remember(self._results, _KEPT_RESULTS, key, compute)

    def answer(
        self, question: Question, probes: Probes, verbose: bool, totals: Array | None = None
    ) -> Estimates:
        """For every output, by its code. One whose values never vary has a rank of 0.

        `totals` are the probes' values for a curve of 1, if they may see the trend's level.
        """
        (regression, pools), shape = self._shared(question), (len(self._codes), len(probes.shapes))
        result = Estimates(*(np.zeros(shape) for _ in fields(Estimates)))
        result.unit[:] = result.least[:] = 1
        # Most outputs have a trend, which the noise that they share would swallow.
        total, adjust = int(self.usable.sum()), not question.is_trend
        with (
            one_blas_thread(),
            tqdm(desc="Testing", total=total, unit="output", disable=not verbose) as progress,
        ):
            pools[:] = pools or self._make_pools(regression)
            answers = [pool.answer(probes, adjust, progress) for pool in pools]
        for pool, answer in zip(pools, answers, strict=True):
            for name, values in vars(answer.estimates).items():
                getattr(result, name)[pool.outputs] = values
        if question.is_trend and totals is not None:
            level = self._centre / self.unit + ~self.usable * self._rough_mean
            result.value[:] += np.outer(level, totals)
        for message in {message for answer in answers for message in answer.warnings}:
            warn(message)
        return result

    def curves(self, question: Question, weights: Array) -> Array:
        """(outputs, ...) estimates for (..., coefficients) weights, after the answer."""
        coefficients = np.zeros((len(self._codes), weights.shape[-1]))
        for pool in self._shared(question)[1]:
            coefficients[pool.outputs] = pool.coefficients
        return np.tensordot(coefficients * self.unit[:, None], weights, (1, -1))

    def _shared(self, question: Question) -> tuple[Regression, list[Pool]]:
        """The pools are left to be made when they are first needed."""
        formula = question.formula(self.design)
        return _remember(self._pools, _KEPT_FORMULAS, formula, lambda: (self._pose(formula), []))

    def _pose(self, formula: Formula) -> Regression:
        design, usable = self.design, np.flatnonzero(self.usable)
        if all(term.width >= len(design.inputs) for term in formula.terms[:2]):
            return Regression(design, formula)
        rhythms = self.remember("rhythms", lambda: find_rhythms(design, self._values.rough, usable))
        return Regression(design, formula, rhythms)

    def _make_pools(self, regression: Regression) -> list[Pool]:
        (outputs,) = np.nonzero(self.usable)
        return [
            # Variances in units of their own say nothing of each other.
            Pool(
                regression,
                self._values,
                each,
                outputs[index],
                self._level,
                self._same_units or not each.is_linear,
            )
            for each, index in by_likelihood(self._codes[outputs], batched=False)
        ]


def _remember(kept: dict[Any, T], size: int, key: Hashable, compute: Callable[[], T]) -> T:
    """The least recently used entry makes room."""
    kept[key] = kept.pop(key) if key in kept else compute()
    if len(kept) > size:
        del kept[next(iter(kept))]
    return kept[key]
