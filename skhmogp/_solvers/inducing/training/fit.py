"""One fit from start to end: plan, start, climb, choose among candidates, and finish."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from joblib import effective_n_jobs
from tqdm.auto import tqdm

from ...._numerics.resources import one_blas_thread, steady_heap
from ...._numerics.types import Array, Parameters
from ...._table.rows import Data
from ...settings import Settings
from ...workers import workers
from .. import tuning
from ..inference import kronecker
from ..inference.chunks import Chunker
from ..inference.model import Structure
from ..inference.objective import Objective
from ..inference.parameters import declare
from ..inference.solution import Solution
from . import adam, latent_choice, lbfgs, plan, start
from .lbfgs import Result
from .natural import Free
from .parallel import parallel_objective
from .short_range import with_short_range
from .variances import mean_variances


@dataclass(frozen=True)
class SearchResult:
    posterior: Solution
    n_iter: int
    converged: bool
    stuck: bool


class Earlier(NamedTuple):
    """A `WarmStart`, unwrapped."""

    posterior: Solution
    outputs: Array


def fit(data: Data, settings: Settings, warm: Earlier | None = None) -> SearchResult:
    """Fit a model to scaled data."""
    with one_blas_thread(), steady_heap():
        model = _first_model(data, settings, warm)
        while True:
            outcome, residual = _fit_model(model, data, settings, warm)
            if settings.n_inducing or not (outcome.converged or outcome.stuck):
                return outcome
            finer = plan.refined(outcome.posterior, residual, settings)
            if finer is None:
                return outcome
            model, warm = finer, None


def _first_model(data: Data, settings: Settings, warm: Earlier | None) -> Structure:
    """A warm start keeps the sizes that "auto" chose before."""
    if warm is None:
        return plan.plan(data, settings)
    earlier = warm.posterior.model
    if settings.latent_kernel in ("auto", earlier.latent.name):
        settings = replace(
            settings,
            latent_kernel=earlier.latent.name,
            latent_dim=settings.latent_dim or earlier.latent.dimension,
            n_inducing_latent=settings.n_inducing_latent or earlier.latent.n_inducing,
        )
    return plan.plan(data, settings, len(earlier.grid))


def _fit_model(
    model: Structure, data: Data, settings: Settings, warm: Earlier | None
) -> tuple[SearchResult, float]:
    plan.check_memory(model, data, effective_n_jobs(settings.n_jobs))
    if settings.n_restarts and settings.optimizer:
        alone, count = replace(settings, n_jobs=1, verbose=0), settings.n_restarts + 1
        with workers(settings.n_jobs, prefer="processes") as pool:
            runs = pool.run(_fit_from_start, ((model, data, alone, warm, n) for n in range(count)))
            shown = tqdm(runs, "Restarts", count) if settings.verbose else runs
            best = max(shown, key=lambda outcome: outcome.posterior.bound)
    else:
        best = _fit_from_start(model, data, settings, warm, 0)
    if not (model.own and settings.optimizer):
        return best, 0.0
    posterior, residual = with_short_range(best.posterior)
    return replace(best, posterior=posterior), residual


def _fit_from_start(
    model: Structure, data: Data, settings: Settings, warm: Earlier | None, restart: int
) -> SearchResult:
    chunker = Chunker(model, data)
    with one_blas_thread(), parallel_objective(model, chunker, settings.n_jobs) as objective:
        run = _Run(objective, data, chunker, settings)
        result = run.search(warm, restart)
        return SearchResult(run.finish(result), result.n_iter, result.converged, result.stuck)


@dataclass(frozen=True)
class _Run:
    """Candidates that differ in their latent kernel alone, and so share their chunks."""

    objective: Objective
    data: Data
    chunker: Chunker
    settings: Settings

    def search(self, warm: Earlier | None, restart: int) -> Result:
        model, settings = self.objective.model, self.settings
        params = start.starting_values(model, self.data, self.objective.chunks)
        if warm:
            params = start.resumed(model, params, warm.posterior, warm.outputs)
        if restart:
            params = start.perturbed(model, params, np.random.default_rng([settings.seed, restart]))
        result = self._climb(model, params)
        rival = None if warm else latent_choice.rbf_rival(result, self.data, settings)
        if rival is None:
            return result

        def wins(other: Result) -> bool:
            return latent_choice.score(other) > latent_choice.score(result)

        other = self._climb(rival, start.unfolded(rival, result), wins)
        if not wins(other):
            return result
        rival = replace(rival, scaling_error=model.scaling_error)
        clipped = declare(rival).clipped(other.params)
        return self._climb(rival, rival.latent.after_clipping(other.params, clipped))

    def finish(self, result: Result) -> Solution:
        objective, params = replace(self.objective, model=result.model), result.params
        if self.settings.optimizer:
            params = solve_weights(objective, params, self.chunker.counts)
        if self.settings.optimizer and result.model.own:
            params = mean_variances(objective, params, slice(None))
            params = solve_weights(objective, params, self.chunker.counts)
        return objective.posterior(params, self.data)

    def _climb(
        self,
        model: Structure,
        params: Parameters,
        is_enough: Callable[[Result], bool] = lambda result: False,
    ) -> Result:
        objective, settings = replace(self.objective, model=model), self.settings
        counts, min_gain = self.chunker.counts, settings.tol * len(self.data.y)
        params = solve_weights(objective, params, counts)
        if settings.optimizer is None:
            return Result(model, params, lbfgs.require_finite(objective, params)[0], 0, True)
        with _progress(model, settings) as report:
            if settings.optimizer == "adam" or settings.batch_size:
                return adam.maximise(objective, params, self.chunker, settings, min_gain, report)
            free: Free = dict.fromkeys(params, slice(None))
            tidy = partial(_tidied, drop_idle=not settings.latent_dim)
            return lbfgs.maximise(
                objective,
                params,
                free,
                counts,
                settings.max_iter,
                min_gain,
                report,
                tidy,
                is_enough,
            )


def _tidied(
    model: Structure, params: Parameters, *, drop_idle: bool
) -> tuple[Structure, Parameters]:
    if model.inference != "collapsed":  # a learned q(U) would not follow
        return model, params
    latent, params = model.latent.tidied(params, drop_idle)
    return replace(model, latent=latent), params


def solve_weights(objective: Objective, params: Parameters, counts: Array) -> Parameters:
    """Bring a Kronecker q(U) to its best for the other parameters."""
    if objective.model.inference != "kronecker":
        return params
    free: Free = dict.fromkeys(kronecker.declare(objective.model), slice(None))
    return lbfgs.maximise(
        objective, params, free, counts, tuning.WEIGHT_STEPS, tuning.WEIGHT_TOLERANCE * counts.sum()
    ).params


@contextmanager
def _progress(model: Structure, settings: Settings) -> Iterator[Callable[[float], None]]:
    if not settings.verbose:
        yield lambda value: None
        return
    with tqdm(desc=f"Fitting, {model.latent.name} latent kernel", total=settings.max_iter) as bar:

        def report(value: float) -> None:
            bar.set_postfix_str(f"bound={value:.1f}", refresh=False)
            bar.update()

        yield report
        bar.total = bar.n
