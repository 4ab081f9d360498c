"""What the owner of a parameter says about it. Optimisers and storage know nothing else."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.types import Array, Parameters


class Parameter(NamedTuple):
    """One learned array.

    It gives at most one of `curvature`, `roots` and `best`, which set its steps. With none, its
    entries are taken to share the rows equally. `counts` holds each output's number of rows.

    Attributes
    ----------
    shape : of the array, or of one output's part if it is `local`
    start : broadcasts to `shape`; a function is called for it, so nothing large is made early
    local : whether it has a part for each output, along a first axis
    limits : the lower and the upper bound
    log_prior : (params) -> its log prior density, up to a constant
    curvature : (params, counts) -> its entries' rough posterior precision
    roots : (params) -> the left and right factors of its posterior covariance; if it is local,
        a left factor for each output, and None
    best : (params, gradient) -> closed-form values for all the parameters that share this function
    shift_curvature : (params, counts) -> the precision of moving all outputs' parts together,
        where q(U) can make up for such a move
    typical : (values) -> the part of an output without data, if that is not `start`
    restarts : whether a restart perturbs it
    meaning : a warm start takes an earlier fit's values only where this is equal
    """

    shape: tuple[int, ...]
    start: Array | float | Callable[[], Array] = 0.0
    local: bool = False
    limits: tuple[Any, Any] = (-np.inf, np.inf)
    log_prior: Callable[[Parameters], float] | None = None
    curvature: Callable[[Parameters, Array], Any] | None = None
    roots: Callable[[Parameters], tuple[Array, Array | None]] | None = None
    best: Callable[[Parameters, Parameters], Parameters] | None = None
    shift_curvature: Callable[[Parameters, Array], Array] | None = None
    typical: Callable[[Array], Array] | None = None
    restarts: bool = False
    meaning: Hashable = None

    def full_shape(self, n_outputs: int) -> tuple[int, ...]:
        return (n_outputs, *self.shape) if self.local else self.shape

    def means_the_same_as(self, other: Parameter) -> bool:
        return self.meaning == other.meaning and self.shape == other.shape

    def initial(self, n_outputs: int) -> Array:
        start = self.start() if callable(self.start) else self.start
        return np.full(self.full_shape(n_outputs), start, dtype=float)


class Declared(dict[str, Parameter]):
    """The parameters of a model or of one part of it, by their stored names."""

    def initial(self, n_outputs: int) -> Parameters:
        return {name: each.initial(n_outputs) for name, each in self.items()}

    def clipped(self, params: Parameters) -> Parameters:
        return {name: np.clip(params[name], *each.limits) for name, each in self.items()}

    def log_prior(self, params: Parameters) -> float:
        return sum(each.log_prior(params) for each in self.values() if each.log_prior)

    def select(self, params: Parameters, outputs: Array | slice) -> Parameters:
        """The global parameters, and these outputs' parts of the local ones."""
        return {
            name: value[outputs] if self[name].local else value for name, value in params.items()
        }

    def with_new_outputs(self, params: Parameters, count: int) -> Parameters:
        """`params` followed by `count` outputs without data."""
        result = dict(params)
        for name, each in self.items():
            if each.local:
                typical = each._replace(start=each.typical(params[name])) if each.typical else each
                result[name] = np.concatenate([params[name], typical.initial(count)])
        return result
