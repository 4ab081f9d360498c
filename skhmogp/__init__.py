"""Hierarchical multi-output Gaussian processes for repeated curves."""
