"""Coded rows: what the table layer hands to the numerical core."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
# Arrays, scalars, or the boxes that autograd traces them in.
Parameters = dict[str, Any]


@dataclass(frozen=True)
class Rows:
    """Where measurements were, or will be, taken.

    Attributes
    ----------
    output : (N,) int
        The output's code. Codes of known outputs run from 0 without gaps.
    replica : (N, levels) int
        A code for each nested level, outermost first. A code stands for the whole path
        down to its level, so animal 1 of two batches has two codes.
    x : (N, inputs) float
        Standardised inputs. There may be none.
    """

    output: Array
    replica: Array
    x: Array

    def __len__(self) -> int:
        return len(self.output)

    def take(self, index: Array | slice) -> Rows:
        return Rows(self.output[index], self.replica[index], self.x[index])


@dataclass(frozen=True)
class Data:
    """Training rows with their scaled values, and any known measurement variance."""

    rows: Rows
    y: Array
    known_variance: Array

    def take(self, index: Array | slice) -> Data:
        return Data(self.rows.take(index), self.y[index], self.known_variance[index])


@dataclass(frozen=True)
class ScalingError:
    """The standard errors of a typical output's estimated centre and scale, in that scale."""

    centre: float = 0.0
    scale: float = 0.0
