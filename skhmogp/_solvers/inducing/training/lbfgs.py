"""Maximise the bound with SciPy's L-BFGS-B."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import Bounds, minimize

from ...._numerics.types import Array, Parameters
from .. import tuning
from ..inference.model import Structure
from ..inference.objective import Objective
from .coordinates import Coordinates
from .natural import Free, natural_step

_ABNORMAL = 2  # SciPy's status after a failed line search


@dataclass(frozen=True)
class Result:
    model: Structure
    params: Parameters
    value: float
    n_iter: int
    converged: bool
    stuck: bool = False  # whether it found no way up, although the gradient shows one


def maximise(
    objective: Objective,
    params: Parameters,
    free: Free,
    counts: Array,
    max_iter: int,
    min_gain: float,
    report: Callable[[float], None] = lambda value: None,
    tidy: Callable[[Structure, Parameters], tuple[Structure, Parameters]] = lambda *both: both,
    is_enough: Callable[[Result], bool] = lambda result: False,
) -> Result:
    """Climb until a step gains less than `min_gain` on average.

    The run goes in rounds of growing length. Each rescales its coordinates by the present
    q, and starts from the best point so far, which also recovers from a failed line search.
    After a round, `tidy` may move to a better point or a smaller model, and `is_enough` may
    end the run early.
    """
    search = _Search(objective.varying(free), params, free, min_gain, report)
    search.restart(objective.model, search.stepped())
    while len(search.history) < max_iter and not (search.converged or search.stuck):
        before, done = search.value, len(search.history)
        normal = search.run(counts, min(max(done, tuning.FIRST_ROUND), max_iter - done))
        if not search.converged and (
            search.value - before <= min_gain or len(search.history) == done
        ):
            # Rounding also ends line searches at a maximum, so the gradient has the last word.
            search.stuck = not normal and search.promised_gain(counts) > max(
                tuning.STUCK_GAIN, min_gain
            )
            search.converged = not search.stuck
        search.restart(*tidy(search.objective.model, search.stepped()))
        if is_enough(search.result()):
            break
    return search.result()


class _Search:
    """Holds the best point so far, with its value and gradient."""

    def __init__(
        self,
        objective: Objective,
        params: Parameters,
        free: Free,
        min_gain: float,
        report: Callable[[float], None],
    ) -> None:
        self._free, self._min_gain, self._report = free, min_gain, report
        self.objective, self.params = objective, params
        self.value, self._gradient = require_finite(objective, params)
        self.history: list[float] = []
        self.converged = self.stuck = False

    def result(self) -> Result:
        n_iter = len(self.history)
        return Result(
            self.objective.model, self.params, self.value, n_iter, self.converged, self.stuck
        )

    def stepped(self) -> Parameters:
        """The best point, after a natural step."""
        return natural_step(self.objective.declared, self.params, self._gradient, self._free)

    def restart(self, model: Structure, params: Parameters) -> None:
        """Move to this point if it is better, or if its model is smaller."""
        if params is self.params:
            return
        objective = replace(self.objective, model=model)
        evaluation = evaluate(objective, params)
        smaller = model.latent.dimension < self.objective.model.latent.dimension
        if evaluation and (smaller or evaluation[0] > self.value):
            self.objective, self.params = objective, params
            self.value, self._gradient = evaluation

    def run(self, counts: Array, steps: int) -> bool:
        """One round, and whether SciPy ended it normally."""
        self._base = self.params
        self._coordinates = self._coordinates_here(counts)
        outcome = minimize(
            self._loss,
            np.zeros(self._coordinates.size),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(*self._coordinates.bounds()),
            callback=self._after_step,
            options={
                "maxiter": steps,
                "ftol": 0.0,
                "gtol": 1e-9,
                "maxls": tuning.LINE_SEARCH_STEPS,
                "maxcor": tuning.LBFGS_MEMORY,
            },
        )
        return bool(outcome.status != _ABNORMAL)

    def promised_gain(self, counts: Array) -> float:
        """The gain of a Newton step within the limits, if the step scales were exact."""
        coordinates = self._coordinates_here(counts)
        slope = coordinates.gradient(self._gradient)
        step = slope.clip(*coordinates.bounds())
        return float(step @ (slope - step / 2))

    def _coordinates_here(self, counts: Array) -> Coordinates:
        declared, model = self.objective.declared, self.objective.model
        shifts = model.inference == "collapsed" and self._free.keys() == declared.keys()
        return Coordinates(declared, self.params, self._free, counts, shifts)

    def _loss(self, vector: Array) -> tuple[float, Array]:
        if self._base is self.params and not vector.any():
            return -self.value, -self._coordinates.gradient(self._gradient)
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
        self._base = self.stepped()
        self.history.append(self.value)
        self._report(self.value)
        recent = self.history[-tuning.LBFGS_WINDOW - 1 :]
        if (
            len(recent) > tuning.LBFGS_WINDOW
            and recent[-1] - recent[0] < tuning.LBFGS_WINDOW * self._min_gain
        ):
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
