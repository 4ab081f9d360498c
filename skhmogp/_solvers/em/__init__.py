"""The default solver. `training.py` is the place to start reading."""

from .solver import EMSolver

__all__ = ["EMSolver"]
