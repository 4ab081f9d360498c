"""The M step: variances, kernels and the mixing of the latent dimensions."""
