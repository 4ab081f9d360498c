"""The default solver. `training.py` is the place to start reading."""

from .solver import SweepsSolver

__all__ = ["SweepsSolver"]
