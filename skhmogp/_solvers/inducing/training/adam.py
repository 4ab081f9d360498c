"""Maximise the bound with Adam, on all outputs or on mini-batches of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import repeat

import numpy as np

from ...._numerics.types import Array, Parameters
from ...settings import Settings
from .. import tuning
from ..inference.chunks import Chunker
from ..inference.objective import Objective
from .lbfgs import Result, evaluate
from .natural import Free, natural_step

_DECAYS = (0.9, 0.999)  # those of Kingma and Ba (2015)


def maximise(
    objective: Objective,
    params: Parameters,
    chunker: Chunker,
    settings: Settings,
    min_gain: float,
    report: Callable[[float], None],
) -> Result:
    """Take Adam's steps until the bound stops rising at ever smaller rates."""
    n_outputs = len(chunker.counts)
    n_batches = -(-n_outputs // (settings.batch_size or n_outputs))
    window = n_batches * -(-tuning.ADAM_WINDOW // n_batches)
    batches = _batches(objective, chunker, n_batches, np.random.default_rng(settings.seed))
    stepper = _Stepper(params, n_outputs, settings.learning_rate)
    good, level, plateaus = params, -np.inf, 0
    values: list[float] = []
    for n_iter, batch in enumerate(batches, start=1):
        evaluation = evaluate(batch, stepper.params)
        if evaluation is None:
            stepper, values = _Stepper(good, n_outputs, stepper.rate / 2), []
        else:
            stepper.step(batch, evaluation[1])
            values.append(evaluation[0])
        report(values[-1] if values else level)
        if len(values) == window:
            previous, level, values = level, float(np.mean(values)), []
            good = {name: np.array(value) for name, value in stepper.params.items()}
            if level - previous < min_gain * window / tuning.ADAM_SHORTER:
                plateaus, stepper.rate = plateaus + 1, stepper.rate / 2
        if plateaus == tuning.ADAM_PLATEAUS or n_iter == settings.max_iter:
            break
    for candidate in (stepper.params, good):
        evaluation = evaluate(objective, candidate)
        if evaluation is not None:
            return Result(
                objective.model, candidate, evaluation[0], n_iter, plateaus == tuning.ADAM_PLATEAUS
            )
    raise FloatingPointError(
        f"Adam found no point with a finite bound at learning_rate={settings.learning_rate}. "
        "Lower it, and check any kernel object against the units of X and y."
    )


def _batches(
    objective: Objective, chunker: Chunker, n_batches: int, rng: np.random.Generator
) -> Iterator[Objective]:
    """Each pass deals the outputs into batches afresh; each batch stands for all outputs."""
    if n_batches == 1:
        yield from repeat(objective)
    while True:
        for outputs in np.array_split(rng.permutation(len(chunker.counts)), n_batches):
            weight = len(chunker.counts) / len(outputs)
            yield replace(objective, chunks=chunker.chunks(outputs), weight=weight)


class _Stepper:
    """Adam's moments. An output's local parameters move only when it is in the batch."""

    def __init__(self, params: Parameters, n_outputs: int, rate: float) -> None:
        self.params = {name: np.array(value) for name, value in params.items()}
        self.rate = rate
        self._first = {name: np.zeros(value.shape) for name, value in params.items()}
        self._second = {name: np.zeros(value.shape) for name, value in params.items()}
        self._steps, self._visits = 0, np.zeros(n_outputs)

    def step(self, batch: Objective, gradient: Parameters) -> None:
        outputs = batch.outputs
        self._steps += 1
        self._visits[outputs] += 1
        free: Free = {}
        estimate = dict(gradient)  # of the gradient on all outputs, for the closed forms
        for name, each in batch.declared.items():
            value, rows = self.params[name], outputs if each.local else slice(None)
            if each.local and each.best:
                free[name], estimate[name] = rows, gradient[name] / batch.weight
                continue
            visits = self._visits[outputs].reshape(-1, *[1] * (value.ndim - 1))
            move = self._move(
                name, rows, gradient[name][rows], visits if each.local else self._steps
            )
            if each.best:
                free[name] = rows
                if batch.weight != 1:  # a batch's gradient is noisy, so its running mean serves
                    estimate[name] = self._first[name] / (1 - _DECAYS[0] ** self._steps)
            else:
                value[rows] += move
                value.clip(*each.limits, out=value)
        self.params = natural_step(batch.declared, self.params, estimate, free)

    def _move(self, name: str, rows: Array | slice, gradient: Array, steps: Array | int) -> Array:
        first, second = self._first[name], self._second[name]
        first[rows] += (1 - _DECAYS[0]) * (gradient - first[rows])
        second[rows] += (1 - _DECAYS[1]) * (gradient**2 - second[rows])
        size = np.sqrt(second[rows] / (1 - _DECAYS[1] ** steps)) + 1e-8
        return self.rate * first[rows] / (1 - _DECAYS[0] ** steps) / size
