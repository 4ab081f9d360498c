"""The default solver: variational EM with closed-form updates, under a linear latent kernel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from tqdm.auto import tqdm

from ..._model.kernels.reach import TOO_SMALL, are_too_small
from ..._model.terms.shapes import Given, Smooth
from ..._model.terms.standard import standard_terms
from ..._model.terms.term import Term
from ..._numerics.resources import one_blas_thread, steady_heap
from ..._table.rows import Data
from ..protocols import Outcome, State
from ..settings import Settings, WarmStart
from ..workers import workers
from .model.basis import Sizes
from .model.model import Model
from .prediction.fitted import NAME, EMPosterior
from .proposals.bending import may_be_bent
from .proposals.patterns import without_patterns
from .proposals.resolution import resolved, too_coarse
from .run import Run
from .sizes import choose_sizes, resolution, shares_replicas, shares_samples
from .start import first_model
from .storage import state
from .training import Trained

_TYPICAL_SWEEPS = 25
_UNSETTLED = (
    "The approximation to the likelihood had not settled after max_iter={} sweeps, so "
    "predictions and intervals may be off. Raise max_iter, and check y for extreme values."
)


class EMSolver:
    name, public_name = NAME, "em"

    def lacks(self, data: Data, settings: Settings) -> list[str]:
        honoured = {
            "latent_kernel": ("auto", "linear"),
            "inference": ("auto",),
            "optimizer": ("auto", "lbfgs", None),
        }
        chosen = {name: getattr(settings, name) for name in honoured}
        return [f"{name}={each!r}" for name, each in chosen.items() if each not in honoured[name]]

    def cost(self, data: Data, settings: Settings) -> float:
        sizes = choose_sizes(data.rows, settings)
        return _TYPICAL_SWEEPS * 20.0 * len(data.y) * (sizes.head + sizes.block) ** 2

    def fit(
        self,
        data: Data,
        settings: Settings,
        warm: WarmStart | None,
        extra_terms: Sequence[Term] = (),
    ) -> Outcome:
        with (
            one_blas_thread(),
            steady_heap(),
            workers(settings.n_jobs) as pool,
            tqdm(desc="Fitting", unit=" sweeps", disable=not settings.verbose) as bar,
        ):

            def report(bound: float) -> None:
                bar.set_postfix(bound=f"{bound:.6g}", refresh=False)
                bar.update()

            run = Run(data, settings, pool, report)
            earlier = warm.posterior if warm else None
            sizes = choose_sizes(data.rows, settings)

            def fit(sizes: Sizes) -> Trained:
                model = _first_model(data, settings, sizes, extra_terms)
                if warm and isinstance(earlier, EMPosterior):
                    is_full = bool(earlier.model.wishart) and run.is_full_rank(model)
                    old = without_patterns(earlier.model, earlier.data.rows)
                    if _is_like(old, model, is_full):
                        old = replace(old, terms=model.terms, sizes=sizes)
                        old = replace(old, basis=replace(old.basis, axis=model.basis.axis))
                        start = replace(earlier.trained, model=old)
                        return run.from_earlier(start, warm.outputs)
                return run.from_scratch(model)

            best = resolved(fit, sizes, data)
            generator = np.random.default_rng(settings.seed)
            for restart in range(settings.n_restarts if settings.optimizer else 0):
                model = _first_model(data, settings, best.model.sizes, extra_terms)
                if run.is_full_rank(model):  # there are no positions to start from
                    break
                bar.set_description(f"Restarts {restart + 1}/{settings.n_restarts}")
                rival = replace(run.from_scratch(model, generator), unresolved=best.unresolved)
                best = rival if rival.bound > best.bound else best
            best = run.sharpened(best) or run.with_patterns(best)
        best = replace(best, n_dimensions=settings.latent_dim or 0)
        warnings: tuple[str, ...] = (
            ()
            if best.settled or not settings.optimizer
            else (_UNSETTLED.format(settings.max_iter),)
        )
        warnings += (TOO_SMALL,) * _allows_too_little(best.model, data)
        warnings += too_coarse(best)
        converged = best.converged or not settings.optimizer
        n_iter, posterior = best.n_iter * bool(settings.optimizer), EMPosterior(data, best)
        may_curve = settings.latent_kernel == "auto" and bool(settings.optimizer)
        provisional = may_curve and may_be_bent(best)
        return Outcome(posterior, n_iter, converged, warnings, provisional)

    def restore(self, state_: State, data: Data) -> EMPosterior:
        return EMPosterior(data, state.unpack(state_, data))


def _first_model(
    data: Data, settings: Settings, sizes: Sizes, extra_terms: Sequence[Term]
) -> Model:
    rows = data.rows
    settings = replace(settings, sample_effects=settings.sample_effects and shares_samples(rows))
    terms = standard_terms(data, settings.specification(), cache(partial(resolution, rows, sizes)))
    if settings.output_effects:
        # A curve that only one output draws is that output's own.
        private = [False, *(not shared for shared in shares_replicas(rows))]
        terms = [
            replace(term, shared=0.0, own=term.own + term.shared * (term.own > 0))
            if private[term.grouping.level]
            else term
            for term in terms
        ]
    return first_model(data, settings, [*terms, *extra_terms], sizes)


def _allows_too_little(model: Model, data: Data) -> bool:
    """Whether all smooth terms are kernel objects, with next to none of y's variance."""
    shapes = [term.shape for term in model.terms if isinstance(term.shape, Given | Smooth)]
    kernels = [shape.kernel for shape in shapes if shape.is_given]
    return 0 < len(kernels) == len(shapes) and are_too_small(kernels, data.rows.x)


def _is_like(old: Model, new: Model, is_full: bool) -> bool:
    """Whether the old model's values mean the same in the new one."""

    def outline(model: Model) -> list:
        terms = [(t.grouping.plain, type(t.shape), t.shared > 0, t.own > 0) for t in model.terms]
        noise = (
            is_full or len(model.noise.growth),
            bool(model.noise.curves.size),
            model.noise.is_shared,
        )
        return [
            terms,
            noise,
            [
                (*t.shape.declare().lower, *t.shape.declare().upper)
                for t in model.terms
                if t.shape.is_given
            ],
            [len(theta) for theta in model.thetas],
        ]

    has_room = is_full or old.n_dimensions <= new.n_dimensions
    return outline(old) == outline(new) and bool(old.wishart) == is_full and has_room
