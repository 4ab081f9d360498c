"""What a proposal is given, and gives back."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from ..run import Run
from ..training import Trained
from .residuals import Residuals


@dataclass(frozen=True)
class Fit:
    """A run's result. As a rival it is kept if it raises the objective by more than its `price`:
    the nats that a search has spent, and the objective does not count. `even` is the fit as it
    was before its spread followed anything."""

    run: Run
    trained: Trained
    price: float = 0.0
    even: Fit | None = None

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.trained, self.run.data)
