"""Read the arguments that all questions share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ..._numerics.types import Array
from ..._table import Codebook
from ..._table.inputs import InputCoding
from .._design.basis import ROUNDING
from .._design.question import Question
from .._inputs import coded_inputs, describe_range
from .._model import group_code, group_column, list_groups

_LISTS = (list, tuple, set, frozenset, range, np.ndarray)


def read_within(codebook: Codebook, within: Any) -> Question:
    """A question about the trend."""
    if within is None:
        return Question()
    if not isinstance(within, Mapping):
        raise ValueError(
            f"within={within!r} must be a dict from group columns to a label or a list of them, "
            "or from covariates and inputs to a number. "
            f"The group columns are {list(codebook.group_names)}."
        )
    chosen, covariates, inputs = {}, {}, {}
    for column, labels in within.items():
        if (at := _covariate(codebook, column)) is not None:
            covariates[at] = _one_value(codebook.covariates[at], labels)
            continue
        if (at := codebook.find_input(column)) is not None:
            inputs[at] = _one_value(codebook.inputs[at], labels)
            continue
        place = group_column(codebook, column, "within")
        listed = isinstance(labels, _LISTS) or np.ndim(labels) > 0
        codes = [
            group_code(codebook, place, "within", each) for each in (labels if listed else [labels])
        ]
        if not codes:
            raise ValueError(
                f"within has no label for {column!r}. Choose among "
                f"{list_groups(codebook.groups[place])}."
            )
        chosen[place] = np.unique(codes)
    return Question(within=chosen, covariates=covariates, inputs=inputs)


def read_comparison(codebook: Codebook, column: Any, between: Any, within: Any) -> Question:
    """A question about a group column, a covariate, or an interaction."""
    question = read_within(codebook, within)
    columns = list(column) if isinstance(column, tuple | list) else [column]
    covariates = [at for each in columns if (at := _covariate(codebook, each)) is not None]
    places = [group_column(codebook, at) for at in columns if _covariate(codebook, at) is None]
    is_pair = len(set(places)) + bool(covariates) == len(columns) == 2
    if isinstance(column, tuple | list) and not is_pair:
        raise ValueError(
            f"column={column!r} must be two different group columns, or one and a covariate, for "
            f"their interaction. The group columns are {list(codebook.group_names)}."
        )
    if not places and between is not None:
        raise ValueError(
            f"between={between!r} is given, but {column!r} is a covariate, whose effect is "
            "that of one more unit. Leave between out."
        )
    if covariates and covariates[0] in question.covariates:
        name = codebook.covariates[covariates[0]].name
        raise ValueError(f"within holds {name!r} still, so it has no effect. Leave it out there.")
    interacts = len(places) == 2
    pairs = between if interacts and between is not None else [between] * len(places)
    if not _is_pair(pairs) and interacts:
        raise ValueError(f"between={between!r} must hold a pair of labels for each of {column!r}.")
    within, compared = dict(question.within), {}
    for place, pair in zip(places, pairs, strict=True):
        level = codebook.groups[place]
        # Later labels come first, so that of two groups the earlier is the reference.
        codes = np.argsort(level.label_ranks())[::-1]
        codes = codes[np.isin(codes, within.pop(place, codes))]
        if between is not None:
            codes = _read_pair(codebook, place, pair, codes)
        if len(codes) < 2:
            raise ValueError(
                f"Column {level.name!r} has a single group here, {list_groups(level, codes)}, so "
                f"there is nothing to compare. Its groups are {list_groups(level)}."
            )
        compared[place] = codes
    return replace(
        question, compared=compared, within=within, covariate=next(iter(covariates), None)
    )


def read_effect(
    codebook: Codebook,
    inputs: Array,
    column: Any,
    between: Any,
    within: Any,
    along: Any,
    window: Any,
    job: str | None,
) -> Question:
    """A question with one contrast, or about the trend."""
    if column is None and between is None:
        question = read_within(codebook, within)
    else:
        question = read_comparison(codebook, column, between, within)
    for place, codes in question.compared.items():
        if len(codes) > 2:
            level = codebook.groups[place]
            raise ValueError(
                f"Column {level.name!r} has {len(codes)} groups: {list_groups(level)}. Set "
                "between=(a, b) to the two to compare."
            )
    return read_inputs(codebook, inputs, question, along, window, job)


def read_inputs(
    codebook: Codebook, inputs: Array, question: Question, along: Any, window: Any, job: str | None
) -> Question:
    """With the input in question and the window. `job` names what can't do without that input."""
    varying = np.setdiff1d(np.flatnonzero(np.ptp(inputs, axis=0)), list(question.inputs))
    for at, value in question.inputs.items():
        coding, x = codebook.inputs[at], inputs[:, at]
        if not len(varying) or (along is not None and at == codebook.input_along(along)):
            raise ValueError(
                f"within holds {coding.name!r}, which the question runs along. Set window to it."
            )
        if not x.min() - ROUNDING <= value <= x.max() + ROUNDING:
            raise ValueError(
                f"within holds {coding.name!r} at {coding.show(value)}, beyond the rows. Choose a "
                f"value {describe_range(coding, x)}."
            )
    if along is not None:
        place = codebook.input_along(along)
    elif len(varying) == 1 or inputs.shape[1] == 1:
        place = int(varying[0]) if len(varying) else 0
    elif window is None and job is None:
        return question
    else:
        names = list(codebook.input_names)
        remedy = f"Set along to one of {names}." if names else "The model was fitted without any."
        raise ValueError(f"{job or 'window'} needs one input to run along. {remedy}")
    if window is not None:
        window = read_window(codebook.inputs[place], inputs[:, place], window, "window")
    return replace(question, along=place, window=window)


def read_window(coding: InputCoding, x: Array, window: Any, parameter: str) -> tuple[float, float]:
    remedy = f"Give (from, to) or one value; {coding.name!r} runs {describe_range(coding, x)}."
    ends = coded_inputs(parameter, window, coding, remedy)
    if len(ends) > 2:
        raise ValueError(f"{parameter}={window!r} is no range. {remedy}")
    low, high = float(ends[0]), float(ends[-1])
    if low == high:
        empty = not x.min() - ROUNDING <= low <= x.max() + ROUNDING
    else:
        empty = not np.any((x >= low - ROUNDING) & (x <= high + ROUNDING))
    if empty:
        raise ValueError(f"{parameter}={window!r} is empty: no training row lies in it. {remedy}")
    return low, high


def check_choice(parameter: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{parameter} must be one of {list(choices)}; got {value!r}.")


def _covariate(codebook: Codebook, column: Any) -> int | None:
    names, roles = [coding.name for coding in codebook.covariates], codebook.roles
    if isinstance(column, str) and column in names:
        return names.index(column)
    if isinstance(column, Integral) and not isinstance(column, bool):
        position = int(column) + roles.n_columns * (int(column) < 0)
        if position in roles.covariates:
            return roles.covariates.index(position)
    return None


def _one_value(coding: InputCoding, value: Any) -> float:
    remedy = f"Give one value of {coding.name!r}."
    if np.ndim(value):
        raise ValueError(f"within holds {value!r}, which is not one value. {remedy}")
    return float(coded_inputs("within", value, coding, remedy)[0])


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray) and len(value) == 2


def _read_pair(codebook: Codebook, place: int, pair: Any, allowed: Array) -> Array:
    level = codebook.groups[place]
    remedy = (
        f"Give two different groups of column {level.name!r}: {list_groups(level, allowed[::-1])}."
    )
    if not _is_pair(pair):
        raise ValueError(f"between holds {pair!r}, which is no pair of labels. {remedy}")
    codes = np.array([group_code(codebook, place, "between", label) for label in pair])
    if codes[0] == codes[1] or not np.isin(codes, allowed).all():
        raise ValueError(f"between={tuple(pair)!r} compares nothing here. {remedy}")
    return codes
