"""One run of variational EM: sweep over the outputs until the objective stops rising."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ..._numerics.types import Array
from ..._table.rows import Data
from ..workers import Workers
from .model.factors import running
from .model.model import Model
from .model.noise import LEAST_NOISE, Noise
from .objective import Objective, objective
from .posterior.sites import Review, exact_rows, review, with_noise

# The kernels move in one of so many sweeps, so a gain is judged over as many.
_ROUND = 2
# A run that only starts another ends at so many times the usual gain.
_LENIENCY = 4
# A smaller table counts as so many rows: hundredths of a nat in all change nothing.
_FEWEST_ROWS = 500
# Sites have settled when they would move the rows by a tenth of a deviation, or less.
_SETTLED = 0.01


@dataclass(frozen=True)
class Trained:
    """A model, and the `latent_mean`, `latent_variance` and `bound` that it implies.

    `unresolved` is the variance, for each output, that its trend's inducing inputs miss. `inputs`
    are the table's columns that the model uses. During a fit, `residuals` are what the sites'
    values leave of the rows' posterior means, and `variances` are the rows' posterior ones.
    """

    model: Model
    latent_mean: Array
    latent_variance: Array
    bound: float
    n_iter: int = 0
    converged: bool = True
    settled: bool = True
    n_dimensions: int = 0
    widening: float = 1.0
    unresolved: Array = field(default_factory=lambda: np.zeros(0))
    inputs: Array = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    objective: Objective = field(default=Objective(0.0, 0.0, 0.0), metadata={"is_stored": False})
    residuals: Array = running()
    variances: Array = running()


@dataclass(frozen=True)
class Point:
    """A model after its E step. `expected` and `solved` are the route's own."""

    model: Model
    expected: Any
    solved: Any
    rows: Review
    objective: Objective


class Route(Protocol):
    """How a sweep treats the shared curves."""

    @property
    def patience(self) -> int:
        """Not every step gains. So many sweeps without a gain end a run."""

    def expect(self, model: Model, for_kernels: bool) -> Any:
        """Visit every output. The result has the fields that both routes' expectations have."""

    def solve(self, model: Model, expected: Any) -> Any:
        """What the shared curves make of that. Its `bound` is their share of the bound."""

    def advance(self, point: Point, noise: Noise, learn: bool) -> Model:
        """The M step for all but the noise.

        Without `learn`, the kernels and the common variances stay.
        """

    def finish(self, point: Point) -> tuple[Model, Any, float]:
        """The model to predict with, its expectations with the positions, and the shared curves'
        share of its bound."""


@dataclass(frozen=True)
class Trainer:
    """`report` is told the best objective after each sweep.

    With an infinite `tol`, only the sites have to settle.
    Rows from `first_new` on have to settle by themselves: a large table would hide their change.
    """

    data: Data
    route: Route
    pool: Workers
    tol: float
    report: Callable[[float], object] = lambda value: None
    least_noise: float = LEAST_NOISE
    first_new: int = 0

    def train(
        self, model: Model, max_iter: int, free: Array | None = None, finish: bool = True
    ) -> Trained:
        """With `free`, a mask over outputs, only their variances and the posterior are fitted.

        A step may lower the objective on the way to a higher one, so the run holds its best model
        while it goes on (the watchdog of Chamberlain et al., 1982). Only Gaussian rows give an
        objective that is exact enough for that.

        Without `finish` the result is only good as another run's start.
        """
        least_gain = self.tol * max(len(self.data.y), _FEWEST_ROWS) * (1 if finish else _LENIENCY)
        is_exact = bool(exact_rows(self.data).all())
        point = best = self._expect(model, False)
        values = [point.objective]
        converged = least_gain == np.inf and self._is_settled(point)
        self.report(point.objective.value)
        while len(values) <= max_iter and not converged:
            for_kernels = free is None and len(values) % _ROUND == 1
            point = self._expect(self._step(point, free), for_kernels)
            values.append(point.objective)
            if point.objective.value >= best.objective.value or not is_exact:
                best = point
            self.report(best.objective.value)
            has_stalled = _has_stalled(values, least_gain, self.route.patience)
            converged = has_stalled and self._is_settled(point)
        ended = Trained(best.model, np.zeros(0), np.zeros(0), best.objective.bound, len(values) - 1)
        ended = replace(ended, converged=bool(converged), settled=self._is_settled(best))
        if not finish:
            return ended
        model, expected, of_shared = self.route.finish(best)
        bound = expected.bound + of_shared + self._review(model, expected).bound
        return replace(
            ended,
            model=model,
            latent_mean=expected.latent_mean,
            latent_variance=expected.latent_variance,
            bound=bound,
            objective=best.objective,
            residuals=expected.alpha / model.sites.precision.clip(1e-100),
            variances=expected.variance,
        )

    def _expect(self, model: Model, for_kernels: bool) -> Point:
        """The E step."""
        expected = self.route.expect(model, for_kernels)
        solved, rows = self.route.solve(model, expected), self._review(model, expected)
        found = objective(model, self.data, expected, solved.bound, rows)
        return Point(model, expected, solved, rows, found)

    def _step(self, point: Point, free: Array | None) -> Model:
        """The M step."""
        data, model, rows, axis = self.data, point.model, point.rows, point.model.basis.axis
        # q(U) answers a change of the noise only a sweep later; see `expectations.visit`.
        lagging = model.noise.of_table(data, axis) * point.expected.lagging.clip(0)
        lagging *= model.sites.precision**2
        signal, dof = rows.signal + lagging, rows.dof + lagging
        noise = model.noise.updated(
            data, axis, signal, dof, rows.statistics, free is None, self.least_noise, self.first_new
        )
        better = self.route.advance(point, noise, free is None)
        better = better if free is None else _only(free, better, model)
        return replace(better, sites=with_noise(rows.sites, data, better.noise, axis))

    def _review(self, model: Model, expected: Any) -> Review:
        moments = expected.alpha, expected.variance
        return review(self.data, model.noise, model.basis.axis, model.sites, *moments, self.pool)

    def _is_settled(self, point: Point) -> bool:
        return max(point.rows.change_from(0), point.rows.change_from(self.first_new)) < _SETTLED


def _has_stalled(history: list[Objective], gain: float, patience: int) -> bool:
    """Whether the last sweeps moved F by less than `gain` each, or patience has run out.

    On a plateau the bound still gains what the prior loses, so it has to be level too.
    """
    values, recent = [each.value for each in history], max(patience // 2, _ROUND)
    if gain == np.inf or len(values) <= recent:
        return gain == np.inf
    is_level = np.ptp([each.bound for each in history[-_ROUND - 1 :]]) < _ROUND * gain
    if is_level and np.ptp(values[-recent - 1 :]) < recent * gain:
        return True
    earlier = max(values[:-patience], default=-np.inf)
    return not max(values[-patience:]) >= earlier + recent * gain


def _only(free: Array, new: Model, old: Model) -> Model:
    """The new model, in which the outputs that are not free keep their old variances."""

    def mixed(fresh: Array, kept: Array) -> Array:
        return np.where(free.reshape(-1, *[1] * (fresh.ndim - 1)), fresh, kept)

    own, scale, pooled = (
        replace(kept, offsets=mixed(fresh.offsets, kept.offsets))
        for fresh, kept in [
            (new.own, old.own),
            (new.latent_variance, old.latent_variance),
            (new.noise.pooled, old.noise.pooled),
        ]
    )
    noise = replace(
        old.noise,
        pooled=pooled,
        factors=new.noise.factors,
        curves=mixed(new.noise.curves, old.noise.curves),
        learned={k: v.changed(free, new.noise.learned[k]) for k, v in old.noise.learned.items()},
    )
    return replace(new, own=own, latent_variance=scale, noise=noise)
