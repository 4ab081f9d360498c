"""The hierarchical covariance of Hensman, Lawrence and Rattray (2013)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._model.kernels.inputs import Kernel
from .._numerics.autodiff import take
from .._numerics.indexing import distinct_rows
from .._numerics.types import Array, Parameters
from .._table.rows import Rows
from ._search import Free, free_kernel, starting_kernel


@dataclass(frozen=True)
class NestedCovariance:
    """k_0(x, x') + Σ_l [the rows agree in their first l labels] k_l(x, x').

    The labels are the replica levels, after the output if `across_outputs`.
    """

    kernels: tuple[Kernel, ...]
    across_outputs: bool

    @classmethod
    def starting(cls, name: str, rows: Rows, across_outputs: bool) -> NestedCovariance:
        n_labels = rows.replica.shape[1] + across_outputs
        variances = [0.6, *(0.3 / n_labels for _ in range(n_labels))]
        return cls(tuple(starting_kernel(name, each, rows.x) for each in variances), across_outputs)

    def free(self) -> dict[str, Free]:
        return {f"level_{level}": free_kernel(each) for level, each in enumerate(self.kernels)}

    def between(self, left: Rows, right: Rows) -> Callable[[Parameters], Array]:
        """The (left, right) covariance as a function of the parameters."""
        (left_first, left_index), (right_first, right_index) = map(distinct_rows, (left.x, right.x))
        left_x, right_x = left.x[left_first], right.x[right_first]
        # Each kernel is evaluated on the distinct inputs alone, then spread over the rows.
        pairs = left_index[:, None] * len(right_x) + right_index
        agree = self._labels(left)[:, :, None] == self._labels(right)[:, None, :]
        together = np.logical_and.accumulate(agree, axis=0)  # (labels, left, right)

        def covariance(params: Parameters) -> Array:
            total, *deviations = (
                take(kernel(params[f"level_{level}"], left_x, right_x).ravel(), pairs)
                for level, kernel in enumerate(self.kernels)
            )
            for deviation, mask in zip(deviations, together, strict=True):
                total = total + deviation * mask
            return total

        return covariance

    def diagonal(self, params: Parameters, rows: Rows) -> Array:
        top, *others = (
            kernel.diagonal(params[f"level_{level}"], rows.x)
            for level, kernel in enumerate(self.kernels)
        )
        return sum(others, top)

    def _labels(self, rows: Rows) -> Array:
        return np.vstack([rows.output, rows.replica.T]) if self.across_outputs else rows.replica.T
