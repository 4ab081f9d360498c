"""The ways to fit the model, and the choice among them."""

from __future__ import annotations

from .._rows import Data
from .inducing import InducingSolver
from .protocols import Outcome, Solver
from .settings import Settings, WarmStart
from .sweeps import SweepsSolver

# In order of preference.
SOLVERS: dict[str, Solver] = {solver.name: solver for solver in (SweepsSolver(), InducingSolver())}


def choose(data: Data, settings: Settings) -> Solver:
    return next(solver for solver in SOLVERS.values() if solver.applies(data, settings))


def fit(data: Data, settings: Settings, warm: WarmStart | None = None) -> Outcome:
    """Fit scaled data. A warm start from another solver's posterior is ignored."""
    solver = choose(data, settings)
    usable = warm is not None and warm.posterior.solver == solver.name
    return solver.fit(data, settings, warm if usable else None)
