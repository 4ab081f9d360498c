"""Maximise the bound with Adam, on all outputs or on mini-batches of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import repeat

import numpy as np

from ...._rows import Array, Parameters
from ...settings import Settings
from ..inference import kronecker
from ..inference.chunks import Chunker, outputs_of
from ..inference.model import LOCAL_PARAMETERS
from ..inference.objective import Objective
from .lbfgs import Result, evaluate
from .limits import limits
from .natural import NATURAL_PARAMETERS, latent_step

_DECAYS = (0.9, 0.999)
# Progress is judged over at least this many steps, and over whole passes through the data.
_WINDOW = 100
# At each plateau the rate is halved. After this many, the fit has converged.
_PLATEAUS = 3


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
    window = n_batches * -(-_WINDOW // n_batches)
    batches = _batches(objective, chunker, n_batches, np.random.default_rng(settings.seed))
    stepper = _Stepper(params, settings.learning_rate)
    good, level, plateaus = params, -np.inf, 0
    values: list[float] = []
    for n_iter, batch in enumerate(batches, start=1):
        evaluation = evaluate(batch, stepper.params)
        if evaluation is None:
            stepper, values = _Stepper(good, stepper.rate / 2), []
        else:
            stepper.step(batch, evaluation[1])
            values.append(evaluation[0])
        report(values[-1] if values else level)
        if len(values) == window:
            previous, level, values = level, float(np.mean(values)), []
            good = {name: np.array(value) for name, value in stepper.params.items()}
            # Adam's steps are far shorter than those of L-BFGS-B, for which `min_gain` is meant.
            if level - previous < min_gain * window / 20:
                plateaus, stepper.rate = plateaus + 1, stepper.rate / 2
        if plateaus == _PLATEAUS or n_iter == settings.max_iter:
            break
    for candidate in (stepper.params, good):
        evaluation = evaluate(objective, candidate)
        if evaluation is not None:
            return Result(objective.model, candidate, evaluation[0], n_iter, plateaus == _PLATEAUS)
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

    def __init__(self, params: Parameters, rate: float) -> None:
        self.params = {name: np.array(value) for name, value in params.items()}
        self.rate = rate
        self._first = {name: np.zeros(value.shape) for name, value in params.items()}
        self._second = {name: np.zeros(value.shape) for name, value in params.items()}
        self._steps, self._visits = 0, np.zeros(len(params["latent_mean"]))

    def step(self, batch: Objective, gradient: Parameters) -> None:
        outputs = outputs_of(batch.chunks)
        self._steps += 1
        self._visits[outputs] += 1
        for name, value in self.params.items():
            if name == "latent_covariance":
                value[outputs] = latent_step(gradient[name][outputs] / batch.weight)
            elif name in LOCAL_PARAMETERS:
                visits = self._visits[outputs].reshape(-1, *[1] * (value.ndim - 1))
                value[outputs] += self._move(name, outputs, gradient[name][outputs], visits)
            elif name in NATURAL_PARAMETERS:
                self._move(name, slice(None), gradient[name], self._steps)
            else:
                value += self._move(name, slice(None), gradient[name], self._steps)
            if name not in NATURAL_PARAMETERS:
                value.clip(*limits(batch.model, name), out=value)
        if batch.model.inference == "kronecker":
            # A batch's precision is noisy, so its running mean takes its place.
            source = gradient if batch.weight == 1 else self._mean_gradients()
            self.params |= kronecker.best_covariances(self.params, source)

    def _mean_gradients(self) -> Parameters:
        correction = 1 - _DECAYS[0] ** self._steps
        return {name: self._first[name] / correction for name in kronecker.COVARIANCES}

    def _move(self, name: str, rows: Array | slice, gradient: Array, steps: Array | int) -> Array:
        first, second = self._first[name], self._second[name]
        first[rows] += (1 - _DECAYS[0]) * (gradient - first[rows])
        second[rows] += (1 - _DECAYS[1]) * (gradient**2 - second[rows])
        size = np.sqrt(second[rows] / (1 - _DECAYS[1] ** steps)) + 1e-8
        return self.rate * first[rows] / (1 - _DECAYS[0] ** steps) / size
