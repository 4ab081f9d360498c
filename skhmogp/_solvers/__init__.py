"""The ways to fit the model, and the choice among them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._table.rows import Data
from .em import EMSolver
from .em import population as population
from .inducing import InducingSolver
from .inducing.solver import cost
from .protocols import Outcome, Solver
from .settings import Settings, WarmStart

# In order of preference.
SOLVERS: dict[str, Solver] = {solver.name: solver for solver in (EMSolver(), InducingSolver())}


# The operations that a second opinion may take: some seconds' worth.
_RIVAL_BUDGET = 3e11


def candidates(data: Data, settings: Settings) -> list[Solver]:
    """The solver that was named, or else those that suit, the preferred one first."""
    if settings.solver != "auto":
        return [_named(data, settings)]
    able = [solver for solver in SOLVERS.values() if not solver.lacks(data, settings)]
    # Where none has it all, what the model is counts for more than how it is computed.
    return able or [next(iter(SOLVERS.values()))]


def _named(data: Data, settings: Settings) -> Solver:
    (solver,) = (each for each in SOLVERS.values() if each.public_name == settings.solver)
    if lacking := solver.lacks(data, settings):
        others = [repr(s.public_name) for s in SOLVERS.values() if not s.lacks(data, settings)]
        raise ValueError(
            f"solver={settings.solver!r} cannot fit a model with {' and '.join(lacking)}. "
            f"Leave that out{', or set solver=' if others else ''}{' or '.join(others)}."
        )
    return solver


def ignored_options(data: Data, settings: Settings) -> str:
    """A warning, if no solver has all that was asked for, and none was named."""
    chosen, *_ = candidates(data, settings)
    if not (lost := chosen.lacks(data, settings)):
        return ""
    others = [solver for solver in SOLVERS.values() if solver is not chosen]
    needs = dict.fromkeys(each for solver in others for each in solver.lacks(data, settings))
    return (
        f"Ignored {' and '.join(lost)}: a model with {' and '.join(needs)} is always fitted by "
        "closed-form updates, with a linear latent kernel. Use 'auto' there, or leave out what "
        "the model adds."
    )


def fit(data: Data, settings: Settings, warm: WarmStart | None = None) -> Outcome:
    """Fit scaled data with the first of the `candidates`, or with the one that made `warm`.

    A bent latent space is a proposal that only the paper's solver can fit. Where the first fit
    shows signs of one, that solver's replaces it if it is bent and its bound is higher, by more
    than the gain at which a fit stops.
    """
    solvers = candidates(data, settings)
    if warm and (earlier := SOLVERS[warm.posterior.solver]) in solvers:
        return earlier.fit(data, settings, warm)
    outcome = solvers[0].fit(data, settings, None)
    if not (outcome.bent and solvers[1:] and cost(data, settings) < _RIVAL_BUDGET):
        return outcome
    rival = solvers[1].fit(data, settings, None)
    bound = rival.posterior.bound
    is_better = bool(rival.bent and bound > outcome.posterior.bound + settings.tol * len(data.y))
    trace = (*outcome.trace, ("bent latent space", is_better, np.array([bound])))
    return replace(rival if is_better else outcome, trace=trace)
