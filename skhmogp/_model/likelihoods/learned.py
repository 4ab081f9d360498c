"""A likelihood's own parameters. A solver keeps and stores them, but never looks inside."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..._numerics.types import Array


@dataclass(frozen=True)
class Learned:
    """Finite arrays by name, of any shape.

    Attributes
    ----------
    of_outputs
        The first axis has an entry for each of the model's outputs, whatever its likelihood,
        and a last one for outputs never seen.
    common
        What all outputs share, such as a prior.
    """

    of_outputs: dict[str, Array] = field(default_factory=dict)
    common: dict[str, Array] = field(default_factory=dict)

    def of(self, name: str, output: Array) -> Array:
        """Codes past the known ones, and −1, get the entry of outputs never seen."""
        values = self.of_outputs[name]
        return values[np.minimum(output, len(values) - 1)]

    def for_outputs(self, earlier: Array) -> Learned:
        """For outputs that have these codes here, or −1 if they are new."""
        codes = np.r_[earlier, -1]
        return replace(self, of_outputs={name: self.of(name, codes) for name in self.of_outputs})

    def changed(self, outputs: Array, other: Learned) -> Learned:
        """With the other's values for the outputs that a mask chooses."""
        result = {name: values.copy() for name, values in self.of_outputs.items()}
        for name, values in result.items():
            values[:-1][outputs] = other.of_outputs[name][:-1][outputs]
        return replace(self, of_outputs=result)

    def shapes(self) -> list[dict[str, tuple[int, ...]]]:
        return [{name: each.shape for name, each in part.items()} for part in vars(self).values()]
