"""The ways to fit the model, and the choice among them."""

from __future__ import annotations

from .._rows import Data
from .inducing import InducingSolver
from .protocols import Outcome, Solver
from .settings import Settings, WarmStart

SOLVERS: dict[str, Solver] = {solver.name: solver for solver in [InducingSolver()]}


def choose(data: Data, settings: Settings) -> Solver:
    """The cheapest solver that applies."""
    able = [solver for solver in SOLVERS.values() if solver.applies(data, settings)]
    if not able:
        raise ValueError(
            "These parameters cannot be combined with the groups, covariates, exposure or "
            "censoring in X. Leave inference, optimizer and latent_kernel at 'auto'."
        )
    return min(able, key=lambda solver: solver.cost(data, settings)) if able[1:] else able[0]


def fit(data: Data, settings: Settings, warm: WarmStart | None = None) -> Outcome:
    """Fit scaled data. A warm start from another solver's posterior is ignored."""
    solver = choose(data, settings)
    usable = warm is not None and warm.posterior.solver == solver.name
    return solver.fit(data, settings, warm if usable else None)
