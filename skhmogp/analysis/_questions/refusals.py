"""Refuse what a design cannot answer, and name the cause."""

from __future__ import annotations

from itertools import product

import numpy as np

from ..._numerics.indexing import n_distinct
from ..._numerics.types import Array
from ..._table import Codebook
from ..._table.notices import warn
from .._design.question import Question
from .._design.regression import Regression
from .._design.samples import lies_above
from .._inputs import describe_range
from .._model import list_groups

_NAME_THE_REPLICAS = (
    "If each row is another individual, set replica_col to a column that names the individuals."
)


class UnanswerableError(ValueError):
    """The design cannot answer the question."""


def check_design(codebook: Codebook, regression: Regression, question: Question) -> None:
    """Whether the question's cells were measured, and there are replicas to measure chance by."""
    _check_cells(codebook, regression.group, question)
    design, subject = regression.design, _subject(codebook, question)
    if not design.has_replicas:
        repeated = regression.layout.padded_rows > 1 and len(design.typical) > len(design.samples)
        if question.compared and not repeated and not design.samples.covariate.size:
            raise _one_replica_error(subject)
        warn(
            "There is one replica, so every row counts as independent evidence. P-values are too "
            "small, and intervals too narrow, if rows come from the same individual and it "
            "wanders by itself. Name the individuals in replica_col."
        )
    elif regression.spare_units < 1:
        if question.is_trend and all(term.width == 1 for term in regression.terms[1:]):
            return  # the groups stand in as replicas
        if (
            regression.unit.max()
            < n_distinct(regression.group[:, [*question.compared, *question.within]])
            or question.each_cell
        ):
            raise _one_replica_error(subject)
        raise UnanswerableError(
            f"The group columns and covariates use up all {regression.unit.max() + 1} replicas, "
            f"and leave none to measure chance by for {subject}. Add replicas, or fit with fewer "
            "of those columns."
        )


def confounded(
    codebook: Codebook, regression: Regression, question: Question, weights: Array
) -> UnanswerableError:
    """For weights that can't be estimated. What they can't be told from moves with them."""
    unknown = (weights.reshape(-1, len(regression)) @ regression.unknown) ** 2
    asked = np.bincount(regression.term_of, (weights**2).reshape(unknown.shape).sum(axis=0))
    blame = np.bincount(regression.term_of, unknown.sum(axis=0)) * (asked < 1e-12 * asked.max())
    blame[0] *= 1e-3  # the trend can stand for a little of anything
    names = [*map(repr, codebook.group_names), "the outer replicas"]
    causes = [
        " and ".join(names[column] for column in term.groups)
        if term.covariate is None
        else f"the covariate {codebook.covariates[term.covariate].name!r}"
        for term in regression.terms
    ]
    causes += [f"the batch {level.name!r}" for level in codebook.batches] + [""]
    cause, subject = causes[int(blame.argmax())], _subject(codebook, question)
    if blame.max() <= 1e-9 * unknown.sum() or not cause:
        return apart(codebook, regression, question)
    return UnanswerableError(
        f"In these rows {subject} can't be told from {cause}, which changes along with it. Fit "
        "without that column, or add rows in which the two vary apart."
    )


def apart(codebook: Codebook, regression: Regression, question: Question) -> UnanswerableError:
    """For groups that were not measured where the question needs them."""
    subject, x = _subject(codebook, question), regression.design.samples.x
    along, ranges = question.along or 0, []
    for column, level in enumerate(codebook.groups if x.shape[1] else ()):
        for code in range(len(level)):
            own = x[regression.group[:, column] == code, along]
            if len(own) and np.ptp(own) < np.ptp(x[:, along]):
                seen = describe_range(codebook.inputs[along], own)
                ranges.append(f"{level.name!r} is {list_groups(level, [code])} only {seen}")
    if not ranges or question.covariate is not None:
        return UnanswerableError(
            f"In these rows {subject} can't be told from the inputs, which say what it is. Add "
            "rows in which the two vary apart."
        )
    return UnanswerableError(
        f"In these rows {subject} can't be told from the groups' different inputs: "
        f"{'; '.join(ranges[:6] + ['...'] * (len(ranges) > 6))}. Ask with window, within or "
        "between about what was measured, or fit without the column that follows the input."
    )


def _check_cells(codebook: Codebook, group: Array, question: Question) -> None:
    for column in question.compared:
        for other, name in enumerate(codebook.group_names):
            is_free = other not in (*question.compared, *question.within)
            if (
                is_free
                and np.ptp(group[:, column])
                and lies_above(group[:, column], group[:, other])
            ):
                raise UnanswerableError(
                    f"Each group of {name!r} lies in one group of "
                    f"{codebook.group_names[column]!r}, so their effects can't be told apart. "
                    f"Move {name!r} from group_col to replica_col."
                )
    named = {**question.compared, **question.within}
    measured = set(map(tuple, group[:, list(named)].tolist()))
    # A trend may be averaged over those of the named cells that there are.
    wanted = list(product(*(codes.tolist() for codes in named.values())))
    missing = [cell for cell in wanted if cell not in measured]
    if missing and (question.compared or len(missing) == len(wanted)):
        levels = [codebook.groups[column] for column in named]
        shown = [
            "({})".format(", ".join(map(list_groups, levels, np.reshape(cell, (-1, 1)))))
            for cell in (missing[0], *sorted(measured)[:24])
        ]
        raise UnanswerableError(
            f"The cell {shown[0]} of the columns {tuple(level.name for level in levels)} has no "
            f"rows. The measured cells are {', '.join(shown[1:])}. Choose among them with between "
            "or within."
        )


def _subject(codebook: Codebook, question: Question) -> str:
    if question.covariate is not None:
        return f"the effect of {codebook.covariates[question.covariate].name!r}"
    names = " by ".join(repr(codebook.group_names[column]) for column in question.compared)
    return f"the effect of {names}" if names else "the trend"


def _one_replica_error(subject: str) -> UnanswerableError:
    return UnanswerableError(
        f"{subject[0].upper()}{subject[1:]} has one replica in each group, so a difference between "
        "the groups can't be told from one between replicas. It needs more replicas. "
        + _NAME_THE_REPLICAS
    )
