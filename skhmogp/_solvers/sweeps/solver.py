"""The default solver: variational EM with closed-form updates, under a linear latent kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from tqdm.auto import tqdm

from ..._kernels.reach import TOO_SMALL, are_too_small
from ..._resources import one_blas_thread, require_memory, steady_heap
from ..._rows import Array, Data
from ..._terms.shapes import Given, Smooth
from ..._terms.standard import standard_terms
from ..._terms.term import Term
from ..protocols import Outcome, State
from ..settings import Settings, WarmStart
from ..workers import Workers, workers
from . import state
from .chunks import make_chunks
from .conditioning import carried_over, for_outputs, with_sites
from .model import Model
from .posterior import NAME, SweepsPosterior
from .sizes import choose_sizes, resolution, shares_replicas, shares_samples
from .start import first_model, first_positions
from .training import Trained, Trainer

# With many outputs, the early sweeps visit only so many of them.
_PILOT = 500
_TYPICAL_SWEEPS = 25
_UNSETTLED = (
    "The approximation to the likelihood had not settled after max_iter={} sweeps, so "
    "predictions and intervals may be off. Raise max_iter, and check y for extreme values."
)


class SweepsSolver:
    name = NAME

    def applies(self, data: Data, settings: Settings) -> bool:
        """It leaves the paper's model, and the paper's ways to fit it, to the other solver."""
        is_linear = settings.latent_kernel in ("auto", "linear")
        is_papers = not (settings.output_effects and is_linear) or settings.inference != "auto"
        is_papers |= settings.optimizer == "adam" or settings.batch_size is not None
        return settings.extends_paper(data) or not is_papers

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

            model = _first_model(data, settings, extra_terms)
            run = _Run(data, settings, pool, report)
            earlier = warm.posterior if warm else None
            if warm and isinstance(earlier, SweepsPosterior) and _is_like(earlier.model, model):
                old = replace(earlier.model, terms=model.terms, sizes=model.sizes)
                old = replace(old, basis=replace(old.basis, axis=model.basis.axis))
                best = run.from_positions(
                    *carried_over(replace(earlier.trained, model=old), warm.outputs, data)
                )
            else:
                best = run.from_scratch(model)
            generator = np.random.default_rng(settings.seed)
            for restart in range(settings.n_restarts if settings.optimizer else 0):
                bar.set_description(f"Restarts {restart + 1}/{settings.n_restarts}")
                rival = run.from_scratch(model, generator)
                best = rival if rival.bound > best.bound else best
        best = replace(best, n_dimensions=settings.latent_dim or 0)
        warnings: tuple[str, ...] = (
            ()
            if best.settled or not settings.optimizer
            else (_UNSETTLED.format(settings.max_iter),)
        )
        warnings += (TOO_SMALL,) * _allows_too_little(model, data)
        converged = best.converged or not settings.optimizer
        return Outcome(
            SweepsPosterior(data, best), best.n_iter * bool(settings.optimizer), converged, warnings
        )

    def restore(self, state_: State, data: Data) -> SweepsPosterior:
        return SweepsPosterior(data, state.unpack(state_, data))


def _first_model(data: Data, settings: Settings, extra_terms: Sequence[Term]) -> Model:
    rows = data.rows
    sizes = choose_sizes(rows, settings)
    settings = replace(settings, sample_effects=settings.sample_effects and shares_samples(rows))
    terms = standard_terms(data, settings, *resolution(rows, sizes))
    if settings.output_effects:
        # A curve that only one output draws is that output's own.
        private = [False, *(not shared for shared in shares_replicas(rows))]
        terms = [
            replace(term, shared=0.0, own=term.own + term.shared)
            if private[term.grouping.level] and term.own
            else term
            for term in terms
        ]
    return first_model(data, settings, [*terms, *extra_terms], sizes)


def _allows_too_little(model: Model, data: Data) -> bool:
    """Whether all smooth terms are kernel objects, with next to none of y's variance."""
    shapes = [term.shape for term in model.terms if isinstance(term.shape, Given | Smooth)]
    kernels = [shape.kernel for shape in shapes if shape.is_given]
    return 0 < len(kernels) == len(shapes) and are_too_small(kernels, data.rows.x)


def _is_like(old: Model, new: Model) -> bool:
    """Whether the old model's values mean the same in the new one."""

    def outline(model: Model) -> list:
        terms = [(t.grouping, type(t.shape), t.shared > 0, t.own > 0) for t in model.terms]
        noise = (len(model.noise.growth), bool(model.noise.curves.size), model.noise.is_shared)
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

    return outline(old) == outline(new) and old.n_dimensions <= new.n_dimensions


class _Run:
    def __init__(
        self, data: Data, settings: Settings, pool: Workers, report: Callable[[float], None]
    ) -> None:
        self.data, self.settings, self.pool, self.report = data, settings, pool, report

    def from_scratch(self, model: Model, generator: np.random.Generator | None = None) -> Trained:
        """With a generator, the starting positions are perturbed."""
        data, count = self.data, len(model.own.offsets)
        batch = self.settings.batch_size
        size = max(batch, model.n_dimensions) if batch else _PILOT
        if count < (size + 1 if batch else 2 * size) or not self.settings.optimizer:
            return self._started(model, data, generator, finish=True)
        # Codes follow the outputs' content, so an even stride is a fair sample.
        chosen = np.linspace(0, count - 1, size).round().astype(np.intp)
        if batch:
            chosen = np.sort(np.random.default_rng(self.settings.seed).choice(count, size, False))
        earlier = np.full(count, -1)
        earlier[chosen] = np.arange(size)
        (index,) = np.nonzero(earlier[data.rows.output] >= 0)
        part = data.take(index)
        part = replace(part, rows=replace(part.rows, output=earlier[part.rows.output]))
        pilot = self._started(for_outputs(model, chosen, part), part, generator, finish=False)
        model = with_sites(for_outputs(pilot.model, earlier, data), data, index, pilot.model.sites)
        result = self._trainer(model, data).train(model, np.nan, self.settings.max_iter)
        return replace(result, n_iter=max(result.n_iter, pilot.n_iter))

    def from_positions(self, model: Model, positions: Array) -> Trained:
        return self._train(self._trainer(model, self.data), model, positions, finish=True)

    def _started(
        self, model: Model, data: Data, generator: np.random.Generator | None, finish: bool
    ) -> Trained:
        trainer = self._trainer(model, data)
        positions, shares = first_positions(model, trainer.chunks)
        if generator:
            positions = (positions + generator.standard_normal(positions.shape)) / np.sqrt(2)
        shares = (shares + 1 / len(shares)) / 2  # so that no dimension starts out idle
        model = replace(
            model, shared_variances=np.outer(shares, model.shared_variances.sum(axis=0))
        )
        return self._train(trainer, model, positions, finish)

    def _train(self, trainer: Trainer, model: Model, positions: Array, finish: bool) -> Trained:
        settings, start = self.settings, trainer.seed(model, positions)
        if settings.optimizer:
            return trainer.train(*start, settings.max_iter, finish=finish)
        return trainer.train(*start, settings.max_iter, free=np.zeros(len(positions), dtype=bool))

    def _trainer(self, model: Model, data: Data) -> Trainer:
        layers, count = model.basis.layers.values(), self.settings.latent_dim or model.n_dimensions
        width = sum(layer.size for layer in layers)
        entries = sum(layer.n_units * layer.size**2 for layer in layers) * (
            8 * model.n_dimensions + 40
        )
        require_memory(
            8.0 * (entries + len(data.y) * (width + 12) + len(model.own.offsets) * count**2),
            f"A fit of {len(data.y):,} rows with {count:,} latent dimensions and "
            f"{width:,} inducing inputs",
            "Lower latent_dim or n_inducing, or fit fewer outputs.",
        )
        chunks = make_chunks(data.rows, model.basis, model.n_dimensions, self.settings.batch_size)
        return Trainer(data, list(chunks), self.pool, self.settings.tol, self.report)
