"""Leave out the inputs along which no curve changes.

Inducing inputs fill the space of all inputs, so each idle one thins them out along the others.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..prediction.moments import moments
from ..prediction.queries import Query
from ..sizes import choose_sizes
from .fit import Fit

# An input may be idle if it moves the curves by less than this share of what the strongest does.
_IDLE = 0.1


def fewer_inputs(fit: Fit, at_once: bool) -> Fit | None:
    """Without several inputs `at_once`, or else without the weakest."""
    run, model = fit.run, fit.trained.model
    is_named = isinstance(run.spec.kernel, str) and isinstance(run.spec.replica_kernel, str)
    if len(run.inputs) < 2 or not is_named:
        return None
    rows, changes = run.data.rows, []
    fitted = moments(Query(model, rows, trend=True), run.data, False)[0]
    for column in range(len(run.inputs)):
        x = rows.x.copy()
        x[:, column] = np.median(x[:, column])
        held = moments(Query(model, replace(rows, x=x), trend=True), run.data, False)[0]
        changes.append(model.sites.precision @ (held - fitted) ** 2)
    shares = np.array(changes) / max(*changes, 1e-100)
    shares[np.flatnonzero([bool(period) for period in run.spec.periods])] = 1
    is_used = (shares >= _IDLE) | (np.arange(len(shares)) == np.argmax(changes))
    if np.count_nonzero(~is_used) < 1 + at_once:
        return None
    is_used |= (np.arange(len(shares)) != np.argmin(shares)) & (not at_once)
    (used,) = np.nonzero(is_used)
    periods = tuple(each for each, kept in zip(run.spec.periods, is_used, strict=False) if kept)
    data = replace(run.data, rows=replace(rows, x=rows.x[:, used]))
    run = replace(run, data=data, inputs=run.inputs[used], spec=replace(run.spec, periods=periods))
    return Fit(run, run.start(choose_sizes(data.rows, run.settings)))
