"""Give each output its likelihood, and refuse values and options that it cannot take."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._numerics.types import Array
from ..._table import Codebook, Table
from ..._table.cells import show
from ..._table.rows import Rows
from . import DEFAULT, LIKELIHOODS, Learned, Likelihood, Likelihoods, by_likelihood, code_of
from .base import Refusal

_OPTIONS = {
    "takes_exposure": "exposure_col",
    "takes_censoring": "censored_col",
    "takes_known_variance": "noise_variance",
}


def assign_likelihoods(choice: str | Mapping[Any, str], codebook: Codebook) -> Likelihoods:
    if isinstance(choice, str):
        return Likelihoods(np.full(codebook.n_outputs + 1, code_of(choice)))
    codes = np.full(codebook.n_outputs + 1, DEFAULT)
    positions = {label: code for code, label in enumerate(codebook.output_labels.tolist())}
    positions |= {label: code for code, label in enumerate(codebook.output_labels)}
    for label, name in choice.items():
        if label not in positions:
            texts = {str(each): each for each in positions}
            close = difflib.get_close_matches(str(label), texts, n=1)
            hint = f"Did you mean {show(texts[close[0]])}?" if close else "Remove it."
            raise ValueError(
                f"likelihood has the key {show(label)}, which is no output with a value in "
                f"this table. {hint}"
            )
        codes[positions[label]] = code_of(name)
    return Likelihoods(codes)


def takes_categories(choice: str | Mapping[Any, str]) -> bool:
    names = [choice] if isinstance(choice, str) else choice.values()
    return any(LIKELIHOODS[code_of(name)].takes_categories for name in names)


def extend_likelihoods(known: Likelihoods, n_outputs: int) -> Likelihoods:
    return Likelihoods(known.of(np.arange(n_outputs + 1)))


def check_roles(likelihoods: Likelihoods, codebook: Codebook) -> None:
    """A column must be of use to some output, and be there if one needs it."""
    roles = codebook.roles
    if codebook.categories and (lacks := ~likelihoods.have("takes_categories")).any():
        label = codebook.output_labels[np.argmax(lacks)]
        raise ValueError(
            f"y holds categories, which the output {show(label)} "
            f"cannot take under likelihood={likelihoods.names[np.argmax(lacks)]!r}. Give every "
            f"output {_takers('takes_categories')}, or pass numbers."
        )
    if roles.exposure is None and (needs := likelihoods.have("needs_exposure")).any():
        raise ValueError(
            f"likelihood={likelihoods.names[np.argmax(needs)]!r} needs exposure_col, which is "
            "None. Add a column of X with each row's number of trials, and name it there."
        )
    for position, attribute in (
        (roles.exposure, "takes_exposure"),
        (roles.censored, "takes_censoring"),
    ):
        if position is not None and not likelihoods.have(attribute).any():
            used = " or ".join(map(repr, dict.fromkeys(likelihoods.names)))
            raise ValueError(
                f"{_OPTIONS[attribute]} is given, but likelihood={used} cannot use it. It goes "
                f"with {_takers(attribute)}: choose one of those, or set it to None "
                "and drop the column."
            )


def check_values(
    table: Table,
    likelihoods: Likelihoods,
    learned: Mapping[str, Learned] | None = None,
    first_new: float = np.inf,
) -> None:
    """Outputs are held to the `learned` parameters, but those from `first_new` on get their own."""
    codes = likelihoods.of(table.rows.output)
    check_exposure(table.rows, likelihoods, table.position)
    for likelihood, index in by_likelihood(codes, batched=False):
        y, rows = table.y[index], table.rows.take(index)
        _refuse(table, likelihood, index, likelihood.refusals(y, rows))
        if (new := rows.output >= first_new).any():
            refusals = likelihood.refusals_to_learn(y[new], rows.output[new])
            _refuse(table, likelihood, index[new], refusals)
        if learned and not new.all():
            own = learned[likelihood.name]
            refusals = likelihood.refusals_once_learned(y[~new], rows.output[~new], own)
            _refuse(table, likelihood, index[~new], refusals)
    _check_option(table, likelihoods, "takes_censoring", table.rows.censored != 0)
    if table.known_variance is not None:
        _check_option(table, likelihoods, "takes_known_variance", table.known_variance != 0)


def _refuse(table: Table, likelihood: Likelihood, index: Array, refusals: list[Refusal]) -> None:
    for refused, remedy in refusals:
        if refused.any():
            row = table.first(np.isin(np.arange(len(table.y)), index[refused]))
            raise ValueError(
                f"y is {table.describe(row)}, which likelihood={likelihood.name!r} cannot "
                f"take. {remedy}"
            )


def check_exposure(rows: Rows, likelihoods: Likelihoods, position: Array | None = None) -> None:
    """`position` holds the rows' places in X, if they are not in its order."""
    position = np.arange(len(rows)) if position is None else position
    for likelihood, index in by_likelihood(likelihoods.of(rows.output), batched=False):
        for refused, remedy in likelihood.exposure_refusals(rows.exposure[index]):
            if refused.any():
                row = index[refused][np.argmin(position[index[refused]])]
                raise ValueError(
                    f"exposure_col is {show(rows.exposure[row])} in row {position[row]}, counting "
                    f"from 0, which likelihood={likelihood.name!r} cannot take. {remedy}"
                )


def check_known_variance(known: Array, output: Array, likelihoods: Likelihoods) -> None:
    """For rows to predict."""
    refused = (known != 0) & ~likelihoods.have("takes_known_variance", output)
    if refused.any():
        row = int(np.argmax(refused))
        name = LIKELIHOODS[likelihoods.of(output)[row]].name
        raise ValueError(
            f"noise_variance is {show(known[row])} in row {row}, counting from 0, but "
            f"likelihood={name!r} cannot use it. It goes with {_takers('takes_known_variance')}: "
            "give 0 for other rows."
        )


def _check_option(table: Table, likelihoods: Likelihoods, attribute: str, used: Array) -> None:
    refused = used & ~likelihoods.have(attribute, table.rows.output)
    if refused.any():
        row = table.first(refused)
        name = LIKELIHOODS[likelihoods.of(table.rows.output)[row]].name
        raise ValueError(
            f"{_OPTIONS[attribute]} is not 0 where y is {table.describe(row)}, but "
            f"likelihood={name!r} cannot use it. It goes with "
            f"{_takers(attribute)}: give 0 for other rows."
        )


def _takers(attribute: str) -> str:
    return " or ".join(repr(each.name) for each in LIKELIHOODS if getattr(each, attribute))
