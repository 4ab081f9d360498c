"""Closed-form updates of variances.

For a variance θ that scales a matrix K, the bound's gradient in log θ is ½ (q − e), with the
*signal* q = θ αᵀKα and the effective
degrees of freedom (*dof*) e = θ tr(ΠK). The update θ ← θ q / e is MacKay's
("Bayesian interpolation", 1992). Priors add to q and to e.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._numerics.types import Array

_MOST_GROWTH, _MOST_DECAY = 5.0, 5.0
_MOST_SHARED_GROWTH = 2.5
SMALLEST, _LARGEST = 1e-8, 1e6
# The spread between outputs of a log variance, and how many outputs that guess is worth.
_SPREAD, _SPREAD_WEIGHT = 0.7, 5.0
_SPREADS = (0.3, 3.0)
# The spreads above the rest from which a variance counts as one of the rare, large ones.
_TAIL = 3.0
# The prior deviation of how a log variance follows the log noise, from output to output.
_SLOPE_SPREAD = 1.0
# The deviation of a log shared variance from what its dimension and its term suggest.
_CROSSED_SPREAD = 1.0
# The share of its variance from which a dimension is mostly for sample effects.
_MOSTLY = 0.5
# The `anchor` and `pull` of a term's variance, both shared and own.
TERM_PRIOR = (0.03, 0.5)


def step(signal: Array, dof: Array) -> Array:
    """The factor q / e. A factorised q(U) counts some uncertainty twice, so e can be negative."""
    excess = np.maximum(-dof, 0.0)
    ratio = (signal + 2 * excess + 1e-300) / (dof + 2 * excess + 1e-300)
    return ratio.clip(1 / _MOST_DECAY, _MOST_GROWTH)


def crossed_step(variances: Array, signal: Array, dof: Array) -> Array:
    """One step for (Q, terms) variances, shrunk towards a dimension's size times a term's."""
    of_terms = anchored_step(
        signal.sum(axis=0), dof.sum(axis=0), variances.sum(axis=0), *TERM_PRIOR
    )
    signal = signal / of_terms
    of_dimensions = step(signal.sum(axis=1), dof.sum(axis=1))[:, None]
    signal = signal / of_dimensions
    offsets = _interactions(variances)
    factors = of_terms * of_dimensions * shrunk_step(signal, dof, offsets, _CROSSED_SPREAD)
    # Any faster, and smooth terms would outrun the sample effects in the first sweeps.
    return (variances * factors.clip(max=_MOST_SHARED_GROWTH)).clip(SMALLEST / 100, _LARGEST)


def crossed_log_prior(variances: Array) -> float:
    """The prior that `crossed_step` follows."""
    of_terms = anchored_log_prior(variances.sum(axis=0), *TERM_PRIOR)
    return of_terms - 0.5 * float(np.sum(_interactions(variances) ** 2)) / _CROSSED_SPREAD**2


def _interactions(variances: Array) -> Array:
    """What a dimension's size and a term's leave of the logarithms."""
    offsets = np.log(variances.clip(SMALLEST / 100))
    offsets -= offsets.mean(axis=0)
    return offsets - offsets.mean(axis=1, keepdims=True)


def spike_step(signal: Array, dof: Array, information: Array, loads: Array, alone: Array) -> Array:
    """The factor on a shared variance that has to stand out from what chance would give.

    A latent dimension can turn to wherever the outputs' noise happens to agree. On n effective
    samples of D outputs, that looks like up to (1 + √(D/n))² times the noise (Marchenko and
    Pastur, 1967). This is a scoring step to the variance that lies beyond that edge.
    `information` is θ² tr(ΠKΠK), and `loads` (D, Q) are the positions over the noise. As far
    as a dimension is for this variance `alone`, the bound already charges for its turning.
    """
    n_outputs, breadth = len(loads), _breadth(loads, alone > _MOSTLY)
    dof, information = dof.clip(1e-100), information.clip(1e-200)
    share = (information / dof).clip(max=1 - 1e-9)
    edge = 1 + ((1 + np.sqrt(n_outputs * share / dof)) ** 2 - 1) * (1 / breadth - alone)
    seen = signal / dof / (1 - share)
    # What all directions have alike is noise, however much of it the dimensions hold by now.
    bulk, others = 1.0, max(n_outputs - len(seen), 0)
    order = np.argsort(seen)
    means = (seen[order].cumsum() + others) / (np.arange(len(seen)) + 1 + others)
    below = np.r_[1.0, means[:-1]]
    if len(in_bulk := np.flatnonzero(seen[order] <= edge[order] * below.clip(1))):
        bulk = max(means[in_bulk[-1]], 1.0)
    # Well beyond the edge nothing is taken off, or smooth terms would take the variance instead.
    chance = (edge - 1) * bulk * (edge * bulk / np.maximum(seen, edge * bulk)) ** 2
    factor = ((seen - bulk - chance) * (1 - share) / share).clip(1 / _MOST_DECAY, _MOST_GROWTH)
    return factor**0.7  # the positions and the noise move too, and a whole step would swing


def _breadth(loads: Array, together: Array) -> Array:
    """One less the mean leverage of each dimension's outputs.

    Only agreement between outputs counts. A dimension that sits on one output has none, and nor
    have k dimensions that sit on k outputs `together`.
    """
    shares = loads**2 / np.sum(loads**2, axis=0).clip(1e-100)
    leverage = shares.copy()
    leverage[:, together] = np.sum(np.linalg.qr(loads[:, together])[0] ** 2, axis=1, keepdims=True)
    return (1 - np.sum(shares * leverage, axis=0)).clip(1e-6)


def anchored_step(signal: Array, dof: Array, variance: Array, anchor: float, pull: float) -> Array:
    """`step` under a logistic prior on the logarithm, centred on `anchor`.

    Its tails weigh `pull` degrees of freedom. Few rows can therefore not drive a variance to
    zero, and many can.
    """
    below = anchor / (anchor + variance)
    return step(signal + pull * below, dof + pull * (1 - below))


def anchored_log_prior(variance: Array, anchor: float, pull: float) -> float:
    """The prior that `anchored_step` follows, less its peak."""
    return 0.5 * pull * float(np.sum(np.log(4 * anchor * variance / (anchor + variance) ** 2)))


def tail_weights(deviates: Array) -> Array:
    """Student's t is a normal prior whose weight falls as an offset grows. Here only upwards."""
    return 1 / (1 + (deviates.clip(0) / _TAIL) ** 2)


def tail_squares(deviates: Array) -> Array:
    """Minus twice the logarithm of that prior."""
    return np.where(deviates > 0, _TAIL**2 * np.log1p((deviates / _TAIL) ** 2), deviates**2)


def shrunk_step(signal: Array, dof: Array, offsets: Array, spread: Array | float) -> Array:
    """`step` under a normal prior on the logarithm, which is `offsets` away from its centre."""
    weight = 2 / spread**2
    return step(
        signal + weight * (1 + np.maximum(-offsets, 0)),
        dof + weight * (1 + np.maximum(offsets, 0)),
    )


@dataclass(frozen=True)
class Pooled:
    """Variances for each output, shrunk towards a common one.

    The `offsets` (outputs, k) of the logarithms from that of `common` (k,) are normal, with
    the learned deviation `spread` (k,).
    """

    common: Array
    spread: Array
    offsets: Array

    @classmethod
    def start(cls, common: Array, n_outputs: int) -> Pooled:
        return cls(common, np.full(len(common), _SPREAD), np.zeros((n_outputs, len(common))))

    def of(self, outputs: Array) -> Array:
        """(outputs, k). Outputs never seen have the common variances."""
        return self.common * np.exp(self.for_outputs(outputs).offsets)

    def for_outputs(self, outputs: Array) -> Pooled:
        known = (outputs >= 0) & (outputs < len(self.offsets))
        return replace(self, offsets=self.offsets[np.where(known, outputs, 0)] * known[:, None])

    def take(self, columns: Array) -> Pooled:
        return Pooled(self.common[columns], self.spread[columns], self.offsets[:, columns])

    def where(self, columns: Array, other: Pooled) -> Pooled:
        """These values in the marked columns, and the other's in the rest."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Pooled(*(np.where(columns, *pair) for pair in pairs))

    def slope(self, noise: Array) -> Array:
        """(k,): how the offsets follow the outputs' log `noise`.

        Any steeper than in proportion, and a fine term would take the noise of the noisiest.
        """
        ridge = (self.spread / _SLOPE_SPREAD) ** 2
        return np.clip(noise @ self.offsets / (noise @ noise + ridge), -1, 1)

    def beside(self, noise: Array) -> Pooled:
        """With only what the log `noise` leaves of the offsets."""
        return replace(self, offsets=self.offsets - np.outer(noise, self.slope(noise)))

    def updated_along(
        self, noise: Array, signal: Array, dof: Array, prior: tuple[float, float], pooled: bool
    ) -> Pooled:
        """`updated`, with the offsets shrunk towards a line in the outputs' log `noise`.

        Outputs are scaled by their whole spread. One with a strong trend then has little noise,
        and as little of much else.
        """
        slope, move = self.slope(noise), np.zeros(len(self.common))
        if pooled:
            relative = signal / step(signal.sum(axis=0), dof.sum(axis=0))
            gradient = noise @ (relative - dof) - 2 * slope / _SLOPE_SPREAD**2
            curvature = noise**2 @ np.maximum(relative, dof).clip(0) + 2 / _SLOPE_SPREAD**2
            move = np.clip(slope + (gradient / curvature).clip(-0.3, 0.3), -1, 1) - slope
        signal = signal * np.exp(-np.outer(noise, move))
        left = self.beside(noise).updated(signal, dof, *prior, pooled, tail=1)
        return replace(left, offsets=left.offsets + np.outer(noise, slope + move))

    def known(self, dof: Array) -> Array:
        """The share of each offset that its data determine."""
        return dof.clip(0) / (dof.clip(0) + 2 / self.spread**2)

    def log_prior(self, dof: Array, tail: int = 0) -> float:
        """That of the spreads, and the offsets' integrated by Laplace's method.

        With a `tail` of 1 or −1, the offsets' prior has a long upper or lower one.
        """
        occam = np.log1p(dof.clip(0) * self.spread**2 / 2)
        deviates, guess = self.offsets / self.spread, (_SPREAD / self.spread) ** 2
        of_offsets = np.sum((tail_squares(deviates * tail) if tail else deviates**2) + occam)
        return -0.5 * float(of_offsets + _SPREAD_WEIGHT * np.sum(guess - np.log(guess) - 1))

    def log_prior_along(self, noise: Array, dof: Array, prior: tuple[float, float]) -> float:
        """The whole prior that `updated_along` follows."""
        of_slopes = -0.5 * np.sum((self.slope(noise) / _SLOPE_SPREAD) ** 2)
        of_common = anchored_log_prior(self.common, *prior)
        return float(self.beside(noise).log_prior(dof, tail=1) + of_slopes + of_common)

    def updated(
        self,
        signal: Array,
        dof: Array,
        anchor: float,
        pull: float,
        pooled: bool,
        member: Array | None = None,
        alike: bool = False,
        tail: int = 0,
    ) -> Pooled:
        """One step, from each output's q and e.

        `anchor` and `pull` give the common variance's prior. Without `pooled` only the offsets
        move, and with `alike` they do not. `member` marks the columns that each output uses.
        With a `tail` of 1 or −1, the offsets' prior has a long upper or lower one.
        """
        common, spread, factor = self.common, self.spread, np.ones(len(self.common))
        if pooled:
            factor = anchored_step(signal.sum(axis=0), dof.sum(axis=0), common, anchor, pull)
            common = np.where(common > 0, (common * factor).clip(SMALLEST, _LARGEST), 0.0)
        if alike:
            return replace(self, common=common)
        weights = tail_weights(self.offsets / spread * tail)
        spreads = spread / np.sqrt(weights)
        offsets = self.offsets + np.log(shrunk_step(signal / factor, dof, self.offsets, spreads))
        if pooled:
            member = np.ones(offsets.shape) if member is None else member
            centre = (weights * offsets).sum(axis=0) / (weights * member).sum(axis=0).clip(1e-9)
            offsets, common = offsets - centre * member, common * np.exp(centre)
            known = self.known(dof).sum(axis=0)
            total = np.sum(weights * offsets**2, axis=0) + _SPREAD_WEIGHT * _SPREAD**2
            spread = np.sqrt(total / (known + _SPREAD_WEIGHT)).clip(*_SPREADS)
        return Pooled(common, spread, offsets.clip(-25, 25))
