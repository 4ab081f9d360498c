"""Give each output its likelihood, and refuse values and options that it cannot take."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._numerics.types import Array
from ..._table import Codebook, Table
from ..._table.cells import show
from . import LIKELIHOODS, NAMES, Likelihoods, by_likelihood

_OPTIONS = {
    "takes_exposure": "exposure_col",
    "takes_censoring": "censored_col",
    "takes_known_variance": "noise_variance",
}


def assign_likelihoods(choice: str | Mapping[Any, str], codebook: Codebook) -> Likelihoods:
    codes = np.zeros(codebook.n_outputs + 1, dtype=np.intp)
    if isinstance(choice, str):
        return Likelihoods(codes + NAMES.index(choice))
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
        codes[positions[label]] = NAMES.index(name)
    return Likelihoods(codes)


def extend_likelihoods(known: Likelihoods, n_outputs: int) -> Likelihoods:
    return Likelihoods(known.of(np.arange(n_outputs + 1)))


def check_roles(likelihoods: Likelihoods, codebook: Codebook) -> None:
    """A column must be of use to some output."""
    roles = codebook.roles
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


def check_values(table: Table, likelihoods: Likelihoods) -> None:
    codes = likelihoods.of(table.rows.output)
    for likelihood, index in by_likelihood(codes, batched=False):
        for refused, remedy in likelihood.refusals(table.y[index]):
            if refused.any():
                row = table.first(np.isin(np.arange(len(codes)), index[refused]))
                raise ValueError(
                    f"y is {table.describe(row)}, which likelihood={likelihood.name!r} cannot "
                    f"take. {remedy}"
                )
    _check_option(table, likelihoods, "takes_censoring", table.rows.censored != 0)
    if table.known_variance is not None:
        _check_option(table, likelihoods, "takes_known_variance", table.known_variance != 0)


def check_known_variance(known: Array, output: Array, likelihoods: Likelihoods) -> None:
    """For rows to predict."""
    refused = (known != 0) & ~likelihoods.have("takes_known_variance", output)
    if refused.any():
        row = int(np.argmax(refused))
        name = NAMES[likelihoods.of(output)[row]]
        raise ValueError(
            f"noise_variance is {show(known[row])} in row {row}, counting from 0, but "
            f"likelihood={name!r} cannot use it. It goes with {_takers('takes_known_variance')}: "
            "give 0 for other rows."
        )


def _check_option(table: Table, likelihoods: Likelihoods, attribute: str, used: Array) -> None:
    refused = used & ~likelihoods.have(attribute, table.rows.output)
    if refused.any():
        row = table.first(refused)
        name = NAMES[likelihoods.of(table.rows.output)[row]]
        raise ValueError(
            f"{_OPTIONS[attribute]} is not 0 where y is {table.describe(row)}, but "
            f"likelihood={name!r} cannot use it. It goes with "
            f"{_takers(attribute)}: give 0 for other rows."
        )


def _takers(attribute: str) -> str:
    return " or ".join(repr(each.name) for each in LIKELIHOODS if getattr(each, attribute))
