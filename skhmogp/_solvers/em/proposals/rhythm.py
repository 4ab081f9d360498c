"""Give the curves a part that repeats, at a period that nobody has named."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._model.terms.periods import find_rhythm
from ...._numerics.indexing import n_distinct
from .fit import Fit

# A rhythm is worth a fit from so many cycles, and this share of the variance, on.
_CYCLES, _SHARE = 4.5, 0.3


def with_rhythm(fit: Fit) -> Fit | None:
    run, model = fit.run, fit.trained.model
    x, is_periodic = run.data.rows.x, any(term.grouping.periods for term in model.terms)
    if is_periodic or not isinstance(run.spec.kernel, str) or x.shape[1] != 1:
        return None
    if (count := n_distinct(x)) <= 4 * _CYCLES:
        return None
    found = find_rhythm(run.data, 0, fewest_wanted=_CYCLES - 0.5)
    if found.cycles < _CYCLES or found.share < _SHARE:
        return None
    run = replace(run, spec=replace(run.spec, rhythm=found.period))
    # The period was chosen among so many frequencies, and then fitted to the rows.
    return Fit(run, run.start(model.sizes), np.log(count) + 0.5 * np.log(len(x)))
