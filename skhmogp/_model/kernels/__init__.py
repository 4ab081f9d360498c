"""Kernels on the inputs, and their translation from and to scikit-learn's."""
