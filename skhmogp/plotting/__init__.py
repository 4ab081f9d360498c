"""Pictures of a fitted model. They need matplotlib, which is imported at the first call."""

from ._calibration import plot_calibration
from ._clusters import plot_clusters, plot_heatmap
from ._correlation import plot_output_correlation
from ._curves import plot_curves
from ._difference import plot_difference
from ._factors import plot_factors
from ._latent import plot_latent
from ._trends import plot_groups

__all__ = [
    "plot_calibration",
    "plot_clusters",
    "plot_curves",
    "plot_difference",
    "plot_factors",
    "plot_groups",
    "plot_heatmap",
    "plot_latent",
    "plot_output_correlation",
]
