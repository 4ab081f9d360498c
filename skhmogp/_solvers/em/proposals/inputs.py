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


def fewer_inputs(fit: Fit) -> Fit | None:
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
    is_used = np.array(changes) >= _IDLE * max(changes)
    if run.spec.periods:
        is_used |= [bool(period) for period in run.spec.periods]
    if is_used.all():
        return None
    (used,) = np.nonzero(is_used)
    periods = tuple(each for each, kept in zip(run.spec.periods, is_used, strict=False) if kept)
    data = replace(run.data, rows=replace(rows, x=rows.x[:, used]))
    run = replace(run, data=data, inputs=used, spec=replace(run.spec, periods=periods))
    return Fit(run, run.start(choose_sizes(data.rows, run.settings)))
