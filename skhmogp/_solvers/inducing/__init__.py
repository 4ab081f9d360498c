"""The paper's solver: inducing points on inputs and latent positions, and a gradient search."""

from .solver import InducingSolver

__all__ = ["InducingSolver"]
