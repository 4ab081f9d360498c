"""A fitted model's training rows, and the work on them that its questions share."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..._model.likelihoods import Likelihood, by_likelihood
from ..._numerics.indexing import distinct_rows, members, varies
from ..._numerics.types import Array
from ..._prediction.fitted import Fitted
from ..._table.rows import Rows
from .._design.cohorts import cohorts
from .._design.formula import Formula
from .._design.question import Question
from .._design.regression import Regression
from .._design.samples import Design
from .pool import Pool
from .response import Response, Values
from .rhythms import find_rhythms

T = TypeVar("T")

_KEPT_FORMULAS, _KEPT_RESULTS = 3, 8
# Residuals with less than this share of the values' variance are rounding.
_ROUNDING = 1e-10
# By the fitted model's identity, and only while it lives. So nothing is stored or pickled, and a
# refit starts afresh.
_STUDIES: dict[int, Study] = {}


def study_of(fitted: Fitted) -> Study:
    if id(fitted) not in _STUDIES:
        _STUDIES[id(fitted)] = Study(fitted)
        weakref.finalize(fitted, _STUDIES.pop, id(fitted), None)
    return _STUDIES[id(fitted)]


class Study:
    """It holds no reference to the fitted model, which would then never be freed.

    Outputs whose values never vary are not `usable`, and are in no cohort unless all are such.
    """

    def __init__(self, fitted: Fitted) -> None:
        (rows, y), codebook = fitted.training_rows(), fitted.codebook
        self.order, count = codebook.output_order, codebook.n_outputs
        self.inputs = rows.x[distinct_rows(rows.x)[0]]
        self.usable = varies(rows.output, y, count)
        self.usable &= np.bincount(rows.output, rows.censored == 0) > 0

        self.cohorts: list[Cohort] = []
        (outputs,), of_output = np.nonzero(self.usable), members(rows.output)
        outputs = outputs if len(outputs) else np.arange(count)
        for likelihood, index in by_likelihood(fitted.likelihoods.of(outputs), batched=False):
            own = [of_output[each] for each in outputs[index]]
            codes = np.arange(len(own)).repeat([len(each) for each in own])
            for chosen in cohorts(codes, rows.x[np.concatenate(own)]):
                places = np.concatenate([own[each] for each in chosen])
                self.cohorts.append(Cohort(fitted, likelihood, places, y[places]))
        self.cohorts.sort(key=lambda cohort: -len(cohort.outputs))
        self._results: dict[Hashable, Any] = {}

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """For other results that several questions need."""
        return _remember(self._results, _KEPT_RESULTS, key, compute)


class Cohort:
    """Outputs of one likelihood that share their regressions, from the rows at these `places`.

    Estimates are on the link's scale, less each output's `centre`, and in its `unit`. No p-value
    depends on y's unit, and in the fit's own no square overflows.
    """

    def __init__(self, fitted: Fitted, likelihood: Likelihood, places: Array, y: Array) -> None:
        data, roles, self.likelihood = fitted.posterior.data, fitted.codebook.roles, likelihood
        rows = data.rows.take(places)
        self.outputs, output = np.unique(rows.output, return_inverse=True)
        # A group column may also be a level of the replicas, but its groups are no replicas.
        levels = [at for at, position in enumerate(roles.replicas) if position not in roles.groups]
        rows = replace(rows, output=output, replica=rows.replica[:, levels])
        self.design = Design(rows, np.array(fitted.periods, dtype=float))

        centre, scale = fitted.scaling.of(self.outputs)
        self.centre = centre * (not likelihood.is_discrete)
        self.unit = scale if likelihood.is_linear else np.ones(len(scale))
        y = (likelihood.transform(y) - self.centre[output]) / self.unit[output]
        learned = fitted.posterior.learned.get(likelihood.name)
        # The fit's thresholds between grades are those of one replica, and not of all together.
        if learned is None or likelihood.takes_categories:
            learned = likelihood.start(y, output, len(self.outputs))
        else:
            learned = learned.for_outputs(self.outputs)
        order = np.argsort(self.design.observation, kind="stable")
        rows, known = rows.take(order), data.known_variance[places[order]]
        self._values = Values.of(likelihood, rows, y[order], known, learned, self.design.repeats)
        self._rough = _rough_response(self._values, rows, self.design)
        # Variances in units of their own say nothing of each other.
        self._is_comparable = not (fitted.normalized and likelihood.is_linear)
        self._pools: dict[Formula, tuple[Regression, list[Pool]]] = {}

    def regression(self, question: Question) -> Regression:
        return self._shared(question)[0]

    def pool(self, question: Question) -> Pool:
        regression, pools = self._shared(question)
        if not pools:
            output, base = self.design.output, self._rough.base
            information = np.divide(1, base, out=np.zeros(len(base)), where=base > 0)
            level = np.log1p(np.bincount(output, information) / np.bincount(output))
            pools.append(
                Pool(regression, self._values, self._rough, level if self._is_comparable else None)
            )
        return pools[0]

    def _shared(self, question: Question) -> tuple[Regression, list[Pool]]:
        """The pool is left to be made when it is first needed."""
        # Wald's test loses its power as a chance nears 0 or 1 (Hauck and Donner, JASA 72, 1977).
        scored = question.scored and self._values.is_bounded
        formula = replace(question, scored=scored).formula(self.design)

        def pose() -> tuple[Regression, list[Pool]]:
            rhythms = None if formula.is_saturated(self.design) else self._rhythms
            return Regression(self.design, formula, rhythms), []

        return _remember(self._pools, _KEPT_FORMULAS, formula, pose)

    @cached_property
    def _rhythms(self) -> Array:
        return find_rhythms(self.design, self._rough.value)


def _rough_response(values: Values, rows: Rows, design: Design) -> Response:
    likelihood, belief = values.likelihood, values.belief
    if likelihood.is_discrete:
        sites, base = likelihood.rough_sites(values.y, belief)
        value, base = values.mean(sites - belief.mean), values.mean(base) / design.repeats
    else:
        value = values.mean(likelihood.rough_curve(values.y, rows))
        base = np.zeros(len(value))
    size = np.bincount(design.output, value**2) / np.bincount(design.output)
    return Response(value, base, 0 * value, _ROUNDING * size + 1e-100)


def _remember(kept: dict[Any, T], size: int, key: Hashable, compute: Callable[[], T]) -> T:
    """The least recently used entry makes room."""
    kept[key] = kept.pop(key) if key in kept else compute()
    if len(kept) > size:
        del kept[next(iter(kept))]
    return kept[key]
