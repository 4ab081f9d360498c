"""The default solver: variational EM with closed-form updates, under a linear latent kernel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from tqdm.auto import tqdm

from ..._model.kernels.reach import TOO_SMALL, are_too_small
from ..._model.terms.shapes import Given, Smooth
from ..._model.terms.term import Term
from ..._numerics.resources import one_blas_thread, steady_heap
from ..._table.rows import Data
from ..protocols import Outcome, State
from ..settings import Settings, WarmStart
from ..workers import workers
from .flat import with_flat, without_flat
from .model.model import Model
from .prediction.calibration import calibrate
from .prediction.fitted import NAME, EMPosterior
from .proposals.bending import may_be_bent
from .proposals.fit import Fit
from .proposals.order import proposals
from .proposals.patterns import without_patterns
from .proposals.residuals import too_coarse
from .run import Log, Run
from .sizes import choose_sizes
from .storage import state

_UNSETTLED = (
    "The approximation to the likelihood had not settled after max_iter={} sweeps, so "
    "predictions and intervals may be off. Raise max_iter, and check y for extreme values."
)


def search(run: Run) -> Fit:
    """The whole fit: a start, and then each proposal for as long as it does better."""
    fit = Fit(run, run.start(choose_sizes(run.data.rows, run.settings)))
    run.log.judge("start", True)
    for name, propose, repeats in proposals(run.settings):
        while rival := propose(fit):
            is_better = rival.trained.objective.value - rival.price > fit.trained.objective.value
            run.log.judge(name, is_better)
            fit = rival if is_better else fit
            if not (is_better and repeats):
                break
        run.log.judge(name, False)
    return fit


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

            def report(value: float) -> None:
                bar.set_postfix(objective=f"{value:.6g}", refresh=False)
                bar.update()

            is_learned, log = bool(settings.optimizer), Log(report)
            first = without_flat(data) if is_learned and not extra_terms else data
            inputs, spec = np.arange(data.rows.x.shape[1]), settings.specification()
            earlier = _earlier(warm, first.rows.output.max() + 1)
            fit = search(Run(first, inputs, settings, spec, pool, log, earlier, extra_terms))
            best, table = fit.trained, fit.run.data
            lost = fit.residuals.unresolved() if is_learned else 0 * best.latent_mean[:, 0]
            if first is not data:
                table = EMPosterior(data, replace(best, inputs=fit.run.inputs)).table
                best = with_flat(best, table, fit.run)
            best = calibrate(best, table, np.pad(lost, (0, len(best.latent_mean) - len(lost))))
            best = best if is_learned else replace(best, widening=1.0)
            bent = is_learned and settings.latent_kernel == "auto" and may_be_bent(fit)
        best = replace(best, n_dimensions=settings.latent_dim or 0, inputs=fit.run.inputs)
        warnings = (_UNSETTLED.format(settings.max_iter),) * (is_learned and not best.settled)
        warnings += (TOO_SMALL,) * _allows_too_little(best.model, data)
        warnings += too_coarse(best)
        trace, converged = log.trace(), best.converged or not is_learned
        n_iter = max(len(values) - 1 for _, kept, values in trace if kept) * is_learned
        return Outcome(EMPosterior(data, best), n_iter, converged, warnings, bent, trace)

    def restore(self, state_: State, data: Data) -> EMPosterior:
        return EMPosterior(data, state.unpack(state_, data))


def _earlier(warm: WarmStart | None, n_outputs: int) -> tuple | None:
    if not (warm and isinstance(posterior := warm.posterior, EMPosterior)):
        return None
    model = without_patterns(posterior.model, posterior.table.rows)
    return replace(posterior.trained, model=model), warm.outputs[:n_outputs]


def _allows_too_little(model: Model, data: Data) -> bool:
    """Whether all smooth terms are kernel objects, with next to none of y's variance."""
    shapes = [term.shape for term in model.terms if isinstance(term.shape, Given | Smooth)]
    kernels = [shape.kernel for shape in shapes if shape.is_given]
    return 0 < len(kernels) == len(shapes) and are_too_small(kernels, data.rows.x)
