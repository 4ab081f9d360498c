"""The E step: own terms, latent positions, shared curves and the rows' sites."""
