"""Everything needed to turn a table into coded rows, and codes back into labels."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from .._numerics.types import Array
from .inputs import InputCoding
from .labels import label_array
from .levels import Level, ranks_by_label
from .roles import Roles
from .stored.state import parts_from_state, parts_to_state


@dataclass(frozen=True)
class Codebook:
    """The columns' roles, the known labels and the scaling of the inputs.

    `levels` holds the outputs, then the replicas from the outermost level. A table without an
    output column has one output, labelled 0. `groups`, `covariates` and `batches` follow the order
    in which their columns were listed. `categories` are y's grades from the lowest, if they are
    words.
    """

    roles: Roles
    levels: tuple[Level, ...]
    inputs: tuple[InputCoding, ...]
    groups: tuple[Level, ...] = ()
    covariates: tuple[InputCoding, ...] = ()
    categories: tuple[Any, ...] = ()
    batches: tuple[Level, ...] = ()

    @property
    def n_outputs(self) -> int:
        return len(self.levels[0])

    @property
    def n_replicas(self) -> tuple[int, ...]:
        return tuple(len(level) for level in self.levels[1:])

    @property
    def x_centre(self) -> Array:
        """In the user's units: days from 1970 for dates, days for durations."""
        return np.array([coding.user_centre for coding in self.inputs], dtype=np.float64)

    @property
    def x_scale(self) -> Array:
        """In the user's units: days for dates and durations."""
        return np.array([coding.user_scale for coding in self.inputs], dtype=np.float64)

    @property
    def input_names(self) -> tuple[str, ...]:
        return tuple(coding.name for coding in self.inputs)

    @property
    def output_name(self) -> str:
        return self.levels[0].name

    @property
    def replica_names(self) -> tuple[str, ...]:
        return tuple(level.name for level in self.levels[1:])

    @property
    def group_names(self) -> tuple[str, ...]:
        return tuple(level.name for level in self.groups)

    @property
    def output_labels(self) -> Array:
        return label_array(self.levels[0].labels)

    @property
    def replica_labels(self) -> Array:
        """By innermost code: tuples where levels are nested, and empty where there is none."""
        if len(self.levels) <= 2:
            return label_array(self.levels[1].labels if len(self.levels) == 2 else ())
        paths: list[tuple[Any, ...]] = [()]
        for level in self.levels[1:]:
            pairs = zip(level.parents, level.labels, strict=True)
            paths = [(*paths[parent], label) for parent, label in pairs]
        return label_array(paths)

    @cached_property
    def output_order(self) -> Array:
        """Codes in the sorted order of their labels."""
        return np.argsort(self.levels[0].label_ranks())

    @property
    def replica_order(self) -> Array:
        """Innermost codes in the sorted order of their labels."""
        return np.argsort(ranks_by_label(self.levels)[-1] if self.n_replicas else [])

    def output_codes_in(self, other: Codebook) -> Array:
        """The other codebook's code for each of our outputs, or -1 where it has none."""
        return self.levels[0].codes_in(other.levels[0])

    def find_input(self, key: Any) -> int | None:
        """The place among the inputs of the one with this name, or this position in X."""
        if isinstance(key, str):
            return self.input_names.index(key) if key in self.input_names else None
        is_position = isinstance(key, Integral) and not isinstance(key, bool)
        return self.roles.inputs.index(key) if is_position and key in self.roles.inputs else None

    def describe_inputs(self) -> str:
        names = ", ".join(map(repr, self.input_names))
        return f"The inputs are {names}." if names else "X has no inputs."

    def input_along(self, along: Any) -> int:
        """That of an `along` argument, which may be None where there is one input."""
        index = 0 if along is None and len(self.inputs) == 1 else self.find_input(along)
        if index is None:
            raise ValueError(
                f"along={along!r} names no input. {self.describe_inputs()} Give an input's name, "
                "or its position among the columns of X."
            )
        return index

    def decode_inputs(self, x: Array) -> list[Array]:
        """Columns in the user's units, from standardised inputs of shape (N, inputs)."""
        columns = np.asarray(x, dtype=np.float64).T
        return [coding.decode(column) for coding, column in zip(self.inputs, columns, strict=True)]

    def to_state(self) -> dict[str, Any]:
        """Plain data for JSON, in the format that `state` describes."""
        return parts_to_state(*(getattr(self, each.name) for each in fields(self)))

    @classmethod
    def from_state(cls, state: Any) -> Codebook:
        """The reverse of `to_state`. Raises ValueError if the state is malformed."""
        return cls(*parts_from_state(state))
