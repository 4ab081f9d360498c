"""How values arise from the curves. A new likelihood is a class and a line in `LIKELIHOODS`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._numerics.types import Array
from .base import Belief, Likelihood
from .bernoulli import Bernoulli
from .gaussian import Gaussian
from .lognormal import Lognormal
from .negative_binomial import NegativeBinomial
from .poisson import Poisson
from .student_t import StudentT

__all__ = ["LIKELIHOODS", "NAMES", "Belief", "Likelihood", "Likelihoods", "by_likelihood"]

# Stored models hold positions in this list, so new ones go last.
LIKELIHOODS: list[Likelihood] = [
    Gaussian(),
    StudentT(),
    Lognormal(),
    Poisson(),
    NegativeBinomial(),
    Bernoulli(),
]
NAMES = tuple(likelihood.name for likelihood in LIKELIHOODS)
# Quadrature on this many rows at a time stays in cache.
_BATCH = 4096


@dataclass(frozen=True)
class Likelihoods:
    """Each output's position in `LIKELIHOODS`, and last that of outputs never seen."""

    codes: Array

    @cached_property
    def names(self) -> list[str]:
        return [NAMES[code] for code in self.codes[:-1]]

    def of(self, output: Array) -> Array:
        return self.codes[np.minimum(output, len(self.codes) - 1)]

    def have(self, attribute: str, output: Array | None = None) -> Array:
        """Whether these outputs' likelihoods, or all known ones', have this attribute true."""
        codes = self.codes[:-1] if output is None else self.of(output)
        return np.array([bool(getattr(each, attribute)) for each in LIKELIHOODS])[codes]


def by_likelihood(codes: Array, batched: bool = True) -> Iterator[tuple[Likelihood, Array]]:
    """Each likelihood that the codes name, with its positions among them."""
    for code in np.flatnonzero(np.bincount(codes)):
        (index,) = np.nonzero(codes == code)
        for part in np.array_split(index, -(-len(index) // _BATCH) if batched else 1):
            yield LIKELIHOODS[code], part
