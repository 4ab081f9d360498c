"""Kernels on the inputs, and on the outputs' latent positions."""
