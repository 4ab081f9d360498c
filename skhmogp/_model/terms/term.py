"""A term of the model: a shape along the inputs, a grouping of the rows, and who draws it."""

from __future__ import annotations

from dataclasses import dataclass

from ..._numerics.types import Array
from ..._table.rows import Rows
from .groupings import Grouping
from .shapes import Shape


@dataclass(frozen=True)
class Term:
    """Every latent dimension and every output has its own variance for each term.

    Attributes
    ----------
    shared, own : float
        The starting variances of the curves that outputs share, and of each output's own.
        Zero leaves that part out.
    floor : float
        The least variance of a typical output's own curve.
    looseness : float
        By what factor its prior is wider than its curves are. Summaries take that out.
    """

    grouping: Grouping
    shape: Shape
    shared: float
    own: float
    floor: float = 0.0
    looseness: float = 1.0

    def between(self, theta: Array, left: Rows, right: Rows) -> Array:
        """The covariance of all pairs of rows, at unit variance."""
        grouping = self.grouping
        weights = grouping.multiplier(left)[:, None] * grouping.multiplier(right)
        weights *= grouping.correlation(grouping.units(left)[:, None], grouping.units(right))
        return weights * self.shape(theta, left.x[:, None], right.x[None])
