"""Each training row against what the fit would have expected without it.

The posterior of a curve is the product of what one row says and what all others say. Dividing the
row out leaves the *cavity* of expectation propagation (Vehtari et al., 2016). For normal noise that
is the textbook's deleted residual. Only means and variances of the posterior are needed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.special import ndtri, ndtri_exp

from ..._model.likelihoods import Belief, Likelihood, by_likelihood
from ..._numerics.resources import one_blas_thread
from ..._numerics.types import Array
from ..._prediction.fitted import Fitted
from ..._prediction.predictive import Predictive
from ..._table.rows import distinct_curves

# An approximate posterior can give a row more than all of its own weight.
_MOST_LEVERAGE, _MOST_INEXACT_LEVERAGE = 0.99, 0.9
_MOST_STEPS, _SETTLED = 20, 0.01
# A distribution function from quadrature can't be trusted nearer to 0 or 1 than this.
_FAR = 1e-5
_MOST_POOLING = 0.99
# The leverage of a row that its curve just follows, and a deviate that chance hardly gives.
_FOLLOWED, _GROSS = 0.8, 4.5
_NEIGHBOURS, _BESIDE = 20, np.array([0, -1, 1, -2, 2])
# Inputs are rounded to 2⁻³², so this step leads off every measured sample.
_OFF_SAMPLE = 2.0**-36


@dataclass(frozen=True)
class Residuals:
    """Standard normal deviates (Dunn and Smyth, 1996), for the training rows in their order.

    A whole number or a censored row stands for a range of them. `deviate` is then the median of
    that range, and `square` the mean of its squares. `sensitivity` is about how far a deviate
    moves when its curve does by 1, on the link's scale.
    """

    deviate: Array
    square: Array
    leverage: Array
    sensitivity: Array


def of_rows(fitted: Fitted) -> Array:
    """Each row's deviate, given all other rows, those of the same sample too."""
    curve = fitted.predictive(fitted.posterior.data.rows, known=_known(fitted))
    residuals = _residuals(fitted, curve, np.zeros(len(curve.codes)))
    deviate, (astray, spread) = _studentised(fitted, residuals), _among_neighbours(fitted)
    # A gross error can bend the variances until the curve passes through it, or until any value
    # would do there. It still stands out from its neighbours.
    is_excused = (residuals.leverage > _FOLLOWED) | (residuals.sensitivity * spread < 0.5)
    is_gross = is_excused & (np.abs(astray) > np.maximum(np.abs(deviate), _GROSS))
    # The curve is no guide to the rows beside such an error either.
    rows = fitted.posterior.data.rows
    curve_of = distinct_curves(rows)[1]
    order = np.lexsort([*rows.x.T[::-1], curve_of])
    near = order.take(np.flatnonzero(is_gross[order])[:, None] + _BESIDE, mode="clip")
    is_gross[near[curve_of[near] == curve_of[near[:, :1]]]] = True
    return np.where(is_gross, astray, deviate)


def about_curves(fitted: Fitted, of_replica: Array) -> Residuals:
    """About the replica's smooth curve where `of_replica` is true, and elsewhere about the trend.

    What lies below that curve counts as noise, so that the other outputs can't explain it away.
    """
    rows = fitted.posterior.data.rows
    smooth = replace(rows, replica=np.where(of_replica[:, None], rows.replica, -1))
    curve = fitted.predictive(smooth, trend=True, known=_known(fitted))
    # In a replica never seen, the terms below a curve add their prior variance to it.
    if fitted.codebook.n_replicas:
        unseen = replace(rows, replica=np.tile(fitted.codebook.n_replicas, (len(rows), 1)))
    else:
        unseen = replace(rows, x=rows.x + _OFF_SAMPLE)
    part = curve
    if of_replica.any():
        upper = replace(unseen, replica=np.where(of_replica[:, None], unseen.replica, -1))
        part = fitted.predictive(upper, trend=True)
    below = (fitted.predictive(unseen).belief.variance - part.belief.variance).clip(0)
    noise = fitted._predictive(rows, 0 * below, 0 * below, None).belief.noise  # each curve's own
    noise = noise / fitted.posterior.noise_ratio(rows, curve.codes)  # or a poor sample is excused
    return _residuals(fitted, replace(curve, belief=replace(curve.belief, noise=noise)), below)


def _among_neighbours(fitted: Fitted) -> tuple[Array, Array]:
    """Each row's deviate from the trend, and the spread on the link's scale that it is relative to.

    That is the spread of its output's rows nearest along x, and no fitted variance.
    """
    rows, y = fitted.training_rows()
    with one_blas_thread():
        moments = fitted.posterior.moments(replace(rows, replica=0 * rows.replica - 1), False, True)
    trend = fitted._predictive(rows, *moments, _known(fitted))
    scaled, (distance, variance) = (y - trend.origin) / trend.unit, np.empty((2, len(y)))
    for likelihood, index in by_likelihood(trend.codes):
        belief = trend.belief.take(index)
        value, variance[index] = likelihood.rough_sites(likelihood.transform(scaled[index]), belief)
        distance[index], variance[index] = value - belief.mean, variance[index] + belief.known

    order, counts = np.lexsort([*rows.x.T[::-1], rows.output]), np.bincount(rows.output)
    place, end = np.argsort(order), np.cumsum(counts)[rows.output]
    size = np.minimum(counts[rows.output], _NEIGHBOURS + 1)
    first = (place - size // 2).clip(end - counts[rows.output], end - size)
    squares, others = np.zeros(len(y)), (size - 1).clip(1)
    for step in range(_NEIGHBOURS + 1):
        is_other = (step < size) & (first + step != place)
        squares += is_other * distance[order.take(first + step, mode="clip")] ** 2
    spread = np.sqrt(squares / others + variance).clip(1e-9)
    deviate = normal_deviate(distance / spread, others) * (rows.censored == 0) * (size > 1)
    return deviate, spread * trend.unit


def _studentised(fitted: Fitted, residuals: Residuals) -> Array:
    """Deviates for which the noise, too, is estimated without the row.

    Otherwise a gross error hides behind the noise that it has inflated.
    """
    rows, deviate = fitted.posterior.data.rows, residuals.deviate.copy()
    mine = fitted.likelihoods.have("is_conjugate", rows.output) & (rows.censored == 0)
    mine &= fitted.posterior.data.known_variance == 0
    if not mine.any():
        return deviate
    output = np.unique(rows.output[mine], return_inverse=True)[1]
    z = deviate[mine]
    freedom, squares = np.bincount(output), np.bincount(output, z**2)
    common = squares.sum() / freedom.sum()
    if common < _FAR:
        return deviate
    # Outputs that have a noise of their own all fit it equally well. The more they differ in that,
    # the more of their noise was taken from the others, and the more freedom lies behind it.
    misfit = np.sum(freedom / 2 * (squares / freedom / common - 1) ** 2) / len(freedom)
    total = np.maximum(freedom / (1 - min(misfit, _MOST_POOLING)), 2)[output]
    others = np.maximum(total * common, squares[output]) - z**2
    others = np.maximum(others, squares[output] * 1e-12)
    t = np.abs(z) * np.sqrt((total - 1) / others)
    deviate[mine] = np.sign(z) * normal_deviate(t, total - 1)
    return deviate


def normal_deviate(t: Array, freedom: Array | float) -> Array:
    """The normal value that is as rare as Student's t, also where their tails underflow."""
    tail = stats.t.sf(np.abs(t), freedom)
    far = np.sqrt((freedom - 0.5) * np.log1p(t**2 / freedom))  # Wallace, 1959
    return np.sign(t) * np.where(tail > 1e-300, -ndtri(tail), far)


def _known(fitted: Fitted) -> Array:
    data = fitted.posterior.data
    return data.known_variance * fitted.scaling.of(data.rows.output)[1] ** 2


def _residuals(fitted: Fitted, curve: Predictive, below: Array) -> Residuals:
    rows, y = fitted.training_rows()
    scaled, result = (y - curve.origin) / curve.unit, np.empty((4, len(y)))
    for likelihood, index in by_likelihood(curve.codes):
        values, censored = likelihood.transform(scaled[index]), rows.censored[index]
        cavity, leverage = _cavity(
            likelihood, values, censored, curve.belief.take(index), below[index]
        )
        information = likelihood.score(values, censored, cavity)[1]
        sensitivity = np.sqrt(information / (1 + information * cavity.variance)) / curve.unit[index]
        result[:, index] = *_deviates(likelihood, values, censored, cavity), leverage, sensitivity
    return Residuals(*result)


def _cavity(
    likelihood: Likelihood, values: Array, censored: Array, posterior: Belief, below: Array
) -> tuple[Belief, Array]:
    """The belief that each row would turn into this posterior, with `below` added; and the
    rows' leverage."""
    is_exact = likelihood.is_conjugate & (censored == 0)
    most = np.where(is_exact, _MOST_LEVERAGE, _MOST_INEXACT_LEVERAGE)
    mean, variance, leverage = posterior.mean.copy(), posterior.variance.copy(), 0 * below
    index, excess = np.arange(len(values)), 0 * below
    for step in range(_MOST_STEPS):
        target = posterior.take(index)
        cavity = replace(target, mean=mean[index], variance=variance[index] + below[index])
        found = likelihood.evidence(values[index], censored[index], cavity)
        kept = (1 - found.curvature * variance[index]).clip(1e-12)
        precision = found.curvature / kept
        trusted = np.minimum(target.variance, most[index] / precision.clip(1e-300))
        leverage[index] = precision * trusted
        excess[index] = (target.variance - 1 / precision.clip(1e-300)).clip(0)
        variance[index] = trusted / (1 - leverage[index])
        pull = found.slope / kept + precision * (cavity.mean - target.mean)
        move = target.mean - variance[index] * pull - cavity.mean
        mean[index] += move * (0.5 if step > 2 else 1.0)
        index = index[~is_exact[index] & (move**2 * found.curvature > _SETTLED**2)]
        if not len(index):
            break
    # No row leaves its own curve less certain than itself. What the posterior has beyond that is
    # detail that the fit can't resolve, and counts as noise.
    variance += below + excess / (1 - leverage) ** 2
    return replace(posterior, mean=mean, variance=variance), leverage


def _deviates(
    likelihood: Likelihood, values: Array, censored: Array, belief: Belief
) -> tuple[Array, Array]:
    """`Residuals.deviate` and `square`, from the log chances of lower, equal and higher values."""
    equal = np.full(len(values), -np.inf)
    if likelihood.takes_censoring:
        lower, higher = (
            likelihood.log_density(values, np.full(len(values), side), belief) for side in (-1, 1)
        )
        equal = np.select([censored < 0, censored > 0], [lower, higher], equal)
        lower[censored < 0] = higher[censored > 0] = -np.inf
    else:
        if likelihood.is_discrete:
            equal = likelihood.log_density(values, censored, belief)
        at_most = likelihood.distribution(values, belief)
        chances = np.stack([at_most - np.exp(equal), 1 - at_most]).clip(0, 1)
        with np.errstate(divide="ignore"):
            logs = np.log(chances if likelihood.is_discrete else chances.clip(1e-16))
        if likelihood.is_discrete:
            # That far out, each further value is so much rarer that together they stay below this.
            logs = np.where(chances < _FAR, np.minimum(logs, equal + np.log1p(abs(values))), logs)
        lower, higher = logs
    side, near = np.where(lower < higher, 1.0, -1.0), np.minimum(lower, higher)
    deviate = side * ndtri_exp(np.logaddexp(near, equal - np.log(2)).clip(-1e300, np.log(0.5)))

    mass, edges = np.exp(equal), ndtri_exp(np.stack([lower, higher]).clip(-700, -1e-16))
    is_wide = (mass > 0.01 * np.exp(near)) & (mass > _FAR)
    truncated = 1 + np.sum(edges * stats.norm.pdf(edges), axis=0) / mass.clip(_FAR)
    return deviate, np.where(is_wide, truncated.clip(0), deviate**2)
