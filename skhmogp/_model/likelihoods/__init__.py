"""How values arise from the curves. A new likelihood is a class and a line in `LIKELIHOODS`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._numerics.types import Array
from .base import Belief, Likelihood
from .bernoulli import Bernoulli
from .binomial import Binomial
from .gaussian import Gaussian
from .learned import Learned
from .lognormal import Lognormal
from .negative_binomial import NegativeBinomial
from .ordinal import Ordinal
from .poisson import Poisson
from .student_t import StudentT

__all__ = ["LIKELIHOODS", "Belief", "Learned", "Likelihood", "Likelihoods", "by_likelihood"]

# A position in this list is a code. Stored models hold names, so only the first place matters:
# it is the likelihood of an output that is given none.
LIKELIHOODS: list[Likelihood] = [
    Gaussian(),
    StudentT(),
    Lognormal(),
    Poisson(),
    NegativeBinomial(),
    Bernoulli(),
    Binomial(),
    Ordinal(),
]
DEFAULT = 0
# Quadrature on this many rows at a time stays in cache.
_BATCH = 4096


def names() -> list[str]:
    return [likelihood.name for likelihood in LIKELIHOODS]


def code_of(name: str) -> int:
    if name not in names():
        raise ValueError(f"its likelihood {name!r} is unknown")
    return names().index(name)


def have(attribute: str, codes: Array) -> Array:
    """Whether the likelihood of each code has this attribute true."""
    return np.array([bool(getattr(each, attribute)) for each in LIKELIHOODS])[codes]


@dataclass(frozen=True)
class Likelihoods:
    """Each output's position in `LIKELIHOODS`, and last that of outputs never seen."""

    codes: Array

    @cached_property
    def names(self) -> list[str]:
        return [LIKELIHOODS[code].name for code in self.codes[:-1]]

    def of(self, output: Array) -> Array:
        return self.codes[np.minimum(output, len(self.codes) - 1)]

    def have(self, attribute: str, output: Array | None = None) -> Array:
        """Whether these outputs' likelihoods, or all known ones', have this attribute true."""
        return have(attribute, self.codes[:-1] if output is None else self.of(output))


def by_likelihood(codes: Array, batched: bool = True) -> Iterator[tuple[Likelihood, Array]]:
    """Each likelihood that the codes name, with its positions among them."""
    for code in np.flatnonzero(np.bincount(codes)):
        (index,) = np.nonzero(codes == code)
        for part in np.array_split(index, -(-len(index) // _BATCH) if batched else 1):
            yield LIKELIHOODS[code], part
