"""Put a question to each cohort of outputs, and gather the answers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import false_discovery_control
from sklearn.exceptions import ConvergenceWarning
from tqdm.auto import tqdm

from ..._numerics.resources import one_blas_thread
from ..._numerics.types import Array
from ..._prediction.fitted import Fitted
from ..._table.cells import show
from ..._table.notices import listed, warn
from .._design.basis import ROUNDING
from .._design.probes import Probes
from .._design.question import Question
from .._engine.pool import Answer
from .._engine.study import Cohort, study_of
from .._inputs import describe_range
from .refusals import UnanswerableError, check_design

# Past this squared correlation, a hundred outputs are no more evidence than ten.
_SHARED = 0.1


class Asked:
    """A question to one cohort. Its `outputs` are places in ``outputs_``."""

    def __init__(self, fitted: Fitted, cohort: Cohort, question: Question, progress: tqdm) -> None:
        self.codebook, self.cohort, self.question = fitted.codebook, cohort, question
        self.outputs = np.argsort(fitted.codebook.output_order)[cohort.outputs]
        self._progress, self.is_first = progress, True
        self.inputs = study_of(fitted).inputs
        if question.window is not None:
            (low, high), x = question.window, cohort.design.inputs[:, question.along]
            if low > x.max() + ROUNDING or high < x.min() - ROUNDING:
                raise self.out_of_range()
        self.regression = cohort.regression(question)
        check_design(self.codebook, self.regression, question)

    def answer(self, probes: Probes) -> Answer:
        pool = self.cohort.pool(self.question)
        # Most outputs have a trend, which the noise that they share would swallow.
        self.latest = pool.answer(probes, not self.question.is_trend, self._progress)
        return self.latest

    def out_of_range(self) -> UnanswerableError:
        along = self.question.along or 0
        coding, x = self.codebook.inputs[along], self.cohort.design.inputs[:, along]
        return UnanswerableError(f"{coding.name!r} was only measured {describe_range(coding, x)}.")


def ask(
    fitted: Fitted,
    question: Question,
    work: Callable[[Asked], dict[str, Any]],
    blanks: dict[str, Any],
    verbose: bool = False,
) -> tuple[dict[str, Array], list[Asked]]:
    """Arrays in the order of ``outputs_``, from what `work` gives for each cohort that can answer.

    The other outputs get the `blanks`. If no cohort can, the largest one's reason is raised.
    """
    result: dict[str, Array] = {}
    answered: list[Asked] = []
    refused = []
    with (
        one_blas_thread(),
        tqdm(desc="Testing", total=0, unit="output", disable=not verbose) as bar,
    ):
        for cohort in study_of(fitted).cohorts:
            try:
                asked = Asked(fitted, cohort, question, bar)
                asked.is_first = not answered
                found = work(asked)
            except UnanswerableError as error:
                refused.append((cohort.outputs, error))
                continue
            answered.append(asked)
            for name, blank in blanks.items():
                if name not in result:
                    shape = fitted.codebook.n_outputs, *np.shape(found[name])[1:]
                    result[name] = np.full(shape, blank, object if blank == "" else None)
                result[name][asked.outputs] = found[name]
    if not answered:
        raise refused[0][1]
    if refused:
        outputs = np.concatenate([outputs for outputs, _ in refused])
        warn(f"There is no answer for {_named(fitted, outputs)}. For the first: {refused[0][1]}")
    _warn_of_doubts(fitted, answered)
    return result, answered


def q_values(p_value: Array, answered: list[Asked]) -> Array:
    """Benjamini and Hochberg's. An output that could not be tested is no chance of a false find."""
    result, tested = np.ones(len(p_value)), np.concatenate([each.outputs for each in answered])
    result[tested] = false_discovery_control(p_value[tested])
    return result


def _warn_of_doubts(fitted: Fitted, answered: list[Asked]) -> None:
    unsettled = np.concatenate([each.cohort.outputs[each.latest.unsettled] for each in answered])
    if len(unsettled):
        warn(
            f"The regression did not converge for {_named(fitted, unsettled)}, whose answers are "
            "those of its last step. Look for a wild value, or for a likelihood that doesn't suit.",
            ConvergenceWarning,
        )
    if any(each.latest.dependence > _SHARED + 3 / len(each.outputs) for each in answered):
        warn(
            "The outputs share the effects of their replicas, or one effect moves them all, so "
            "they stand or fall together. Each p-value holds by itself, but chance can make many "
            "of them small at once: don't take their number as further evidence."
        )


def _named(fitted: Fitted, outputs: Array) -> str:
    labels = listed([show(label) for label in fitted.codebook.output_labels[outputs]])
    return f"{len(outputs):,} of the outputs ({labels})"
