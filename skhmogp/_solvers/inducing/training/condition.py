"""Take in more rows without a refit: kernels stay, and only the outputs they change move."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._indexing import curve_columns, distinct_rows, rank_within
from ...._resources import one_blas_thread
from ...._rows import Array, Data, Parameters
from ... import placement
from ..inference import kronecker
from ..inference.chunks import Chunker
from ..inference.model import LOCAL_PARAMETERS, Basis, Model
from ..inference.priors import with_new_outputs
from ..inference.solution import Solution
from . import lbfgs, plan
from .detail import with_detail
from .fit import solve_weights
from .natural import Free
from .parallel import parallel_objective
from .variances import mean_variances

# An output's position and variances are fitted again when its rows grow by this factor.
_GROWTH = 1.5
_MAX_STEPS, _TOLERANCE = 60, 1e-3
# A log noise at which an output's rows say nothing about the shared term.
_MUTED = 10.0


def condition(earlier: Solution, data: Data, n_jobs: int | None) -> Solution:
    """The posterior given `data`, which holds the earlier rows and then the new ones."""
    with one_blas_thread():
        model = _extended_model(earlier, data)
        plan.check_memory(model, data)
        params = _extended_parameters(model, earlier, data)
        chunker = Chunker(model, data)
        counts = chunker.counts
        before = np.bincount(earlier.data.rows.output, minlength=len(counts))
        (changed,) = np.nonzero(counts > _GROWTH * before)
        with parallel_objective(model, chunker, n_jobs) as objective:
            if len(changed):
                # q(U) comes from the outputs with a known position, and places the others.
                muted = params | {"log_noise": _muted_noise(params, before == 0)}
                muted = solve_weights(objective, muted, counts)
                params |= {name: muted[name] for name in params if name.startswith("u_")}
                local = objective.holding_weights(muted, chunker.chunks(changed))
                free: Free = {name: changed for name in params if name in LOCAL_PARAMETERS}
                min_gain = _TOLERANCE * counts[changed].sum()
                params = lbfgs.maximise(local, params, free, counts, _MAX_STEPS, min_gain).params
                if model.own:
                    params = mean_variances(local, params, changed)
            posterior = objective.posterior(solve_weights(objective, params, counts), data)
        return with_detail(posterior)[0] if model.own else posterior


def _muted_noise(params: Parameters, new: Array) -> Array:
    return np.where(new, _MUTED, params["log_noise" if "log_noise" in params else "noise_level"])


def _extended_model(earlier: Solution, data: Data) -> Model:
    """The model with inducing inputs for the new replicas and inputs too."""
    old_x = earlier.data.rows.x
    grid = placement.extend(earlier.model.grid, old_x, data.rows.x[len(old_x) :])
    model = plan.arrange(replace(earlier.model, grid=grid), data)
    old, new = earlier.model.block, model.block
    if not (old.learned and new.learned):
        return model
    # Learned inputs stay; the fresh basis adds new replicas, and the grid's new inputs.
    added = ~np.isin(new.slots[:, -1], old.slots[:, -1])
    added |= (new.x[:, None] == grid[len(earlier.model.grid) :]).all(axis=2).any(axis=1)
    x = np.vstack([earlier.params["inducing_inputs"], new.x[added]])
    slots = np.vstack([old.slots, new.slots[added]])
    return replace(model, block=Basis(new.levels, slots, x, np.arange(len(x)), learned=True))


def _extended_parameters(model: Model, earlier: Solution, data: Data) -> Parameters:
    n_new = data.rows.output.max() + 1 - len(earlier.params["latent_mean"])
    params = with_new_outputs(model, earlier.params, n_new)
    params.pop("inducing_inputs", None)
    if model.block.learned:
        params["inducing_inputs"] = model.block.x
    if model.inference == "kronecker":
        fresh = kronecker.prior(model)
        if any(params[name].shape != value.shape for name, value in fresh.items()):
            params |= fresh
    if model.noise == "curve":
        old, new = (curve_columns(each.rows)[0] for each in (earlier.data, data))
        place = distinct_rows(np.vstack([old, new]))[1][: len(old)]
        column = rank_within(new[:, 0])
        offsets = np.zeros((len(params["latent_mean"]), column.max() + 1))
        learned = earlier.params["log_curve_noise"][old[:, 0], rank_within(old[:, 0])]
        offsets[old[:, 0], column[place]] = learned
        params["log_curve_noise"] = offsets
    return params
