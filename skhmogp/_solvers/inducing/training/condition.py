"""Take in more rows without a refit: kernels stay, and only the outputs they change move."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._model import placement
from ...._numerics.resources import one_blas_thread
from ...._numerics.types import Parameters
from ...._table.rows import Data, max_curves
from .. import tuning
from ..declaration import Declared
from ..inference import kronecker, noise
from ..inference.chunks import Chunker
from ..inference.model import InducingSet, Structure
from ..inference.parameters import declare
from ..inference.solution import Solution
from . import lbfgs, plan
from .fit import solve_weights
from .natural import Free
from .parallel import parallel_objective
from .short_range import with_short_range
from .variances import mean_variances


def condition(earlier: Solution, data: Data, n_jobs: int | None) -> Solution:
    """The posterior given `data`, which holds the earlier rows and then the new ones."""
    with one_blas_thread():
        model = _extended_model(earlier, data)
        plan.check_memory(model, data)
        params = _extended_parameters(model, earlier, data)
        chunker = Chunker(model, data)
        counts = chunker.counts
        before = np.bincount(earlier.data.rows.output, minlength=len(counts))
        (changed,) = np.nonzero(counts > tuning.REFIT_GROWTH * before)
        with parallel_objective(model, chunker, n_jobs) as objective:
            if len(changed):
                # q(U) comes from the outputs with a known position, and places the others.
                quiet, muted = noise.muted(model, params, before == 0, tuning.MUTED_LOG_NOISE)
                known = replace(objective, model=quiet)
                muted = solve_weights(known, muted, counts)
                params |= {name: muted[name] for name in kronecker.declare(model) if name in params}
                local = replace(known.holding_weights(muted, chunker.chunks(changed)), model=model)
                free: Free = {name: changed for name, each in local.declared.items() if each.local}
                min_gain = tuning.CONDITION_TOLERANCE * counts[changed].sum()
                params = lbfgs.maximise(
                    local, params, free, counts, tuning.CONDITION_STEPS, min_gain
                ).params
                if model.own:
                    params = mean_variances(local, params, changed)
            posterior = objective.posterior(solve_weights(objective, params, counts), data)
        return with_short_range(posterior)[0] if model.own else posterior


def _extended_model(earlier: Solution, data: Data) -> Structure:
    """The model with inducing inputs for the new replicas and inputs too."""
    old_x = earlier.data.rows.x
    grid = placement.extend(earlier.model.grid, old_x, data.rows.x[len(old_x) :])
    model = plan.arrange(replace(earlier.model, grid=grid, max_curves=max_curves(data.rows)), data)
    old, new = earlier.model.block, model.block
    if not (old.learned and new.learned):
        return model
    # Learned inputs stay; the fresh basis adds new replicas, and the grid's new inputs.
    added = ~np.isin(new.unit_index[:, -1], old.unit_index[:, -1])
    added |= (new.x[:, None] == grid[len(earlier.model.grid) :]).all(axis=2).any(axis=1)
    x = np.vstack([earlier.params["inducing_inputs"], new.x[added]])
    unit_index = np.vstack([old.unit_index, new.unit_index[added]])
    return replace(
        model, block=InducingSet(new.levels, unit_index, x, np.arange(len(x)), learned=True)
    )


def _extended_parameters(model: Structure, earlier: Solution, data: Data) -> Parameters:
    n_new = data.rows.output.max() + 1 - len(earlier.params["latent_mean"])
    params = declare(earlier.model).with_new_outputs(earlier.params, n_new)
    params.pop("inducing_inputs", None)
    if model.block.learned:
        params["inducing_inputs"] = model.block.x
    if model.inference == "kronecker":
        weights = Declared(kronecker.declare(model))
        if any(params[name].shape != each.shape for name, each in weights.items()):
            params |= weights.initial(0)
    return noise.with_new_curves(model, params, earlier.data.rows, data.rows)
