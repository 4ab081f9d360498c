"""The numbers of the inducing solver that were chosen by trial, each with its reason.

Variances are in the units of the scaled y, and lengths in those of the standardised x. Sizes
of chunks and batches, which change the speed and never a result, stay with their code.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

# Limits

# Keeps the cells' covariances invertible on data without noise.
MIN_NOISE = 1e-7
# Beyond these, a variance or a scale is as good as zero, or would overflow in products.
LOG_LIMITS = (-20.0, 10.0)

# Priors, on logarithms of variances

# How far outputs differ in noise and in own variance, and one output's curves in noise.
NOISE_SPREAD, OWN_SPREAD, CURVE_SPREAD = 0.6, 0.45, 0.5
# A noisy output tends to vary more by itself: this much of its log noise carries over.
OWN_SLOPE = 0.5
# Heavy tails let an output that really differs from the rest escape the shrinkage.
PRIOR_DEGREES = 30

# Starting values

# The shared term starts with nearly all the variance: a latent dimension that loses its
# signal to the noise or the own terms early on does not get it back.
TREND_VARIANCE, REPLICA_VARIANCE, OWN_VARIANCE, NOISE_VARIANCE = 0.6, 0.3, 0.02, 0.05
# Of the own trend's variance, for the error of an output's estimated centre.
OWN_CONSTANT = 0.3
# Lengthscales start at a few gaps of an even grid, or a few more where inputs lie in clusters.
# From a long one, a fit can take all signal for noise; from a short one it only has to smooth.
LENGTHSCALE_GAPS, CLUSTERED_GAPS, LONGEST_LENGTHSCALE = 4, 6, 1.5
# q(h) starts narrow, or the first steps would see no difference between the outputs.
LATENT_VARIANCE = 0.01
# The RBF latent kernel starts smooth over positions of unit variance, and its gains small.
LATENT_LENGTHSCALE, GAIN_SPREAD = 1.5, 0.15
# Every latent dimension starts with at least this share, so that it has a gradient.
MIN_SHARE = 1e-3
# Isomap's graph links each output to a few others; distances to some landmarks are enough.
ISOMAP_NEIGHBOURS, ISOMAP_LANDMARKS = 7, 100
# A restart moves kernels by a factor of two or so, and shakes the latent positions.
RESTART_SPREAD = 0.5
# Log noise variances at which a new output's rows say little, or nothing, about the others.
QUIET_LOG_NOISE, MUTED_LOG_NOISE = 0.0, 10.0

# Step scales. They change the number of steps, and not the optimum.


class Curvature(NamedTuple):
    """A parameter's rough posterior precision, from the degrees of freedom that inform it."""

    each: float
    prior: float = 0.0

    def __call__(self, degrees: Any) -> Any:
        return self.each * degrees + self.prior


# A log variance gains ½ from each degree of freedom. Less is counted where terms compete.
NOISE_STEP, CURVE_NOISE_STEP = Curvature(1 / 8, 2), Curvature(1 / 4, 4)
SHARED_NOISE_STEP, OWN_VARIANCE_STEP = Curvature(1 / 4), Curvature(1 / 12, 4)
SHARED_KERNEL_STEP, OWN_KERNEL_STEP = Curvature(1 / 3, 1), Curvature(1 / 25, 1)
LATENT_STEP = Curvature(1 / 2, 1)
# A common level feels each output through the priors above.
LEVEL_STEP = Curvature(4)
# The data pin a kernel's shape, and a latent axis's scale, more firmly than a variance.
SHAPE_FIRMNESS, AXIS_FIRMNESS = 4, 3
# A trend's Nyström residual counts as noise, so this share of all replicas' weights sees it.
RESIDUAL_SHARE = 0.1

# Optimisers

# Progress is judged over this many steps, since single steps can be short by chance.
LBFGS_WINDOW, ADAM_WINDOW = 6, 100
# The step scales of the start go stale quickly, so the first round is short.
FIRST_ROUND = 12
# A failed line search is cheaper to restart than to pursue. A long memory costs little.
LINE_SEARCH_STEPS, LBFGS_MEMORY = 8, 20
# A search that finds no way up is at a maximum only if its gradient promises fewer nats.
STUCK_GAIN = 1.0
# Adam halves its rate at each plateau, and has converged after this many.
ADAM_PLATEAUS = 3
# Adam's steps are this much shorter than those of L-BFGS-B, for which `tol` is meant.
ADAM_SHORTER = 20
# The most steps, and the tolerance for each row, of a Kronecker q(U) alone, which is a
# concave problem, and of the outputs that `condition` moves, which need only be placed.
WEIGHT_STEPS, WEIGHT_TOLERANCE = 200, 1e-5
CONDITION_STEPS, CONDITION_TOLERANCE = 60, 1e-3
# `condition` fits an output's position and variances again when its rows grow by this factor.
REFIT_GROWTH = 1.5

# The latent kernel under "auto"

# The linear kernel starts with more dimensions than most data fill, and sheds the idle. More
# outputs support more, by this many for each power of ten, where few inputs make them cheap.
LINEAR_DIMENSIONS, MAX_LINEAR_DIMENSIONS, DIMENSIONS_PER_DECADE = 10, 16, 4
# A dimension is idle when the data remove less than this share of its prior variance.
IDLE_SHARE = 0.02
# The paper's RBF kernel has two dimensions. Beside it, a linear part can use a few more.
RBF_DIMENSIONS, SUM_DIMENSIONS = 2, 5
# Inducing positions for each dimension, and at most: B's order grows with them.
POSITIONS_PER_DIMENSION, MAX_POSITIONS = 6, 24
# More positions than outputs add nothing once q(H) is narrow, and a few more do before.
SPARE_POSITIONS = 8


# Inducing inputs and the bound under "auto"

# Past this order of B, or this memory, the Kronecker bound takes over.
MAX_COLLAPSED_ORDER, MAX_COLLAPSED_BYTES = 4000, 3e9
# The operations of a step that are spent on more inducing inputs: 3e10 take a second or so.
CHEAP_OPERATIONS, REFIT_OPERATIONS, QUICK_OPERATIONS, MAX_OPERATIONS = 5e8, 3e9, 6e9, 3e10
# Up to this many distinct inputs are all inducing inputs, if a step is then cheap.
MAX_EXACT_INPUTS = 100
# Up to this many, a quick step will do: stopping just short of all inputs saves little.
NEARLY_FEW_INPUTS = 36
# Replicas at different times each need inducing inputs, up to this many such periods.
MAX_PERIODS = 32
# Inducing inputs are too few at this residual variance, or at this share of the noise.
LARGE_RESIDUAL, RESIDUAL_OVER_NOISE = 0.1, 0.3
# Up to this many inducing inputs in all, the paper's model keeps the paper's single block.
MAX_PAPER_BASIS = 600

# The short-range term of dense curves

# More neighbours add little under a Matérn 3/2 kernel. Stored models depend on this number.
NEIGHBOURS = 8
# An output is judged on this many rows, from at least this many curves of this length.
JUDGED_ROWS, JUDGED_CURVES, MIN_CURVE_LENGTH = 150, 6, 5
# The grid searched: white shares of the noise, and lengthscales in reaches of the neighbours.
WHITE_SHARES = np.array([1, 0.8, 0.6, 0.4, 0.25, 0.15, 0.08, 0.04, 0.015, 5e-3, 1e-3, 1e-4])
SHORT_LENGTHSCALES = 0.25 * 1.6 ** np.arange(8)
# In nats, over white residuals. A smaller gain could be chance.
SHORT_RANGE_EVIDENCE = 5.0
