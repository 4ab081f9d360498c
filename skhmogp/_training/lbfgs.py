"""Maximise the bound with SciPy's L-BFGS-B."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from .._inference.model import Model
from .._inference.objective import Objective
from .._rows import Array, Parameters
from .coordinates import Coordinates
from .natural import Free, natural_step

# Progress is judged over this many steps, since single steps can be short by chance.
_WINDOW = 6
_FIRST_ROUND = 12


@dataclass(frozen=True)
class Result:
    model: Model
    params: Parameters
    value: float
    n_iter: int
    converged: bool


def maximise(
    objective: Objective,
    params: Parameters,
    free: Free,
    counts: Array,
    max_iter: int,
    min_gain: float,
    report: Callable[[float], None] = lambda value: None,
    simplify: Callable[[Objective, Parameters], tuple[Objective, Parameters] | None] | None = None,
) -> Result:
    """Climb until a step gains less than `min_gain` on average.

    The run goes in rounds of growing length. Each rescales its coordinates by the present
    q, and starts from the best point so far, which also recovers from a failed line search.
    After a round, `simplify` may replace the model by a smaller one.
    """
    search = _Search(free, min_gain, report)
    search.start(objective, params)
    while len(search.history) < max_iter and not search.converged:
        before, done = search.value, len(search.history)
        search.run(counts, min(max(done, _FIRST_ROUND), max_iter - done))
        search.converged |= search.value - before <= min_gain or len(search.history) == done
        if simplify and (simpler := simplify(search.objective, search.params)):
            search.start(*simpler)
    n_iter = len(search.history)
    return Result(search.objective.model, search.params, search.value, n_iter, search.converged)


class _Search:
    def __init__(self, free: Free, min_gain: float, report: Callable[[float], None]) -> None:
        self._free, self._min_gain, self._report = free, min_gain, report
        self.history: list[float] = []
        self.converged = False

    def start(self, objective: Objective, params: Parameters) -> None:
        self.objective = objective.varying(self._free)
        self.params, (self.value, self._gradient) = params, require_finite(self.objective, params)

    def run(self, counts: Array, steps: int) -> None:
        self._base = natural_step(self.params, self._gradient, self._free)
        self._coordinates = Coordinates(self.objective.model, self._base, self._free, counts)
        minimize(
            self._loss,
            np.zeros(self._coordinates.size),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(*self._coordinates.bounds()),
            callback=self._after_step,
            options={"maxiter": steps, "ftol": 0.0, "gtol": 1e-9, "maxls": 8, "maxcor": 20},
        )

    def _loss(self, vector: Array) -> tuple[float, Array]:
        params = self._base | self._coordinates.parameters(vector)
        evaluation = evaluate(self.objective, params)
        if evaluation is None:
            # A finite loss above the best makes the line search shorten its step.
            return -self.value + 1 + 0.1 * abs(self.value), np.zeros(len(vector))
        value, gradient = evaluation
        if value > self.value:
            self.params, self.value, self._gradient = params, value, gradient
        return -value, -self._coordinates.gradient(gradient)

    def _after_step(self, _vector: Array) -> None:
        self._base = natural_step(self.params, self._gradient, self._free)
        self.history.append(self.value)
        self._report(self.value)
        recent = self.history[-_WINDOW - 1 :]
        if len(recent) > _WINDOW and recent[-1] - recent[0] < _WINDOW * self._min_gain:
            self.converged = True
            raise StopIteration


def evaluate(objective: Objective, params: Parameters) -> tuple[float, Parameters] | None:
    """The value and gradient, or None where they are not finite."""
    try:
        with np.errstate(all="ignore"):
            value, gradient = objective(params)
    except np.linalg.LinAlgError:
        return None
    finite = np.isfinite(value) and all(np.isfinite(each).all() for each in gradient.values())
    return (float(value), gradient) if finite else None


def require_finite(objective: Objective, params: Parameters) -> tuple[float, Parameters]:
    evaluation = evaluate(objective, params)
    if evaluation is None:
        raise FloatingPointError(
            "The fit cannot start, because its bound is not finite at the starting values. "
            "Check any kernel object against the units of X and y, or use a named kernel."
        )
    return evaluation
