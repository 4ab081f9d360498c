"""The regressions of a table's outputs, and what a sample of them says of the noise."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tqdm.auto import tqdm

from .._numerics.types import Array
from ._blocks import spread_over
from ._candidates import Candidates
from ._design import Design
from ._evidence import Evidence
from ._factors import Factors
from ._pooling import candidate_prior, common_shape
from ._response import Response, Values, working_response
from ._system import System

SURVEY_OUTPUTS = 300
# In very few replicas, effects that all outputs share pass for each output's own, and the outputs
# then know less than their number suggests. Set so that benchmarks/calibration.py holds either way.
_UNSEEN_SHARING = 0.4


@dataclass(frozen=True)
class Problem:
    design: Design
    response: Response
    factors: Factors

    def systems(self, outputs: Array, progress: tqdm | None = None) -> Iterator[System]:
        for block in self.design.layout.blocks(outputs):
            yield System.of(self.design, self.response, self.factors, block)
            if progress is not None:
                progress.update(len(block.outputs))

    def evidence(
        self, outputs: Array, candidates: Candidates, progress: tqdm | None = None
    ) -> Evidence:
        return Evidence.of(self.systems(outputs, progress), candidates)

    def survey(self, outputs: Array) -> Candidates:
        """The candidates that a sample of the outputs calls for."""
        design, outputs = self.design, spread_over(outputs, SURVEY_OUTPUTS)
        candidates = Candidates.of(design)
        if design.repeated:
            systems = list(self.systems(outputs))
            broad = candidates.take(np.flatnonzero(candidates.shape == 0))
            unseen = (len(outputs) * design.spare_units()) ** -0.5 / design.layout.typical_length
            shape = common_shape(systems, Evidence.of(systems, broad), broad, unseen)
            candidates = candidates.with_shape(shape, design)
            fit = Evidence.of(systems, candidates).log_likelihood()
            candidates = candidates.worth_keeping(candidate_prior(fit, candidates.vague_prior()))
        return candidates.with_loadings() if len(self.factors) else candidates

    def allowance(self, candidates: Candidates, n_outputs: int) -> Array:
        """The factor on each candidate's variances for having learned the replicas' covariance.

        Weights from a covariance of k coefficients, fitted to n curves, make an estimate look
        surer than it is: by about k / n each for the poorer weights, for their bias, and for the
        fit to the very curves that are tested.
        """
        design, spare = self.design, self.design.spare_units()
        share = 3 * candidates.shapes.shape[1] / (min(n_outputs, SURVEY_OUTPUTS) * spare)
        if not design.crossed:
            share += _UNSEEN_SHARING / max(spare, 2) ** 2
        strength = candidates.ratio * design.layout.typical_length
        return 1 + share * strength / (1 + strength)


def pose(design: Design, values: Values, outputs: Array, teachers: Array) -> tuple[Problem, Array]:
    """The problem without factors, and those of the outputs that can be tested, by rising level."""
    response = working_response(design, values, outputs, teachers)
    squares = response.weight * response.residual**2
    informed = np.bincount(design.rows.output, squares, len(values.names)) > 0
    outputs = outputs[informed[outputs] & design.replicated(response.weight > 0)[outputs]]
    outputs = outputs[np.argsort(response.level[outputs], kind="stable")]
    return Problem(design, response, Factors.none(design)), outputs


def varying(design: Design, values: Values) -> Array:
    """The outputs that have different values, not all of them censored."""
    output, count = design.rows.output, len(values.names)
    lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(lowest, output, values.y)
    np.maximum.at(highest, output, values.y)
    exact = np.bincount(output, design.rows.censored == 0, count)
    return np.flatnonzero((highest > lowest) & (exact > 0))
