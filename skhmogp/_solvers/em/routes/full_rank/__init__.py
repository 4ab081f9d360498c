"""The route for many outputs on few samples: integrate the latent positions, not the curves.

The shared curves W enter only through C = W Wᵀ, which many outputs determine well. So C is
estimated at full rank, and each output's position is integrated exactly with its own terms.
"""
