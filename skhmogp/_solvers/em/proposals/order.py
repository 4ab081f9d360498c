"""The proposals that a fit tries, in their order."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...settings import Settings
from .centring import with_replicas_shapes
from .far import with_far_curves
from .fit import Fit
from .inputs import fewer_inputs
from .patterns import instead_of_spread, with_patterns
from .precision import lower_noise
from .rare import with_rare_trends
from .resolution import finer
from .responses import with_responses
from .revival import revived
from .rhythm import with_rhythm
from .spread import with_spread


class Proposal(NamedTuple):
    """One that `repeats` is made again after each rival that was kept."""

    name: str
    propose: Callable[[Fit], Fit | None]
    repeats: bool = False


def proposals(settings: Settings) -> list[Proposal]:
    """Those that start afresh come first, and the patterns, which hold all variances, last."""
    if not settings.optimizer:
        return []
    restart = partial(_restarted, generator=np.random.default_rng(settings.seed))
    return [
        Proposal("fewer inputs", partial(fewer_inputs, at_once=True)),
        Proposal("fewer inputs", partial(fewer_inputs, at_once=False), repeats=True),
        Proposal("rhythm", with_rhythm),
        Proposal("resolution", finer, repeats=True),
        *[Proposal("restart", restart)] * settings.n_restarts,
        Proposal("responses", with_responses),
        Proposal("sample effects", revived),
        Proposal("rare trends", with_rare_trends),
        Proposal("far curves", with_far_curves),
        Proposal("spread", with_spread, repeats=True),
        Proposal("lower noise", lower_noise),
        Proposal("centring", with_replicas_shapes),
        # One after the other, or both would explain the same deviations.
        Proposal("shared patterns", partial(with_patterns, of_own=False)),
        Proposal("own patterns", partial(with_patterns, of_own=True)),
        Proposal("patterns without spread", instead_of_spread),
    ]


def _restarted(fit: Fit, generator: np.random.Generator) -> Fit | None:
    model = fit.run.first_model(fit.trained.model.sizes)
    if fit.run.is_full_rank(model):  # there are no positions to start from
        return None
    return Fit(fit.run, fit.run.from_scratch(model, generator))
