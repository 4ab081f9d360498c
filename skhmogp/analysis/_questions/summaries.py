"""A curve's summary as weights on the regression, and in words."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import log_expit, logsumexp, softmax

from ..._numerics.types import Array
from ..._table.notices import warn
from .._design.basis import ROUNDING
from .._design.cohorts import NEARLY
from .._design.probes import Probes, Tangent, summary_weights
from .._design.question import Question, is_estimable
from .._inputs import describe_range
from .asking import Asked
from .refusals import UnanswerableError, apart, confounded

# Of a central difference in a covariate, in its deviations.
_STEP = 0.01


def measured_nodes(
    asked: Asked, question: Question, of_change: bool = False
) -> tuple[Array, Array]:
    """The nodes with the window's ends, as far as the curves are known, and the weights there.

    With `of_change`, their level need not be known.
    """
    codebook, regression = asked.codebook, asked.regression
    nodes, ends = question.nodes(regression), None
    if question.window is not None:
        seen, ends = regression.design.inputs[:, question.along], np.array(question.window)
        inside = ends.clip(seen.min(), seen.max())
        wanted = ends.clip(*np.quantile(asked.inputs[:, question.along], [0, 1]))
        if np.abs(inside - wanted).max() > NEARLY * np.ptp(seen) + ROUNDING:
            raise asked.out_of_range()
        inner = (nodes[:, 0] > inside[0] + ROUNDING) & (nodes[:, 0] < inside[1] - ROUNDING)
        nodes = np.unique(np.r_[inside, nodes[inner, 0]])[:, None]
    weights = weights_at(asked, nodes)
    known = is_estimable(regression, weights).all(axis=0)
    known |= of_change and not known.any()
    if question.covariate is None:
        near = question.reaches(regression, nodes)
        if near.sum() < min(1 + question.is_trend, len(nodes)):
            raise apart(codebook, regression, question)
        known &= near
    if known.sum() < min(1 + (not question.compared), len(nodes)):
        raise confounded(codebook, regression, question, weights)
    if question.along is not None and asked.is_first:
        wanted, kept = nodes[[0, -1], 0] if ends is None else ends, nodes[known, 0]
        has_gaps = np.any(np.diff(np.flatnonzero(known)) > 1)
        if has_gaps or not np.allclose(wanted, kept[[0, -1]], atol=ROUNDING):
            coding = codebook.inputs[question.along]
            warn(
                f"The answer is for {coding.name!r} {describe_range(coding, kept)}, and not "
                f"{describe_range(coding, wanted)}: elsewhere not all its groups were measured. "
                "Set window to say so."
            )
    return nodes[known], weights[:, known]


def weights_at(asked: Asked, nodes: Array) -> Array:
    """(contrasts, nodes, coefficients), for one of the user's units of a covariate."""
    return asked.question.weights(asked.regression, nodes) / _covariate_unit(asked)


def summarise(asked: Asked, question: Question, summary: str) -> tuple[Probes, float, str]:
    """The summary as a probe, what a shift of the curve by 1 adds to it, and its name."""
    nodes, weights = measured_nodes(asked, question, summary in ("change", "slope"))
    if question.along is None:
        shape, where = np.full(len(nodes), 1 / len(nodes)), summary
    elif len(nodes) == 1 and summary != "mean":
        raise UnanswerableError(
            f"summary={summary!r} needs a range of the input, and the window or the training rows "
            "hold one value. Widen the window, or take summary='mean'."
        )
    else:
        coding = asked.codebook.inputs[question.along]
        shape = summary_weights(nodes[:, 0] * coding.user_scale, summary)
        where = f"{summary} {describe_range(coding, nodes)}"
        where = where if len(nodes) > 1 else f"at {coding.show(nodes[0, 0])}"
    if not is_estimable(asked.regression, shape @ weights).all():
        raise confounded(asked.codebook, asked.regression, question, shape @ weights)
    probes, likelihood = Probes.plain((shape @ weights)[:, None], weights), asked.cohort.likelihood
    # Grades have no curve of their own but that of their log odds.
    if summary != "area" or likelihood.is_linear or likelihood.takes_categories:
        return probes, float(shape.sum()), where
    shares, curves = _cell_curves(asked, nodes)
    tangent = _log_area(shares, curves, shape, likelihood.link_name == "logit")
    return (
        replace(Probes.plain((shape @ weights)[:, None], curves), tangent=tangent),
        1,
        f"log {where}",
    )


def _cell_curves(asked: Asked, nodes: Array) -> tuple[Array, Array]:
    """Each cell's share in the contrast, and the (cells, nodes, coefficients) of their curves."""
    question, parts = asked.question, [(1.0, asked.question)]
    if question.covariate is not None:
        parts = [
            (
                0.5 / (step * _covariate_unit(asked)),
                replace(
                    question,
                    covariate=None,
                    covariates={**question.covariates, question.covariate: step},
                ),
            )
            for step in (-_STEP, _STEP)
        ]
    cells = [
        (factor * share[0], curve)
        for factor, each in parts
        for share, curve in each.curves(asked.regression, nodes)
    ]
    shares, curves = map(np.array, zip(*cells, strict=True))
    return shares, curves


def _log_area(shares: Array, curves: Array, widths: Array, is_share: bool) -> Tangent:
    """The contrast of the logs of the areas under the cells' means. Errors follow its tangent."""

    def tangent(coefficients: Array) -> tuple[Array, Array]:
        link = np.tensordot(coefficients, curves, (1, 2))  # (outputs, cells, nodes)
        logs = (log_expit(link) if is_share else link) + np.log(widths)
        slopes = softmax(logs, axis=2) * (np.exp(log_expit(-link)) if is_share else 1)
        return logsumexp(logs, axis=2) @ shares, np.tensordot(slopes * shares[:, None], curves)

    return tangent


def _covariate_unit(asked: Asked) -> float:
    place = asked.question.covariate
    return 1.0 if place is None else asked.codebook.covariates[place].user_scale


def contrast(asked: Asked, summary: str = "") -> str:
    """What is estimated, such as "drug − placebo, mean from 2 to 8, within replicas"."""
    codebook, question = asked.codebook, asked.question

    def labels(column: int, codes: Array, joint: str) -> str:
        return joint.join(str(codebook.groups[column].labels[code]) for code in codes)

    pairs = [labels(column, codes, " − ") for column, codes in question.compared.items()]
    words = [" × ".join(f"({pair})" for pair in pairs)] if len(pairs) > 1 else pairs
    if question.covariate is not None:
        words.append(f"per unit of {codebook.covariates[question.covariate].name}")
    words = words or ["trend"]
    for column, codes in question.within.items():
        words.append(f"{codebook.group_names[column]} = {labels(column, codes, ' or ')}")
    for codings, held in (
        (codebook.covariates, question.covariates),
        (codebook.inputs, question.inputs),
    ):
        words += [f"{codings[at].name} = {codings[at].show(value)}" for at, value in held.items()]
    is_within = any(each in asked.regression.within for each in question.subjects)
    return ", ".join(filter(None, [*words, summary, "within replicas" * is_within]))


def n_replicas(asked: Asked) -> Array:
    """Each output's units in the cells in question, or those in which the column changes."""
    regression, design = asked.regression, asked.cohort.design
    chosen = asked.question.chosen(regression)
    for subject in asked.question.subjects:
        chosen &= regression.within.get(subject, True)
    own, unit = chosen[design.sample], regression.layout.unit
    pairs = np.unique(design.output[own] * (unit.max() + 1) + unit[own])
    return np.bincount(pairs // (unit.max() + 1), minlength=design.n_outputs)
