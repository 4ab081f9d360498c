"""Kernels on the latent positions h, and their expectations under a Gaussian q(h)."""

from .base import Components, Expectations, LatentKernel, Request
from .linear import Linear
from .rbf import RBF, LinearPlusRBF

LATENT_KERNELS: dict[str, type[LatentKernel]] = {
    kernel.name: kernel for kernel in (Linear, RBF, LinearPlusRBF)
}

__all__ = ["LATENT_KERNELS", "Components", "Expectations", "LatentKernel", "Request"]
