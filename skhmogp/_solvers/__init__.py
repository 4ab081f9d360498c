"""The ways to fit the model, and the choice among them."""

from __future__ import annotations

from .._table.rows import Data
from .inducing import InducingSolver
from .protocols import Outcome, Solver
from .settings import Settings, WarmStart
from .sweeps import SweepsSolver

# In order of preference.
SOLVERS: dict[str, Solver] = {solver.name: solver for solver in (SweepsSolver(), InducingSolver())}


# The operations that a second opinion may take: some seconds' worth.
_RIVAL_BUDGET = 3e11


def candidates(data: Data, settings: Settings) -> list[Solver]:
    return [solver for solver in SOLVERS.values() if solver.applies(data, settings)]


def fit(data: Data, settings: Settings, warm: WarmStart | None = None) -> Outcome:
    """Fit scaled data with the first solver that applies, or with the one that made `warm`.

    Where that fit is provisional, the next solver's replaces it if its bound is higher, by more
    than the gain at which a fit stops.
    """
    solvers = candidates(data, settings)
    if warm and (earlier := SOLVERS[warm.posterior.solver]) in solvers:
        return earlier.fit(data, settings, warm)
    outcome = solvers[0].fit(data, settings, None)
    for solver in solvers[1:]:
        if outcome.provisional and solver.cost(data, settings) < _RIVAL_BUDGET:
            rival = solver.fit(data, settings, None)
            if rival.posterior.bound > outcome.posterior.bound + settings.tol * len(data.y):
                outcome = rival
    return outcome
