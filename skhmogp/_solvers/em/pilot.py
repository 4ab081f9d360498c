"""The outputs that a fit's early sweeps visit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._numerics.types import Array
from ..._table.rows import Data
from .conditioning import for_outputs, with_sites
from .model.model import Model


class Pilot:
    """`part` holds the rows of the `chosen` outputs, coded anew."""

    def __init__(self, data: Data, chosen: Array) -> None:
        self._data, self._chosen = data, chosen
        self._codes = np.full(data.rows.output.max() + 1, -1)
        self._codes[chosen] = np.arange(len(chosen))
        self.is_whole, self.part = len(chosen) == len(self._codes), data
        if not self.is_whole:
            (self._index,) = np.nonzero(self._codes[data.rows.output] >= 0)
            part = data.take(self._index)
            self.part = replace(part, rows=replace(part.rows, output=self._codes[part.rows.output]))

    def restrict(self, model: Model) -> Model:
        return model if self.is_whole else for_outputs(model, self._chosen, self.part)

    def extend(self, model: Model) -> Model:
        if self.is_whole:
            return model
        whole = for_outputs(model, self._codes, self._data)
        return with_sites(whole, self._data, self._index, model.sites)
